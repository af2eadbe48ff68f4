"""What the paper's three networks share: their input, and the view that computes only some directions."""

from typing import Any

import keras
from keras import KerasTensor

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.steering import NETWORK_BINS
from mwslc_tf.core.stft import frame_count
from mwslc_tf.networks.calibration import CalibrationHolder
from mwslc_tf.networks.direction_layers import DirectionLayer
from mwslc_tf.networks.input_layers import MicrophoneFeatures, Stft
from mwslc_tf.networks.position_layers import MeanOver
from mwslc_tf.networks.spatial_layers import ChannelNormalise, LogRatio
from mwslc_tf.networks.temporal_layers import RunningAverage, register

_EXACT = "float32"  # under mixed precision too: powers span too wide a range


@register
class ChannelNormalisedStft(CalibrationHolder):
    """The paper's input: audio (batch, samples, microphones) at 16 kHz to (batch, frames, 256, 3 * microphones).

    There are ceil(samples / 256) + 1 frames of 32 ms, and the bins are those above DC. Each bin's vector over the
    microphones is scaled to a fixed norm, with phases relative to the first microphone's. Every microphone then gets
    three features: its real part, its imaginary part, and the bin's log power relative to the recent past.

    The layer is causal, has no weights and does not depend on the level. Begin a model with it to make that model
    able to stream and export.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": _EXACT})
        self.stft, self.normalise = Stft(dtype=_EXACT), ChannelNormalise(dtype=_EXACT)
        self.mean_over_bins, self.average = MeanOver(-2, dtype=_EXACT), RunningAverage(0.98, dtype=_EXACT)
        self.log_ratio, self.features = LogRatio(dtype=_EXACT), MicrophoneFeatures(dtype=_EXACT)

    def build(self, input_shape: Any) -> None:
        if len(input_shape) != 3 or input_shape[2] is None:
            raise InputError(
                f"ChannelNormalisedStft got the shape {tuple(input_shape)}; give audio (batch, samples, microphones) "
                "with a fixed number of microphones"
            )

    def call(self, audio: Any) -> Any:
        unit, power = self.normalise(self.stft(audio))
        usual_power = self.average(self.mean_over_bins(power))
        return self.features([unit, self.log_ratio([power, usual_power])])

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        batch, samples, microphones = input_shape
        return (batch, samples and frame_count(samples), NETWORK_BINS, 3 * microphones)


def audio_features(microphones: int, directions: int, width: float) -> tuple[KerasTensor, KerasTensor]:
    """Check a network's size, and give its input (samples, microphones) and features (frames, 256, 3 * microphones)."""
    if microphones < 2 or directions < 1 or not width > 0:
        raise InputError(
            f"cannot build a network for {microphones} microphone(s), {directions} direction(s) and width {width}; "
            "give at least 2 microphones, 1 direction and a width above zero"
        )
    audio = keras.Input((None, microphones), name="audio")
    return audio, ChannelNormalisedStft().call(audio)  # its parts as the model's own layers, as checkpoints have them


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
