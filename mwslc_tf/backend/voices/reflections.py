"""Tell a talker's reflection from another talker: it carries the same waveform, a little later."""

import numpy as np
import scipy.fft

from mwslc_tf.core.stft import FRAME_LENGTH, SAMPLE_RATE

_BAND = slice(10, 224)  # 300 to 7000 Hz
_LEAST_LAG_S = 0.0008  # every beam leaks the others, but without delay
_CHANCE = 3.0  # standard deviations that the highest of all lags reaches by chance


def phases(beams: np.ndarray) -> np.ndarray:
    """Spectra (..., frames, bins) as `echo_strength` takes them: the band of speech, at magnitude 1."""
    return beams[..., _BAND] / (np.abs(beams[..., _BAND]) + 1e-20)


def echo_strength(own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> float:
    """The top of the phase-transformed cross-correlation of two beams, at lags of up to about 24 ms either way.

    `own` and `other` are from `phases`, and `weights` (frames,) says when `own` sounds. It is 0 for unrelated sounds,
    and near 1 for a clean copy.
    """
    weighted, other = own * (weights / weights.sum())[:, None].astype(np.float32), other.conj()
    spectra = [
        (weighted * other).sum(axis=0),
        (weighted[1:] * other[:-1]).sum(axis=0),
        (weighted[:-1] * other[1:]).sum(axis=0),
    ]
    correlation = np.abs(scipy.fft.fft(spectra, FRAME_LENGTH)) / own.shape[1]
    correlation[0, np.abs(scipy.fft.fftfreq(FRAME_LENGTH)) * FRAME_LENGTH / SAMPLE_RATE < _LEAST_LAG_S] = 0
    chance = _CHANCE * np.linalg.norm(weights) / weights.sum() / np.sqrt(own.shape[1])
    return max(0.0, float(correlation.max() - chance))
