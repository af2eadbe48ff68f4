"""Lower the layers: rewrite them for blocks of a fixed size, in operations that device runtimes run fast and quantise.

Recurrent layers become products with constant matrices, and so do convolutions, except in TFLite and in
`onnx_lowering`. Each lowering takes the Keras layer and its inputs, with the state last if there is one, and returns
what the layer would. The layers in `mwslc_tf.networks` have the equations.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import dropwhile
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.lib.stride_tricks import sliding_window_view

from mwslc_tf.runtime.kernels import decay_matrix

Lowerings = Mapping[str, Callable[..., Any]]  # The keys are the layers' class names.

# Tensors with fewer weights stay float32. This is TFLite's own rule, and it spares the first and last layers.
SMALLEST_QUANTISED = 1024
_FEWEST_POSITIONS = 32  # With fewer positions in a frame, a matrix product is faster than a convolution.
_MOST_UNROLLED_FRAMES = 2
_MOST_PARTS = 10


def reshape(x: tf.Tensor, shape: Sequence[int]) -> tf.Tensor:
    """Return `tf.reshape(x, shape)`, merged with the reshapes before it. On one frame, overhead is most of the cost."""
    x, sizes = _before_reshapes(x), [-1 if size is None else size for size in shape]
    if len(sizes) == x.shape.rank and all(new in (-1, old) for new, old in zip(sizes, x.shape, strict=True)):
        return x
    return tf.reshape(x, sizes)


def _before_reshapes(x: tf.Tensor) -> tf.Tensor:
    while x.op.type == "Reshape":
        x = x.op.inputs[0]
    return x


def elementwise(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
    """Return an elementwise function of `x`, applied before any reshapes, so that they can merge with later ones."""
    return reshape(function(_before_reshapes(x)), x.shape)


def transposed(x: tf.Tensor, order: Sequence[int]) -> tf.Tensor:
    """Return `tf.transpose(x, order)`, but skip it if it undoes the one before or moves only axes of length 1."""
    if x.op.type == "Transpose" and np.array_equal(tf.get_static_value(x.op.inputs[1]), np.argsort(order)):
        return x.op.inputs[0]
    if (moved := [axis for axis in order if x.shape[axis] != 1]) == sorted(moved):
        return reshape(x, [x.shape[axis] for axis in order])
    if len(moved) == 2 < len(order):  # It is the transpose of a matrix, which other operations can absorb.
        return reshape(tf.transpose(reshape(x, [x.shape[axis] for axis in moved[::-1]])), [x.shape[i] for i in order])
    return tf.transpose(x, order)


def as_rows(x: tf.Tensor) -> tf.Tensor:
    """Return (..., channels) as a matrix (rows, channels). Consecutive layers that work on rows need no reshaping."""
    return reshape(x, [-1, x.shape[-1]])


def concatenated(parts: Sequence[tf.Tensor], axis: int) -> tf.Tensor:
    """Return `tf.concat(parts, axis)`, in several steps if there are more parts than TFLite Micro takes."""
    joined = tf.concat(list(parts[:_MOST_PARTS]), axis)
    return concatenated([joined, *parts[_MOST_PARTS:]], axis) if parts[_MOST_PARTS:] else joined


def columns(x: tf.Tensor) -> list[tf.Tensor]:
    """Return each channel of (..., channels) as (rows, 1). If `x` was joined from its channels, those are returned."""
    rows = as_rows(x)
    if (
        rows.op.type == "ConcatV2"
        and [part.shape for part in rows.op.inputs[:-1]] == [(rows.shape[0], 1)] * x.shape[-1]
    ):
        return list(rows.op.inputs[:-1])
    return tf.split(rows, x.shape[-1], axis=1)


def squeezed(x: tf.Tensor) -> tf.Tensor:
    """Return (..., positions, channels) without its leading axes of length 1. A single frame then has its rows."""
    return reshape(x, [*dropwhile(lambda size: size == 1, x.shape[:-2]), *x.shape[-2:]])


def call_unchanged(layer: keras.layers.Layer, *inputs: tf.Tensor) -> tf.Tensor:
    """Run a layer that needs no lowering."""
    return layer.call(list(inputs) if inputs[1:] else inputs[0])


def _dense(x: tf.Tensor, weights: Sequence[np.ndarray], relu: bool = False) -> tf.Tensor:
    """Return x W or x W + b along the last axis, where `weights` is [W] or [W, b]."""
    kernel, *bias = weights
    y = tf.matmul(as_rows(x), kernel)
    y = tf.nn.bias_add(y, bias[0]) if bias else y
    return reshape(tf.nn.relu(y) if relu else y, [*x.shape[:-1], kernel.shape[1]])


def weights_of(layer: Any) -> list[np.ndarray]:
    """Return the layer's weights as NumPy arrays, which become constants of the graph that is being traced."""
    with tf.init_scope():
        return layer.get_weights()


