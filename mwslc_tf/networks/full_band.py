"""CNN/LSTM and FB-MEst (Bohlender et al., 2021), reconstructed. docs/paper.md says how."""

import keras
from keras import KerasTensor

from mwslc_tf.core.steering import NETWORK_BINS
from mwslc_tf.networks.direction_layers import DenseDirections
from mwslc_tf.networks.front_end import audio_features, scaled
from mwslc_tf.networks.position_layers import FrameNormalise, MicrophoneConv, Pointwise, Regroup
from mwslc_tf.networks.recurrent_layers import Lstm


def build_cnn_lstm(microphones: int = 4, directions: int = 181, width: float = 1.0) -> keras.Model:
    """Audio (batch, samples, microphones) at 16 kHz to SBC or SLC, (batch, frames, 1, directions)."""
    audio, features = audio_features(microphones, directions, width)
    coding = DenseDirections(directions, 1, name="coding")([_trunk(features, microphones, width)])
    return keras.Model(audio, coding, name="cnn-lstm")


def build_fb_mest(microphones: int = 4, directions: int = 181, width: float = 1.0) -> keras.Model:
    """Audio (batch, samples, microphones) at 16 kHz to MW-SBC or MW-SLC, (batch, frames, 256, directions).

    The bins are those above DC.
    """
    audio, features = audio_features(microphones, directions, width)
    coding = DenseDirections(directions, NETWORK_BINS, name="coding")([_trunk(features, microphones, width)])
    return keras.Model(audio, coding, name="fb-mest")


def _trunk(x: KerasTensor, microphones: int, width: float) -> KerasTensor:
    for remaining in range(microphones, 1, -1):
        x = MicrophoneConv(scaled(64, width), remaining)(x)
    units = scaled(512, width)
    return Lstm(units)(FrameNormalise()(Pointwise(units, "relu")(Regroup(1)(x))))
