"""Lower `runtime.readout.Readout`, and the interpolation of any network's grid to whole degrees."""

from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf

from mwslc_tf.exporting.lowering import as_rows, reshape, squeezed, transposed
from mwslc_tf.runtime.readout import FLOOR, RISE_FLOOR, Readout

Interpolation = Callable[[tf.Tensor, np.ndarray], tf.Tensor]
"""A function that returns the product of values (rows, n) and a sparse matrix (n, directions)."""

_LARGEST_DENSE = 90 * 450  # A matrix with more entries is faster as a sparse one.


def gathered_product(values: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    """Interpolate by gathering the few entries of each column. Unlike a matrix product, this is never quantised."""
    if matrix.shape[0] == matrix.shape[1] and np.allclose(matrix, np.eye(len(matrix))):
        return values
    rows = np.argsort(-np.abs(matrix), axis=0)[: np.count_nonzero(matrix, axis=0).max()]
    # Whole rows are copied much faster than single values.
    gathered = tf.gather(transposed(values, [1, 0]), rows.astype(np.int32))
    return transposed(tf.reduce_sum(gathered * np.take_along_axis(matrix, rows, axis=0)[..., None], axis=0), [1, 0])


def dense_product(values: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    """Interpolate by a matrix product if the matrix is small. ONNX Runtime gathers short rows slowly."""
    rows = np.flatnonzero(matrix.any(axis=1))[-1] + 1  # A line array uses only the first ring.
    if rows * matrix.shape[1] > _LARGEST_DENSE:
        return gathered_product(values, matrix)
    return (values[:, :rows] if rows < len(matrix) else values) @ matrix[:rows].astype(np.float32)


def read_out(heads: Mapping[str, tf.Tensor], tables: Readout, interpolate: Interpolation) -> dict[str, tf.Tensor]:
    """Return what `tables` computes from the `heads` (frames, 90, rings or 1), but no `rise` for a linear array."""

    def logarithms(values: tf.Tensor) -> tf.Tensor:
        """Return the logarithms at whole degrees, as (frames, elevations, directions), or for one frame as rows."""
        by_ring = transposed(reshape(tf.math.log(as_rows(values) + FLOOR), shape), [0, 2, 1])
        interpolated = interpolate(reshape(by_ring, [-1, len(tables.matrix)]), tables.matrix)
        return squeezed(reshape(interpolated, [shape[0], len(tables.rises), -1]))

    def over_elevations(reduce: Callable[..., tf.Tensor], values: tf.Tensor) -> tf.Tensor:
        return reduce(values, axis=-2, keepdims=shape[0] == 1)

    shape, coding, presence = heads["coding"].shape, as_rows(heads["coding"]), as_rows(heads["presence"])
    gated = tf.sqrt(coding) * (tf.sqrt(presence) if tables.presence_power == 0.5 else presence**tables.presence_power)
    sampled = tf.exp(logarithms(gated))
    outputs = {"likelihood": over_elevations(tf.reduce_max, sampled)}
    if tables.on_sphere:
        outputs["sphere"] = reshape(gated, shape)
    if tables.on_sphere and "activity" in heads:
        highest = over_elevations(tf.reduce_max, logarithms(heads["activity"]))
        outputs |= {"activity": tf.exp(tf.minimum(highest, 0.0)), "sphere_activity": heads["activity"]}
    if tables.is_line:
        return outputs
    if not tables.on_sphere:
        return outputs | {"rise": tf.clip_by_value(interpolate(reshape(heads["rise"], shape[:2]), tables.matrix), 0, 1)}
    weights = tf.square(sampled)
    total = over_elevations(tf.reduce_sum, weights) + RISE_FLOOR
    return outputs | {"rise": over_elevations(tf.reduce_sum, weights * tables.rises[:, None]) / total}
