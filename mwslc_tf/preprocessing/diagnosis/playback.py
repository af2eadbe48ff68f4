"""Remove the echo of a device's loudspeaker from an excerpt, so that it is not measured as a talker."""

from dataclasses import dataclass, replace

import numpy as np

from mwslc_tf.core.stft import HOP, SAMPLE_RATE, istft, stft
from mwslc_tf.preprocessing.diagnosis.long_offsets import channel_lags
from mwslc_tf.preprocessing.echo import SILENT_RMS, TAP_FRAMES, EchoCanceller
from mwslc_tf.preprocessing.excerpt import Excerpt
from mwslc_tf.preprocessing.thresholds import THRESHOLDS

_TARGET_LEAD_S, _MAX_LEAD_S = 0.008, 0.02
_MAX_CLIPS, _WARM_UP_CLIPS = 16, 3


@dataclass(frozen=True, eq=False)
class EchoFreeExcerpt:
    """An excerpt of microphones without the echo of the `playback` channels.

    Attributes:
        had_echo: Whether any playback channel carried sound.
        playback_late_s: The time by which the playback must be advanced to lead its echo as the canceller needs it.
        canceller: A canceller that has learnt the echo, if one was run.
    """

    excerpt: Excerpt
    playback: list[int]
    had_echo: bool = False
    playback_late_s: float = 0.0
    canceller: EchoCanceller | None = None


def playing_clips(excerpt: Excerpt, playback: list[int]) -> np.ndarray:
    """Return, for each clip, whether any of these channels carries sound."""
    return np.any(excerpt.audio[playback].std(axis=-1) * excerpt.scale > SILENT_RMS, axis=0)


def remove_echo(excerpt: Excerpt, microphones: list[int], playback: list[int], is_stream: bool) -> EchoFreeExcerpt:
    """Return the microphones with the echo cancelled. A stream has no time for that, and drops the clips with echo."""
    is_playing = playing_clips(excerpt, playback)
    if not is_playing.any():
        return EchoFreeExcerpt(excerpt.select_channels(microphones), playback)
    if is_stream:
        quiet = excerpt.select_channels(microphones).select_clips(~is_playing)
        return EchoFreeExcerpt(quiet, playback, True, _playback_late_s(excerpt, microphones[0], playback))
    excerpt = excerpt.thinned(_MAX_CLIPS)
    late_s = _playback_late_s(excerpt, microphones[0], playback)
    shifts_s = np.repeat([0, late_s, late_s - HOP / 2 / SAMPLE_RATE], [len(microphones), len(playback), len(playback)])
    clips = excerpt.select_channels([*microphones, *playback, *playback]).advanced(shifts_s).audio.transpose(1, 2, 0)
    # The ends of a clip hold the echo of playback from outside it, so they stay silent.
    start = TAP_FRAMES * HOP + round(max(0, -late_s) * SAMPLE_RATE)
    stop = SAMPLE_RATE - HOP - round(max(0, late_s) * SAMPLE_RATE)
    canceller, audio = EchoCanceller(len(microphones), 2 * len(playback)), np.zeros_like(excerpt.audio[microphones])
    for index in [*range(min(_WARM_UP_CLIPS, len(clips))), *range(len(clips))]:
        spectrum = stft(clips[index, start - TAP_FRAMES * HOP : stop])
        canceller.restart(excerpt.scale, spectrum[1:TAP_FRAMES])
        cancelled = istft(canceller(spectrum[TAP_FRAMES:-2]), SAMPLE_RATE)
        audio[:, index, start : start + len(cancelled)] = cancelled.T
    return EchoFreeExcerpt(replace(excerpt, audio=audio), playback, True, late_s, canceller)


def _playback_late_s(excerpt: Excerpt, microphone: int, playback: list[int]) -> float:
    """Return the advance that makes the playback lead its echo by `_TARGET_LEAD_S`, or 0 within `_MAX_LEAD_S`."""
    loudest = max(playback, key=lambda channel: float(excerpt.audio[channel].std()))
    scores, lags_s = channel_lags(excerpt.select_channels([microphone, loudest]), 0, beyond_s=0.0)
    late_s = float(lags_s[1]) if scores[1] > THRESHOLDS["long offset"] else 0.0
    return 0.0 if -_MAX_LEAD_S <= late_s <= 0 else round(late_s + _TARGET_LEAD_S, 3)
