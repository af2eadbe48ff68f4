"""One NumPy kernel per layer type. The layers in `mwslc_tf.networks` document the shapes.

A kernel takes the layer's inputs by position, and its configuration and weights by keyword. A stateful kernel also
takes `state` (None at the start) and returns the next state last.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from mwslc_tf.runtime.recurrent_kernels import grouped_gru, lstm


def channel_normalise(spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spectrum = spectrum[:, :, 1:]
    power = np.einsum("btkmc,btkmc->btk", spectrum, spectrum)[..., None]
    return spectrum / np.sqrt(power + 1e-20)[..., None], power


def outer_product(vectors: np.ndarray) -> np.ndarray:
    real, imag = np.ascontiguousarray(np.moveaxis(vectors, (-1, -2), (0, 1)))
    packed = real[:, None] * (real - imag) + imag[:, None] * (real + imag)
    return np.ascontiguousarray(np.moveaxis(packed.reshape(-1, *packed.shape[2:]), 0, -1))


def pair_bins(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pairs = 0.5 * (products[:, :, 0::2] + products[:, :, 1::2])
    return pairs, _channel_dot(pairs, pairs)


def log_ratio(power: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return 0.25 * np.log(power / (reference + 1e-20) + 1e-5)


def match(products: np.ndarray, table: np.ndarray) -> np.ndarray:
    matches = np.empty((*products.shape[:3], table.shape[-1]), np.float32)
    np.matmul(products.swapaxes(1, 2), table, out=matches.swapaxes(1, 2))
    return matches


def match_summary(matches: np.ndarray) -> np.ndarray:
    best, mean = matches.max(axis=-1), _channel_mean(matches)
    return np.stack([best, mean, _closeness(best), 0.5 * np.log(best - mean + 0.01)], axis=-1)


def pooled_votes(
    matches: np.ndarray, summary: np.ndarray, trust: np.ndarray, *, bands: int, rings: int, sharpness: float
) -> np.ndarray:
    batch, frames, bins, directions = matches.shape
    best, lead = summary[..., :1], summary[..., :1] - summary[..., 1:2]
    votes = matches - best
    votes *= sharpness / (lead + 0.01)
    np.exp(votes, out=votes)
    vote_trust, match_trust = np.split(trust, 2, axis=-1)
    terms = ((vote_trust / np.sqrt(_channel_mean(votes))[..., None], votes), (match_trust / (lead + 0.05), matches))
    banded = (batch, frames, bands, bins // bands, -1)
    sums = [weights.reshape(banded).swapaxes(-1, -2) @ values.reshape(banded) for weights, values in terms]
    pooled = np.concatenate(sums, axis=-2).reshape(batch, frames, -1, directions)
    pooled = (pooled - _channel_mean(pooled)[..., None]) * (4 * bands / bins)
    return pooled.swapaxes(-1, -2).reshape(batch, frames, directions // rings, -1)


def speaker_features(matches: np.ndarray, summary: np.ndarray) -> np.ndarray:
    matches = np.ascontiguousarray(np.moveaxis(matches, -1, 1))
    best, mean = (np.repeat(summary[..., index], 2, axis=-1)[:, None] for index in (0, 1))
    lead = best - mean + 0.01
    behind = (matches - matches.max(axis=1, keepdims=True)) / lead
    share = np.exp(6 * np.maximum(behind, -4.0))
    share /= share.sum(axis=1, keepdims=True)
    features = [matches, _closeness(matches), np.tanh((matches - best) / lead), np.tanh(behind), share]
    return np.stack(features, axis=-1).reshape(*matches.shape[:3], summary.shape[2], -1)


def microphone_features(vectors: np.ndarray, level: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(vectors).view(np.complex64)[..., 0]
    first = parts[..., :1]
    turned = parts * (first.conj() * np.sqrt(parts.shape[-1] / (first.real**2 + first.imag**2 + 1e-6)))
    return np.stack(np.broadcast_arrays(turned.real, turned.imag, level), axis=-1).reshape(*parts.shape[:3], -1)


def binwise(x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, **_: Any) -> np.ndarray:
    return _relu(match(x, kernel) + bias.reshape(len(kernel), -1))


def microphone_conv(x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, microphones: int, **_: Any) -> np.ndarray:
    pairs = _neighbourhoods(x.reshape(*x.shape[:-1], microphones, -1), 2)
    return pointwise(pairs, kernel=kernel, bias=bias, activation="relu").reshape(*x.shape[:-1], -1)


def dense_directions(x: np.ndarray, asked: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, **_: Any) -> np.ndarray:
    kernel, bias = _direction_rows(kernel, asked), _direction_rows(bias, asked)
    logits = x[:, :, 0] @ kernel.reshape(len(kernel), -1, x.shape[-1]).swapaxes(1, 2)
    logits = logits.reshape(*x.shape[:2], *bias.shape[1:]) + bias[:, None]
    return _sigmoid(logits).swapaxes(-1, -2)


def pointwise_directions(
    x: np.ndarray,
    context: np.ndarray,
    asked: np.ndarray,
    *,
    kernel: np.ndarray,
    context_kernel: np.ndarray,
    bias: np.ndarray,
    **_: Any,
) -> np.ndarray:
    kernel, context_kernel, bias = (
        _direction_rows(one, asked).swapaxes(1, 2) for one in (kernel, context_kernel, bias)
    )
    logits = (x.reshape(len(x), -1, x.shape[-1]) @ kernel).reshape(*x.shape[:-1], -1)
    logits += (context[:, :, 0] @ context_kernel + bias)[:, :, None]
    return _sigmoid(logits)


def pointwise(x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, activation: str | None, **_: Any) -> np.ndarray:
    y = x.reshape(-1, x.shape[-1]) @ kernel
    y += bias
    return _ACTIVATIONS[activation](y).reshape(*x.shape[:-1], -1)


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
    patches = _neighbourhoods(history, width, stride).reshape(*leading, -1, width * channels)
    taps = kernel.reshape(frames, width * channels, -1)
    y = patches[..., : length * positions, :] @ taps[0]
    for lag in range(1, frames):
        y += patches[..., lag * positions : (lag + length) * positions, :] @ taps[lag]
    y += bias
    return _relu(y).reshape(*leading, length, positions, -1), history[..., length:, inner, :]


def running_average(x: np.ndarray, *, state: np.ndarray | None, decay: float) -> tuple[np.ndarray, np.ndarray]:
    history = np.concatenate([_or_silence(state, x), x], axis=-3)
    y = (decay_matrix(decay, x.shape[-3]) @ history.reshape(*history.shape[:-2], -1)).reshape(x.shape)
    return y, y[..., -1:, :, :]


def frame_coherence(x: np.ndarray, *, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    previous = np.concatenate([_or_silence(state, x), x[..., :-1, :, :]], axis=-3)
    return _channel_dot(x, previous), x[..., -1:, :, :]


def mean_over(x: np.ndarray, *, axis: int) -> np.ndarray:
    return x.mean(axis=axis, keepdims=True)


def frame_normalise(x: np.ndarray) -> np.ndarray:
    return x / np.sqrt(np.mean(x * x, axis=(-2, -1), keepdims=True) + 1e-4)


def regroup(x: np.ndarray, *, positions: int) -> np.ndarray:
    return x.reshape(*x.shape[:-2], positions, -1)


def position_bias(x: np.ndarray, *, embedding: np.ndarray) -> np.ndarray:
    return x + embedding


def broadcast_add(total: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    for term in terms:
        total = total + (term if term.ndim == total.ndim else term[:, None])
    return total


def concatenate(*parts: np.ndarray, axis: int) -> np.ndarray:
    return np.concatenate(parts, axis=axis)


def _relu(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0, out=x)


def _sigmoid(x: np.ndarray) -> np.ndarray:
    np.exp(np.minimum(np.negative(x, out=x), 60, out=x), out=x)
    x += 1
    return np.reciprocal(x, out=x)


def _direction_rows(weights: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Weights (directions, ...) at the grid indices (batch, n), as (batch, n, values); no copy for the whole grid."""
    table = weights.reshape(len(weights), -1)
    return table[None] if np.array_equal(asked, np.arange(len(table))[None]) else table[asked.astype(int)]


