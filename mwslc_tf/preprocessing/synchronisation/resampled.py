"""Read recorders' channels on the reference clock, block by block.

Between samples, the audio is interpolated with a Kaiser-windowed sinc. Each tap is a polynomial in the fraction of a
sample, so that a block takes one matrix product whatever its drift (Farrow, "A continuously variable digital delay
element", 1988). The error is under -80 dB up to 0.44 times the sample rate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mwslc_tf.inputs.sources import AudioSource, block_samples, origin_of
from mwslc_tf.preprocessing.synchronisation.clock import Clock

_HALF_TAPS, _KAISER_BETA, _DEGREE = 24, 8.6, 7
_SAMPLES_AT_ONCE = 4096  # The windows of this many samples fit in a processor's cache.
_DAY_S = 24 * 3600


@cache
def _farrow_coefficients() -> np.ndarray:
    """Return the taps' coefficients (powers, taps), as polynomials in the fraction less a half."""
    fractions = np.linspace(0, 1, 65)
    distances = np.arange(1 - _HALF_TAPS, _HALF_TAPS + 1) - fractions[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distances / _HALF_TAPS) ** 2)) / np.i0(_KAISER_BETA)
    return np.polyfit(fractions - 0.5, np.sinc(distances) * window, _DEGREE).astype(np.float32)


class ClockedReader:
    """Reads some `columns` of a file forwards, on the reference clock. Silence precedes and follows the file."""

    def __init__(self, file: AudioSource, columns: Sequence[int], clock: Clock) -> None:
        self._blocks, self._rate = file.blocks(block_samples(file)), file.sample_rate
        self._columns, self._clock = list(columns), clock
        self._buffer, self._buffer_start = np.zeros((len(columns), 0), np.float32), 0

    def read(self, first: int, count: int) -> np.ndarray:
        """Return (columns, count) from the reference's sample `first` on. No call may start before an earlier one."""
        if not self._clock.late_s.any():
            return self._span(first, first + count)
        output = np.empty((len(self._columns), count), np.float32)
        for start in range(0, count, _SAMPLES_AT_ONCE):
            samples = first + np.arange(start, min(start + _SAMPLES_AT_ONCE, count))
            positions = samples + self._rate * self._clock.late_at(samples / self._rate)
            output[:, start : start + _SAMPLES_AT_ONCE] = self._interpolated(positions)
        return output

    def _interpolated(self, positions: np.ndarray) -> np.ndarray:
        whole = np.floor(positions).astype(np.int64)
        fractions = (positions - whole - 0.5).astype(np.float32)
        span = self._span(whole[0] + 1 - _HALF_TAPS, whole[-1] + 1 + _HALF_TAPS)
        shifted = np.lib.stride_tricks.sliding_window_view(span, whole[-1] - whole[0] + 1, axis=1)
        terms = np.stack([_farrow_coefficients() @ np.ascontiguousarray(taps) for taps in shifted], axis=1)
        output, *lower_terms = terms.take(whole - whole[0], axis=2)
        for term in lower_terms:
            output = output * fractions + term
        return output

    def _span(self, first: int, stop: int) -> np.ndarray:
        """Return the file's samples (columns, stop - first), and forget those before them."""
        while self._buffer_start + self._buffer.shape[1] < stop and (block := next(self._blocks, None)) is not None:
            spent = min(max(first - self._buffer_start, 0), self._buffer.shape[1])
            self._buffer = np.concatenate([self._buffer[:, spent:], block[:, self._columns].T], axis=1)
            self._buffer_start += spent
        span = np.zeros((len(self._columns), stop - first), np.float32)
        present = self._buffer[:, max(first - self._buffer_start, 0) : max(stop - self._buffer_start, 0)]
        span[:, max(self._buffer_start - first, 0) :][:, : present.shape[1]] = present
        return span


@dataclass(frozen=True, eq=False)
class ClockedColumns:
    """Some `columns` of a file, which are these `channels` of the recording, and the clock that they follow."""

    file: AudioSource
    columns: list[int]
    channels: list[int]
    clock: Clock
    span_s: tuple[float, float] = (-np.inf, np.inf)  # The file starts and ends at these reference times.


class SynchronisedSource:
    """A recording on the reference clock, from its sample `first`, which can be negative, up to `stop`."""

    def __init__(self, source: AudioSource, parts: Sequence[ClockedColumns], first: int, stop: int) -> None:
        self.sample_rate, self.channels, self.origin = source.sample_rate, source.channels, origin_of(source)
        self.parts, self._first, self._stop = parts, first, stop
        self.start_s = first / self.sample_rate
        if self.origin is not None and first:
            time_reference = (self.origin.time_reference + first) % (_DAY_S * self.sample_rate)
            self.origin = replace(self.origin, time_reference=time_reference)

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        """Yield float32 blocks (samples, channels) from the start."""
        readers = [ClockedReader(part.file, part.columns, part.clock) for part in self.parts]
        for first in range(self._first, self._stop, samples):
            block = np.empty((min(samples, self._stop - first), self.channels), np.float32)
            for part, reader in zip(self.parts, readers, strict=True):
                block[:, part.channels] = reader.read(first, len(block)).T
            yield block
