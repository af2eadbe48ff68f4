"""Time a recipe's input pipeline and its training step apart, and report peak memory. Use an idle Linux machine.

Run: python tools/benchmark_training.py training/paper/mw-slc_mc-cruse.toml --budget [--set training.precision=float32]
"""

import argparse
import resource
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from mwslc_tf.fitting.optimizers import build_optimizer
from mwslc_tf.fitting.recipe import load_recipe
from mwslc_tf.fitting.sources import open_sources
from mwslc_tf.fitting.tasks import task_for

_WARM_UP = 3


@threadpool_limits.wrap(limits=1, user_api="blas")
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("--budget", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="TABLE.KEY=VALUE")
    parser.add_argument("--steps", type=int, default=20)
    options = parser.parse_args()
    recipe = load_recipe(options.recipe, options.set, options.budget)
    task = task_for(recipe, *open_sources(recipe))
    model, losses = task.build()
    model.compile(build_optimizer(recipe.training, task.adam_epsilon), **losses, jit_compile=False)
    batches, pipeline_s, step_s = iter(task.training_data(recipe.training.batch_size, 0, (0, 1))), 0.0, 0.0
    for number in range(_WARM_UP + options.steps):
        start = time.perf_counter()
        batch = next(batches)
        pipeline_s += (time.perf_counter() - start) * (number >= _WARM_UP)
    for number in range(_WARM_UP + options.steps):
        start = time.perf_counter()
        model.train_on_batch(*batch)
        step_s += (time.perf_counter() - start) * (number >= _WARM_UP)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    print(
        f"{model.count_params():,} weights; per batch: pipeline {pipeline_s / options.steps:.3f} s, "
        f"step {step_s / options.steps:.3f} s; peak {peak_gb:.1f} GB"
    )


if __name__ == "__main__":
    main()
