"""Choose the slots that a traced graph computes, and give zeros for those that are free."""

import numpy as np
import tensorflow as tf

from mwslc_tf.exporting.lowering import reshape


class AllSlots:
    """Computes every slot. `directions` (slots, 3) and the flags `used` (slots, 1) are those of the computed slots."""

    def __init__(self, directions: tf.Tensor) -> None:
        self.directions, self.used = directions, directions[:, 2:]

    def take(self, state: tf.Tensor) -> tf.Tensor:
        """Return the computed slots of an input (slots, frames, positions, channels)."""
        return state

    def put(self, x: tf.Tensor) -> tf.Tensor:
        """Return the output for the computed slots' values (slots, frames, positions, channels)."""
        return x * reshape(self.used, [-1, 1, 1, 1])


class SlotsInUse(AllSlots):
    """Computes only the slots in use, or the first if there is none. The graph's inputs and outputs keep all slots."""

    def __init__(self, directions: tf.Tensor) -> None:
        self._count, used = directions.shape[0], directions[:, 2]
        first = np.eye(1, self._count, dtype=np.float32)[0]
        self._indices = tf.where(used + first * (1 - tf.reduce_max(used)) > 0)
        super().__init__(self.take(directions))

    def take(self, state: tf.Tensor) -> tf.Tensor:
        return tf.gather_nd(state, self._indices)

    def put(self, x: tf.Tensor) -> tf.Tensor:
        zeros = np.zeros((self._count, *x.shape[1:]), np.float32)
        return tf.tensor_scatter_nd_update(zeros, self._indices, super().put(x))
