"""What the paper's three networks share: their input, and the view that computes only some directions."""

import keras
from keras import KerasTensor

from mwslc_tf.core.errors import InputError
from mwslc_tf.networks.direction_layers import DirectionLayer
from mwslc_tf.networks.input_layers import MicrophoneFeatures, Stft
from mwslc_tf.networks.position_layers import MeanOver
from mwslc_tf.networks.spatial_layers import ChannelNormalise, LogRatio
from mwslc_tf.networks.temporal_layers import RunningAverage

_EXACT = "float32"  # under mixed precision too: powers span too wide a range


def audio_features(microphones: int, directions: int, width: float) -> tuple[KerasTensor, KerasTensor]:
    """Check a network's size, and give its input (samples, microphones) and features (frames, 256, 3 * microphones)."""
    if microphones < 2 or directions < 1 or not width > 0:
        raise InputError(
            f"cannot build a network for {microphones} microphone(s), {directions} direction(s) and width {width}; "
            "give at least 2 microphones, 1 direction and a width above zero"
        )
    audio = keras.Input((None, microphones), name="audio")
    unit, power = ChannelNormalise(dtype=_EXACT)(Stft(dtype=_EXACT)(audio))
    usual_power = RunningAverage(0.98, dtype=_EXACT)(MeanOver(-2, dtype=_EXACT)(power))
    return audio, MicrophoneFeatures(dtype=_EXACT)([unit, LogRatio(dtype=_EXACT)([power, usual_power])])


def scaled(channels: int, width: float) -> int:
    """A layer's size at that width: a multiple of four, and at least four."""
    return 4 * max(1, round(channels * width / 4))


def at_directions(model: keras.Model) -> keras.Model:
    """A view of one of the paper's networks that shares its weights and computes only the asked directions.

    Its inputs are `audio` and `directions` (batch, n), indices into the grid. The output's last axis has length n.
    """
    head = model.layers[-1]
    if not isinstance(head, DirectionLayer):
        raise InputError(f"the model {model.name!r} has no output per direction; give one of the paper's networks")
    directions = keras.Input((None,), dtype="int32", name="directions")
    coding = head([*keras.tree.flatten(head.input), directions])
    return keras.Model({"audio": model.inputs[0], "directions": directions}, coding, name=f"{model.name}_at_directions")
