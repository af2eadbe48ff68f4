"""Split a recording's sound field into onsets, which are mostly direct sound, and decays, which are mostly diffuse.

The selection rules are this project's own. Let x[t, f] be the STFT vector (microphones,) and P[t, f] its power. Let S
be P smoothed over nine bins, and R the mean of S over the six frames before t.

Direct sound arrives before its reflections, so it dominates where the power has just risen. The onsets of bin f are
the 12 % of frames with the largest ratio of P to the recent power. Only their phases, x / |x|, are kept.

Where the power has just fallen, little but reverberation is left. The decays' coherence is the covariance

    C[f] = sum_t (w / S) x x^H,    w = 1 / (1 + (S / (0.3 R))^4),

normalised to a unit diagonal. The weights use the smoothed power, because a bin's own power would bias the coherence.
An electrical buzz that all channels share would make them seem coincident, so its part of C is subtracted.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from mwslc_tf.core.geometry import SPEED_OF_SOUND
from mwslc_tf.core.stft import FRAME_LENGTH, FRAME_RATE, FREQUENCIES, SAMPLE_RATE

_LOWEST_BIN, _HIGHEST_HZ = 3, 7500
_SMOOTHING_BINS, _RECENT_FRAMES, _DECAY_RATIO = 9, 6, 0.3
_ONSET_SHARE, _MAX_ONSETS_PER_BIN = 0.12, 160
_RUMBLE_BINS = 10
_BINS_AT_ONCE, _MAX_FLOOR_FRAMES = 16, 200
_MIN_BANDWIDTH_HZ, _EMPTY_BAND_DB = 3000, -50
_MIN_BINS, _IN_PHASE_RAD, _JOINT_STEREO_SHARE = 32, 0.05, 0.3
_FFT_SIZE, _MAX_LAG_M = 4 * FRAME_LENGTH, 2.4
WAVENUMBERS = 2 * np.pi / SPEED_OF_SOUND * FREQUENCIES[_LOWEST_BIN : np.searchsorted(FREQUENCIES, _HIGHEST_HZ)]
LAG_STEP_M = SPEED_OF_SOUND / SAMPLE_RATE * FRAME_LENGTH / _FFT_SIZE
LAGS_M = LAG_STEP_M * np.arange(-round(_MAX_LAG_M / LAG_STEP_M), round(_MAX_LAG_M / LAG_STEP_M) + 1)


@dataclass(frozen=True, eq=False)
class SoundField:
    """The onsets and the decays' coherence in the STFT bins that carry usable phase differences.

    Attributes:
        wavenumbers: The first of `WAVENUMBERS` (bins,), in radians per metre.
        onsets: Unit phasors (bins, onsets, microphones).
        decay_coherence: The complex coherence (bins, microphones, microphones) of the decays.
        noise_shares: The share (bins,) of the decays' power that is the stationary noise floor.
        common_share: The share of that floor that is the same on all channels, and is left out of the coherence.
        chance_coherence: The RMS of `decay_coherence` that unrelated channels would reach by chance.
        seconds: The duration of the analysed sound.
    """

    wavenumbers: np.ndarray
    onsets: np.ndarray
    decay_coherence: np.ndarray
    noise_shares: np.ndarray
    common_share: float
    chance_coherence: float
    seconds: float

    @classmethod
    def of(cls, spectrum: np.ndarray, sample_rate: int) -> "SoundField":
        """Return the field of a spectrum (frames, bins, microphones) whose audio was recorded at `sample_rate`."""
        spectrum = spectrum[:, _LOWEST_BIN : np.searchsorted(FREQUENCIES, min(_HIGHEST_HZ, 0.45 * sample_rate))]
        power = _equalised_power(spectrum)
        bins = _occupied_bins(power.mean(axis=0))
        spectrum, power = spectrum[:, :bins].swapaxes(0, 1), power[:, :bins] + np.float32(1e-9 * power.mean() + 1e-30)

        smooth = np.maximum(uniform_filter1d(power, _SMOOTHING_BINS, axis=1), power / _SMOOTHING_BINS)
        recent = _recent_mean(smooth, _RECENT_FRAMES)
        shares = 1e-3 + 1 / (1 + np.square(np.square(np.minimum(smooth / (_DECAY_RATIO * recent), 100))))
        weights, chance = shares / smooth, float(np.sqrt(np.mean((shares**2).sum(axis=0) / shares.sum(axis=0) ** 2)))
        floor = _noise_floor(smooth)
        noise_shares = (weights * np.minimum(floor, smooth)).sum(axis=0) / (weights * smooth).sum(axis=0)
        common, coherence = _common_share(spectrum, smooth < floor), _coherence(spectrum, weights.T)
        coherence -= common * noise_shares[:, None, None] * (1 - np.eye(spectrum.shape[-1]))

        rise = (power / (_recent_mean(power, 3) + 0.3 * recent)).T
        count = int(np.clip(_ONSET_SHARE * len(power), 1, _MAX_ONSETS_PER_BIN))
        onsets = spectrum[np.arange(bins)[:, None], np.argpartition(-rise, count - 1, axis=1)[:, :count]]
        onsets /= np.abs(onsets) + 1e-30
        kept = _bins_below_joint_stereo(onsets)
        wavenumbers, seconds = WAVENUMBERS[:kept].astype(np.float32), len(power) / FRAME_RATE
        return cls(wavenumbers, onsets[:kept], coherence[:kept], noise_shares[:kept], common, chance, seconds)

    @property
    def microphones(self) -> int:
        """Return the number of microphones."""
        return self.onsets.shape[-1]

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """Return the indices (pairs,) of each pair's first microphone and those of its second."""
        return np.triu_indices(self.microphones, 1)

    def select(self, microphones: list[int]) -> "SoundField":
        """Return the field at these microphones, in this order."""
        coherence = self.decay_coherence[:, microphones][..., microphones]
        return replace(self, onsets=self.onsets[..., microphones], decay_coherence=coherence)

    def with_signs(self, signs: np.ndarray) -> "SoundField":
        """Return the field with each microphone's signal multiplied by its sign, 1 or -1."""
        signs = signs.astype(np.float32)
        return replace(self, onsets=self.onsets * signs, decay_coherence=self.decay_coherence * np.outer(signs, signs))

    def steering(self, tdoas_m: np.ndarray) -> np.ndarray:
        """Return the phase factors exp(-j k tdoa), (bins, ...), of TDOAs of any shape."""
        phases = np.multiply.outer(self.wavenumbers, tdoas_m.astype(np.float32))
        return np.cos(phases) - 1j * np.sin(phases)

    def onset_coherence(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the mean PHAT cross-spectra (bins, pairs) of the onsets, with weights (bins, onsets) from 0 to 1."""
        weighted = self.onsets if weights is None else self.onsets * weights[..., None]
        first, second = self.pairs
        return (weighted.swapaxes(1, 2) @ self.onsets.conj() / self.onsets.shape[1])[:, first, second]


def cross_correlation(cross_spectra: np.ndarray) -> np.ndarray:
    """Return mean_f Re(G[f] exp(j k lag)) at `LAGS_M`, (..., lags), for a field's cross-spectra G (bins, ...).

    If G = x_1 conj(x_2), a peak at a positive lag means that the first signal is the later one.
    """
    bins, padded = len(cross_spectra), np.zeros((*cross_spectra.shape[1:], _FFT_SIZE // 2 + 1), np.complex64)
    padded[..., _LOWEST_BIN : _LOWEST_BIN + bins] = np.moveaxis(cross_spectra, 0, -1) * (_FFT_SIZE / 2 / bins)
    circular, half = scipy.fft.irfft(padded), len(LAGS_M) // 2
    return np.concatenate([circular[..., -half:], circular[..., : half + 1]], axis=-1)


def _equalised_power(spectrum: np.ndarray) -> np.ndarray:
    """Return the power (frames, bins) summed over the microphones, after equalising their levels above the rumble."""
    powers = np.moveaxis(np.abs(spectrum), -1, 0)
    powers *= powers
    levels = powers[..., _RUMBLE_BINS:].sum(axis=(1, 2)) + 1e-30
    return np.tensordot(levels.mean() / levels, powers, 1)


def _coherence(spectrum: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return sum_t weight x x^H with a unit diagonal, for (bins, frames, microphones). It takes few bins at a time."""
    sums = []
    for start in range(0, len(spectrum), _BINS_AT_ONCE):
        band = np.ascontiguousarray(spectrum[start : start + _BINS_AT_ONCE].swapaxes(1, 2))
        sums.append((band * weights[start : start + _BINS_AT_ONCE, None]) @ band.conj().swapaxes(1, 2))
    covariance = np.concatenate(sums)
    rms = np.sqrt(np.einsum("fmm->fm", covariance).real) + 1e-12
    return covariance / (rms[:, :, None] * rms[:, None])


def _common_share(spectrum: np.ndarray, is_floor: np.ndarray) -> float:
    """Return the share of the noise floor that is the same on all channels, from its cells (frames, bins).

    It is the real coherence of the least coherent pair, averaged over the bins. Noise in the room has little of that.
    """
    stride = 1 + len(is_floor) // _MAX_FLOOR_FRAMES
    coherence = _coherence(spectrum[:, ::stride], is_floor[::stride].T)
    return max(0.0, float(coherence.real.mean(axis=0).min()))


def _occupied_bins(power: np.ndarray) -> int:
    """Return the number of bins below the band that upsampling or a codec has left empty.

    A bin is empty if its power is `_EMPTY_BAND_DB` relative to the median below `_MIN_BANDWIDTH_HZ`, or less.
    """
    min_bins = int(np.searchsorted(FREQUENCIES[_LOWEST_BIN:], _MIN_BANDWIDTH_HZ))
    is_occupied = power >= np.median(power[:min_bins]) * 10 ** (_EMPTY_BAND_DB / 10)
    return max(min_bins, int(np.flatnonzero(is_occupied)[-1]) + 1)


def _bins_below_joint_stereo(onsets: np.ndarray) -> int:
    """Return the number of bins below the band in which joint stereo coding has erased a pair's phase differences.

    Such coding puts many onsets of the highest bins exactly in phase. So does a talker at broadside, but then at least
    as many onsets of the lowest bins are in phase too.
    """
    if onsets.shape[-1] != 2:
        return len(onsets)
    is_in_phase = np.abs((onsets[..., 0] * onsets[..., 1].conj()).imag) < _IN_PHASE_RAD
    shares = uniform_filter1d(is_in_phase.mean(axis=1), _MIN_BINS // 2)
    low_share, high_share = shares[:_MIN_BINS].mean(), shares[-_MIN_BINS:].mean()
    if high_share < max(_JOINT_STEREO_SHARE, 2 * low_share):
        return len(onsets)
    return max(_MIN_BINS, int(np.argmax(shares > low_share + (high_share - low_share) / 4)))


def _noise_floor(power: np.ndarray) -> np.ndarray:
    """Return the stationary power (bins,) in (frames, bins). Its 5th percentile lies about a third below its mean."""
    ranked = np.sort(power[:: 1 + len(power) // _MAX_FLOOR_FRAMES], axis=0)
    return 1.5 * ranked[len(ranked) // 20]


def _recent_mean(power: np.ndarray, frames: int) -> np.ndarray:
    """Return, for each frame of (frames, bins), the mean of that many frames before it."""
    padded = np.concatenate([power[:1].repeat(frames, axis=0), power])
    return sum((padded[start : start + len(power)] for start in range(1, frames)), padded[: len(power)]) / frames
