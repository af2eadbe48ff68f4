"""Weightless layers that turn a waveform into the input features of the paper's networks."""

from typing import Any

import keras
from keras import ops

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.steering import NETWORK_BINS
from mwslc_tf.core.stft import BINS, FRAME_LENGTH, HOP, WINDOW, frame_count
from mwslc_tf.networks.calibration import CalibrationHolder
from mwslc_tf.networks.position_layers import MeanOver
from mwslc_tf.networks.serialisation import register
from mwslc_tf.networks.spatial_layers import ChannelNormalise, LogRatio
from mwslc_tf.networks.temporal_layers import RunningAverage
from mwslc_tf.networks.tensors import Tensor

# The layer keeps this precision in mixed-precision training, as powers span too wide a range for 16 bits.
_PRECISION = "float32"


def transform(signals: Tensor, samples: Any) -> tuple[Tensor, Tensor]:
    """Return the real and imaginary parts (signals, frames, bins) of `core.stft.stft` of (signals, samples)."""
    frames = frame_count(samples)
    hops = ops.reshape(ops.pad(signals, [[0, 0], [HOP, frames * HOP - samples]]), [-1, frames + 1, HOP])
    return ops.rfft(ops.concatenate([hops[:, :-1], hops[:, 1:]], axis=-1) * WINDOW, FRAME_LENGTH)


@register
class Stft(keras.layers.Layer):
    """Transforms audio (batch, samples, microphones) to its STFT, (batch, frames, bins, microphones, 2).

    The last axis holds the real and imaginary parts. The window and the padding are those of `core.stft.stft`.
    """

    def call(self, audio: Tensor) -> Tensor:
        batch, samples, microphones = ops.shape(audio)
        parts = transform(ops.reshape(ops.transpose(audio, [0, 2, 1]), [batch * microphones, samples]), samples)
        spectra = ops.reshape(ops.stack(parts), [2, batch, microphones, frame_count(samples), BINS])
        return ops.transpose(spectra, [1, 3, 4, 2, 0])

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        batch, samples, microphones = input_shape
        return (batch, samples and frame_count(samples), BINS, microphones, 2)


@register
class MicrophoneFeatures(keras.layers.Layer):
    """Gives each microphone three features, with the phase taken relative to the first microphone.

    The inputs are the unit vectors u (batch, frames, bins, M, 2) of `ChannelNormalise` and a level (batch, frames,
    bins, 1). With

        v[m] = sqrt(M) * u[m] * conj(u[0]) / |u[0]|

    the output (batch, frames, bins, 3 * M) holds Re v[m], Im v[m] and the level for each microphone m.
    """

    def call(self, inputs: list[Tensor]) -> Tensor:
        vectors, level = inputs
        microphones = vectors.shape[-2]
        # With bins along the last axis, every operation works on long rows.
        parts = ops.reshape(ops.transpose(ops.reshape(vectors, [-1, 2 * microphones])), [microphones, 2, -1])
        real, imag = ops.unstack(parts, axis=1)
        scale = microphones**0.5 * ops.rsqrt(ops.square(real[:1]) + ops.square(imag[:1]) + 1e-6)
        cosine, sine = real[:1] * scale, imag[:1] * scale
        levels = ops.broadcast_to(ops.reshape(level, [1, -1]), ops.shape(real))  # TFLite Micro cannot tile.
        features = ops.stack([real * cosine + imag * sine, imag * cosine - real * sine, levels], axis=1)
        features = ops.transpose(ops.reshape(features, [3 * microphones, -1]))
        return ops.reshape(features, [*ops.shape(level)[:3], 3 * microphones])

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, ...]:
        return (*input_shape[0][:3], 3 * input_shape[0][3])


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
        super().__init__(**{**kwargs, "dtype": _PRECISION})
        self.stft, self.normalise = Stft(dtype=_PRECISION), ChannelNormalise(dtype=_PRECISION)
        self.mean_over_bins, self.average = MeanOver(-2, dtype=_PRECISION), RunningAverage(0.98, dtype=_PRECISION)
        self.log_ratio, self.features = LogRatio(dtype=_PRECISION), MicrophoneFeatures(dtype=_PRECISION)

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
