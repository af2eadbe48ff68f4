"""The paper's peak search in each frame's likelihood."""

import numpy as np

NEIGHBOURHOOD_DEG = 6


def find_peaks(likelihood: np.ndarray, threshold: float, circular: bool) -> np.ndarray:
    """Mark the values above `threshold` that are the highest within +-6 degrees.

    `likelihood` is (frames, directions) on a one-degree grid, whose ends are neighbours if `circular`. Of equal
    neighbours, the first is the peak.
    """
    reach, directions = NEIGHBOURHOOD_DEG, likelihood.shape[-1]
    padding = ((0, 0), (reach, reach))
    padded = np.pad(likelihood, padding, mode="wrap") if circular else np.pad(likelihood, padding)
    is_peak = likelihood > threshold
    for offset in range(1, reach + 1):
        is_peak &= likelihood > padded[:, reach - offset : reach - offset + directions]
        is_peak &= likelihood >= padded[:, reach + offset : reach + offset + directions]
    return is_peak
