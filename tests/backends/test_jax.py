"""Training under JAX, in an environment without TensorFlow, is compared with training under TensorFlow."""

import json
import os
import subprocess
from functools import cache

import backend_training
import keras
import numpy as np
import pytest
from backend_training import CASES, flat_outputs, randomise
from support import ROOT

from mwslc_tf import networks
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.cli.main import main
from mwslc_tf.networks.graph import describe_graph
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.model import TrainedModel, load_model

JAX_PYTHON = os.environ.get("MWSLC_JAX_PYTHON")
pytestmark = pytest.mark.skipif(not JAX_PYTHON, reason="set MWSLC_JAX_PYTHON to a Python with JAX and no TensorFlow")

# These networks are trained by `mwslc train`, with a recipe and its changes, and the others as Keras models.
RECIPES = {
    "steered-sphere": (
        ["steered-lifelike.toml"],
        {f"model.{part}_channels": 4 for part in ("bin", "direction", "mask")} | {"data.seconds": 0.5},
    ),
    "mc-cruse": (["paper/mw-slc_mc-cruse.toml", "--budget"], {"model.width": 0.05, "data.seconds": 0.3}),
    "refiner": (["refiner.toml"], {"data.frames": 8}),
}
IN_KERAS = [name for name in CASES if name not in RECIPES]


@cache
def quick_compilation():
    """Compiling takes far longer than these few steps, so it is cut short. XLA aborts at a flag that it has dropped."""
    flags = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"}
    probe = [JAX_PYTHON, "-c", "import jax; jax.devices()"]
    are_known = subprocess.run(probe, env=os.environ | flags, capture_output=True, check=False).returncode == 0
    return {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} | (flags if are_known else {})


def under_jax(*arguments):
    variables = {"KERAS_BACKEND": "jax", "PYTHONPATH": str(ROOT), **quick_compilation()}
    command = [JAX_PYTHON, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=False)


def assert_trained_alike(before, after, after_under_jax):
    """Training has changed the outputs, and by far more than the backends differ."""
    assert np.linalg.norm(after_under_jax - after) < 0.01 * np.linalg.norm(after - before)


def stored_initial_model(name, folder, rng):
    """Return the path of a small network with random weights, and inputs for it."""
    if name == "mc-cruse":
        model, inputs = networks.build_mc_cruse(width=0.05), rng.standard_normal((1, 2000, 4), np.float32)
    else:
        model, inputs, _, _ = CASES[name](rng)
    randomise(model, rng)
    if name == "refiner":
        TrainedModel(name, Graph(*describe_graph(model)), Thresholds()).save(folder / "initial")
        return folder / "initial", inputs
    model.save(folder / "initial.keras")
    return folder / "initial.keras", inputs


def training_command(name, initial, speech_folder):
    (recipe, *options), changes = RECIPES[name]
    corpora = ["data.speech", "data.valid_speech", *([] if name == "mc-cruse" else ["data.noise"])]
    changes = changes | dict.fromkeys(corpora, speech_folder)
    changes |= {"data.valid_scenes": 1} | ({} if name == "refiner" else {"data.calibration_scenes": 1})
    settings = {"initial_model": initial, "steps": 3, "batch_size": 1, "warmup_steps": 1, "workers": 0}
    settings |= {"optimizer": "adam", "precision": "float32"}
    changes |= {f"training.{key}": value for key, value in settings.items()}
    return ["train", str(ROOT / "training" / recipe), *options, *(f"--set={k}={v}" for k, v in changes.items())]


@pytest.fixture(scope="module")
def initial_models(tmp_path_factory):
    return {
        name: stored_initial_model(name, tmp_path_factory.mktemp(name), np.random.default_rng(0)) for name in RECIPES
    }


@pytest.fixture(scope="module")
def jax_results(initial_models, speech_folder, tmp_path_factory):
    """One process trains everything, so that JAX starts once and compiles each small operation once."""
    folder = tmp_path_factory.mktemp("jax")
    commands = [
        [*training_command(name, initial, speech_folder), "-o", str(folder / name)]
        for name, (initial, _) in initial_models.items()
    ]
    process = under_jax(backend_training.__file__, folder, json.dumps(commands), *IN_KERAS)
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("with JAX") == len(commands)
    return folder


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("name", IN_KERAS)
def test_a_network_trains_alike_and_its_file_loads_under_tensorflow(jax_results, name):
    _, inputs, expected = backend_training.train(name)
    found = dict(np.load(jax_results / f"{name}.npz"))
    np.testing.assert_allclose(found["before"], expected["before"], atol=1e-4)
    np.testing.assert_allclose(found["losses"], expected["losses"], rtol=1e-3)
    assert_trained_alike(expected["before"], expected["after"], found["after"])
    loaded = keras.saving.load_model(jax_results / f"{name}.keras", compile=False)
    np.testing.assert_allclose(flat_outputs(loaded(inputs)), found["after"], atol=1e-4)


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("name", RECIPES)
def test_the_command_trains_alike_and_tensorflow_takes_its_run(
    jax_results, initial_models, name, speech_folder, tmp_path
):
    (initial, inputs), runs = initial_models[name], (tmp_path / "tensorflow", jax_results / name)
    assert main([*training_command(name, initial, speech_folder), "-o", str(runs[0])]) == 0

    expected, found = (json.loads((run / "run.json").read_text())["history"][-1] for run in runs)
    assert [found["loss"], found["val_loss"]] == pytest.approx([expected["loss"], expected["val_loss"]], rel=1e-3)
    paths = [initial, *(run / "best.keras" for run in runs)]
    assert_trained_alike(*(flat_outputs(networks.load_pretrained(path)(inputs)) for path in paths))
    expected, found = (load_model(run).graph.description["nodes"] for run in runs)
    assert [(node["type"], node["config"]) for node in found] == [(node["type"], node["config"]) for node in expected]


def test_a_format_that_needs_tensorflow_is_refused_in_one_line(tmp_path):
    process = under_jax("-m", "mwslc_tf", "export", "steered", "--array=linear:2:0.1", "--format=onnx", "-o", tmp_path)
    assert (process.returncode, process.stderr.count("\n")) == (2, 1)
    assert "needs TensorFlow" in process.stderr
    assert "pip install tensorflow" in process.stderr  # This shows that the environment has none.
