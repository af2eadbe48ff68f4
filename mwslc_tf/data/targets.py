"""Training targets in TensorFlow. `mwslc_tf.core.coding` is the NumPy reference for the paper's equations."""

from functools import reduce

import tensorflow as tf

from mwslc_tf.core.coding import MASK_FLOOR, SIGMA_DEG

_NEGLIGIBLE = 1e-5


def ratio_masks(direct: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Ratio masks (frames, bins, speakers) from direct-path spectra of that shape and noise (frames, bins)."""
    power = _power(direct)
    return _share(power, tf.reduce_sum(power, axis=-1, keepdims=True) + _power(noise)[..., None])


def direct_shares(direct: tf.Tensor, mixture: tf.Tensor) -> tf.Tensor:
    """Like `ratio_masks`, but against all else in `mixture` (frames, bins), the speaker's own reverberation too."""
    power = _power(direct)
    return _share(power, power + _power(mixture[..., None] - direct))


def speech_activity(direct: tf.Tensor) -> tf.Tensor:
    """1 where a speaker speaks and 0 elsewhere, (frames, speakers)."""
    return tf.cast(tf.reduce_mean(_power(direct), axis=1) > MASK_FLOOR**2, tf.float32)


def gaussians(azimuth_deg: tf.Tensor, grid_deg: tf.Tensor) -> tf.Tensor:
    """Each speaker's spatial likelihood curve, (speakers, directions)."""
    distance = (azimuth_deg[:, None] - grid_deg + 180.0) % 360.0 - 180.0
    return tf.exp(-tf.square(distance / SIGMA_DEG))


def weighted_coding(weights: tf.Tensor, curves: tf.Tensor) -> tf.Tensor:
    """The maximum over speakers of weights (..., speakers) times curves (speakers, directions).

    With ratio masks as the weights this is MW-SLC, (frames, bins, directions).
    """
    return tf.maximum(tf.reduce_max(weights[..., None] * curves, axis=-2), 0.0)


def weighted_coding_of_few(weights: tf.Tensor, curves: tf.Tensor) -> tf.Tensor:
    """`weighted_coding` for a speaker count that the graph knows, without its largest tensor."""
    pairs = zip(tf.unstack(weights, axis=-1), tf.unstack(curves), strict=True)
    return reduce(tf.maximum, (tf.tensordot(weight, curve, 0) for weight, curve in pairs))


def averaged_coding(masks: tf.Tensor, curves: tf.Tensor) -> tf.Tensor:
    """MW-SLC averaged over bins, (frames, directions), within 1e-4.

    The mean and the maximum commute where one curve alone matters, so the full coding is formed only elsewhere.
    """
    contested = tf.where(tf.reduce_sum(tf.cast(curves > _NEGLIGIBLE, tf.int32), axis=0) > 1)
    by_speaker = tf.transpose(masks, [2, 0, 1])[:, None] * tf.gather(curves, contested[:, 0], axis=1)[..., None, None]
    exact = tf.reduce_mean(tf.reduce_max(by_speaker, axis=0), axis=-1)
    shortcut = weighted_coding(tf.reduce_mean(masks, axis=1), curves)
    return tf.transpose(tf.tensor_scatter_nd_update(tf.transpose(shortcut), contested, exact))


def heard_so_far(masks: tf.Tensor) -> tf.Tensor:
    """(frames, speakers), rising from 0 to 1 until a speaker has filled one frame's worth of bins."""
    return tf.minimum(tf.cumsum(tf.reduce_mean(masks, axis=1), axis=0), 1.0)


def _power(spectrum: tf.Tensor) -> tf.Tensor:
    return tf.square(tf.math.real(spectrum)) + tf.square(tf.math.imag(spectrum))


def _share(power: tf.Tensor, total: tf.Tensor) -> tf.Tensor:
    return tf.where(power > MASK_FLOOR**2, power / tf.maximum(total, MASK_FLOOR**2), 0.0)
