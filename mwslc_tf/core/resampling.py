"""Convert the sample rate without delay, whole or block by block. Audio is (samples, ...).

This is band-limited interpolation with a Kaiser-windowed sinc, as in Smith and Gossett, "A flexible sampling-rate
conversion method", ICASSP 1984. For the input x at the rate f_in, the output y at f_out, and f = min(f_in, f_out),

    y[m] = sum over n of x[n] h(f (m / f_out - n / f_in)),   h(u) = g sinc(u) kaiser(u / _ZERO_CROSSINGS),

where the window is zero outside [-1, 1], and g makes the gain at 0 Hz one.

soxr is faster, but does not suit streams: from 48 to 16 kHz, version 1.2 holds back between 6 and 37 ms as its inner
blocks fill (up to 20 ms at low quality), whereas this filter looks ahead by a fixed 1 ms. Files use the same filter, so
that a file and its stream give the same samples.
"""

from fractions import Fraction

import numpy as np

_ZERO_CROSSINGS = 16  # The sinc has this many on each side, so it looks as many samples of the lower rate ahead.
_KAISER_BETA = 8.0
_MAX_EXACT_PHASES = 6000  # This covers every rate in use, such as 44,056 Hz, whose ratio to 16 kHz is 5507 / 2000.
_MAX_MATRIX_PERIOD = 640  # This covers the usual rates, of which 11,025 Hz has the largest terms, 441 / 640.
_FEWEST_ROWS = 32
_TABLE_PHASES = 256
_VALUES_AT_ONCE = 2**17


def _taps(up: int, down: int) -> np.ndarray:
    """Return h at `up` times the input's rate, with u = 0 in the middle."""
    period = max(up, down)
    half_length = _ZERO_CROSSINGS * period
    taps = np.sinc(np.arange(-half_length, half_length + 1) / period) * np.kaiser(2 * half_length + 1, _KAISER_BETA)
    return taps * (up / taps.sum())


