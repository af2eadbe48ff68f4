"""Choose how to trace a graph, so that its runtime runs it fast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import tensorflow as tf

from mwslc_tf.exporting.band_lowering import sliced
from mwslc_tf.exporting.lowering import LOWERED, LOWERED_FOR_TFLITE, Lowerings
from mwslc_tf.exporting.onnx_lowering import LOWERED_FOR_ONNX
from mwslc_tf.exporting.readout_lowering import Interpolation, dense_product, gathered_product


@dataclass(frozen=True)
class Tuning:
    """The choices that change a traced graph's speed, but not its results. The defaults suit every runtime."""

    lowered: Lowerings = field(default_factory=lambda: LOWERED)
    interpolate: Interpolation = gathered_product
    split: Callable[[tf.Tensor, Sequence[int], int], list[tf.Tensor]] = sliced
    transposes_table: bool = False  # TFLite Micro would otherwise keep a transposed copy of a stored table in RAM.
    has_states_as_rows: bool = False  # A state that all slots share is then a matrix, which saves two reshapes.
    skips_free_slots: bool = False  # This makes the sizes inside the graph depend on its input.


def tuning_for(runtime: str, precision: str) -> Tuning:
    """Return the choices that suit a runtime at this precision."""
    if (runtime, precision) == ("onnx", "float32"):
        return Tuning(LOWERED_FOR_ONNX, dense_product, tf.split, has_states_as_rows=True, skips_free_slots=True)
    return Tuning(LOWERED_FOR_TFLITE, transposes_table=True) if runtime == "tflite" else Tuning()
