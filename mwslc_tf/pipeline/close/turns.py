"""Find which close microphones have a person at them, and when each speaks."""

import logging
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.close.masks import DISTINCT_PRESENCE
from mwslc_tf.backend.locating.speech_segments import speech_segments
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.results import LeftOut, Location
from mwslc_tf.core.stft import FRAME_RATE
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.close.speech import speech_probability
from mwslc_tf.pipeline.progress import progress_bar
from mwslc_tf.pipeline.request import SpeakerRequest
from mwslc_tf.runtime.small_networks import SmallNetworks

LEAST_SPEECH_S = 0.05  # tools/fit_close_microphones.py fits this, for recordings of up to a minute.
_LEAST_PROBABILITY = 0.1  # A less likely sound, such as a cough, stays in the track but is no segment.
_FAINT_WEIGHT = 0.05
_LISTED_SOUND_S = 1.0
_BEYOND_COUNT, _NOT_SPEECH, _TOO_FAINT = "beyond the given count", "not speech", "too faint"
_CAUSES = {
    _BEYOND_COUNT: "--speakers is {count}",
    _NOT_SPEECH: "it does not seem to be speech",
    _TOO_FAINT: "it is too faint or too short to be surely speech",
}
_logger = logging.getLogger(__name__)


class ChannelSound(NamedTuple):
    """Holds the segments of a channel's own sound, those that can be speech, and the time that clearly is speech."""

    heard: Location
    spoken: Location
    speech_s: float


class Turns(NamedTuple):
    """Holds the `speakers` in the order of their tracks, and the sound that gets no track. Each has a channel."""

    speakers: list[Location]
    left_out: list[LeftOut]

    @property
    def channels_with_people(self) -> list[int]:
        """Return the channels whose bleed is removed from the others. A person counts even without a track."""
        people = [*self.speakers, *(sound for sound in self.left_out if sound.reason == _BEYOND_COUNT)]
        return [person.channel for person in people if person.channel is not None]


def check_request(request: SpeakerRequest, channels: int | None = None) -> None:
    """Raise an `InputError` if close microphones, with that many channels if it is known, cannot meet the request."""
    if request.azimuths_deg is not None:
        raise InputError(
            "--direction needs an array, but with a microphone for each person there are no directions; "
            "leave it out, or give --array the microphones' positions"
        )
    if channels is not None and (request.count or 0) > channels:
        raise InputError(
            f"--speakers is {request.count}, but there are only {channels} close microphones, and each gives one "
            "track; lower --speakers, or give --array the microphones' positions"
        )


def detect_turns(signals: CloseSignals, count: int | None, networks: SmallNetworks, progress: bool = False) -> Turns:
    """Return the people by rising channel, and warn of sound that gets no track.

    With a `count`, the channels with the most speech are taken. Noises pass for speech now and then, so the speech that
    a person needs grows with the square root of the recording's length.
    """
    if not signals.scale:
        return Turns([], [])
    sounds = channel_sounds(signals, networks, progress)
    needed_s = LEAST_SPEECH_S * max(1, signals.seconds / 60) ** 0.5
    ranked = sorted(sounds, key=lambda channel: (-sounds[channel].speech_s, channel not in signals.sources))
    count = sum(sound.speech_s >= needed_s for sound in sounds.values()) if count is None else count
    turns = Turns([sounds[channel].spoken for channel in sorted(ranked[:count])], [])
    for number, speaker in enumerate(turns.speakers, 1):
        if not speaker.segments:
            message = "no speech was found for speaker %d at channel %d; lower --speakers, or leave it out"
            _logger.warning(message, number, speaker.channel)
    for location, _, speech_s in (sounds[channel] for channel in ranked[count:]):
        if speech_s >= needed_s / 2 or sum(end - start for start, end in location.segments) >= _LISTED_SOUND_S:
            reason = _BEYOND_COUNT if speech_s >= needed_s else _TOO_FAINT if speech_s >= needed_s / 2 else _NOT_SPEECH
            turns.left_out.append(LeftOut(**vars(location), reason=reason))
            _logger.warning(
                "the sound at channel %d from %.1f s on has no track, because %s; to keep it, give --speakers %d",
                location.channel,
                location.segments[0][0],
                _CAUSES[reason].format(count=count),
                ranked.index(location.channel or 0) + 1,
            )
    return turns


def channel_sounds(signals: CloseSignals, networks: SmallNetworks, progress: bool = False) -> dict[int, ChannelSound]:
    """Read the recording, and return each channel's own sound.

    A frame adds to the clear speech by the margin 2 p - 1 of its speech probability p. It counts fully only if it is
    distinct, since an unused microphone also has faint sound of its own, from the room and from leftover bleed.
    """
    sources, frame_rate = list(signals.sources), signals.new_stft().frame_rate
    blocks = []  # Each is (frames, sources), and holds the speech probability, or NaN without own sound.
    clear_s = np.zeros(signals.source.channels)
    with progress_bar("locating", round(signals.seconds * frame_rate) + 2, progress) as bar:
        for block in signals.masked(sources) if sources else ():
            presence = block.presence[:, sources]
            is_present, speech = presence > 0.5, np.zeros(presence.shape)
            if len(rows := np.flatnonzero(is_present.any(axis=0))):
                speech[:, rows] = speech_probability(block.spectrum[..., np.take(sources, rows)], frame_rate, networks)
            weights = np.where(presence > DISTINCT_PRESENCE, 1, _FAINT_WEIGHT * is_present)
            clear_s[sources] += np.sum(weights * np.maximum(2 * speech - 1, 0), axis=0) / frame_rate
            blocks.append(np.where(is_present, speech, np.nan).astype(np.float16))
            bar.update(len(speech))
    nothing = np.full(1, np.nan)
    speech_of = {channel: np.concatenate([block[:, row] for block in blocks]) for row, channel in enumerate(sources)}
    sounds = {}
    for channel in signals.rig.channels:
        speech = speech_of.get(channel, nothing).astype(float)
        sound, spoken = (
            _location(channel, speech, least, frame_rate, signals.seconds) for least in (0, _LEAST_PROBABILITY)
        )
        sounds[channel] = ChannelSound(sound, spoken, float(clear_s[channel]) if spoken.segments else 0.0)
    return sounds


def _location(channel: int, speech: np.ndarray, least: float, frame_rate: float, seconds: float) -> Location:
    """Return the segments whose speech probability (frames,) is at least `least`, with its mean as their confidence."""
    is_counted = speech >= least
    nearest = np.rint(np.arange(0, len(speech) - 1, frame_rate / FRAME_RATE)).astype(int)
    segments = [(start_s, end_s) for start_s, end_s in speech_segments(is_counted[nearest], seconds) if end_s > start_s]
    spans = [slice(int(start_s * frame_rate), int(end_s * frame_rate) + 3) for start_s, end_s in segments]
    confidences = [float(speech[span][is_counted[span]].mean()) for span in spans]
    return Location(np.nan, segments, segment_confidences=confidences, channel=channel)
