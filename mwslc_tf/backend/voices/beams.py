"""A quick beamformer for each source of a short stretch, which needs no masks and follows a source that moves."""

from dataclasses import dataclass

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import apply_weights, weighted_covariance
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.geometry import MicrophoneArray

_RIVALRY_WIDTH = 0.15  # of a frequency's usual shortfall from a perfect match
_LEAST_PRIOR = 0.02  # a source that seems silent can still win a bin that matches it far better than the others
_OWN_WEIGHT = 0.03  # of a source's own bins in the covariance that its beam suppresses
_LOADING = 1e-2  # of all the sound, which limits how far a wrong steering vector cancels its source


@dataclass(frozen=True, eq=False)
class Beams:
    """Each array is (sources, bins, frames), but for `power`, which has no axis of sources."""

    outputs: np.ndarray  # complex; the direct sound is as at the first microphone
    power: np.ndarray  # the microphones' mean
    shortfall: np.ndarray  # from a perfect match with the source's direction; 1 is usual at that frequency
    shares: np.ndarray  # how far each bin is this source's and not a rival's; they add up to 1


def form_beams(spectrum: np.ndarray, array: MicrophoneArray, towards: np.ndarray, weights: np.ndarray) -> Beams:
    """MVDR beams, each of which suppresses the bins that its rivals win.

    `spectrum` is (frames, bins, microphones), `towards` (sources, steps, 3) and `weights` (sources, steps).
    """
    signals = np.ascontiguousarray(spectrum.transpose(1, 2, 0), np.complex64)
    power = np.mean(np.abs(signals) ** 2, axis=1) + 1e-20
    steering = [array.steering_vectors(path[:1] if (path == path[0]).all() else path) for path in towards]
    sums = np.stack([_filtered(vectors / len(array), signals) for vectors in steering])
    shortfall = 1.001 - np.abs(sums) ** 2 / power
    shortfall /= shortfall.mean(axis=(0, 2), keepdims=True)

    prior = np.repeat(weights.astype(np.float32) + _LEAST_PRIOR, STEP_FRAMES, axis=1)[:, None, : len(spectrum)]
    shares = prior * np.exp(np.maximum((shortfall.min(axis=0) - shortfall) / _RIVALRY_WIDTH, -20))
    shares /= shares.sum(axis=0)

    evenness = 1 / power.mean(axis=0)  # every frame counts alike, or a burst would decide the beams
    loading = _LOADING * (power @ evenness / len(spectrum) + 1e-9)[:, None, None] * np.eye(len(array))
    outputs = np.empty_like(sums)
    for source, vectors in enumerate(steering):
        covariance = weighted_covariance(signals, (1 + _OWN_WEIGHT - shares[source]) * evenness)
        solved = np.linalg.solve(covariance + loading, vectors)
        outputs[source] = _filtered(solved / np.sum(vectors.conj() * solved, axis=1, keepdims=True).real, signals)
    return Beams(outputs, power, shortfall, shares)


def _filtered(filters: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """w^H y, (bins, frames), for filters (bins, microphones, steps or 1) and signals (bins, microphones, frames)."""
    if filters.shape[-1] == 1:
        return apply_weights(filters[..., 0], signals)
    per_frame = np.repeat(filters.conj().astype(np.complex64), STEP_FRAMES, axis=-1)[..., : signals.shape[-1]]
    return np.sum(per_frame * signals, axis=1)
