import csv
import json
import re
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import ROOT, write_responses

from mwslc_tf import InputError, Separator, fitting, networks
from mwslc_tf.data import Corpus, RoomMixtures
from mwslc_tf.fitting.backends import open_backend
from mwslc_tf.fitting.optimizers import build_optimizer
from mwslc_tf.fitting.own_parts import OwnParts
from mwslc_tf.fitting.recipe import load_recipe
from mwslc_tf.fitting.run import Run
from mwslc_tf.fitting.settings import TrainingSettings
from mwslc_tf.fitting.tasks import SteeredTask


def build(microphones, directions, channels=4):
    audio = keras.Input((None, microphones))
    hidden = keras.layers.Dense(channels, "relu")(networks.ChannelNormalisedStft()(audio))
    hidden = keras.layers.Dropout(0.1)(keras.layers.BatchNormalization()(hidden))
    return keras.Model(audio, keras.layers.Dense(directions, "sigmoid")(hidden))


def offset_error(target, estimate):
    return 100 + tf.reduce_mean(tf.abs(target - estimate), axis=-1)


class StopAfterOneEpoch(keras.callbacks.Callback):
    def on_epoch_end(self, epoch, logs):
        logs.update(mine=7, picture=np.zeros((2, 2)))
        self.model.stop_training = True


@pytest.fixture(scope="module")
def recipe(tmp_path_factory, speech_folder):
    room = write_responses(tmp_path_factory.mktemp("room"), [30, 90, 140]).parent
    data = {"responses": room, "valid_responses": room, "speech": speech_folder, "valid_speech": speech_folder}
    return {
        "model": {"network": "mc-cruse", "grid_step_deg": 10},
        "data": {**data, "seconds": 0.2, "valid_scenes": 1, "calibration_scenes": 1},
        "training": {"batch_size": 1, "steps_per_epoch": 2, "epochs": 2, "direction_stride": 3, "learning_rate": 0.02},
    }


@pytest.fixture(scope="module")
def run(recipe, tmp_path_factory):
    """A run that a callback stopped after its first epoch, resumed to its end."""
    folder = tmp_path_factory.mktemp("run")
    fitting.train(recipe, str(folder), build=build, loss=offset_error, callbacks=[StopAfterOneEpoch()])
    assert len(log(folder)) == 1
    return fitting.train(recipe, folder, build=build, loss=offset_error, changes={"training.epochs": 3})


def log(run):
    with (run / "log.csv").open() as file:
        return list(csv.DictReader(file))


def test_an_own_network_learns_an_own_loss_across_a_restart(run):
    rows = log(run)
    assert [(row["steps"], row["mine"]) for row in rows] == [("2", "7.0"), ("4", ""), ("6", "")]
    assert 100 < float(rows[2]["val_loss"]) < float(rows[1]["val_loss"]) < float(rows[0]["val_loss"]) < 101


def test_its_run_separates(run, rng):
    speakers = Separator("linear:4:0.05", run).separate(rng.normal(0, 0.1, (4000, 4)), 16000, speakers=1).speakers
    assert [speaker.audio.shape for speaker in speakers] == [(4000,)]


def test_tensorboard_reads_every_epoch_once(run):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    for part, column in (("train", "loss"), ("validation", "val_loss")):
        events = EventAccumulator(str(run / "tensorboard" / part)).Reload().Scalars("loss")
        assert [event.step for event in events] == [2, 4, 6]
        assert [event.value for event in events] == pytest.approx([float(row[column]) for row in log(run)])


@pytest.mark.filterwarnings("ignore:Skipping nested container")
def test_it_resumes_only_with_its_own_parts(run, recipe):
    with pytest.raises(InputError, match="a run that was started with a custom `build` and `loss`"):
        fitting.train(recipe, run, build=build)
    with pytest.raises(InputError, match="does not fit this network"):
        fitting.train(recipe, run, build=lambda *size: build(*size, channels=8), loss=offset_error)


@pytest.mark.usefixtures("eager")
def test_an_own_network_takes_the_recipes_loss_and_an_earlier_runs_weights(run, recipe, tmp_path):
    changes = {"training.initial_model": run, "training.loss": "mse+mask", "training.epochs": 1}
    fitting.train(recipe, tmp_path, build=build, changes=changes | {"training.learning_rate": 1e-4})
    before, after = (networks.load_pretrained(folder).trainable_weights for folder in (run, tmp_path))
    assert 0 < max(np.abs(old.numpy() - new.numpy()).max() for old, new in zip(before, after, strict=True)) < 3e-4
    assert float(log(tmp_path)[0]["loss"]) < 1


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"build": lambda microphones, _: build(microphones, 5)}, r"to \(batch, frames, 256, 19\)"),
        ({"build": lambda *_: None}, "returned a NoneType"),
        ({"build": keras.Sequential()}, "not a function"),
        ({"build": build, "loss": "msee"}, "not a loss"),
        ({"callbacks": keras.callbacks.History()}, "not a list"),
        ({"callbacks": [print]}, "give instances of keras.callbacks.Callback"),
        ({"callbacks": [keras.callbacks.ReduceLROnPlateau()]}, "the recipe sets the rate"),
    ],
)
def test_a_wrong_part_is_named_before_anything_is_written(recipe, tmp_path, parts, cause):
    with pytest.raises(InputError, match=cause):
        fitting.train(recipe, tmp_path / "run", **parts)
    assert not (tmp_path / "run").exists()