class _MatrixFilter:
    """The filter as a band matrix that gives whole periods of the output. It is the fastest for a simple ratio."""

    def __init__(self, up: int, down: int, dtype: np.dtype | type) -> None:
        taps, periods = _taps(up, down), -(-_FEWEST_ROWS // up)
        self._down, self.input_step, half_length = down, periods * down, len(taps) // 2
        self._earlier, outputs = half_length // up, down * np.arange(periods * up)[:, None]
        inputs = up * np.arange(-self._earlier, (outputs.max() + half_length) // up + 1)
        self._matrix = np.pad(taps, 1).take(outputs - inputs + half_length + 1, mode="clip").astype(dtype)

    def apply(self, audio: np.ndarray, position: int, count: int) -> np.ndarray:
        """Return `count` output samples, of which the first lies `position / up` input samples into `audio`."""
        (rows, width), first, step = self._matrix.shape, position // self._down, self.input_step
        products = -(-(first + count) // rows)
        padded = np.zeros(((products - 1) * step + width, audio[0].size), audio.dtype)
        used = audio[: len(padded) - self._earlier].reshape(-1, padded.shape[1])
        padded[self._earlier :][: len(used)] = used
        windows = np.lib.stride_tricks.sliding_window_view(padded, width, axis=0)[::step].swapaxes(1, 2)
        return (self._matrix @ windows).reshape(-1, *audio.shape[1:])[first : first + count]


class _ExactFilter:
    """A polyphase filter that stores every phase, so its size grows with the terms of the ratio `up / down`."""

    def __init__(self, up: int, down: int, dtype: np.dtype | type) -> None:
        self._up, self._down, taps = up, down, _taps(up, down)
        self.input_step = down  # The input must start at a multiple of this, which keeps the phases in place.
        half_length = len(taps) // 2
        self._taps = np.pad(taps, (-half_length % down, 0)).astype(dtype)
        self._delay = -(-half_length // down)

    def apply(self, audio: np.ndarray, position: int, count: int) -> np.ndarray:
        """Return `count` output samples, of which the first lies `position / up` input samples into `audio`."""
        from scipy.signal import upfirdn  # This is slow to import, and most recordings do not need it.

        first = self._delay + position // self._down
        return upfirdn(self._taps, audio, self._up, self._down, axis=0)[first : first + count]


class _InterpolatedFilter:
    """The same filter for any ratio, interpolated linearly between the phases of a small table.

    Positions are exact integers, so nothing drifts. The error is about (pi / _TABLE_PHASES)^2 / 8, or -94 dB.
    """

    input_step = 1

    def __init__(self, up: int, down: int, dtype: np.dtype | type) -> None:
        self._up, self._down, stretch = up, down, max(1, down / up)
        self._half_taps = int(np.ceil(_ZERO_CROSSINGS * stretch))
        phases = np.linspace(0, 1, _TABLE_PHASES + 1)[:, None]
        crossings = (np.arange(1 - self._half_taps, self._half_taps + 1) - phases) / stretch
        inside = np.maximum(0, 1 - (crossings / _ZERO_CROSSINGS) ** 2)
        table = np.sinc(crossings) * np.i0(_KAISER_BETA * np.sqrt(inside)) * (inside > 0)
        table /= table[:-1].sum(axis=1).mean()
        self._table, self._slopes = table[:-1].astype(dtype), np.diff(table, axis=0).astype(dtype)

    def apply(self, audio: np.ndarray, position: int, count: int) -> np.ndarray:
        """Return `count` output samples, of which the first lies `position / up` input samples into `audio`."""
        channels = np.pad(audio.reshape(len(audio), -1).T, ((0, 0), (self._half_taps - 1, self._half_taps)))
        windows = np.lib.stride_tricks.sliding_window_view(np.ascontiguousarray(channels), 2 * self._half_taps, axis=1)
        output = np.empty((count, len(channels)), audio.dtype)
        step = max(1, _VALUES_AT_ONCE // windows[:, 0].size)
        for start in range(0, count, step):
            sample, fraction = np.divmod(position + np.arange(start, min(start + step, count)) * self._down, self._up)
            phase, rest = np.divmod(fraction * _TABLE_PHASES, self._up)
            taps = self._table[phase] + self._slopes[phase] * (rest / self._up).astype(self._table.dtype)[:, None]
            output[start : start + step] = np.einsum("cnt,nt->nc", windows[:, sample], taps)
        return output.reshape(count, *audio.shape[1:])


class Resampler:
    """Resamples block by block. The output does not depend on how the input is divided into blocks."""

    def __init__(
        self, from_rate: int, to_rate: int, shape: tuple[int, ...], dtype: np.dtype | type = np.float32
    ) -> None:
        """Prepare for blocks of (samples, *shape)."""
        self._up, self._down = Fraction(to_rate, from_rate).as_integer_ratio()
        period = max(self._up, self._down)
        self._half_length = _ZERO_CROSSINGS * period
        exact = _MatrixFilter if period <= _MAX_MATRIX_PERIOD else _ExactFilter
        self._filter = (exact if period <= _MAX_EXACT_PHASES else _InterpolatedFilter)(self._up, self._down, dtype)
        self._buffer = np.zeros((0, *shape), dtype)
        self._buffer_start = 0
        self._emitted = 0
        self.look_ahead_s = 0.0 if from_rate == to_rate else _ZERO_CROSSINGS / min(from_rate, to_rate)

    def push(self, block: np.ndarray) -> np.ndarray:
        """Return the output samples that this block completes."""
        if self._up == self._down:
            return block
        self._buffer = np.concatenate([self._buffer, block])
        return self._output_until(self._up * (self._buffer_start + len(self._buffer)) - self._half_length)

    def flush(self) -> np.ndarray:
        """Return the remaining samples, as if silence followed."""
        return self._output_until(self._up * (self._buffer_start + len(self._buffer)))

    def add_channel(self) -> None:
        """Add a channel that has been silent so far. The audio must be (samples, channels)."""
        self._buffer = np.pad(self._buffer, ((0, 0), (0, 1)))

    def _output_until(self, position: int) -> np.ndarray:
        """Return the new output before `position`, which counts samples at `up` times the input's rate."""
        first, self._emitted = self._emitted, max(self._emitted, -(-position // self._down))
        output = np.zeros((self._emitted - first, *self._buffer.shape[1:]), self._buffer.dtype)
        if output.size:
            output = self._filter.apply(self._buffer, first * self._down - self._buffer_start * self._up, len(output))
        oldest = (self._emitted * self._down - self._half_length) // self._up
        spent = max(0, oldest - oldest % self._filter.input_step - self._buffer_start)
        self._buffer, self._buffer_start = self._buffer[spent:], self._buffer_start + spent
        return output


def resample(audio: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Return audio (samples, ...) at another sample rate."""
    if from_rate == to_rate:
        return audio
    resampler = Resampler(from_rate, to_rate, audio.shape[1:], np.result_type(audio, np.float32))
    return np.concatenate([resampler.push(audio), resampler.flush()])
