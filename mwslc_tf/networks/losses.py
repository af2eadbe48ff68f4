"""The networks' losses. In the equations, y is the target and p is the estimate."""

from collections.abc import Callable
from typing import Any

from keras import ops

from mwslc_tf.core.coding import LOSSES
from mwslc_tf.core.errors import InputError, check_choice
from mwslc_tf.core.steering import GRIDS
from mwslc_tf.networks.serialisation import register
from mwslc_tf.networks.tensors import Tensor


@register
def soft_cross_entropy(target: Tensor, estimate: Tensor) -> Tensor:
    """Return each example's mean of -y ln(p) - (1 - y) ln(1 - p), for targets anywhere from 0 to 1."""
    return _per_example(_cross_entropy(target, estimate))


@register
def mask_cross_entropy(target: Tensor, estimate: Tensor) -> Tensor:
    """Return the `soft_cross_entropy` of masks (batch, slots, frames, bins, 2), without slots whose target is -1."""
    used = ops.cast(target[:, :, 0, 0, 0] >= 0, estimate.dtype)
    per_slot = ops.mean(_cross_entropy(target, estimate), axis=[2, 3, 4])
    return ops.sum(used * per_slot, axis=1) / ops.maximum(ops.sum(used, axis=1), 1.0)


@register
def weighted_absolute_error(target: Tensor, estimate: Tensor) -> Tensor:
    """Return each example's mean of w |y - p|, for a target whose last axis holds (y, w).

    Stored training runs that were compiled with this loss need it to resume.
    """
    return _per_example(target[..., 1:] * ops.abs(target[..., :1] - estimate))


@register
def weighted_divergence(target: Tensor, estimate: Tensor) -> Tensor:
    """Return each example's mean weighted Kullback-Leibler divergence, for a target whose last axis holds (y, w).

        w * (y ln(y / p) + (1 - y) ln((1 - y) / (1 - p)))

    Under an absolute error, a sigmoid whose targets are mostly zero saturates there and stops learning. The gradient of
    this loss with respect to the logit is w (p - y), which does not vanish.
    """
    value = ops.clip(target[..., :1], 0, 1)
    entropy = -sum(share * ops.log(ops.maximum(share, 1e-30)) for share in (value, 1 - value))
    return _per_example(target[..., 1:] * (_cross_entropy(value, estimate) - entropy))


@register
def direction_squared_error(target: Tensor, estimate: Tensor) -> Tensor:
    """Return the mean of (y - p)^2 over the frames and bins of two codings, as (batch, directions).

    Its mean over the directions is the paper's MSE loss. Keras first applies the data set's weight for each direction.
    """
    return ops.mean(ops.square(estimate - target), axis=[1, 2])


def coding_loss(name: str = "mse") -> Callable[[Tensor, Tensor], Tensor]:
    """Return the `loss` argument of `Model.compile` that goes with `coding_dataset(..., loss=name)`.

    All variants of the squared error share one function, and differ in the direction weights that the data set
    supplies.
    """
    check_choice("loss", name, LOSSES)
    return soft_cross_entropy if name == "bce" else direction_squared_error


def steered_losses(grid: str = "azimuth", *, activity: bool = False) -> dict[str, Any]:
    """Return the `loss` and `loss_weights` arguments of `Model.compile` for a steered network with that `grid`.

    `activity` adds the loss of that output, and goes with `scene_dataset(..., grid="sphere", activity=True)`.
    """
    check_grid(grid, activity)
    if grid == "sphere":  # A speaker covers a smaller share of five rings than of one, so the weights are larger.
        weights = {"coding": 9.0, "presence": 5.0, "masks": 0.6}
        if activity:  # The pretrained network was trained with these weights.
            weights |= {"presence": 2.0, "activity": 5.0}
    else:
        weights = {"coding": 3.0, "presence": 2.0, "rise": 2.0, "masks": 0.6}
    special = {"rise": weighted_divergence, "masks": mask_cross_entropy}
    return {"loss": {name: special.get(name, soft_cross_entropy) for name in weights}, "loss_weights": weights}


def check_grid(grid: str, activity: bool) -> None:
    """Raise an `InputError` for an unknown grid, or if `activity` is asked of a grid that lacks that output."""
    check_choice("grid", grid, GRIDS)
    if activity and grid != "sphere":
        raise InputError('only a network for the whole sphere has the output `activity`; give grid="sphere"')


def _cross_entropy(target: Tensor, estimate: Tensor) -> Tensor:
    estimate = estimate * (1 - 2e-6) + 1e-6  # This keeps both logarithms finite.
    return -target * ops.log(estimate) - (1 - target) * ops.log(1 - estimate)


def _per_example(values: Tensor) -> Tensor:
    return ops.mean(values, axis=list(range(1, len(values.shape))))
