"""The speaker embedding: a time-delay network whose outputs are pooled by a plain weighted mean."""

import keras

from mwslc_tf.backend.voices.bands import BANDS, STEP_FRAMES
from mwslc_tf.networks.position_layers import BroadcastAdd, FrameNormalise, Pointwise, Regroup
from mwslc_tf.networks.temporal_layers import CausalConv
from mwslc_tf.runtime.voices import EMBEDDING_SIZE


def build_voice_embedding(frame_channels: int = 128, channels: int = 192, pooled_channels: int = 768) -> keras.Model:
    """The causal functional model. Every tensor has a leading batch axis.

    Input: `bands` (steps, STEP_FRAMES, BANDS), from `backend.voices.features.embedding_input`.
    Output: `voice` (steps, 1, EMBEDDING_SIZE). Its weighted mean over any steps points the way of their speaker.
    """
    bands = keras.Input((None, STEP_FRAMES, BANDS), name="bands")
    x = Pointwise(channels)(Regroup(1)(Pointwise(frame_channels, "relu")(bands)))
    for steps in (2, 2, 3):
        x = BroadcastAdd()([x, CausalConv(channels, frames=steps, width=1)(FrameNormalise()(x))])
    # The means of many rectified units say what a deviation would, and can be added up over stretches.
    pooled = Pointwise(pooled_channels, "relu", offset=-0.5, name="pooled")(FrameNormalise()(x))
    voice = Pointwise(EMBEDDING_SIZE, name="voice")(pooled)
    return keras.Model({"bands": bands}, {"voice": voice}, name="voice_embedding")
