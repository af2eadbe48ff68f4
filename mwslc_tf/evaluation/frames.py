"""Localisation scores for single frames, after He, Motlicek and Odobez (2018).

`likelihood` is (frames, directions) on the one-degree `grid_deg`, and `speaking` (frames, speakers) says which of the
speakers at `true_deg` are present in each frame.
"""

from collections.abc import Sequence

import numpy as np

from mwslc_tf.backend.locating.peaks import NEIGHBOURHOOD_DEG, find_peaks
from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.evaluation.localisation import TOLERANCE_DEG, Tally, matched_errors, tally


def frame_tallies(
    likelihood: np.ndarray,
    grid_deg: np.ndarray,
    true_deg: np.ndarray,
    speaking: np.ndarray,
    thresholds: Sequence[float],
    tolerance_deg: float = TOLERANCE_DEG,
) -> dict[float, Tally]:
    """For each threshold, how the peaks above it match the speakers, summed over frames."""
    heights = np.where(find_peaks(likelihood, 0.0, circular=len(grid_deg) == 360), likelihood, 0)
    near = angular_distance(true_deg[:, None], grid_deg) <= tolerance_deg
    if near.sum(axis=0).max(initial=0) <= 1:  # no peak can serve two speakers, so each needs only its highest
        useful = ((heights[:, None] * near).max(axis=-1) * speaking).ravel()
        hits = [int((useful > threshold).sum()) for threshold in thresholds]
    else:
        hits = [
            sum(
                tally(grid_deg[frame > threshold], true_deg[present], tolerance_deg).hits
                for frame, present in zip(heights, speaking, strict=True)
            )
            for threshold in thresholds
        ]
    peaks = heights[heights > 0]
    return {
        threshold: Tally(count, int((peaks > threshold).sum()), int(speaking.sum()))
        for threshold, count in zip(thresholds, hits, strict=True)
    }


def frame_errors(
    likelihood: np.ndarray, grid_deg: np.ndarray, true_deg: np.ndarray, speaking: np.ndarray
) -> np.ndarray:
    """Errors in degrees of each frame's N highest peaks against its N speakers.

    Where peaks are too few, the highest other directions fill up, so that every speaker is scored.
    """
    ranking = likelihood + 2.0 * find_peaks(likelihood, 0.0, circular=len(grid_deg) == 360)
    errors = [np.zeros(0)]
    for frame, present in zip(ranking, speaking, strict=True):
        found_deg = []
        for _ in range(present.sum()):
            found_deg.append(grid_deg[frame.argmax()])
            frame[angular_distance(grid_deg, found_deg[-1]) <= NEIGHBOURHOOD_DEG] = -1
        errors.append(matched_errors(found_deg, true_deg[present]))
    return np.concatenate(errors)
