"""Measure how much the sound from one direction is like a reflection of that from another.

A reflection has the talker's waveform a little later, and is active at the same times. The cues are our own, and
`backend.diarisation` weighs them.
"""

import numpy as np

from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import FREQUENCIES

SIMILARITY_CUES = 4
_CHANCE_STEPS = 6  # So few steps can rise and fall together by chance.
_BAND = slice(10, 224, 2)  # These bins cover 300 to 7000 Hz.
_ONSET_LAGS, _ONSET_DECAY = range(1, 7), 0.7  # An onset stands out against an exponential mean of these past frames.
_FLOOR_PERCENTILE, _FLOOR_MARGIN = 15, 3.0


def similarity_cues(
    spectrum: np.ndarray, array: MicrophoneArray, towards: np.ndarray, likelihoods: np.ndarray
) -> np.ndarray:
    """Return (SIMILARITY_CUES,) for two sources, from a few seconds of a spectrum (frames, bins, microphones).

    The unit vectors `towards` (2, 3) and the peak `likelihoods` (2, steps) have the weaker source first. The cues are:

    - the coherence of the waveforms from the two directions;
    - the squared cosine of their steering vectors, because close beams leak, and so are coherent anyway;
    - the correlation of the changes in their peak likelihoods, since two talkers compete for the bins;
    - the correlation of the peak likelihoods themselves.
    """
    has_peak = likelihoods[0] > 0
    weights = np.repeat(likelihoods[0] ** 2, STEP_FRAMES)[: len(spectrum)]
    changes = _correlation(*np.diff(likelihoods)[:, has_peak[1:] & has_peak[:-1]])
    vectors = array.steering_vectors(towards, FREQUENCIES[_BAND]).astype(spectrum.dtype)
    overlap = np.mean(vectors[..., 0].conj() * vectors[..., 1], axis=1)
    coherence = _coherence(spectrum[:, _BAND], vectors, overlap, weights)
    return np.array([coherence, np.mean(np.abs(overlap) ** 2), changes, _correlation(*likelihoods[:, has_peak])])


def _coherence(bins: np.ndarray, vectors: np.ndarray, overlap: np.ndarray, weights: np.ndarray) -> float:
    """Return the magnitude-squared coherence of two directions: 0 for unrelated sounds, and near 1 for a copy.

    `bins` is (frames, bins, microphones), and the steering `vectors` are (bins, microphones, 2), with the complex
    cosine `overlap` (bins,). Two fixed beams a and b each have a null on the other direction; adaptive beams would
    cancel the very copy that we look for. Each time-frequency bin is normalised, and weighted by `weights` (frames,)
    and by its onset strength, because late reverberation is in both beams. At each frequency, summing over frames,

        coherence = (|sum a b*|^2 - sum |a b*|^2) / (sum |a|^2 sum |b|^2),

    where the second term removes what unrelated signals give by chance. The mean over frequency gives little weight
    where the steering vectors are alike, since both beams are only noise there.
    """
    # These are delay-and-sum beams, (frames, bins).
    first, second = np.ascontiguousarray((bins.swapaxes(0, 1) @ vectors.conj()).T)
    parts = np.ascontiguousarray(bins).view(bins.real.dtype)
    beams = np.stack([first - overlap * second, second - overlap.conj() * first])
    bin_weights = weights[:, None] * _onsets(np.einsum("tkm,tkm->tk", parts, parts) + 1e-20) ** 2
    first, second = beams * np.sqrt(bin_weights / (np.sum(np.abs(beams) ** 2, axis=0) + 1e-20))
    products, powers = first * second.conj(), np.sum(np.abs(first) ** 2, axis=0) * np.sum(np.abs(second) ** 2, axis=0)
    by_bin = (np.abs(products.sum(axis=0)) ** 2 - np.sum(np.abs(products) ** 2, axis=0)) / (powers + 1e-30)
    resolution = np.maximum(1 - np.abs(overlap) ** 2, 0)
    return float(np.average(by_bin, weights=resolution * np.sqrt(bin_weights.sum(axis=0)) + 1e-30))


def _onsets(power: np.ndarray) -> np.ndarray:
    """Return how far each power (frames, bins) stands above the frames before it and the noise floor, from 0 to 1."""
    past = np.zeros_like(power)
    for lag in _ONSET_LAGS:
        past[lag:] += (1 - _ONSET_DECAY) * _ONSET_DECAY ** (lag - 1) * power[:-lag]
    floor = _FLOOR_MARGIN * np.percentile(power, _FLOOR_PERCENTILE, axis=0)
    return np.maximum(power - past, 0) / (power + floor)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the Pearson correlation of n values, shrunk by n / (n + _CHANCE_STEPS), or 0 if it is undefined."""
    if len(first) < 3 or first.std() == 0 or second.std() == 0:
        return 0.0
    return float(np.corrcoef(first, second)[0, 1]) * len(first) / (len(first) + _CHANCE_STEPS)
