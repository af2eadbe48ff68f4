"""Choose the slots that a traced graph computes, and give zeros for those that are free."""

import numpy as np
import tensorflow as tf

from mwslc_tf.exporting.lowering import reshape


class AllSlots:
    """Computes every slot. `directions` (slots, 3) are those of the computed slots."""

    def __init__(self, directions: tf.Tensor) -> None:
        self.directions, self._used = directions, tf.split(directions, 3, axis=1)[2]

    def take(self, state: tf.Tensor) -> tf.Tensor:
        """Return the computed slots of an input (slots, frames, positions, channels)."""
        return state

    def put(self, x: tf.Tensor) -> tf.Tensor:
        """Return the output for the computed slots' values (slots, frames, positions, channels)."""
        return x * reshape(self._used, [-1, 1, 1, 1])

    def rivals(self, match: tf.Tensor) -> tf.Tensor:
        """Return the matches (slots, n), which lie between -1 and 1, with the free slots behind all the others."""
        return match + 3 * (self._used - 1)

    def mean(self, x: tf.Tensor) -> tf.Tensor:
        """Return the mean of `x` (slots, n) over the slots in use."""
        return tf.reduce_sum(self._used / tf.maximum(tf.reduce_sum(self._used), 1.0) * x, axis=0)


class SlotsInUse(AllSlots):
    """Computes only the slots in use, or the first if there is none. The graph's inputs and outputs keep all slots."""

    def __init__(self, directions: tf.Tensor) -> None:
        self._count, used = directions.shape[0], tf.gather(directions, 2, axis=1)
        first = np.eye(1, self._count, dtype=np.float32)[0]
        self._indices = tf.where(used + first * (1 - tf.reduce_max(used)) > 0)
        super().__init__(self.take(directions))

    def take(self, state: tf.Tensor) -> tf.Tensor:
        return tf.gather_nd(state, self._indices)

    def put(self, x: tf.Tensor) -> tf.Tensor:
        zeros = np.zeros((self._count, *x.shape[1:]), np.float32)
        return tf.tensor_scatter_nd_update(zeros, self._indices, super().put(x))

    def rivals(self, match: tf.Tensor) -> tf.Tensor:
        return match

    def mean(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(x, axis=0)
