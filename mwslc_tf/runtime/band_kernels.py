"""NumPy kernels of `mwslc_tf.networks.band_layers`, called as those of `kernels` are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mwslc_tf.runtime.activations import ACTIVATIONS


def centred_conv(
    x: np.ndarray, *, kernel: np.ndarray, bias: np.ndarray, axis: int, dilation: int, activation: str | None, **_: Any
) -> np.ndarray:
    rows = x.reshape(-1, x.shape[-1])
    earlier, y, later = ((rows @ taps).reshape(*x.shape[:-1], -1) for taps in np.split(kernel, 3))
    head, tail = ((*[slice(None)] * axis, part) for part in (slice(None, -dilation), slice(dilation, None)))
    y[tail] += earlier[head]
    y[head] += later[tail]
    frames = y.reshape(*y.shape[:2], -1)  # NumPy is slow over short rows
    frames += np.tile(bias, y.shape[2])
    return ACTIVATIONS[activation](frames).reshape(y.shape)


def band_dense(x: np.ndarray, *, units: int, bands: Sequence[Sequence[int]], **weights: Any) -> np.ndarray:
    y = np.empty((*x.shape[:2], sum(groups * gets for groups, _, gets in bands), units), np.float32)
    read = written = 0
    for band, (groups, has, gets) in enumerate(bands):
        source = x[:, :, read : read + groups * has].reshape(*x.shape[:2], groups, -1)
        product = source.reshape(-1, source.shape[-1]) @ weights[f"kernel_{band}"]
        y[:, :, written : written + groups * gets] = product.reshape(*x.shape[:2], -1, units)
        read, written = read + groups * has, written + groups * gets
    return y


def complex_mix(features: np.ndarray, weights: np.ndarray, gate: np.ndarray, colour: np.ndarray) -> np.ndarray:
    count = weights.shape[-1] // 2
    signals, factors = (x[..., :count] + 1j * x[..., count : 2 * count] for x in (features, weights))
    mixed = np.einsum("...n,...n->...", signals, factors) + signals[..., 0]
    gain = mixed * (2 * gate[..., 0]) * (1 + colour[..., 0] + 1j * colour[..., 1])
    return np.stack([gain.real, gain.imag], axis=-1)
