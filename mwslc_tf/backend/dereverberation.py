"""Weighted prediction error (WPE): subtract from each frame what the frames before it predict."""

import numpy as np

from mwslc_tf.backend.linear_algebra import hermitian, loaded, weighted_covariance
from mwslc_tf.parallel import map_in_threads

_MAX_TAPS = 8
_MAX_UNKNOWNS = 64
_FRAMES_PER_UNKNOWN = 4  # with fewer, the filter learns the speech itself and cancels it
_LOADING = 2e-6
_BLOCK_VALUES = 2**17  # stacked values handled at once


def prediction_taps(microphones: int, frames: int) -> int:
    """How many past frames to use: eight, or fewer for many microphones or a short recording."""
    return min(_MAX_TAPS, min(_MAX_UNKNOWNS, frames // _FRAMES_PER_UNKNOWN) // microphones)


def dereverberate(signals: np.ndarray, weights: np.ndarray, taps: int) -> np.ndarray:
    """The residual (bins, microphones, frames) with the least power, weighted by `weights` (bins, frames)."""
    if taps == 0:
        return signals
    bins, microphones, frames = signals.shape
    step = max(1, _BLOCK_VALUES // (microphones * taps * frames))

    def residual(start: int) -> np.ndarray:
        block = slice(start, start + step)
        stacked = np.zeros((len(signals[block]), taps + 1, microphones, frames), signals.dtype)
        for lag in range(taps + 1):
            stacked[:, lag, :, lag:] = signals[block, :, : frames - lag]
        stacked = stacked.reshape(len(stacked), -1, frames)
        past = weighted_covariance(stacked, weights[block])[:, microphones:]
        filters = np.linalg.solve(loaded(past[..., microphones:], _LOADING), past[..., :microphones])
        return signals[block] - hermitian(filters).astype(signals.dtype) @ stacked[:, microphones:]

    return np.concatenate(map_in_threads(residual, range(0, bins, step)))