def _pointwise(layer: Any, x: tf.Tensor) -> tf.Tensor:
    return _activated(layer, _dense(x, weights_of(layer), relu=layer.activation == "relu"))


def _activated(layer: Any, y: tf.Tensor) -> tf.Tensor:
    """Apply the layer's activation, unless it is a ReLU, which is fused into the operation before it."""
    if layer.activation in (None, "relu"):
        return y
    return elementwise(keras.activations.get(layer.activation), y)


def _position_bias(layer: Any, x: tf.Tensor) -> tf.Tensor:
    return reshape(squeezed(x) + weights_of(layer)[0], x.shape)


def _mean_over(layer: Any, x: tf.Tensor) -> tf.Tensor:
    if layer.axis != -2:
        return layer.call(x)
    return reshape(tf.reduce_mean(squeezed(x), axis=-2, keepdims=True), [*x.shape[:-2], 1, x.shape[-1]])


def _frame_normalise(_: Any, x: tf.Tensor) -> tf.Tensor:
    is_one_frame = squeezed(x).shape.rank == 2
    rows = as_rows(x) if is_one_frame else reshape(x, [-1, x.shape[-2] * x.shape[-1]])
    power = tf.reduce_mean(rows * rows, axis=[0, 1] if is_one_frame else 1, keepdims=True)
    return reshape(rows * tf.math.rsqrt(power + 1e-4), x.shape)


