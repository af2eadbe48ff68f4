"""Compute training targets in `keras.ops`. `core.coding` and `core.sphere` are their NumPy references.

A spectrum is a pair of real and imaginary parts. The speakers' spectra and masks are (batch, speakers, frames, bins),
and a silent speaker changes no target, so the speakers can be padded with zeros.
"""

import math
from functools import reduce

from keras import ops

from mwslc_tf.core.coding import MASK_FLOOR, SIGMA_DEG
from mwslc_tf.networks.tensors import Tensor, precise_einsum

Spectrum = tuple[Tensor, Tensor]

_SPEECH_RANGE_DB = 30.0  # A frame this far below the voice's nearby peak lies about 20 dB below its mean level.
_PEAK_REACH_FRAMES = 64  # The nearby peak is the loudest frame within a second on either side.
_LEAST_SPEECH_POWER = 1e-5  # This mean power of a frame's bins is 45 dB below that of a scene's usual voice.
_HOLD_FRAMES = 12  # This is 0.2 s, which bridges the gaps between words.


def ratio_masks(direct: Spectrum, noise: Spectrum | None = None) -> Tensor:
    """Return the ratio masks of the direct paths, against each other and a noise (batch, 1, frames, bins)."""
    power = _power(direct)
    total = ops.sum(power, axis=1, keepdims=True)
    return _share(power, total if noise is None else total + _power(noise))


def direct_masks(direct: Spectrum, mixture: Spectrum) -> Tensor:
    """Return |S|^2 / (|S|^2 + |Y - S|^2) for each direct path S in the mixture Y, (batch, 1, frames, bins).

    Unlike a ratio mask, this counts the speaker's reverberation as interference. It has the same floor.
    """
    power = _power(direct)
    return _share(power, power + _power((mixture[0] - direct[0], mixture[1] - direct[1])))


def speech_activity(direct: Spectrum) -> Tensor:
    """Return 1 where a speaker is active and 0 elsewhere, (batch, speakers, frames, 1)."""
    return ops.cast(ops.mean(_power(direct), axis=-1, keepdims=True) > MASK_FLOOR**2, "float32")


def is_speaking(direct: Spectrum) -> Tensor:
    """Return (batch, speakers, frames), which is 1 while a speaker speaks and for 0.2 s afterwards, and otherwise 0.

    A frame is compared with the same voice's nearby peak. Unlike the fixed floor of the paper's `speech_activity`, this
    counts a voice that is quiet or trails off.
    """
    power = ops.mean(_power(direct), axis=-1)
    peak = _running_maximum(power, _PEAK_REACH_FRAMES, _PEAK_REACH_FRAMES)
    sounds = power > ops.maximum(peak * 10 ** (-_SPEECH_RANGE_DB / 10), _LEAST_SPEECH_POWER)
    return _running_maximum(ops.cast(sounds, "float32"), _HOLD_FRAMES - 1, 0)


def has_spoken(masks: Tensor) -> Tensor:
    """Return (batch, speakers, frames), which rises from 0 to 1 until a speaker has filled a frame's worth of bins."""
    return ops.minimum(ops.cumsum(ops.mean(masks, axis=-1), axis=-1), 1.0)


def full_coding(masks: Tensor, curves: Tensor) -> Tensor:
    """Return the maximum over the speakers of mask times curve, (batch, frames, bins, directions).

    `curves` is (batch, speakers, directions). The speakers are taken one by one, which avoids an even larger tensor.
    """
    pairs = zip(ops.unstack(masks, axis=1), ops.unstack(curves, axis=1), strict=True)
    return reduce(ops.maximum, (mask[..., None] * curve[:, None, None] for mask, curve in pairs))


def frame_coding(weights: Tensor, curves: Tensor) -> Tensor:
    """Return the maximum over the speakers of weight times curve, (batch, frames, directions).

    `weights` is (batch, speakers, frames), and `curves` is (batch, speakers, frames or 1, directions).
    """
    return ops.max(weights[..., None] * curves, axis=1)


def averaged_coding(masks: Tensor, curves: Tensor, overlaps: Tensor) -> Tensor:
    """Return the mean of `full_coding` over the bins, (batch, frames, directions).

    The mean and the maximum commute wherever a single curve matters, and elsewhere swapping them gives too little. The
    full coding is therefore formed only at the directions that the one-hot rows of `overlaps` (batch, n, directions)
    select.
    """
    shared_curves = precise_einsum("bsd,bnd->bsn", curves, overlaps)
    exact = ops.mean(ops.max(masks[:, :, None] * shared_curves[..., None, None], axis=1), axis=-1)
    swapped = frame_coding(ops.mean(masks, axis=-1), curves[:, :, None])
    return ops.maximum(swapped, precise_einsum("bnt,bnd->btd", exact, overlaps))


def nearest_value(values: Tensor, weights: Tensor, curves: Tensor) -> Tensor:
    """Return the mean of the speakers' `values` (batch, speakers) under weight times curve, like `frame_coding`."""
    shares = weights[..., None] * curves
    return ops.sum(values[..., None, None] * shares, axis=1) / (ops.sum(shares, axis=1) + 1e-12)


def sphere_curves(paths: Tensor, rings: Tensor, grid_deg: Tensor) -> Tensor:
    """Return `Sphere.gaussians` along the speakers' paths, as (batch, speakers, frames, rings, azimuths).

    The arguments are the fields of `steered.FIELD_AXES` with those names.
    """
    azimuth_deg, radius, height = (paths[:, row][..., None] for row in range(3))
    ring_radius, ring_height = (rings[:, row][:, None, None] for row in range(2))
    chord = ops.sin((azimuth_deg - grid_deg[:, None, None]) * (math.pi / 360)) * (2 / math.radians(SIGMA_DEG))
    along = ops.abs(radius * ring_radius)[..., None] * ops.square(chord)[..., None, :]
    return ops.exp(-along - ops.square(height - ring_height)[..., None])


def _running_maximum(values: Tensor, before: int, after: int) -> Tensor:
    """Return the maximum of non-negative values (batch, speakers, frames) over that many frames around each frame."""
    shape = ops.shape(values)
    rows = ops.pad(ops.reshape(values, (-1, shape[2], 1)), [(0, 0), (before, after), (0, 0)])
    return ops.reshape(ops.max_pool(rows, before + 1 + after, strides=1, data_format="channels_last"), shape)


def _power(spectrum: Spectrum) -> Tensor:
    return ops.square(spectrum[0]) + ops.square(spectrum[1])


def _share(power: Tensor, total: Tensor) -> Tensor:
    return ops.where(power > MASK_FLOOR**2, power / ops.maximum(total, MASK_FLOOR**2), 0.0)
