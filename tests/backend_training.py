"""Train small networks for a few steps on the Keras backend in use, from the same weights and on the same batch.

As a program, it takes a folder, `mwslc` commands in JSON, and the networks' names. It runs the commands, and stores
each network's results in the folder.
"""

import json
import sys
from functools import partial
from pathlib import Path

import keras
import numpy as np

from mwslc_tf import networks
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.cli.main import main
from mwslc_tf.core import steering
from mwslc_tf.fitting.optimizers import build_optimizer
from mwslc_tf.fitting.refiner_loss import refiner_loss
from mwslc_tf.fitting.settings import TrainingSettings
from mwslc_tf.networks.causal_refiner import build_causal_refiner
from mwslc_tf.networks.losses import soft_cross_entropy
from mwslc_tf.networks.refiner import build_refiner
from mwslc_tf.networks.speech_detector import build_speech_detector
from mwslc_tf.networks.voice_embedding import build_voice_embedding

FRAMES, STEPS = 18, 3


def steered(rng, grid):
    """The batch has one unused speaker slot."""
    model, array, on_sphere = (
        networks.build_steered(4, 4, 4, grid=grid),
        parse_array("circular:3:0.05"),
        grid == "sphere",
    )
    table = steering.speaker_steering(array, np.array([30.0, 140.0, 0.0]), np.zeros(3)) * np.float32([1, 1, 0])
    inputs = steering.array_inputs(array, on_sphere) | {
        "spectrum": rng.standard_normal((FRAMES, 257, 3, 2), np.float32),
        "speaker_steering": np.stack([table, table[..., [1, 0, 2]]]) if on_sphere else table,
    }
    shapes = dict.fromkeys(["coding", "presence"], (FRAMES, 90, 5 if on_sphere else 1))
    shapes |= {"masks": (3, FRAMES, 256, 2)} | (
        {"activity": (FRAMES, 90, 5)} if on_sphere else {"rise": (FRAMES, 90, 2)}
    )
    targets = {name: rng.random((1, *shape), np.float32) for name, shape in shapes.items()}
    targets["masks"][:, 2] = -1
    return (
        model,
        {name: x[None] for name, x in inputs.items()},
        targets,
        networks.steered_losses(grid, activity=on_sphere),
    )


def of_the_paper(rng, build, loss, at_directions=False):
    model, audio = build(3, 6, 0.05), rng.standard_normal((2, 256 * (FRAMES - 1), 3), np.float32)
    targets = rng.random((2, FRAMES, model.output.shape[2], 2 if at_directions else 6), np.float32)
    if at_directions:
        model, audio = networks.at_directions(model), {"audio": audio, "directions": np.int32([[0, 3], [5, 1]])}
    return model, audio, targets, {"loss": networks.coding_loss(loss)}


def small(rng, build, sizes, loss, target_channels=None):
    model = build(*sizes)
    inputs = {name: rng.random((2, x.shape[1] or FRAMES, *x.shape[2:]), np.float32) for name, x in model.input.items()}
    ((name, output),) = model.output.items()
    target = rng.random((2, FRAMES, output.shape[2], target_channels or output.shape[3]), np.float32)
    return model, inputs, {name: target}, {"loss": loss}


CASES = {
    "steered-azimuth": partial(steered, grid="azimuth"),
    "steered-sphere": partial(steered, grid="sphere"),
    "cnn-lstm": partial(of_the_paper, build=networks.build_cnn_lstm, loss="bce"),
    "fb-mest": partial(of_the_paper, build=networks.build_fb_mest, loss="mse", at_directions=True),
    "mc-cruse": partial(of_the_paper, build=networks.build_mc_cruse, loss="mse", at_directions=True),
    "refiner": partial(small, build=build_refiner, sizes=(4, 4, 4, 4), loss=refiner_loss, target_channels=6),
    "causal-refiner": partial(small, build=build_causal_refiner, sizes=(4, 4, 4), loss=refiner_loss, target_channels=6),
    "voice-check": partial(small, build=build_speech_detector, sizes=(4, 8), loss=soft_cross_entropy),
    "voice-embedding": partial(small, build=build_voice_embedding, sizes=(4, 8, 8), loss="mse"),
}


def flat_outputs(outputs):
    return np.concatenate([np.ravel(x) for x in keras.tree.flatten(outputs)])


def randomise(model, rng):
    """Set every weight from NumPy, as Keras' initialisers draw other numbers on each backend."""
    model.set_weights([rng.normal(0, max(x.size / x.shape[-1], 16) ** -0.5, x.shape) for x in model.get_weights()])


def train(name):
    """Return the trained model, its inputs, and its losses with its outputs before and after training."""
    rng = np.random.default_rng(0)
    model, inputs, targets, losses = CASES[name](rng)
    randomise(model, rng)
    # Muon is slow to compile, so one network tries it. A large epsilon keeps Adam from magnifying rounding errors.
    settings = TrainingSettings(optimizer="muon" if name == "voice-embedding" else "adam")
    model.compile(build_optimizer(settings, adam_epsilon=1e-5), **losses)
    results = {"before": flat_outputs(model.predict_on_batch(inputs))}
    results["losses"] = [model.train_on_batch(inputs, targets, return_dict=True)["loss"] for _ in range(STEPS)]
    return model, inputs, results | {"after": flat_outputs(model.predict_on_batch(inputs))}


if __name__ == "__main__":
    folder, commands, *names = sys.argv[1:]
    for command in json.loads(commands):
        assert main(command) == 0
    for name in names:
        model, _, results = train(name)
        np.savez(Path(folder, f"{name}.npz"), **results)
        model.save(Path(folder, f"{name}.keras"))
