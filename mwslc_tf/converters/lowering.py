"""Layers rewritten for a block of fixed size, in the few operations that device runtimes do fast and can quantise.

Every convolution and recurrent layer becomes products with two-dimensional constants. A function here takes the
Keras layer and its inputs, with the state last if it has one, and returns what the layer would.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.lib.stride_tricks import sliding_window_view

from mwslc_tf.runtime.kernels import decay_matrix


def _dense(x: tf.Tensor, weights: Sequence[np.ndarray], relu: bool = False) -> tf.Tensor:
    """A product along the last axis with [kernel] or [kernel, bias]."""
    kernel, *bias = weights
    y = tf.matmul(tf.reshape(x, [-1, len(kernel)]), kernel)
    y = tf.nn.bias_add(y, bias[0]) if bias else y
    return tf.reshape(tf.nn.relu(y) if relu else y, [*x.shape[:-1], kernel.shape[1]])


def _weights(layer: Any) -> list[np.ndarray]:
    with tf.init_scope():
        return layer.get_weights()


def _pointwise(layer: Any, x: tf.Tensor) -> tf.Tensor:
    y = _dense(x, _weights(layer), relu=layer.activation == "relu")
    return tf.sigmoid(y) if layer.activation == "sigmoid" else y


def _causal_conv(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    length, _, channels = x.shape[-3:]
    history = tf.concat([tf.reshape(part, [-1, *part.shape[-3:]]) for part in (state, x)], axis=1)
    # One gather makes every patch. The padding points at a row of zeros.
    rows = np.arange(np.prod(history.shape[:-1])).reshape(history.shape[:-1])
    padding = ((0, 0), (0, 0), ((layer.width - 1) // 2, layer.width // 2))
    windows = sliding_window_view(np.pad(rows, padding, constant_values=rows.size), (layer.frames, layer.width), (1, 2))
    windows = windows[:, :, :: layer.stride]
    table = tf.concat([tf.reshape(history, [-1, channels]), np.zeros((1, channels), np.float32)], axis=0)
    patches = tf.reshape(tf.gather(table, windows.ravel().astype(np.int32)), [*x.shape[:-2], windows.shape[2], -1])
    next_state = x if length == layer.frames - 1 else tf.reshape(history[:, length:], state.shape)
    return [_dense(patches, _weights(layer), relu=True), next_state]


def _circular_conv(layer: Any, x: tf.Tensor) -> tf.Tensor:
    _, frames, positions, channels = x.shape
    around = (np.arange(positions)[:, None] + np.arange(layer.width) - layer.width // 2) % positions
    patches = tf.gather(x, around.ravel().astype(np.int32), axis=2)
    patches = tf.reshape(patches, [1, frames, positions, layer.width * channels])
    return _dense(patches, _weights(layer), relu=True)


def _running_average(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    frames = x.shape[-3]
    if frames == 1:
        y = state + (1 - layer.decay) * (x - state)
        return [y, tf.identity(y)]
    history = tf.reshape(tf.concat([state, x], axis=-3), [-1, frames + 1, x.shape[-2] * x.shape[-1]])
    y = tf.reshape(tf.matmul(decay_matrix(layer.decay, frames)[None], history), x.shape)
    return [y, y[..., -1:, :, :]]


def _recurrent(layer: Any, x: tf.Tensor, state: tf.Tensor) -> list[tf.Tensor]:
    groups = x.shape[2]
    weights = zip(*(np.split(weight, groups) for weight in _weights(layer)), strict=True)
    histories = []
    for group, (kernel, recurrent_kernel, bias) in enumerate(weights):
        states = [state[0, :, group]]
        for driven in tf.split(_dense(x[0, :, group], [kernel, bias.ravel()]), x.shape[1]):
            states.append(layer.cell(driven, states[-1], tf.constant(recurrent_kernel)))
        histories.append(tf.concat(states[1:], axis=0))
    history = tf.stack(histories, axis=1)[None]
    return [history[..., : layer.units], history[:, -1:]]


def _binwise(layer: Any, x: tf.Tensor) -> tf.Tensor:
    """Sums of products, which stay in float: a scale shared by all bins would drown the weak ones."""
    kernel, bias = _weights(layer)
    y = tf.reduce_sum(x[0, ..., None] * kernel, axis=-2)
    return tf.nn.relu(y + bias.reshape(len(kernel), -1))[None]


def _microphone_conv(layer: Any, x: tf.Tensor) -> tf.Tensor:
    microphones = tf.reshape(x, [-1, layer.microphones, x.shape[-1] // layer.microphones])
    pairs = tf.concat([microphones[:, :-1], microphones[:, 1:]], axis=-1)
    return tf.reshape(_dense(pairs, _weights(layer), relu=True), [*x.shape[:-1], -1])


def _dense_directions(layer: Any, x: tf.Tensor) -> tf.Tensor:
    kernel, bias = (weight.swapaxes(0, 1).reshape(layer.bins * layer.directions, -1) for weight in _weights(layer))
    return tf.reshape(tf.sigmoid(_dense(x, [kernel.T, bias[:, 0]])), [*x.shape[:2], layer.bins, layer.directions])


def _pointwise_directions(layer: Any, x: tf.Tensor, context: tf.Tensor) -> tf.Tensor:
    kernel, context_kernel, bias = _weights(layer)
    return tf.sigmoid(_dense(x, [kernel[:, 0].T]) + _dense(context, [context_kernel[:, 0].T, bias]))


def by_microphone(vectors: tf.Tensor) -> list[tf.Tensor]:
    """(1, frames, bins, microphones, 2) as real and imaginary parts (microphones, frames * bins), with long rows."""
    microphones = vectors.shape[-2]
    parts = tf.transpose(tf.reshape(vectors, [-1, microphones, 2]), [2, 1, 0])
    return tf.split(tf.reshape(parts, [2 * microphones, -1]), 2)


def _outer_product(_: Any, vectors: tf.Tensor) -> tf.Tensor:
    """Elementwise, so that quantisation finds no matrix product here."""
    real, imag = by_microphone(vectors)
    packed = tf.expand_dims(real, 1) * (real - imag) + tf.expand_dims(imag, 1) * (real + imag)
    return tf.reshape(tf.transpose(tf.reshape(packed, [-1, real.shape[1]])), [*vectors.shape[:3], -1])


LOWERED: dict[str, Callable[..., Any]] = {
    "Binwise": _binwise,
    "CausalConv": _causal_conv,
    "CircularConv": _circular_conv,
    "DenseDirections": _dense_directions,
    "GroupedGru": _recurrent,
    "Lstm": _recurrent,
    "MicrophoneConv": _microphone_conv,
    "OuterProduct": _outer_product,
    "Pointwise": _pointwise,
    "PointwiseDirections": _pointwise_directions,
    "PositionBias": lambda layer, x: x + _weights(layer)[0],
    "RunningAverage": _running_average,
}
