"""The NumPy kernel of each layer type. The layer of the same name in `mwslc_tf.networks` has the equation and shapes.

A kernel takes the layer's inputs by position, and its configuration and weights by keyword. A stateful kernel also
takes `state`, which is None at the start, and returns the next state as its last result.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from mwslc_tf.runtime import spatial_kernels as spatial
from mwslc_tf.runtime.activations import ACTIVATIONS, relu, sigmoid
from mwslc_tf.runtime.band_kernels import band_dense, centred_conv, complex_mix
from mwslc_tf.runtime.recurrent_kernels import grouped_gru, lstm
from mwslc_tf.runtime.stock_kernels import STEP_KERNELS, STOCK_KERNELS

# With at least this many positions, a matrix product for each frame is faster than one for the whole block, because
# BLAS need not repack it.
_FEWEST_ROWS = 32
_SMALL_TENSOR = 2**14


def binwise(x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, **_: Any) -> np.ndarray:
    return relu(spatial.match(x, kernel) + bias.reshape(len(kernel), -1))


def microphone_conv(x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, microphones: int, **_: Any) -> np.ndarray:
    pairs = _neighbourhoods(x.reshape(*x.shape[:-1], microphones, -1), 2)
    return pointwise(pairs, kernel=kernel, bias=bias, activation="relu").reshape(*x.shape[:-1], -1)


def dense_directions(
    x: np.ndarray, asked: np.ndarray | None = None, *, kernel: np.ndarray, bias: np.ndarray, **_: Any
) -> np.ndarray:
    kernel, bias = _direction_rows(kernel, asked), _direction_rows(bias, asked)
    logits = x[:, :, 0] @ kernel.reshape(len(kernel), -1, x.shape[-1]).swapaxes(1, 2)
    logits = logits.reshape(*x.shape[:2], *bias.shape[1:]) + bias[:, None]
    return sigmoid(logits).swapaxes(-1, -2)


def pointwise_directions(
    x: np.ndarray,
    context: np.ndarray,
    asked: np.ndarray | None = None,
    *,
    kernel: np.ndarray,
    context_kernel: np.ndarray,
    bias: np.ndarray,
    **_: Any,
) -> np.ndarray:
    kernel, context_kernel, bias = (_direction_rows(w, asked).swapaxes(1, 2) for w in (kernel, context_kernel, bias))
    logits = (x.reshape(len(x), -1, x.shape[-1]) @ kernel).reshape(*x.shape[:-1], -1)
    logits += (context[:, :, 0] @ context_kernel + bias)[:, :, None]
    return sigmoid(logits)


def pointwise(x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, activation: str | None, **_: Any) -> np.ndarray:
    y = (x if x.shape[-2] >= _FEWEST_ROWS else x.reshape(-1, x.shape[-1])) @ kernel
    return _activated(y, bias, activation).reshape(*x.shape[:-1], -1)


def circular_conv(x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, width: int, **_: Any) -> np.ndarray:
    reach = width // 2
    wrapped = np.concatenate([x[..., -reach:, :], x, x[..., :reach, :]], axis=-2)
    return pointwise(_neighbourhoods(wrapped, width), kernel=kernel, bias=bias, activation="relu")


def causal_conv(
    x: np.ndarray,
    *,
    state: np.ndarray | None,
    kernel: np.ndarray,
    bias: np.ndarray,
    frames: int,
    width: int = 3,
    stride: int = 1,
    **_: Any,
) -> tuple[np.ndarray, np.ndarray]:
    *leading, length, positions, channels = x.shape
    history = np.zeros((*leading, length + frames - 1, positions + width - 1, channels), np.float32)
    inner = slice((width - 1) // 2, (width - 1) // 2 + positions)
    positions = -(-positions // stride)
    history[..., frames - 1 :, inner, :] = x
    if state is not None:
        history[..., : frames - 1, inner, :] = state
    patches, taps = _neighbourhoods(history, width, stride), kernel.reshape(frames, width * channels, -1)
    rows = positions if positions >= _FEWEST_ROWS else length * positions
    delayed = [
        patches[..., lag : lag + length, :, :].reshape(*leading, -1, rows, taps.shape[1]) for lag in range(frames)
    ]
    y = delayed[0] @ taps[0]
    for lag in range(1, frames):
        y += delayed[lag] @ taps[lag]
    return _activated(y, bias, "relu").reshape(*leading, length, positions, -1), history[..., length:, inner, :].copy()


def dilated_conv(
    x: np.ndarray,
    *,
    state: np.ndarray | None,
    kernel: np.ndarray,
    bias: np.ndarray,
    frames: int,
    dilation: int,
    **_: Any,
) -> tuple[np.ndarray, np.ndarray]:
    *leading, length, positions, channels = x.shape
    if state is None:
        state = np.zeros((*leading, dilation * (frames - 1), positions, channels), np.float32)
    history = np.concatenate([state, x], axis=-3)
    taps = np.concatenate([history[..., tap * dilation :, :, :][..., :length, :, :] for tap in range(frames)], axis=-1)
    return pointwise(taps, kernel=kernel, bias=bias, activation="relu"), history[..., length:, :, :].copy()


def running_average(x: np.ndarray, *, state: np.ndarray | None, decay: float) -> tuple[np.ndarray, np.ndarray]:
    history = np.concatenate([_state_or_zeros(state, x), x], axis=-3)
    y = (decay_matrix(decay, x.shape[-3]) @ history.reshape(*history.shape[:-2], -1)).reshape(x.shape)
    return y, y[..., -1:, :, :]


def frame_coherence(x: np.ndarray, *, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    # With time as the last axis, as `outer_product` has it in memory, a frame lies right after the one before it.
    batch, frames, positions, channels = x.shape
    rows, dots = x.transpose(3, 0, 2, 1).reshape(channels, -1), np.empty(batch * positions * frames, np.float32)
    np.einsum("cn,cn->n", rows[:, 1:], rows[:, :-1], out=dots[1:])
    coherence = dots.reshape(batch, positions, frames, 1).swapaxes(1, 2)
    coherence[:, :1] = 0 if state is None else spatial.channel_dot(x[:, :1], state)
    return coherence, x[:, -1:].copy("K")


def mean_over(x: np.ndarray, *, axis: int) -> np.ndarray:
    if axis == -2:
        return np.full((1, x.shape[-2]), 1 / x.shape[-2], np.float32) @ x
    return x.mean(axis=axis, keepdims=True)


def frame_normalise(x: np.ndarray) -> np.ndarray:
    mean_square = np.einsum("...pc,...pc->...", x, x) / (x.shape[-2] * x.shape[-1])
    return x * (1 / np.sqrt(mean_square + 1e-4))[..., None, None]


def regroup(x: np.ndarray, *, positions: int) -> np.ndarray:
    return x.reshape(*x.shape[:-2], positions, -1)


def position_bias(x: np.ndarray, *, embedding: np.ndarray) -> np.ndarray:
    return x + embedding


def broadcast_add(total: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    for number, term in enumerate(terms):
        term = term if term.ndim == total.ndim else term[:, None]
        is_in_place = number > 0 and all(size in (1, full) for size, full in zip(term.shape, total.shape, strict=True))
        total = np.add(total, term, out=total if is_in_place else None)
    return total


def rectified_sum(*terms: np.ndarray) -> np.ndarray:
    total = broadcast_add(*terms)
    return relu(total.reshape(*total.shape[:-2], -1)).reshape(total.shape)


def _activated(y: np.ndarray, bias: np.ndarray, activation: str | None) -> np.ndarray:
    """Add the bias and apply the activation in place. Each frame becomes one row, as NumPy is slow on short rows."""
    if y.ndim > 2 and y.size > _SMALL_TENSOR:
        y, bias = y.reshape(-1, y.shape[-2] * len(bias)), bias[None].repeat(y.shape[-2], axis=0).reshape(-1)
    y += bias
    return ACTIVATIONS[activation](y)


def _direction_rows(weights: np.ndarray, asked: np.ndarray | None) -> np.ndarray:
    """Return the weights (directions, ...) at the grid indices `asked` (batch, n), as (batch, n, values)."""
    table = weights.reshape(len(weights), -1)
    if asked is None or np.array_equal(asked, np.arange(len(table))[None]):
        return table[None]
    return table[asked.astype(int)]


def _neighbourhoods(x: np.ndarray, width: int, stride: int = 1) -> np.ndarray:
    """Return every `stride`-th window of `width` positions, as (..., windows, width * channels)."""
    x = np.ascontiguousarray(x)
    *leading, positions, channels = x.shape
    shape = (*leading, (positions - width) // stride + 1, width * channels)
    return np.ndarray(shape, x.dtype, x, 0, (*x.strides[:-2], stride * channels * x.itemsize, x.itemsize)).copy()


def _state_or_zeros(state: np.ndarray | None, x: np.ndarray) -> np.ndarray:
    return np.zeros_like(x[..., :1, :, :]) if state is None else state


@lru_cache(maxsize=256)
def decay_matrix(decay: float, frames: int) -> np.ndarray:
    """Return the matrix (frames, 1 + frames) that applies a running average to the state and a block's frames.

    With a = `decay`, unrolling y[t] = a y[t - 1] + (1 - a) x[t] for t = 1 ... frames gives

        y[t] = a^t y[0] + (1 - a) * sum over s = 1 ... t of a^(t - s) x[s]

    Weights below 1e-12 are set to zero, which avoids slow denormal numbers.
    """
    lags = np.arange(1, frames + 1)[:, None] - np.arange(frames + 1)
    powers = decay ** np.abs(lags)
    weights = np.where((lags >= 0) & (powers > 1e-12), powers, 0)
    weights[:, 1:] *= 1 - decay
    return weights.astype(np.float32)


STATEFUL_KERNELS: dict[str, Callable[..., Any]] = {
    **STEP_KERNELS,
    "CausalConv": causal_conv,
    "DilatedConv": dilated_conv,
    "FrameCoherence": frame_coherence,
    "GroupedGru": grouped_gru,
    "Lstm": lstm,
    "RunningAverage": running_average,
}

KERNELS: dict[str, Callable[..., Any]] = {
    **STATEFUL_KERNELS,
    **STOCK_KERNELS,
    "BandDense": band_dense,
    "Binwise": binwise,
    "BroadcastAdd": broadcast_add,
    "CentredConv": centred_conv,
    "ChannelNormalise": spatial.channel_normalise,
    "CircularConv": circular_conv,
    "ComplexMix": complex_mix,
    "Concatenate": STOCK_KERNELS["ops.Concatenate"],
    "DenseDirections": dense_directions,
    "FrameNormalise": frame_normalise,
    "LogRatio": spatial.log_ratio,
    "Match": spatial.match,
    "MatchSummary": spatial.match_summary,
    "MeanOver": mean_over,
    "MicrophoneConv": microphone_conv,
    "MicrophoneFeatures": spatial.microphone_features,
    "OuterProduct": spatial.outer_product,
    "PairBins": spatial.pair_bins,
    "Pointwise": pointwise,
    "PointwiseDirections": pointwise_directions,
    "PooledVotes": spatial.pooled_votes,
    "PositionBias": position_bias,
    "RectifiedSum": rectified_sum,
    "Regroup": regroup,
    "SpeakerFeatures": spatial.speaker_features,
}
