"""Initialise a steered network from one that has the other grid ("azimuth" or "sphere"), or other outputs.

The two grids share their first three elevation rings. Only the output layers and the layers that read the rings differ.
"""

import keras
import numpy as np

from mwslc_tf.core import sphere, steering
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.networks.pretrained import load_pretrained
from mwslc_tf.runtime.steered import is_on_sphere

_OPTIONAL_OUTPUTS = {"rise", "activity"}


def initial_weights(model: keras.Model, name: str) -> list[np.ndarray]:
    """Return the weights of a recipe's `initial_model`, for `model.set_weights`."""
    # Converting the outputs loses what they learnt, so the package also ships weights for the azimuth grid.
    has_own_weights = name == "steered" and not is_on_sphere(_layer_names(model))
    return for_grid_of(model, load_pretrained(PRETRAINED / "steered-azimuth" if has_own_weights else name))


def for_grid_of(model: keras.Model, initial: keras.Model) -> list[np.ndarray]:
    """Return the initial model's weights, converted to the grid and the outputs of `model`.

    A missing `rise` keeps the weights of `model`. A missing `activity` starts as a copy of `presence`, which differs
    from it only in pauses.
    """
    names, initial_names = _layer_names(model), _layer_names(initial)
    if "presence" not in names & initial_names or names & _OPTIONAL_OUTPUTS == initial_names & _OPTIONAL_OUTPUTS:
        return initial.get_weights()
    old_rings, new_rings = (sphere.RINGS if is_on_sphere(one) else steering.RINGS for one in (initial_names, names))
    shared = [layer for layer in initial.layers if layer.name not in _OPTIONAL_OUTPUTS]
    remaining = iter([value for layer in shared for value in layer.get_weights()])
    weights = []
    for layer in model.layers:
        for number, present in enumerate(layer.get_weights()):
            if layer.name == "activity":
                value = initial.get_layer("presence").get_weights()[number]
            else:
                value = present if layer.name == "rise" else next(remaining, np.zeros(1))
            if layer.name in ("coding", "presence", "activity") and old_rings != new_rings:
                value = value.mean(axis=-1, keepdims=True).repeat(present.shape[-1], axis=-1)
            elif value.ndim == 2 and len(value) * new_rings == len(present) * old_rings:
                # This matrix has rows for each ring. Added rings start at zero, and removed rings are cut off.
                value = np.concatenate([value, np.zeros_like(value)])[: len(present)]
            weights.append(value)
    return weights


def _layer_names(model: keras.Model) -> set[str]:
    return {layer.name for layer in model.layers}
