"""The tf.data pipeline that feeds the steered network."""

from functools import partial

import tensorflow as tf

from mwslc_tf.data.examples.datasets import numbered_examples
from mwslc_tf.data.examples.on_device import Tensors, steered_example
from mwslc_tf.data.examples.steered import FIELD_AXES, MASK_SLOTS, SteeredScenes
from mwslc_tf.data.scenes import SceneSampler
from mwslc_tf.networks.losses import check_grid

__all__ = ["scene_dataset"]


def scene_dataset(
    sampler: SceneSampler,
    *,
    seconds: float,
    batch_size: int,
    seed: int,
    start: int = 0,
    scenes: int | None = None,
    shard: tuple[int, int] = (0, 1),
    grid: str = "azimuth",
    activity: bool = False,
) -> tf.data.Dataset:
    """Return batches of (inputs, targets) for `build_steered`'s model with that `grid`, endless without `scenes`.

    Scene i depends on `seed` and i alone, and the first is number `start`. `shard` (k, n) keeps the kth of every n.
    The scenes of a batch share their numbers of microphones and of masks, so nothing is padded.

    `activity` adds the target of that name, which needs the grid "sphere". It is off by default, because Keras refuses
    a target for which a model has no output.
    """
    check_grid(grid, activity)
    source = SteeredScenes(sampler, seconds, seed, grid)
    shapes = {
        name: tuple(source.sizes.get(axis) if isinstance(axis, str) else axis for axis in axes)
        for name, axes in FIELD_AXES[grid].items()
    }
    complete = partial(steered_example, grid=grid, activity=activity)
    examples = numbered_examples(source.example, shapes, complete, start, scenes, shard)
    return examples.group_by_window(_shape_key, lambda _, window: window.batch(batch_size), batch_size).prefetch(2)


def _shape_key(inputs: Tensors, _: Tensors) -> tf.Tensor:
    shape = tf.shape(inputs["speaker_steering"], out_type=tf.int64)
    return shape[-2] * (MASK_SLOTS + 1) + shape[-1]
