"""`mwslc train`."""

from argparse import Namespace
from pathlib import Path

from mwslc_tf.fitting.launch import launch
from mwslc_tf.fitting.recipe import load_recipe
from mwslc_tf.fitting.run import Run


def run(options: Namespace) -> None:
    recipe = load_recipe(options.recipe, options.set, options.budget)
    name = options.recipe.stem + ("-budget" if options.budget else "")
    training_run = Run(options.output or Path("runs") / name, recipe)
    model = launch(training_run)
    if "calibration" not in model.provenance:  # a worker other than the first
        return
    print(f"F1 {model.provenance['calibration']['f1']:.3f} on validation scenes with {model.thresholds}")
    print(f"use it with --model {training_run.folder}")