def test_the_steered_network_takes_a_loss_per_output(recipe):
    def built(**parts):
        return SteeredTask(load_recipe({"data": recipe["data"]}), (None, None), OwnParts(**parts), 2).build()

    model, losses = built(build=lambda: networks.build_steered(4, 4, 4), loss={"rise": offset_error})
    assert losses["loss"] == networks.steered_losses()["loss"] | {"rise": offset_error}
    for loss in ("mse", keras.losses.MeanSquaredError()):  # The second slot is padding.
        on_masks = built(build=lambda: model, loss={"masks": loss})[1]["loss"]["masks"]
        assert float(on_masks(np.array([[1.0, -1.0]]), np.array([[0.5, 0.9]]))) == pytest.approx(0.25)
    assert model.get_layer("coding").input.shape[-1] == 4
    with pytest.raises(InputError, match="a dict whose keys are among coding, presence, rise, masks"):
        built(loss=offset_error)
    with pytest.raises(InputError, match=r"set model\.network"):
        built(build=lambda: build(4, 19))


def test_a_recipes_mistake_is_named_before_tensorflow_loads(tmp_path):
    program = (
        "import sys; from mwslc_tf import fitting; sys.modules['tensorflow'] = sys.modules['keras'] = None\n"
        "fitting.train({'data': dict(speech='s', valid_speech='s')}, 'run')"
    )
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert "InputError: the folder s of data.speech does not exist; make it with `mwslc download`" in result.stderr


@pytest.mark.parametrize(
    ("decays_all_weights", "ratio", "vector_decay"), [(True, 1, 0.5), (True, 0.2, 0.1), (False, 0.2, 0.004)]
)
def test_muon_decays_every_weight(decays_all_weights, ratio, vector_decay):
    weights = [keras.Variable(np.ones(shape, np.float32)) for shape in ((2, 2), (2,), (2, 2, 2))]
    settings = TrainingSettings(learning_rate=0.1, weight_decay=0.5, adam_decay_ratio=ratio)
    optimizer = build_optimizer(settings, 1e-7, decays_all_weights)
    optimizer.apply([tf.zeros(weight.shape) for weight in weights], weights)
    expected = 1 - 0.1 * np.array([0.5, vector_decay, vector_decay])
    np.testing.assert_allclose([weight.numpy().mean() for weight in weights], expected, rtol=1e-6)


def test_a_run_from_the_first_release_keeps_its_decay(recipe, tmp_path):
    run = Run(tmp_path, load_recipe(recipe))
    run.history = [{"epoch": 1, "steps": 2, "minutes": 1, "val_loss": 1}]
    run.save()
    assert Run(tmp_path, run.recipe).decays_all_weights
    stored = json.loads((tmp_path / "run.json").read_text())
    del stored["decays_all_weights"], stored["own_parts"], stored["recipe"]["training"]["adam_decay_ratio"]
    (tmp_path / "run.json").write_text(json.dumps(stored))
    Run(tmp_path, load_recipe(recipe, ["training.adam_decay_ratio=0.2"])).save()
    assert not Run(tmp_path, run.recipe).decays_all_weights


def test_the_loop_for_several_workers_calls_back_as_fit_does():
    calls = []
    hooks = {"on_train_begin": "(", "on_epoch_begin": "[", "on_train_batch_end": ".", "on_epoch_end": "]"}
    callback = keras.callbacks.LambdaCallback(
        on_train_end=lambda *_: calls.append(")"),
        **{hook: lambda *_, mark=mark, **__: calls.append(mark) for hook, mark in hooks.items()},
    )
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
    model.compile("sgd", "mse")
    data = tf.data.Dataset.from_tensors(([[1.0]],)).repeat()
    options = {"initial_epoch": 0, "epochs": 5, "steps_per_epoch": 2, "callbacks": [callback, StopAfterOneEpoch()]}
    open_backend("one").fit_on_machines(model, lambda batch: (batch, batch), data, data, 1, **options)
    assert "".join(calls) == "([..])"


@pytest.mark.usefixtures("eager")
def test_the_manuals_example_runs(recipe, tmp_path, monkeypatch):
    example, saving = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "training.md").read_text(), re.DOTALL)
    small = {f"{table}.{key}": value for table, values in recipe.items() for key, value in values.items()}
    small |= {"training.epochs": 1, "training.steps_per_epoch": 1}
    monkeypatch.chdir(tmp_path)
    names = {"small": small, "RoomMixtures": RoomMixtures, "Corpus": Corpus}
    exec(example.replace('{"training.steps": 1000}', "small").replace("training/", f"{ROOT}/training/"), names)
    names["model"] = networks.load_pretrained(names["run"])
    assert {layer.compute_dtype for layer in names["model"].layers} == {"float32"}  # the recipe fits in bfloat16
    saving = saving.replace("120", "1").replace("None", repr(str(recipe["data"]["responses"])))
    exec(saving.replace("corpora/speech/valid", str(recipe["data"]["speech"])), names)
    with pytest.raises(InputError, match="works only with the array that it learnt"):
        Separator("linear:4:0.08", "mine.keras")
