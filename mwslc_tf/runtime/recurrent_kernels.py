"""NumPy kernels of `mwslc_tf.networks.recurrent_layers`, called as those of `kernels` are."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit


def grouped_gru(
    x: np.ndarray,
    *,
    state: np.ndarray | None,
    kernel: np.ndarray,
    recurrent_kernel: np.ndarray,
    bias: np.ndarray,
    units: int,
) -> tuple[np.ndarray, np.ndarray]:
    groups, output = x.shape[2], _by_group(state, x, units)
    recurrent_kernel, outputs = recurrent_kernel.reshape(groups, units, -1), []
    for driven in _driven(x, kernel, bias):
        own = output @ recurrent_kernel
        gates = expit(driven[..., : 2 * units] + own[..., : 2 * units])
        candidate = np.tanh(driven[..., 2 * units :] + gates[..., units:] * own[..., 2 * units :])
        output = candidate + gates[..., :units] * (output - candidate)
        outputs.append(output)
    return _by_frame(outputs), _by_frame([output])


def lstm(
    x: np.ndarray,
    *,
    state: np.ndarray | None,
    kernel: np.ndarray,
    recurrent_kernel: np.ndarray,
    bias: np.ndarray,
    units: int,
) -> tuple[np.ndarray, np.ndarray]:
    groups, (output, memory) = x.shape[2], np.split(_by_group(state, x, 2 * units), 2, axis=-1)
    recurrent_kernel, outputs = recurrent_kernel.reshape(groups, units, -1), []
    for driven in _driven(x, kernel, bias):
        admit, forget, candidate, emit = np.split(driven + output @ recurrent_kernel, 4, axis=-1)
        memory = expit(forget + 1) * memory + expit(admit) * np.tanh(candidate)
        output = expit(emit) * np.tanh(memory)
        outputs.append(output)
    return _by_frame(outputs), _by_frame([np.concatenate([output, memory], axis=-1)])


def _by_group(state: np.ndarray | None, x: np.ndarray, channels: int) -> np.ndarray:
    """A state (batch, 1, groups, channels), or silence, as (groups, batch, channels)."""
    return np.zeros((x.shape[2], len(x), channels), np.float32) if state is None else state[:, 0].swapaxes(0, 1)


def _by_frame(frames: list[np.ndarray]) -> np.ndarray:
    return np.transpose(frames, (2, 0, 1, 3))


def _driven(x: np.ndarray, kernel: np.ndarray, bias: np.ndarray) -> Iterator[np.ndarray]:
    """The input's part of the gates, (groups, batch, gates * units) for each frame."""
    batch, frames, groups, channels = x.shape
    driven = x.transpose(2, 1, 0, 3).reshape(groups, -1, channels) @ kernel.reshape(groups, channels, -1) + bias
    return iter(driven.reshape(groups, frames, batch, -1).swapaxes(0, 1))
