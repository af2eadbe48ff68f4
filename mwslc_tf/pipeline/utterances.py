"""Decide where a stream's utterances begin and end, in the same way for arrays and for close microphones.

An utterance ends at a pause. Once it is long, a shorter pause will do. Without any, it is cut at a quiet moment, and
the next one continues from that very sample. So memory stays bounded, and Whisper can take each in one window.
"""

from collections.abc import Iterable

import numpy as np

ACTIVITY_HOLD_S = 0.2  # Speech counts as active for this long after it ends, as it does in the network's output.
LOOK_BACK_S = 3.0  # Speech can begin this long before it is known to be a speaker's.
LEAD_S = 0.2  # This much sound is kept before the first sign of speech.
_PAUSE_S, _SHORT_PAUSE_S = 0.35, 0.1  # These count from the end of the hold.
_LONG_S, _LONGEST_S = 12.0, 25.0
_OPENING_PAUSE_S = 1.0  # A first word that convinced nobody is kept if more follows within this time.
_CUT_RANGE_S = (0.55, 0.25)  # A cut lies this far before the present.
_QUIET_S, _FADE_S = 0.03, 0.01


def onset_s(now_s: float, active_s: Iterable[float]) -> float:
    """Return when the present speech began, given the rising times at which its place had any sign of speech."""
    onset = now_s
    for time_s in reversed(list(active_s)):
        if onset - time_s > _OPENING_PAUSE_S:
            break
        onset = min(onset, time_s)
    return onset


class GrowingUtterance:
    """Collects audio from the stream's sample `start` on. The caller moves `active_until_s` on while speech lasts."""

    def __init__(self, start: int, sample_rate: int) -> None:
        self.start, self._sample_rate, self.active_until_s = start, sample_rate, 0.0
        self._parts, self._follows_cut = [np.zeros(0, np.float32)], False

    def extend(self, audio: np.ndarray) -> None:
        """Append the next samples (samples,)."""
        self._parts.append(audio)

    def has_ended(self, now_s: float) -> bool:
        """Return whether the speaker has paused for long enough."""
        is_long = now_s - self.start / self._sample_rate > _LONG_S
        return now_s - self.active_until_s >= (_SHORT_PAUSE_S if is_long else _PAUSE_S)

    def needs_cut(self, now_s: float) -> bool:
        """Return whether the speaker still speaks, and the utterance can grow no longer."""
        return self.active_until_s >= now_s >= self.start / self._sample_rate + _LONGEST_S

    def cut(self) -> np.ndarray:
        """Remove and return the audio up to the quietest of the latest moments, and move `start` there."""
        audio, width = np.concatenate(self._parts), round(_QUIET_S * self._sample_rate)
        first, stop = (len(audio) - round(ago_s * self._sample_rate) for ago_s in _CUT_RANGE_S)
        energy = np.cumsum(np.square(audio[first:stop], dtype=float))
        length = first + int(np.argmin(energy[width:] - energy[:-width])) + width // 2
        if not self._follows_cut:
            self._fade_in(audio)
        self._parts, self._follows_cut, self.start = [audio[length:].copy()], True, self.start + length
        return audio[:length]

    def finish(self, stop: int) -> np.ndarray:
        """Return the audio before the stream's sample `stop`."""
        audio = np.concatenate(self._parts)[: max(stop - self.start, 0)]
        if not self._follows_cut:
            self._fade_in(audio)
        self._fade_in(audio[::-1])
        return audio

    def _fade_in(self, audio: np.ndarray) -> None:
        edge = audio[: round(_FADE_S * self._sample_rate)]
        edge *= np.linspace(0, 1, len(edge), dtype=np.float32)
