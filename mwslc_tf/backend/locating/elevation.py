"""How high up a speaker at rest is, from the bins' votes. The network's rings are too coarse to steer by."""

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import FREQUENCIES

_STEP_DEG = 3
_REACH = 0.8  # in widths of the coding, around the network's estimate
_BINS = slice(8, 240, 2)  # 250 to 7500 Hz
_MOST_FRAMES = 96
_VOTE_WIDTH = 0.15  # the shortfall from a perfect match at which a vote has fallen to 1 / e


def elevation_choices(sphere: Sphere, near_deg: float | None = None) -> np.ndarray:
    """The elevations in degrees that the array can tell apart, or those of them near an estimate."""
    if sphere.array.is_line:
        return np.zeros(1)
    choices_deg = np.arange(0.0 if sphere.is_flat else -87.0, 90, _STEP_DEG)
    if near_deg is None:
        return choices_deg
    return choices_deg[np.abs(sphere.height(choices_deg) - sphere.height(np.array(near_deg))) <= _REACH]


def best_direction(
    spectrum: np.ndarray, array: MicrophoneArray, strength: np.ndarray, choices: np.ndarray
) -> np.ndarray:
    """Of the unit vectors (choices, 3), the one that the spectrum (frames, bins, microphones) matches best.

    `strength` (frames,) is the speaker's likelihood. Each frequency has the same total vote.
    """
    if len(choices) == 1:
        return choices[0]
    frames = np.argsort(strength)[-_MOST_FRAMES:]
    bins = spectrum[frames, _BINS].swapaxes(0, 1)
    unit = bins / (np.linalg.norm(bins, axis=-1, keepdims=True) + 1e-20)
    steered = unit @ array.steering_vectors(choices, FREQUENCIES[_BINS]).conj()
    shortfall = (len(array) - steered.real**2 - steered.imag**2) / (len(array) - 1)
    votes = strength[frames] ** 2 @ np.exp(shortfall / -_VOTE_WIDTH)  # (bins, choices)
    return choices[(votes / (votes.mean(axis=1, keepdims=True) + 1e-30)).sum(axis=0).argmax()]
