"""Check before the first training step that a user's network and loss fit the recipe's data."""

from collections.abc import Collection, Mapping
from typing import Any

import keras
from keras import ops

from mwslc_tf.core.errors import InputError
from mwslc_tf.networks.steered import INPUT_SHAPES


def check_coding_network(model: Any, microphones: int, bins: int, directions: int) -> None:
    """Refuse a model that does not map audio of any length to a coding of that size."""
    _check_is_built(model)
    wanted = [(None, None, microphones)], [(None, None, bins, directions)]
    inputs, outputs = ([tuple(tensor.shape) for tensor in tensors] for tensors in (model.inputs, model.outputs))
    if (inputs, outputs) != wanted:
        raise InputError(
            f"the model from `build` maps {', '.join(map(str, inputs))} to {', '.join(map(str, outputs))}; make it "
            f"map audio (batch, samples, {microphones}) of any length to (batch, frames, {bins}, {directions})"
        )


def check_steered_network(model: Any, outputs: Collection[str]) -> None:
    """Refuse a model that lacks the steered network's inputs or these outputs. The output `activity` is optional."""
    _check_is_built(model)
    for tensors, names in ((model.input, INPUT_SHAPES), (model.output, outputs)):
        if not isinstance(tensors, Mapping) or set(tensors) - {"activity"} != set(names):
            raise InputError(
                f"the recipe's network is 'steered', but the model from `build` does not have exactly the tensors "
                f"{', '.join(names)}; for a model from audio to a coding, set model.network to 'mc-cruse'"
            )


def checked_loss(loss: Any) -> Any:
    """Return the Keras loss for a function, an instance or a name."""
    try:
        return keras.losses.get(loss)
    except (ValueError, TypeError) as error:
        raise InputError(f"{loss!r} is not a loss; give a function (target, estimate), or a Keras loss") from error


def checked_losses(losses: Any, outputs: Collection[str]) -> dict[str, Any]:
    """Return a Keras loss for each output that `losses` names, and refuse a name that is not among `outputs`."""
    if not isinstance(losses, Mapping) or not set(losses) <= set(outputs):
        raise InputError(
            "the steered network has one loss for each output; give `loss` as a dict whose keys are among "
            f"{', '.join(outputs)}"
        )
    checked = {name: checked_loss(loss) for name, loss in losses.items()}
    return {name: _OnUsedSlots(loss) if name == "masks" else loss for name, loss in checked.items()}


class _OnUsedSlots(keras.losses.Loss):
    """Hide the padding from a user's mask loss. It sees zeros in unused slots, and its mean covers only the others."""

    def __init__(self, loss: Any) -> None:
        is_instance = isinstance(loss, keras.losses.Loss)
        super().__init__(reduction=loss.reduction if is_instance else "sum_over_batch_size")
        self._loss = loss.call if is_instance else loss

    def call(self, target: Any, estimate: Any) -> Any:
        is_used = target >= 0
        values = self._loss(ops.where(is_used, target, 0.0), ops.where(is_used, estimate, 0.0))
        return values if self.reduction == "sum" else values / ops.maximum(ops.mean(ops.cast(is_used, "float32")), 1e-6)


def _check_is_built(model: Any) -> None:
    if not isinstance(model, keras.Model) or not getattr(model, "inputs", None):
        raise InputError(
            f"`build` returned a {type(model).__name__} without a keras.Input; return keras.Model(inputs, outputs)"
        )
