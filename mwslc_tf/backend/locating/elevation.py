"""How high up a speaker is, from the bins' votes along the speaker's azimuth."""

import numpy as np

from mwslc_tf.backend.locating.segments import activity
from mwslc_tf.core.geometry import LINE_THINNESS, MicrophoneArray, unit_vectors
from mwslc_tf.core.stft import FREQUENCIES

_LOWEST_DEG, _HIGHEST_DEG, _STEP_DEG = -60, 72, 3
_BINS = slice(8, 240, 2)  # 250 to 7500 Hz
_MOST_FRAMES = 192
_VOTE_WIDTH = 0.15  # the shortfall from a perfect match at which a vote has fallen to 1 / e


def speaker_elevation(
    spectrum: np.ndarray, array: MicrophoneArray, likelihood: np.ndarray, azimuth_deg: float
) -> float:
    """The elevation in degrees, from (frames, bins, microphones) and the likelihood (frames, directions).

    A flat array cannot tell up from down, and gives the size of the angle. A line gives 0.
    """
    if array.is_line:
        return 0.0
    is_flat = np.ptp(array.positions[:, 2]) < LINE_THINNESS * array.aperture_m
    choices_deg = np.arange(0 if is_flat else _LOWEST_DEG, _HIGHEST_DEG + 1, _STEP_DEG)
    strength = activity(likelihood, array.azimuth_grid(), azimuth_deg)
    frames = np.argsort(strength)[-_MOST_FRAMES:]
    bins = spectrum[frames, _BINS].swapaxes(0, 1)
    unit = bins / (np.linalg.norm(bins, axis=-1, keepdims=True) + 1e-20)
    steered = unit @ array.steering_vectors(unit_vectors(azimuth_deg, choices_deg), FREQUENCIES[_BINS]).conj()
    shortfall = (len(array) - steered.real**2 - steered.imag**2) / (len(array) - 1)
    votes = strength[frames] ** 2 @ np.exp(shortfall / -_VOTE_WIDTH)  # (bins, elevations)
    return float(choices_deg[(votes / (votes.mean(axis=1, keepdims=True) + 1e-30)).sum(axis=0).argmax()])
