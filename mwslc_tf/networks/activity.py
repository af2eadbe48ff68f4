"""Make the steered network's output `activity` optional, for the targets and the stored weights that lack it."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from mwslc_tf.networks.position_layers import Pointwise
from mwslc_tf.networks.serialisation import register


@register
class ModelWithActivity(keras.Model):
    """A functional model that also takes the targets and the weights of the same network without `activity`.

    The layer of that output then stays as it is.
    """

    def compute_loss(self, x: Any = None, y: Any = None, y_pred: Any = None, *args: Any, **kwargs: Any) -> Any:
        return super().compute_loss(x, *_matched(y, y_pred), *args, **kwargs)

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        return super().compute_metrics(x, *_matched(y, y_pred), sample_weight)

    def set_weights(self, weights: Sequence[np.ndarray]) -> None:
        if len(weights) == len(self.weights):
            super().set_weights(weights)
        else:
            without_activity(self).set_weights(weights)

    def load_weights(self, *args: Any, **kwargs: Any) -> None:
        head = self.get_layer("activity")
        head_weights = head.get_weights()
        try:
            super().load_weights(*args, **kwargs)
        except ValueError:
            head.set_weights(head_weights)  # Keras numbers the layers, so this one has just got its neighbour's.
            without_activity(self).load_weights(*args, **kwargs)


def without_activity(model: keras.Model) -> keras.Model:
    """Return a plain functional model that shares the layers of a steered network, and has no output `activity`."""
    outputs = {name: tensor for name, tensor in model.output.items() if name != "activity"}
    return keras.Model(model.input, outputs, name=model.name)


def has_untrained_activity(model: keras.Model) -> bool:
    """Return whether the model has the layer `activity`, and no loss has reached it.

    The layer's biases start equal, and weight decay alone keeps them so.
    """
    heads = [layer for layer in model._flatten_layers() if layer.name == "activity" and isinstance(layer, Pointwise)]
    return any(np.ptp(head.get_weights()[1]) == 0 for head in heads)


def _matched(targets: Any, outputs: Any) -> tuple[Any, Any]:
    """Return both, with `activity` as zeros in each if the targets lack it. It then adds no loss and no gradient."""
    if not isinstance(targets, Mapping) or "activity" in targets:
        return targets, outputs
    zeros = {"activity": ops.zeros_like(outputs["activity"])}
    return {**targets, **zeros}, {**outputs, **zeros}
