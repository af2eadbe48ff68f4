"""`mwslc train`."""

import os
from argparse import Namespace
from pathlib import Path

from mwslc_tf.fitting.recipe import load_recipe
from mwslc_tf.fitting.run import Run
from mwslc_tf.fitting.sources import open_sources


def run(options: Namespace) -> None:
    recipe = load_recipe(options.recipe, options.set, options.budget)
    name = options.recipe.stem + ("-budget" if options.budget else "")
    training_run = Run(options.output or Path("runs") / name, recipe)
    sources = open_sources(recipe)
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    from mwslc_tf.fitting.trainer import train  # after the checks, whose messages TensorFlow's would bury

    model = train(training_run, *sources)
    if "calibration" not in model.provenance:  # a worker other than the first
        return
    print(f"F1 {model.provenance['calibration']['f1']:.3f} on validation scenes with {model.thresholds}")
    print(f"use it with --model {training_run.folder}")
