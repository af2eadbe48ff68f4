"""Measure how harmonic a sound is. A whisper, a knock or speech that drowns in noise says little about a voice."""

from functools import cache

import numpy as np
from scipy.ndimage import uniform_filter1d

from mwslc_tf.backend.locating.step_peaks import step_means
from mwslc_tf.core.stft import FREQUENCIES

NOISE_HARMONICITY, VOICED_HARMONICITY = 0.17, 0.32  # Whispers reach the first by chance, and most speech the second.
CLEAN_HARMONICITY = 0.44  # This is the mean of clean speech. A purer tone is no more like a voice.
_BAND = slice(3, 80)  # These bins cover 90 to 2500 Hz.
_ENVELOPE_BINS = 11
_PERIODS_S = np.arange(1 / 444, 1 / 73, 1 / 8000)


def harmonicity(magnitudes: np.ndarray) -> np.ndarray:
    """Return the harmonicity (sources, steps) of magnitude spectra (sources, bins, frames).

    With a frame's magnitudes m and their running mean e over frequency f, it is the peak of the generalised
    autocorrelation over the pitch periods T, averaged over the step:

        max_T sum_f (m - e) cos(2 pi f T) / sum_f m.
    """
    band = magnitudes[:, _BAND].swapaxes(1, 2)
    correlations = (band - uniform_filter1d(band, _ENVELOPE_BINS)) @ _combs()
    return step_means((correlations.max(axis=-1) / (band.sum(axis=-1) + 1e-20)).T).T


@cache
def _combs() -> np.ndarray:
    return np.cos(2 * np.pi * FREQUENCIES[_BAND, None] * _PERIODS_S).astype(np.float32)
