"""Dereverberation by weighted prediction error (WPE), which subtracts what earlier frames predict of each frame.

With the L previous frames stacked as p[t] = [y[t - 1]; ...; y[t - L]], and the target's time-varying power lambda[t],

    G    = (sum over t of p[t] p[t]^H / lambda[t])^-1 (sum over t of p[t] y[t]^H / lambda[t])
    x[t] = y[t] - G^H p[t]

G minimises the sum of |x[t]|^2 / lambda[t]. The method is that of Yoshioka and Nakatani, "Generalization of
multi-channel linear prediction methods for blind MIMO impulse response shortening" (2012). Here the prediction delay is
a single frame, and the caller supplies lambda, so there is no iteration.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import hermitian, loaded, weighted_covariance
from mwslc_tf.core.threads import map_in_threads

_BAND_EDGES = (1 / 8, 1 / 4)  # These are 1 and 2 kHz. Lower bands get more taps, because they reverberate longer.
_FULL_LENGTH_MICROPHONES = 4
_MAX_UNKNOWNS = 64
_FRAMES_PER_UNKNOWN = 5  # With fewer, the filter overfits and cancels the speech.
_LOADING = 2e-6
_BLOCK_VALUES = 2**16  # A thread stacks about this many values at a time.


def prediction_taps(bins: int, microphones: int, frames: int, by_band: Sequence[int] = (8, 5, 3)) -> np.ndarray:
    """Return each bin's filter length L, shaped (bins,), given the lengths in the low, the middle and the high band.

    Each output channel has L * microphones unknowns, so L shrinks for many microphones or a short recording. More
    microphones also predict as well from fewer frames.
    """
    lengths = np.rint(np.multiply(by_band, min(_FULL_LENGTH_MICROPHONES / microphones, 1) ** 0.5)).astype(int)
    max_taps = min(_MAX_UNKNOWNS, frames // _FRAMES_PER_UNKNOWN) // microphones
    return np.minimum(lengths[np.searchsorted(_BAND_EDGES, np.arange(bins) / bins)], max_taps)


def wpe(signals: np.ndarray, inverse_power: np.ndarray, taps: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return the dereverberated signals x, shaped like `signals` (bins, microphones, frames).

    `inverse_power` (bins, frames) is 1 / lambda, and `taps` (bins,) is L. A bin without taps passes unchanged. The
    result is written to `out` if that is given.
    """
    bins, microphones, frames = signals.shape
    blocks = []
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(taps)) + 1).tolist(), bins]):
        step = max(1, _BLOCK_VALUES // (microphones * (taps[first] + 1) * frames))
        blocks += [slice(start, min(start + step, last)) for start in range(first, last, step)]
    residual = np.empty_like(signals) if out is None else out

    def subtract_prediction(block: slice) -> None:
        present, lags = signals[block], taps[block.start] + 1
        if lags == 1:
            residual[block] = present
            return
        stacked = np.empty((len(present), lags, microphones, frames), signals.dtype)
        for lag in range(lags):
            stacked[:, lag, :, :lag], stacked[:, lag, :, lag:] = 0, present[..., : frames - lag]
        stacked = stacked.reshape(len(stacked), -1, frames)
        past = weighted_covariance(stacked, inverse_power[block], lags)[:, microphones:]
        filters = np.linalg.solve(loaded(past[..., microphones:], _LOADING), past[..., :microphones])
        np.subtract(present, hermitian(filters).astype(signals.dtype) @ stacked[:, microphones:], out=residual[block])

    map_in_threads(subtract_prediction, blocks)
    return residual
