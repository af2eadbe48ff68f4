"""Start a steered network from one with the other grid. Both have the first three rings, and all other layers."""

from collections.abc import Mapping

import keras
import numpy as np

from mwslc_tf.core import sphere, steering


def for_grid_of(model: keras.Model, stored: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Weights by "layer/variable" as a list for `model.set_weights`. Only those of the other grid are changed."""
    layers = {layer.name: layer for layer in model.layers}
    if "presence" not in layers or "presence/bias" not in stored or ("rise" in layers) == ("rise/bias" in stored):
        return list(stored.values())
    old_rings, new_rings = (sphere.RINGS, steering.RINGS) if "rise" in layers else (steering.RINGS, sphere.RINGS)
    remaining = iter([value for name, value in stored.items() if not name.startswith("rise/")])
    weights = []
    for layer in model.layers:
        for present in layer.get_weights():
            value = present if layer.name == "rise" else next(remaining)
            if layer.name in ("coding", "presence"):
                value = value.mean(axis=-1, keepdims=True).repeat(present.shape[-1], axis=-1)
            elif value.ndim == 2 and len(value) * new_rings == len(present) * old_rings:  # it reads the rings' votes
                value = np.concatenate([value, np.zeros_like(value)])[: len(present)]
            weights.append(value)
    return weights
