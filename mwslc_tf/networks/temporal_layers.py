"""Causal layers on tensors (batch, ..., frames, positions, channels), where the positions are bins or directions.

Called on a tensor, such a layer starts from a state of zeros. Called on [tensor, state], it continues from that state
and returns [output, next state].
"""

from typing import Any

from keras import ops

from mwslc_tf.networks.serialisation import ConfiguredLayer, register
from mwslc_tf.networks.tensors import Tensor, dense


class StatefulLayer(ConfiguredLayer):
    """The base of the causal layers. By default the state has the input's shape, with `state_frames` frames."""

    state_frames = 1

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the output for the frames `x`, and the next state."""
        raise NotImplementedError

    def output_channels(self, channels: int | None) -> int | None:
        """Return the number of output channels for an input with `channels` channels."""
        return channels

    def output_positions(self, positions: Any) -> int | None:
        """Return the number of output positions for an input with `positions` positions."""
        return positions

    def state_channels(self, channels: int | None) -> int | None:
        """Return the number of channels in the state for an input with `channels` channels."""
        return channels

    def state_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        """Return the state's shape, including the batch axis."""
        return (*input_shape[:-3], self.state_frames, input_shape[-2], self.state_channels(input_shape[-1]))

    def call(self, inputs: Any) -> Any:
        if isinstance(inputs, list | tuple):
            return list(self.step(*inputs))
        return self.step(inputs, ops.zeros(self.state_shape(ops.shape(inputs)), inputs.dtype))[0]

    def compute_output_shape(self, input_shape: Any) -> Any:
        if isinstance(input_shape[0], list | tuple):
            return [self.compute_output_shape(input_shape[0]), self.state_shape(tuple(input_shape[0]))]
        return (*input_shape[:-2], self.output_positions(input_shape[-2]), self.output_channels(input_shape[-1]))


@register
class RunningAverage(StatefulLayer):
    """The exponential moving average y[t] = decay * y[t - 1] + (1 - decay) * x[t]. Its state is the last y.

    The recursion is unrolled into one matrix product, as in `runtime.kernels.decay_matrix`, so graphs hold no loop.
    """

    def __init__(self, decay: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.decay = decay

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        shape = ops.shape(x)
        frames = shape[-3]
        times = ops.cast(ops.arange(frames + 1), "float32")  # Column 0 is the state.
        lags = times[1:, None] - times
        powers = ops.power(self.decay, ops.maximum(lags, 0.0))
        weights = ops.where((lags >= 0) & (powers > 1e-12), powers * ops.where(times > 0, 1 - self.decay, 1.0), 0.0)
        history = ops.reshape(ops.concatenate([state, x], axis=-3), [-1, frames + 1, shape[-2] * shape[-1]])
        y = ops.reshape(ops.matmul(ops.cast(weights, x.dtype), history), shape)
        return y, y[..., -1:, :, :]


@register
class FrameCoherence(StatefulLayer):
    """Computes y[t] = sum over the channels of x[t] * x[t - 1], as one channel.

    On the packed outer products of unit vectors u, that is |u[t]^H u[t - 1]|^2, the coherence of successive frames.
    """

    def output_channels(self, channels: int | None) -> int:
        return 1

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        previous = ops.concatenate([state, x[..., :-1, :, :]], axis=-3)
        return ops.sum(x * previous, axis=-1, keepdims=True), x[..., -1:, :, :]


@register
class CausalConv(StatefulLayer):
    """A convolution with a ReLU, over the latest `frames` frames and `width` neighbouring positions.

        y[t, p] = relu(b + sum over i < frames and j < width of x[t - frames + 1 + i, stride * p + j - left] W[i, j])

    Here left = (width - 1) // 2, and positions outside the input are zero. The output has ceil(positions / stride)
    positions and `filters` channels. W is stored as a matrix (frames * width * channels, filters), because the Muon
    optimiser works on matrices.
    """

    def __init__(self, filters: int, frames: int = 2, width: int = 3, stride: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.filters, self.frames, self.width, self.stride = filters, frames, width, stride
        self.state_frames = frames - 1

    def build(self, input_shape: Any) -> None:
        channels = (input_shape[0] if isinstance(input_shape[0], list | tuple) else input_shape)[-1]
        self.kernel = self.add_weight((self.frames * self.width * channels, self.filters), "he_uniform", name="kernel")
        self.bias = self.add_weight((self.filters,), "zeros", name="bias")

    def output_channels(self, channels: int | None) -> int:
        return self.filters

    def output_positions(self, positions: Any) -> int:
        return -(-positions // self.stride)

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        history = ops.concatenate([state, x], axis=-3)
        if self.width == self.stride == 1:
            y = dense(_taps(history, self.state_frames), self.kernel, self.bias, "relu")
            return y, history[..., -self.state_frames :, :, :]
        images = ops.reshape(history, [-1, ops.shape(history)[-3], *x.shape[-2:]])
        kernel = ops.reshape(self.kernel, [self.frames, self.width, x.shape[-1], self.filters])
        # Padding passed to the convolution itself would bypass TensorFlow's fast CPU kernels.
        padded = ops.pad(images, [[0, 0], [0, 0], [(self.width - 1) // 2, self.width // 2], [0, 0]])
        y = ops.conv(padded, kernel, (1, self.stride), data_format="channels_last")
        y = ops.reshape(ops.relu(ops.add(y, self.bias)), [*ops.shape(x)[:-2], *y.shape[-2:]])
        return y, history[..., -self.state_frames :, :, :]


@register
class DilatedConv(StatefulLayer):
    """A convolution with a ReLU along time alone, over `frames` frames that lie `dilation` frames apart.

        y[t] = relu(b + sum over i < frames of x[t - dilation * (frames - 1 - i)] W[i])

    W is stored as a matrix (frames * channels, filters), as in a `CausalConv` of width 1.
    """

    def __init__(self, filters: int, frames: int, dilation: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.filters, self.frames, self.dilation = filters, frames, dilation
        self.state_frames = dilation * (frames - 1)

    def build(self, input_shape: Any) -> None:
        channels = (input_shape[0] if isinstance(input_shape[0], list | tuple) else input_shape)[-1]
        self.kernel = self.add_weight((self.frames * channels, self.filters), "he_uniform", name="kernel")
        self.bias = self.add_weight((self.filters,), "zeros", name="bias")

    def output_channels(self, channels: int | None) -> int:
        return self.filters

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        history = ops.concatenate([state, x], axis=-3)
        taps = _taps(history, self.state_frames, self.dilation)
        return dense(taps, self.kernel, self.bias, "relu"), history[..., -self.state_frames :, :, :]


def _taps(history: Tensor, past_frames: int, dilation: int = 1) -> Tensor:
    """Return each frame after the first `past_frames`, with every `dilation`-th one of its past in the channels.

    A convolution along time is then one matrix product, whose gradient is far faster on a CPU.
    """
    *leading, length, positions, channels = ops.shape(history)
    frames, size = length - past_frames, positions * channels
    rows = ops.reshape(history, [-1, length * size])
    # Each tap is one long run of every row, which is far faster to copy than a slice of four axes.
    runs = [rows[:, lag * size : (lag + frames) * size] for lag in range(0, past_frames + 1, dilation)]
    return ops.concatenate([ops.reshape(run, [*leading, frames, positions, channels]) for run in runs], axis=-1)