def _closeness(matches: np.ndarray) -> np.ndarray:
    return -0.5 * np.log(1.01 - matches)


def _channel_dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...c,...c->...", first, second)[..., None]


def _channel_mean(x: np.ndarray) -> np.ndarray:
    channels = x.shape[-1]
    return (x.reshape(-1, channels) @ np.full(channels, 1 / channels, np.float32)).reshape(x.shape[:-1])


def _neighbourhoods(x: np.ndarray, width: int, stride: int = 1) -> np.ndarray:
    """(..., positions, channels) to every `stride`-th of (..., positions - width + 1, width * channels)."""
    channels = x.shape[-1]
    windows = np.lib.stride_tricks.sliding_window_view(x.reshape(*x.shape[:-2], -1), width * channels, axis=-1)
    return np.ascontiguousarray(windows[..., :: stride * channels, :])


def _or_silence(state: np.ndarray | None, x: np.ndarray) -> np.ndarray:
    return np.zeros_like(x[..., :1, :, :]) if state is None else state


@lru_cache(maxsize=256)
def decay_matrix(decay: float, frames: int) -> np.ndarray:
    """A running average as weights (frames, 1 + frames) of the state and the block's frames."""
    lags = np.arange(1, frames + 1)[:, None] - np.arange(frames + 1)
    powers = decay ** np.abs(lags)
    weights = np.where((lags >= 0) & (powers > 1e-12), powers, 0)
    weights[:, 1:] *= 1 - decay
    return weights.astype(np.float32)


_ACTIVATIONS: dict[str | None, Callable[[np.ndarray], np.ndarray]] = {
    None: lambda x: x,
    "relu": _relu,
    "sigmoid": _sigmoid,
}

STATEFUL_KERNELS: dict[str, Callable[..., Any]] = {
    "CausalConv": causal_conv,
    "FrameCoherence": frame_coherence,
    "GroupedGru": grouped_gru,
    "Lstm": lstm,
    "RunningAverage": running_average,
}

KERNELS: dict[str, Callable[..., Any]] = {
    **STATEFUL_KERNELS,
    "Binwise": binwise,
    "BroadcastAdd": broadcast_add,
    "ChannelNormalise": channel_normalise,
    "CircularConv": circular_conv,
    "Concatenate": concatenate,
    "DenseDirections": dense_directions,
    "FrameNormalise": frame_normalise,
    "LogRatio": log_ratio,
    "Match": match,
    "MatchSummary": match_summary,
    "MeanOver": mean_over,
    "MicrophoneConv": microphone_conv,
    "MicrophoneFeatures": microphone_features,
    "OuterProduct": outer_product,
    "PairBins": pair_bins,
    "Pointwise": pointwise,
    "PointwiseDirections": pointwise_directions,
    "PooledVotes": pooled_votes,
    "PositionBias": position_bias,
    "Regroup": regroup,
    "SpeakerFeatures": speaker_features,
}
