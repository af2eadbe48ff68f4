"""Lower layers for ONNX Runtime in float32, where its own convolutions and few operations are fastest.

Its quantiser handles only matrix products well, so an int8 graph takes the general lowerings instead.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from mwslc_tf.exporting.band_lowering import LOWERED_BANDS
from mwslc_tf.exporting.lowering import LOWERED, Lowerings, as_rows, columns, convolved, reshape, transposed, weights_of
from mwslc_tf.exporting.spatial_lowering import votes_on_grid


def _causal_conv(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    if layer.width == 1 and x.shape.is_fully_defined():
        return LOWERED["CausalConv"](layer, x, state)
    history = tf.concat([reshape(part, [-1, *part.shape[-3:]]) for part in (state, x)], axis=1)
    padding = [[0, 0], [0, 0], [(layer.width - 1) // 2, layer.width // 2], [0, 0]]
    y = convolved(layer, history, layer.frames, layer.stride, padding=padding)
    next_state = x if state.shape == x.shape else tf.split(history, [x.shape[-3], layer.state_frames], axis=1)[1]
    return [reshape(y, [*x.shape[:-2], *y.shape[-2:]]), reshape(next_state, state.shape)]


def _circular_conv(layer: Any, x: tf.Tensor) -> tf.Tensor:
    _, frames, positions, _ = x.shape
    around = np.arange(-(layer.width // 2), positions + layer.width // 2) % positions
    wrapped = tf.gather(as_rows(x), np.add.outer(positions * np.arange(frames), around)[None].astype(np.int32))
    return convolved(layer, wrapped)


def _pooled_votes(layer: Any, match: tf.Tensor, summary: tf.Tensor, reliability: tf.Tensor) -> tf.Tensor:
    """Lower the layer to two matrix products in each band."""
    (_, frames, bins, directions), (best, mean, _, _) = match.shape, columns(summary)
    band, match, margin = bins // layer.bands, as_rows(match), best - mean
    votes = tf.exp((match - best) * (layer.sharpness / (margin + 0.01)))
    divisors = tf.sqrt(tf.reduce_mean(votes, axis=1, keepdims=True)), margin + 0.05
    sums = []
    halves = tf.split(as_rows(reliability) * (4 / band), 2, axis=1)
    for values, weights, divisor in zip((votes, match), halves, divisors, strict=True):
        by_band = [reshape(part, [-1, band, part.shape[1]]) for part in (weights / divisor, values)]
        sums.append(tf.matmul(*by_band, transpose_a=True))
    return votes_on_grid(layer, transposed(reshape(tf.concat(sums, axis=1), [frames, -1, directions]), [1, 0, 2]))


def _band_dense(layer: Any, x: tf.Tensor) -> tf.Tensor:
    """Lower the layer for a single frame, whose bands are ranges of rows."""
    if x.shape[1] != 1:
        return LOWERED_BANDS["BandDense"](layer, x)
    bands = tf.split(as_rows(x), [groups * size_in for groups, size_in, _ in layer.bands])
    parts = [reshape(band, [-1, len(kernel)]) @ kernel for band, kernel in zip(bands, weights_of(layer), strict=True)]
    joined = tf.concat([reshape(part, [-1, layer.units]) for part in parts], axis=0)
    return reshape(joined, layer.compute_output_shape(x.shape))


def _complex_mix(layer: Any, features: tf.Tensor, weights: tf.Tensor, gate: tf.Tensor, colour: tf.Tensor) -> tf.Tensor:
    """Lower the layer for a single frame, with the real and imaginary parts in one tensor."""
    if features.shape[1] != 1:
        return LOWERED_BANDS["ComplexMix"](layer, features, weights, gate, colour)
    mixed = _first_plus_weighted_sum(tf.transpose(as_rows(features)), tf.transpose(as_rows(weights)))
    gain = _first_plus_weighted_sum(mixed, tf.transpose(as_rows(colour))) * (2 * reshape(gate, [1, -1]))
    return reshape(tf.transpose(gain), [*features.shape[:-1], 2])


def _first_plus_weighted_sum(signals: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """Return s[0] + sum over i of w[i] s[i], as (2, positions).

    The rows of `weights` (2 n, positions) are the n real parts of w and then its n imaginary parts, and `signals`
    begins with s in the same form.
    """
    count, rows = weights.shape[0] // 2, np.arange(weights.shape[0], dtype=np.int32)
    signs = np.where([rows < count, rows >= 0], 1, -1).astype(np.float32)[..., None]
    terms = tf.gather(signals, np.stack([rows, np.roll(rows, count)])) * signs
    first = np.eye(2 * count, 1, dtype=np.float32).repeat(weights.shape[1], axis=1)  # Broadcasting it would be slower.
    return tf.reduce_sum(terms * (weights + first), axis=1)


LOWERED_FOR_ONNX: Lowerings = {
    **LOWERED,
    "BandDense": _band_dense,
    "CausalConv": _causal_conv,
    "CircularConv": _circular_conv,
    "ComplexMix": _complex_mix,
    "PooledVotes": _pooled_votes,
}
