"""MC-CRUSE (Kindt et al., 2022), reconstructed. docs/paper.md says how."""

import keras

from mwslc_tf.networks.direction_layers import PointwiseDirections
from mwslc_tf.networks.front_end import audio_features, scaled
from mwslc_tf.networks.position_layers import Binwise, BroadcastAdd, FrameNormalise, Pointwise, Regroup
from mwslc_tf.networks.recurrent_layers import GroupedGru
from mwslc_tf.networks.temporal_layers import CausalConv

_BIN_CHANNELS = 64
_ENCODER_CHANNELS = (64, 64, 128, 128, 128)
_CONTEXT_CHANNELS = 256
_GRU_GROUPS = 4


def build_mc_cruse(microphones: int = 4, directions: int = 181, width: float = 1.0) -> keras.Model:
    """Audio (batch, samples, microphones) at 16 kHz to MW-SBC or MW-SLC, (batch, frames, 256, directions).

    The bins are those above DC.
    """
    audio, features = audio_features(microphones, directions, width)
    levels = [Binwise(scaled(_BIN_CHANNELS, width))(features)]
    # Without the normalisation, activations grow from level to level until the GRUs saturate.
    for channels in _ENCODER_CHANNELS:
        levels.append(FrameNormalise()(CausalConv(scaled(channels, width), stride=2)(levels[-1])))
    positions, channels = levels[-1].shape[-2:]
    memory = GroupedGru(positions * channels // _GRU_GROUPS)(Regroup(_GRU_GROUPS)(levels[-1]))
    context = Pointwise(scaled(_CONTEXT_CHANNELS, width), "relu")(Regroup(1)(memory))
    x = Regroup(positions)(memory)
    for skip, finer in zip(levels[:0:-1], levels[-2::-1], strict=True):
        x = BroadcastAdd()([x, Pointwise(x.shape[-1])(skip), Pointwise(x.shape[-1], gain=0.3)(context)])
        # A transposed convolution of stride 2, written as a plain one that makes two bins at once.
        x = Regroup(finer.shape[-2])(CausalConv(2 * finer.shape[-1], width=2)(x))
        x = x if finer is levels[0] else FrameNormalise()(x)
    x = BroadcastAdd()([x, Pointwise(x.shape[-1])(levels[0])])
    return keras.Model(audio, PointwiseDirections(directions, name="coding")([x, context]), name="mc-cruse")
