"""Sample-rate conversion without delay, whole or block by block. Audio is (samples, ...).

soxr is faster, but does not fit streams: from 48 to 16 kHz, version 1.2 holds back between 6 and 37 ms as its inner
blocks fill (up to 20 ms at low quality), where this filter looks ahead by a fixed 1 ms. Files take the same filter, so
that a file and its stream give the same samples.
"""

from fractions import Fraction

import numpy as np

_ZERO_CROSSINGS = 16  # on each side of the filter, so it looks this many samples of the lower rate ahead


class Resampler:
    """A Kaiser-windowed polyphase filter. Its output does not depend on how the input is cut."""

    def __init__(
        self, from_rate: int, to_rate: int, shape: tuple[int, ...], dtype: np.dtype | type = np.float32
    ) -> None:
        """`shape` is that of one sample."""
        self._up, self._down = Fraction(to_rate, from_rate).as_integer_ratio()
        period = max(self._up, self._down)
        self._reach = _ZERO_CROSSINGS * period
        taps = np.sinc(np.arange(-self._reach, self._reach + 1) / period) * np.kaiser(2 * self._reach + 1, 8.0)
        self._taps = np.pad(taps * (self._up / taps.sum()), (-self._reach % self._down, 0)).astype(dtype)
        self._held = np.zeros((0, *shape), dtype)
        self._held_from = 0  # a multiple of `_down`, which keeps the filter's phases in place
        self._given = 0
        self.look_ahead_s = 0.0 if from_rate == to_rate else _ZERO_CROSSINGS / min(from_rate, to_rate)

    def push(self, block: np.ndarray) -> np.ndarray:
        """The output samples that this block completes."""
        if self._up == self._down:
            return block
        self._held = np.concatenate([self._held, block])
        return self._until(self._up * (self._held_from + len(self._held)) - self._reach)

    def flush(self) -> np.ndarray:
        """The remaining samples, as if silence followed."""
        return self._until(self._up * (self._held_from + len(self._held)))

    def add_channel(self) -> None:
        """Widen (samples, channels) by a channel that has been silent so far."""
        self._held = np.pad(self._held, ((0, 0), (0, 1)))

    def _until(self, position: int) -> np.ndarray:
        """New output before `position`, which counts samples at `_up` times the input's rate."""
        first, self._given = self._given, max(self._given, -(-position // self._down))
        output = np.zeros((self._given - first, *self._held.shape[1:]), self._held.dtype)
        if output.size:
            from scipy.signal import upfirdn  # slow to import, and most recordings do not need it

            first += -(-self._reach // self._down) - self._held_from * self._up // self._down
            output = upfirdn(self._taps, self._held, self._up, self._down, axis=0)[first : first + len(output)]
        oldest = (self._given * self._down - self._reach) // self._up
        spent = max(0, oldest // self._down * self._down - self._held_from)
        self._held, self._held_from = self._held[spent:], self._held_from + spent
        return output


def resample(audio: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Change the rate along the first axis."""
    if from_rate == to_rate:
        return audio
    resampler = Resampler(from_rate, to_rate, audio.shape[1:], np.result_type(audio, np.float32))
    return np.concatenate([resampler.push(audio), resampler.flush()])
