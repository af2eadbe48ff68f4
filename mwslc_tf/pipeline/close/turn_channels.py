"""Find the close microphone of each given turn, and route the channels to the tracks by it."""

import logging
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mwslc_tf.backend.diarisation.matching import NumberedTurn, Route, Sound, match_turns, unrouted
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.core.results import LeftOut, Location
from mwslc_tf.inputs.turns import GivenTurn
from mwslc_tf.pipeline.close.recording import CloseRecording
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.close.turns import ChannelSound, Turns
from mwslc_tf.pipeline.given_turns import LEAST_LISTED_S, NO_TURN, GivenSpeakers, TurnGates

_SOUND_STEPS = 32  # Segments are cut to this length, about that of a tracklet segment.
_SPEECH_PROBABILITY = 0.5
_logger = logging.getLogger(__name__)


class GivenCloseRecording(CloseRecording):
    """Gives each name a track, by rising channel. A name can change its channel, and names can share one."""

    def __init__(
        self, signals: CloseSignals, turns: Sequence[GivenTurn], heard: dict[int, ChannelSound], progress: bool = False
    ) -> None:
        given, sounds = GivenSpeakers(turns), _sounds(heard)
        routes = match_turns(given.turns, sounds, None)
        given.warn_of_silent(routes)
        used = {sounds[route.sound].source for route in routes if route.sound is not None}
        spare = min(heard, key=lambda channel: channel in used)
        self._channels = [spare if route.sound is None else sounds[route.sound].source for route in routes]
        self._gates = TurnGates(given.turns, [route.part for route in routes])

        milliseconds_at = [Counter[int]() for _ in given.names]
        for ((speaker, start_s, end_s), *_), channel in zip(routes, self._channels, strict=True):
            milliseconds_at[speaker][channel] += round(1000 * (end_s - start_s))
        mains = [times.most_common(1)[0][0] for times in milliseconds_at]
        order, speakers = sorted(range(len(mains)), key=mains.__getitem__), []
        for speaker in order:
            speech, name = given.segments(speaker), given.names[speaker]
            certain = [1.0] * len(speech)
            speakers.append(Location(np.nan, speech, name=name, segment_confidences=certain, channel=mains[speaker]))
        self._tracks = [order.index(route.part.speaker) for route in routes]
        super().__init__(signals, Turns(speakers, _left_out(sounds, routes, signals.seconds)), progress)
        self._people = sorted({*self._channels, *(sound.channel or 0 for sound in self.left_out)})

    def _routed(self, values: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        links = [(part, self._channels[part], self._tracks[part]) for part in self._gates.parts_during(times_s)]
        return values @ self._gates.gains(times_s, links, (values.shape[2], len(self.locations)))


def _sounds(heard: dict[int, ChannelSound]) -> list[Sound]:
    """Return the channels' own sound in the order of time. Each channel is a source."""
    sounds = []
    for channel, (own, *_) in heard.items():
        for (start_s, end_s), confidence in zip(own.segments, own.segment_confidences, strict=True):
            steps = NumberedTurn(channel, start_s, end_s).steps
            for first, stop in pairwise([*steps[::_SOUND_STEPS], steps.stop]):
                sounds.append(Sound(first, np.full(stop - first, max(confidence, 0.1)), channel))
    return sorted(sounds, key=lambda sound: sound.first_step)


def _left_out(sounds: Sequence[Sound], routes: Sequence[Route], seconds: float) -> list[LeftOut]:
    """Return each channel's speech that is in no turn, and warn of it."""
    steps_at: dict[int, list[int]] = {}
    for sound, is_left in zip(sounds, unrouted(sounds, routes), strict=True):
        is_speech = is_left & (sound.weights >= _SPEECH_PROBABILITY)
        steps_at.setdefault(sound.source, []).extend((sound.first_step + np.flatnonzero(is_speech)).tolist())
    left_out = []
    for channel, steps in sorted(steps_at.items()):
        if STEP_S * len(steps) >= LEAST_LISTED_S:
            runs = np.split(steps, 1 + np.flatnonzero(np.diff(steps) > 1))
            times_s = [
                (round(STEP_S * int(run[0]), 3), min(round(STEP_S * int(run[-1] + 1), 3), seconds)) for run in runs
            ]
            left_out.append(LeftOut(np.nan, times_s, NO_TURN, channel=channel))
            message = "the sound at channel %d at %.1f s has no track, because it is in no turn; to keep it, add a turn"
            _logger.warning(message, channel, times_s[0][0])
    return left_out