def _frame_coherence(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    if x.shape[-3] > 1:
        return layer.call([x, state])
    return [reshape(tf.reduce_sum(as_rows(x) * as_rows(state), axis=1, keepdims=True), [*x.shape[:-1], 1]), x]


def _causal_conv(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    """Lower the convolution to a gather of patches, from the state, the block and a zero row, and a product."""
    table = tf.concat([as_rows(state), as_rows(x), np.zeros((1, x.shape[-1]), np.float32)], axis=0)
    old, new = (np.arange(np.prod(part.shape[:-1])).reshape(-1, *part.shape[-3:-1]) for part in (state, x))
    history = np.concatenate([old, old.size + new], axis=1).astype(np.int32)
    padded = np.pad(history, ((0, 0), (0, 0), ((layer.width - 1) // 2, layer.width // 2)), constant_values=history.size)
    windows = sliding_window_view(padded, (layer.frames, layer.width), (1, 2))[:, :, :: layer.stride]
    patches = reshape(tf.gather(table, windows.ravel()), [*x.shape[:-2], windows.shape[2], -1])
    next_state = x if old.shape == new.shape else tf.gather(table, history[:, new.shape[1] :].ravel())
    return [_dense(patches, weights_of(layer), relu=True), reshape(next_state, state.shape)]


def _dilated_conv(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    frames, history = x.shape[-3], tf.concat([state, x], axis=-3)
    taps = [history[..., lag : lag + frames, :, :] for lag in range(0, layer.state_frames + 1, layer.dilation)]
    return [_dense(tf.concat(taps, axis=-1), weights_of(layer), relu=True), history[..., frames:, :, :]]


def _circular_conv(layer: Any, x: tf.Tensor) -> tf.Tensor:
    _, frames, positions, _ = x.shape
    around = (np.arange(positions)[:, None] + np.arange(layer.width) - layer.width // 2) % positions
    patches = tf.gather(as_rows(x), np.add.outer(positions * np.arange(frames), around).ravel().astype(np.int32))
    return _dense(reshape(patches, [1, frames, positions, -1]), weights_of(layer), relu=True)


def convolved(
    layer: Any, images: tf.Tensor, frames: int = 1, stride: int = 1, relu: bool = True, padding: Any = "VALID"
) -> tf.Tensor:
    """Apply the layer's kernel and bias to `images` (images, frames, positions, channels)."""
    kernel, bias = weights_of(layer)
    y = tf.nn.conv2d(images, kernel.reshape(frames, -1, images.shape[-1], len(bias)), [1, stride], padding)
    y = tf.nn.bias_add(y, bias)
    return tf.nn.relu(y) if relu else y


def _native_pointwise(layer: Any, x: tf.Tensor) -> tf.Tensor:
    """Lower a dense layer to a convolution over the two halves of each position's channels.

    XNNPACK would turn a convolution of width 1 back into a matrix product, which is slower in int8.
    """
    positions, channels = x.shape[-2:]
    if positions < _FEWEST_POSITIONS or channels % 2 or channels * layer.units < SMALLEST_QUANTISED:
        return _pointwise(layer, x)
    y = convolved(layer, reshape(x, [-1, 1, 2 * positions, channels // 2]), stride=2, relu=layer.activation == "relu")
    return _activated(layer, reshape(y, [*x.shape[:-1], layer.units]))


def _native_causal_conv(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    """Lower the layer to TFLite's convolution. Frames are padded as single rows, as padding is slow on short rows."""
    *_, frames, positions, channels = x.shape
    history = tf.concat([_as_frames(state), _as_frames(x)], axis=1)
    padded = tf.pad(history, [[0, 0], [0, 0], [(layer.width - 1) // 2 * channels, layer.width // 2 * channels]])
    images = reshape(padded, [-1, history.shape[1], positions + layer.width - 1, channels])
    y = convolved(layer, images, layer.frames, layer.stride)
    next_state = x if state.shape == x.shape else history[:, frames:]
    return [reshape(y, [*x.shape[:-2], *y.shape[-2:]]), reshape(next_state, state.shape)]


def _native_circular_conv(layer: Any, x: tf.Tensor) -> tf.Tensor:
    reach, frames = layer.width // 2, reshape(x, [-1, 1, *x.shape[-2:]])
    wrapped = tf.concat([frames[:, :, x.shape[-2] - reach :], frames, frames[:, :, :reach]], axis=2)
    return reshape(convolved(layer, wrapped), [*x.shape[:-1], -1])


def _as_frames(x: tf.Tensor) -> tf.Tensor:
    """Return (..., frames, positions, channels) as (sequences, frames, positions * channels)."""
    return reshape(x, [-1, x.shape[-3], x.shape[-2] * x.shape[-1]])


def _running_average(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    if x.shape[-3] == 1:
        return [reshape(layer.decay * as_rows(state) + (1 - layer.decay) * as_rows(x), x.shape)] * 2
    frames, last = x.shape[-3], _as_frames(state)
    if frames > _MOST_UNROLLED_FRAMES:
        y = tf.matmul(decay_matrix(layer.decay, frames)[None], tf.concat([last, _as_frames(x)], axis=1))
        return [reshape(y, x.shape), reshape(y[:, -1:], state.shape)]
    averages = []
    for share in tf.split((1 - layer.decay) * _as_frames(x), frames, axis=1):
        averages.append(last := layer.decay * last + share)
    return [reshape(tf.concat(averages, axis=1), x.shape), reshape(last, state.shape)]


def _add(_: Any, *terms: tf.Tensor) -> tf.Tensor:
    first, *others = map(as_rows, terms)
    if any(term.shape[0] not in (1, first.shape[0]) for term in others):
        first, *others = map(squeezed, terms)
    return reshape(sum(others, first), terms[0].shape)


def _rectified_sum(layer: Any, *terms: tf.Tensor) -> tf.Tensor:
    return elementwise(tf.nn.relu, _add(layer, *terms))


def _concatenate(_: Any, *parts: tf.Tensor) -> tf.Tensor:
    joined = tf.concat([as_rows(part) for part in parts], axis=1)
    return reshape(joined, [*parts[0].shape[:-1], joined.shape[1]])


def _regroup(layer: Any, x: tf.Tensor) -> tf.Tensor:
    return reshape(x, layer.compute_output_shape(x.shape))


def _recurrent(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    groups = x.shape[2]
    weights = zip(*(np.split(weight, groups) for weight in weights_of(layer)), strict=True)
    histories = []
    for group, (kernel, recurrent_kernel, bias) in enumerate(weights):
        states = [state[0, :, group]]
        for input_term in tf.split(_dense(x[0, :, group], [kernel, bias.ravel()]), x.shape[1]):
            states.append(layer.cell(input_term, states[-1], tf.constant(recurrent_kernel)))
        histories.append(concatenated(states[1:], axis=0))
    history = tf.stack(histories, axis=1)[None]
    return [history[..., : layer.units], history[:, -1:]]


def _binwise(layer: Any, x: tf.Tensor) -> tf.Tensor:
    """Lower the layer to elementwise products, which stay float32. One int8 scale would lose the weak bins."""
    kernel, bias = weights_of(layer)
    y = tf.reduce_sum(reshape(x, [*x.shape[1:], 1]) * kernel, axis=-2)
    return reshape(tf.nn.relu(y + bias.reshape(len(kernel), -1)), [1, *y.shape])


def _microphone_conv(layer: Any, x: tf.Tensor) -> tf.Tensor:
    microphones = reshape(x, [-1, layer.microphones, x.shape[-1] // layer.microphones])
    pairs = tf.concat([microphones[:, :-1], microphones[:, 1:]], axis=-1)
    return reshape(_dense(pairs, weights_of(layer), relu=True), [*x.shape[:-1], -1])


def _dense_directions(layer: Any, x: tf.Tensor) -> tf.Tensor:
    kernel, bias = (weight.swapaxes(0, 1).reshape(layer.bins * layer.directions, -1) for weight in weights_of(layer))
    return reshape(tf.sigmoid(_dense(x, [kernel.T, bias[:, 0]])), [*x.shape[:2], layer.bins, layer.directions])


def _pointwise_directions(layer: Any, x: tf.Tensor, context: tf.Tensor) -> tf.Tensor:
    kernel, context_kernel, bias = weights_of(layer)
    return tf.sigmoid(_dense(x, [kernel[:, 0].T]) + _dense(context, [context_kernel[:, 0].T, bias]))


LOWERED: Lowerings = {
    "Binwise": _binwise,
    "BroadcastAdd": _add,
    "CausalConv": _causal_conv,
    "CircularConv": _circular_conv,
    "Concatenate": _concatenate,
    "DenseDirections": _dense_directions,
    "DilatedConv": _dilated_conv,
    "FrameCoherence": _frame_coherence,
    "FrameNormalise": _frame_normalise,
    "GroupedGru": _recurrent,
    "Lstm": _recurrent,
    "MeanOver": _mean_over,
    "MicrophoneConv": _microphone_conv,
    "Pointwise": _pointwise,
    "PointwiseDirections": _pointwise_directions,
    "PositionBias": _position_bias,
    "RectifiedSum": _rectified_sum,
    "Regroup": _regroup,
    "RunningAverage": _running_average,
}
# XNNPACK quantises a convolution's input once for each image, but a matrix product's input row by
# row. For short rows that takes longer than the product, and patches repeat each value several times.
LOWERED_FOR_TFLITE: Lowerings = {
    **LOWERED,
    "CausalConv": _native_causal_conv,
    "CircularConv": _native_circular_conv,
    "Pointwise": _native_pointwise,
}
