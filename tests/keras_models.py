"""Models as a researcher would write them, for three microphones and 12 directions."""

from functools import cache

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops

from mwslc_tf.networks import ChannelNormalisedStft

TRIANGLE = "circular:3:0.0463"
DIRECTIONS = 12


def randomised(model):
    """With weights under which every bias and statistic matters."""
    rng = np.random.default_rng(0)
    for weight in model.weights:
        change = rng.normal(0, 0.1, weight.shape)
        weight.assign(weight + (np.abs(change) if "variance" in weight.name else change))
    return model


def around(*middle, name="mine", samples=None):
    """A sequential model with these layers on (batch, frames, 256, 9)."""
    head = layers.Dense(DIRECTIONS, activation="sigmoid")
    return randomised(keras.Sequential([keras.Input((samples, 3)), ChannelNormalisedStft(), *middle, head], name=name))


@cache
def stock():
    """Every layer has a NumPy kernel. It nests models and reuses layers, and some names occur twice."""
    audio = keras.Input((None, 3))
    features = ChannelNormalisedStft()(layers.GaussianNoise(0.1)(audio))
    encoder = keras.Sequential(
        [
            layers.ZeroPadding2D(((2, 0), (1, 1))),
            layers.Conv2D(4, (2, 3), dilation_rate=(2, 1), name="shared"),
            layers.BatchNormalization(),
            layers.PReLU(shared_axes=[1, 2]),
            layers.Conv2D(4, (1, 5), strides=(1, 32), padding="same", activation="elu"),
            layers.Dropout(0.5),
        ]
    )
    x = layers.TimeDistributed(layers.GroupNormalization(2))(encoder(features))
    x = layers.Add()([x, layers.TimeDistributed(layers.GRU(4, return_sequences=True))(x)])  # along frequency
    by_band = layers.TimeDistributed(layers.LSTM(4, return_sequences=True))(layers.Permute((2, 1, 3))(x))  # along time
    x = layers.Reshape((-1, 32))(layers.Multiply()([x, layers.Permute((2, 1, 3))(by_band)]))
    x = layers.LayerNormalization()(layers.Conv1D(8, 3, padding="causal", dilation_rate=3, activation="gelu")(x))
    shared = layers.GRU(8, return_sequences=True, name="shared")
    x = shared(shared(x) * 0.5 + x)
    x = layers.LSTM(8, return_sequences=True, name="spectrum")(x)
    context = ops.expand_dims(layers.LeakyReLU()(layers.Dense(256)(x)), -1)
    x = layers.Concatenate()([features, layers.Activation("tanh")(context)])
    return randomised(keras.Model(audio, ops.sigmoid(layers.Dense(DIRECTIONS)(x)), name="steered"))


class CausalConv(layers.Layer):
    """A custom block that has the name of one of the package's layers, and memory inside."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.convolution = layers.DepthwiseConv2D((3, 1))

    def build(self, shape):
        self.convolution.build(shape)
        self.gain = self.add_weight((shape[-1],), "ones")

    def call(self, x):
        return ops.exp(self.gain) * x + self.gain * self.convolution(ops.pad(x, [(0, 0), (2, 0), (0, 0), (0, 0)]))


def unusual():
    """It streams, but NumPy lacks kernels for it."""
    audio = keras.Input((None, 3))
    features = ChannelNormalisedStft()(audio)
    x = layers.Lambda(lambda x: tf.math.softsign(x), output_shape=lambda shape: shape, name="squash")(features)
    x = layers.MaxPooling2D((1, 32))(CausalConv()(x))
    x = layers.TimeDistributed(layers.Bidirectional(layers.GRU(2, return_sequences=True)))(x)
    x, _, _ = layers.LSTM(8, return_sequences=True, return_state=True)(layers.Reshape((-1, 32))(x))
    x = layers.Conv1D(8, 2, padding="causal", groups=4, activation="gelu")(
        layers.SimpleRNN(8, return_sequences=True)(x)
    )
    x = layers.Cropping2D(((0, 1), (0, 0)))(layers.Conv2DTranspose(2, (2, 32), strides=(1, 32))(x[..., None]))
    return randomised(keras.Model(audio, layers.Dense(DIRECTIONS, activation="sigmoid")(ops.sin(x))))


def looking_ahead():
    """It reads later frames."""
    both_ways = layers.Bidirectional(layers.LSTM(128, return_sequences=True), name="both_ways")
    return around(layers.Dense(1), layers.Reshape((-1, 256)), both_ways, layers.Reshape((-1, 256, 1)))


class Subclassed(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.front, self.head = ChannelNormalisedStft(), layers.Dense(DIRECTIONS, activation="sigmoid")
        self.memory = layers.Conv2D(4, (2, 1))

    def call(self, audio):
        return self.head(self.memory(ops.pad(self.front(audio), [(0, 0), (1, 0), (0, 0), (0, 0)])))


def subclassed():
    model = Subclassed()
    model(np.zeros((1, 1000, 3), np.float32))
    return randomised(model)


def on_waveform():
    """It learns its own transform."""
    front = [layers.ZeroPadding1D((256, 511), name="edges"), layers.Conv1D(256, 512, strides=256)]
    head = [layers.Reshape((-1, 256, 1)), layers.Dense(DIRECTIONS, activation="sigmoid")]
    return randomised(keras.Sequential([keras.Input((None, 3)), *front, *head]))
