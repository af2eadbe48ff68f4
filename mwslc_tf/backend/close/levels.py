"""Measure each channel's power, noise and recent sound, at the recording's own rate and over its whole band."""

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from mwslc_tf.core.stft import inverse_frames, overlap_add, transform_frames

HOP_S = 0.032
TINY = 1e-30
_EDGES_HZ = (0, 150, 250, 350, 500, 700, 950, 1250, 1600, 2000, 2500, 3200, 4000, 5200, 6800, 10_000, 14_000)
SPEECH_BANDS = slice(1, 12)  # These reach from 150 Hz, above most rumble, to 4 kHz, which every sample rate has.
LOUD = 5.0  # A band holds sound if its power is this many times its noise.
_DECAY = 0.6  # The recent power falls by this factor in each frame, as in a room with a T60 of 0.9 s.
_STEP_FRAMES, _STEPS_PER_PERIOD, _PERIODS, _FLOOR_BINS = 4, 8, 12, 5
_NEVER_A_MINIMUM = 1e12  # No bin of audio between -1 and 1 has this power.
_MINIMUM_BIAS = 2.3  # White noise has this many times the power of the minimum that `NoiseTracker` takes.


class NativeStft:
    """Transforms consecutive blocks (samples, channels) as `core.stft` does, with a `hop` of about `HOP_S`.

    `band_starts` (bands,) has the first bin of each band in which levels are compared.
    """

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.hop = scipy.fft.next_fast_len(round(HOP_S * sample_rate), real=True)
        self.frame_rate, self.frequencies = sample_rate / self.hop, scipy.fft.rfftfreq(2 * self.hop, 1 / sample_rate)
        self.band_starts = np.searchsorted(self.frequencies, [hz for hz in _EDGES_HZ if hz < 0.45 * sample_rate])
        self._buffer = np.zeros((self.hop, channels), np.float32)

    def push(self, audio: np.ndarray) -> np.ndarray:
        """Return the frames (frames, bins, channels) that this block completes."""
        buffer = np.concatenate([self._buffer, audio])
        self._buffer = buffer[(len(buffer) // self.hop - 1) * self.hop :]
        if len(buffer) < 2 * self.hop:
            return np.zeros((0, self.hop + 1, buffer.shape[1]), np.complex64)
        return transform_frames(buffer, self.hop)

    def flush(self) -> np.ndarray:
        """Return the remaining frames, as if silence followed."""
        return self.push(np.zeros((self.hop + -len(self._buffer) % self.hop, self._buffer.shape[1]), np.float32))


class NativeIstft:
    """Inverts `NativeStft`. The output (samples, channels) can run past the end of the recording."""

    def __init__(self) -> None:
        self._last_frame: list[np.ndarray] = []

    def push(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the samples that these frames complete."""
        frames = np.concatenate([*self._last_frame, inverse_frames(spectrum)])
        self._last_frame = [frames[-1:].copy()]
        return overlap_add(frames)


class RecentPower:
    """Gives each frame the exponentially weighted mean of the earlier ones, which is what a room still holds."""

    def __init__(self) -> None:
        self._mean: np.ndarray | float = 0.0

    def __call__(self, power: np.ndarray) -> np.ndarray:
        """Return the means for the next powers (frames, ...)."""
        means = np.empty_like(power)
        for frame, row in enumerate(power):
            means[frame] = self._mean
            self._mean = _DECAY * means[frame] + (1 - _DECAY) * row + TINY
        return means


class NoiseTracker:
    """Estimates the steady noise from the lowest smoothed power of the last 12 s (Martin's minimum statistics).

    Digital silence in all channels at once, such as padding, says nothing of the noise and is skipped. So is a channel
    while its recorder is off.
    """

    def __init__(self) -> None:
        self._step: list[np.ndarray] = []
        self._minima: deque[np.ndarray] = deque(maxlen=_PERIODS)
        self._steps, self._noise = 0, np.zeros(0, np.float32)

    def __call__(self, power: np.ndarray, is_off: np.ndarray | None = None) -> np.ndarray:
        """Take the next powers (frames, bins, channels), and return the noise (bins, channels), which starts at 0.

        `is_off` (frames, channels) says where a channel's recorder does not run.
        """
        steps, has_sound = self._steps, power.any(axis=(1, 2))
        if is_off is not None and is_off.any():
            power = np.where(is_off[:, None], np.float32(_NEVER_A_MINIMUM), power)
        for row in power[has_sound]:
            self._step.append(row)
            if len(self._step) == _STEP_FRAMES:
                mean, self._step = across_bins(np.mean(self._step, axis=0), _FLOOR_BINS), []
                self._minima.append(np.minimum(self._minima.pop(), mean) if self._steps % _STEPS_PER_PERIOD else mean)
                self._steps += 1
        if self._steps > steps:
            self._noise = _MINIMUM_BIAS * np.min(self._minima, axis=0)
        return self._noise if self._steps else np.zeros_like(power[0])


class BandLevels(NamedTuple):
    """Holds the `power`, the `RecentPower` and the `noise` of some frames, each (frames, bands, channels)."""

    power: np.ndarray
    recent: np.ndarray
    noise: np.ndarray

    def speech_bands(self) -> "BandLevels":
        """Return only the `SPEECH_BANDS`."""
        return BandLevels(*(values[:, SPEECH_BANDS] for values in self))

    @property
    def is_loud(self) -> np.ndarray:
        """Return where the power is well above the noise, (frames, bands, channels)."""
        return self.power > LOUD * self.noise + TINY

    @property
    def is_rising(self) -> np.ndarray:
        """Return where a loud sound grows, so that it is mostly direct sound, (frames, bands, channels)."""
        return self.is_loud & (self.power > self.recent)

    def mean_db(self, weights: np.ndarray) -> np.ndarray:
        """Return the levels (frames, channels) as means in dB over the bands, with weights (frames, bands).

        No channel counts as more than 60 dB below the loudest, so digital silence has a level too.
        """
        levels_db = 10 * np.log10(self.power + 1e-6 * self.power.max(axis=2, keepdims=True) + TINY)
        weights = weights + np.float32(1e-3)
        return np.einsum("tb,tbm->tm", weights / weights.sum(axis=1, keepdims=True), levels_db)


class LevelMeter:
    """Measures consecutive spectra from a `NativeStft`. The noise of each call takes all its frames into account."""

    def __init__(self, band_starts: np.ndarray) -> None:
        self._band_starts, self._noise, self._recent = band_starts, NoiseTracker(), RecentPower()

    def __call__(
        self, spectrum: np.ndarray, is_off: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, BandLevels]:
        """Return the power (frames, bins, channels), the noise (bins, channels), and the levels in bands."""
        power = spectrum.real**2 + spectrum.imag**2
        noise, bands = self._noise(power, is_off), np.add.reduceat(power, self._band_starts, axis=1)
        band_noise = np.broadcast_to(np.add.reduceat(noise, self._band_starts), bands.shape)
        return power, noise, BandLevels(bands, self._recent(bands), band_noise)


def across_bins(power: np.ndarray, bins: int) -> np.ndarray:
    """Return the moving average of powers (..., bins, channels) over that many bins."""
    return np.maximum(uniform_filter1d(power, bins, axis=-2), 0)
