"""Start a steered network from one with the other grid. Both have the first three rings, and all other layers."""

import keras
import numpy as np

from mwslc_tf.core import sphere, steering


def for_grid_of(model: keras.Model, initial: keras.Model) -> list[np.ndarray]:
    """The initial model's weights for `model.set_weights`. They are changed only if it has the other grid."""
    names, initial_names = ({layer.name for layer in one.layers} for one in (model, initial))
    if "presence" not in names & initial_names or ("rise" in names) == ("rise" in initial_names):
        return initial.get_weights()
    old_rings, new_rings = (sphere.RINGS, steering.RINGS) if "rise" in names else (steering.RINGS, sphere.RINGS)
    remaining = iter([value for layer in initial.layers if layer.name != "rise" for value in layer.get_weights()])
    weights = []
    for layer in model.layers:
        for present in layer.get_weights():
            value = present if layer.name == "rise" else next(remaining, np.zeros(1))
            if layer.name in ("coding", "presence"):
                value = value.mean(axis=-1, keepdims=True).repeat(present.shape[-1], axis=-1)
            elif value.ndim == 2 and len(value) * new_rings == len(present) * old_rings:  # it reads the rings' votes
                value = np.concatenate([value, np.zeros_like(value)])[: len(present)]
            weights.append(value)
    return weights
