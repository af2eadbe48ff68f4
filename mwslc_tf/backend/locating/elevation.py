"""Estimate a stationary speaker's elevation from the spectrum, since the network's rings are too coarse to steer by."""

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import FREQUENCIES

_STEP_DEG = 3
_SEARCH_WIDTHS = 0.8  # The search reaches this many widths of the coding from the network's estimate.
_BINS = slice(8, 240, 2)  # These cover 250 to 7500 Hz.
_MOST_FRAMES = 96
_VOTE_WIDTH = 0.15  # A vote has fallen to 1 / e at this mismatch.


def candidate_elevations(sphere: Sphere, near_deg: float | None = None) -> np.ndarray:
    """Return the elevations in degrees that the array can tell apart, or only those near the estimate `near_deg`."""
    if sphere.array.is_line:
        return np.zeros(1)
    all_deg = np.arange(0.0 if sphere.is_flat else -87.0, 90, _STEP_DEG)
    if near_deg is None:
        return all_deg
    return all_deg[
        np.abs(sphere.ring_coordinate(all_deg) - sphere.ring_coordinate(np.array(near_deg))) <= _SEARCH_WIDTHS
    ]


def best_direction(
    spectrum: np.ndarray, array: MicrophoneArray, likelihood: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """Return the unit vector among `candidates` (candidates, 3) that best fits a spectrum (frames, bins, microphones).

    This is our own variant of a steered response power. With M microphones, the bin's vector y and the steering
    vector d_c of candidate c,

        mismatch[t, k, c] = (M - |d_c^H y|^2 / |y|^2) / (M - 1),

    which is 0 for a plane wave from c, and 1 on average for spatially white noise. In the frames where the speaker's
    `likelihood` l (frames,) is highest, the bins vote:

        V[k, c] = sum over t of l[t]^2 exp(-mismatch[t, k, c] / _VOTE_WIDTH).

    The exponential ignores the bins that reverberation or other speakers dominate. The winner maximises the sum over
    k of V[k, c] / (mean over c of V[k, c]), so that every frequency has the same total vote.
    """
    if len(candidates) == 1:
        return candidates[0]
    frames = np.argsort(likelihood)[-_MOST_FRAMES:]
    bins = np.ascontiguousarray(spectrum[frames, _BINS].transpose(1, 2, 0))
    unit = bins * (1 / (np.sqrt(np.square(np.abs(bins)).sum(axis=1, keepdims=True)) + 1e-20))
    steered = array.steering_vectors(candidates, FREQUENCIES[_BINS]).conj().swapaxes(1, 2) @ unit
    mismatch = (len(array) - np.square(np.abs(steered))) / (len(array) - 1)
    votes = np.exp(mismatch / -_VOTE_WIDTH) @ likelihood[frames] ** 2
    return candidates[(votes / (votes.mean(axis=1, keepdims=True) + 1e-30)).sum(axis=0).argmax()]
