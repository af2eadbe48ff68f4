"""NumPy kernels of `mwslc_tf.networks.band_layers`, called as those of `kernels` are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mwslc_tf.runtime.activations import ACTIVATIONS

_CACHED_ROWS = 1024


def centred_conv(
    x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, axis: int, dilation: int, activation: str | None, **_: Any
) -> np.ndarray:
    frames, positions = x.shape[1:3]
    earlier, present, later = np.split(kernel, 3)
    y, bias = np.empty((*x.shape[:-1], len(bias)), np.float32), np.tile(bias, positions)
    step = max(1, _CACHED_ROWS // positions)
    for start in range(0, frames, step):
        stop = min(start + step, frames)
        part = y[:, start:stop]
        part[:] = _product(x[:, start:stop], present)
        if axis == 1:
            before = x[:, max(start - dilation, 0) : max(stop - dilation, 0)]
            after = x[:, start + dilation : stop + dilation]
            part[:, stop - start - before.shape[1] :] += _product(before, earlier)
            part[:, : after.shape[1]] += _product(after, later)
        else:
            part[:, :, dilation:] += x[:, start:stop, :-dilation] @ earlier
            part[:, :, :-dilation] += x[:, start:stop, dilation:] @ later
        rows = part.reshape(len(x), stop - start, -1)  # NumPy is slow over short rows
        rows += bias
        rows[:] = ACTIVATIONS[activation](rows)
    return y


def band_dense(x: np.ndarray, *, units: int, bands: Sequence[Sequence[int]], **weights: Any) -> np.ndarray:
    y = np.empty((*x.shape[:2], sum(groups * gets for groups, _, gets in bands), units), np.float32)
    read = written = 0
    for band, (groups, has, gets) in enumerate(bands):
        source = x[:, :, read : read + groups * has].reshape(*x.shape[:2], groups, -1)
        target = y[:, :, written : written + groups * gets].reshape(*x.shape[:2], groups, -1)
        np.matmul(source, weights[f"kernel_{band}"], out=target)
        read, written = read + groups * has, written + groups * gets
    return y


def complex_mix(features: np.ndarray, weights: np.ndarray, gate: np.ndarray, colour: np.ndarray) -> np.ndarray:
    count = weights.shape[-1] // 2
    real, imaginary = features[..., :count], features[..., count : 2 * count]

    def dot(signals: np.ndarray, half: int) -> np.ndarray:
        return np.einsum("...n,...n->...", signals, weights[..., half * count : (half + 1) * count])

    mixed = (
        real[..., 0] + dot(real, 0) - dot(imaginary, 1) + 1j * (imaginary[..., 0] + dot(imaginary, 0) + dot(real, 1))
    )
    gain = mixed * (2 * gate[..., 0]) * (1 + colour[..., 0] + 1j * colour[..., 1])
    return np.stack([gain.real, gain.imag], axis=-1)


def _product(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """A product for each frame needs no repacking, and is quicker unless frames have a single position."""
    return x @ kernel if x.shape[2] > 1 else (x[:, :, 0] @ kernel)[:, :, None]
