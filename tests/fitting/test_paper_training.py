import json
import runpy
import shutil
import subprocess
import sys
import threading
from contextlib import redirect_stdout

import keras
import numpy as np
import pytest
from support import ROOT

import mwslc_tf.networks  # noqa: F401  (registers the layers)
from mwslc_tf import InputError, Separator
from mwslc_tf.cli.main import main
from mwslc_tf.core.stft import stft
from mwslc_tf.fitting.callbacks import learning_rate
from mwslc_tf.fitting.recipe import load_recipe
from mwslc_tf.librimix import LibriMixSplit
from mwslc_tf.networks.calibration import read_calibration
from mwslc_tf.runtime.model import load_model

RECIPES = ROOT / "training" / "paper"


@pytest.fixture(scope="module")
def tiny(librimix_tree):
    """Changes that shrink a full-scale recipe to seconds."""
    split = librimix_tree / "Libri2Mix/wav16k/min/dev"
    changes = {
        "model": {"width": 0.05, "grid_step_deg": 5},
        "data": {
            "mixtures": split,
            "valid_mixtures": split,
            "seconds": 0.3,
            "valid_scenes": 2,
            "calibration_scenes": 1,
        },
        "training": {"steps_per_epoch": 2, "epochs": 2, "batch_size": 1},
    }
    return [f"--set={table}.{key}={value}" for table, values in changes.items() for key, value in values.items()]


def history(run):
    return json.loads((run / "run.json").read_text())["history"]


def test_the_six_recipes_have_the_papers_schedule_and_one_budget():
    full, small = ([load_recipe(path, budget=budget) for path in sorted(RECIPES.glob("*.toml"))] for budget in (0, 1))
    assert len({(one.model.network, one.model.coding, one.training.loss) for one in full}) == 6
    for settings in (recipe.training for recipe in full):
        assert (settings.batch_size, settings.epochs, settings.patience, settings.minutes) == (5, 100, 10, 0)
        rates = [learning_rate(settings, epoch * settings.steps_per_epoch, 1e6) for epoch in (0, 9, 10, 50)]
        assert rates == pytest.approx([1e-3, 1e-3, 0.63e-3, 1e-4], rel=0.01)
    assert {(one.training.minutes, one.training.clock, one.data) for one in small} == {(30, "processor", small[0].data)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("model.coding=slc", "set model.coding to mw-sbc or mw-slc"),
        ("model.bin_channels=8", "does not apply to the network 'mc-cruse'"),
        ("training.loss=l1", "bce or mse or active-mse or mse+mask"),
        ("data.speech=speech", "both data.mixtures and data.speech"),
        ("data.mixtures=nowhere", "`mwslc download` and `mwslc librimix`"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(refused, tmp_path, change, cause):
    assert cause in refused("train", RECIPES / "mw-slc_mc-cruse.toml", "-o", tmp_path / "run", "--set", change)
    assert not (tmp_path / "run").exists()


def test_an_empty_speech_folder_is_named(refused, tmp_path):
    changes = [f"--set=data.{key}={tmp_path}" for key in ("speech", "valid_speech")]
    assert "holds no audio" in refused(
        "train", RECIPES / "sbc_cnn-lstm.toml", "--budget", *changes, "-o", tmp_path / "r"
    )
    assert "no [budget]" in refused("train", ROOT / "training" / "steered.toml", "--budget")


def test_a_damaged_room_is_named(refused, tmp_path, line_bank, speech_folder):
    bank = shutil.copytree(line_bank, tmp_path / "bank")
    (bank / "room_000001.npz").write_text("cut")
    changes = [f"--set=data.{key}={bank}" for key in ("rooms", "valid_rooms")]
    changes += [f"--set=data.{key}={speech_folder}" for key in ("speech", "valid_speech")]
    steered = [ROOT / "training" / "steered.toml", "--set=data.noise="]
    for recipe in ([RECIPES / "sbc_cnn-lstm.toml", "--budget"], steered):
        assert "room_000001.npz is damaged" in refused("train", *recipe, *changes, "-o", tmp_path / "run")


def test_a_budget_run_in_mixed_precision_gives_a_float32_model(line_bank, speech_folder, librimix_tree, tmp_path):
    data = {"rooms": line_bank, "speech": speech_folder, "valid_rooms": line_bank, "valid_speech": speech_folder}
    data |= {"seconds": 0.3, "valid_scenes": 2, "calibration_scenes": 3, "calibration_speakers": 3}
    changes = [f"data.{key}={value}" for key, value in data.items()]
    changes += ["model.width=0.1", "training.epochs=2", "training.steps_per_epoch=4", "training.warmup_steps=0"]
    command = ["train", str(RECIPES / "mw-slc_mc-cruse.toml"), "--budget", "-o", str(tmp_path)]
    assert main([*command, *(f"--set={change}" for change in changes), "--set=training.loss=mse+mask"]) == 0
    assert history(tmp_path)[-1]["val_loss"] < history(tmp_path)[0]["val_loss"]
    assert keras.config.dtype_policy().name == "float32"

    split, trained = LibriMixSplit(librimix_tree / "Libri2Mix/wav16k/min/dev"), load_model(tmp_path)
    audio, estimator = split.read("0_1").audio, trained.estimator(split.array)
    in_keras = keras.saving.load_model(tmp_path / "best.keras")
    calibration = read_calibration(in_keras)  # from the file alone, as a copy has it
    assert calibration.thresholds == trained.thresholds
    assert calibration.array.has_layout_of(split.array)
    coding = in_keras(audio[None]).numpy()[0]
    np.testing.assert_allclose(estimator.likelihoods(stft(audio)).likelihood, coding.mean(axis=1), atol=1e-4)
    masks = estimator.masks(stft(audio), np.array([19.8, 100.3]), np.zeros(2))
    np.testing.assert_allclose(masks.ratio[:, 1:], coding[..., [20, 100]], atol=1e-4)


@pytest.fixture
def paper_table(monkeypatch, capsys):
    """Run the script, and return what it prints. Its commands take turns in this process, which has TensorFlow."""
    turn, run = threading.Lock(), subprocess.run

    def run_here(command, **options):
        if command[:3] != [sys.executable, "-m", "mwslc_tf"]:
            return run(command, **options)
        with turn, redirect_stdout(options["stdout"]):
            return subprocess.CompletedProcess(command, main(command[3:]))

    def run_script(*arguments):
        monkeypatch.setattr("sys.argv", ["paper_table.py", *map(str, arguments)])
        runpy.run_path(str(ROOT / "training" / "paper_table.py"), run_name="__main__")
        return capsys.readouterr()

    monkeypatch.setattr(subprocess, "run", run_here)
    return run_script


@pytest.mark.usefixtures("eager")
def test_the_table_command_trains_what_is_missing_and_nothing_twice(paper_table, tiny, librimix_tree, tmp_path, capsys):
    command = [librimix_tree, "--runs", tmp_path, "--limit", 1, "--jobs", 2, "--rows", 2, 4]
    command += [*tiny, "--set=training.epochs=1", "--set=training.steps_per_epoch=1"]
    table = paper_table(*command).out
    rows = {tuple(cells[:2]): cells[2:] for cells in (line.strip("| ").split(" | ") for line in table.splitlines())}
    (scores,) = (json.loads(path.read_text())["sets"] for path in tmp_path.glob("scores/row-4-*"))
    gains = " / ".join(f"{entry['summary']['si_sdr_gain_db']:.2f} ±0.00" for entry in scores.values())
    assert rows["4", "MW-SBC, FB-MEst, oracle directions"][:2] == [gains, "5.26 / 6.38"]
    assert "| Of all tracks | Penalised |" in table
    assert rows["2", "SBC, CNN/LSTM"][1] != "not run" == rows["3", "SLC, CNN/LSTM"][1]
    assert paper_table(*command) == (table, "")
    with pytest.raises(SystemExit, match="2"):
        paper_table(*command, "--set=training.seed=1")
    assert "holds a run with training.seed" in capsys.readouterr().err

    locator, audio = Separator("linear:4:0.05", tmp_path / "sbc_cnn-lstm"), np.random.default_rng(0).random((4000, 4))
    assert len(locator.locate(audio, 16000, speakers=2)) == 2
    with pytest.raises(InputError, match="directions and no masks"):
        locator.separate(audio, 16000, speakers=2)


@pytest.fixture(scope="module")
def alone(tiny, tmp_path_factory):
    """The weights and history of one device with twice the batch, which two devices or workers must match."""
    run = tmp_path_factory.mktemp("alone")
    assert (
        main(["train", str(RECIPES / "slc_cnn-lstm.toml"), "-o", str(run), *tiny, "--set=training.batch_size=2"]) == 0
    )
    assert history(run)[1]["val_loss"] < history(run)[0]["val_loss"]
    return np.concatenate([np.ravel(weight) for weight in load_model(run).graph.weights.values()]), history(run)


def assert_trained_alike(copies, run, alone):
    np.testing.assert_array_equal(*copies)
    assert np.mean(np.abs(copies[0] - alone[0]) < 1e-5) > 0.99  # Adam's steps of 1e-3 flip where a gradient is 0
    for key in ("loss", "val_loss"):
        assert [row[key] for row in history(run)] == pytest.approx([row[key] for row in alone[1]], rel=1e-3)
    assert "calibration" in load_model(run).provenance


@pytest.mark.usefixtures("eager")
def test_a_run_can_start_from_a_model_of_its_size(tiny, tmp_path, refused):
    command = ["train", str(ROOT / "training" / "paper" / "mw-slc_mc-cruse.toml"), "-o", str(tmp_path), *tiny]
    command += ["--set=training.initial_model=mc-cruse", "--set=training.epochs=1"]
    assert "another network, size, array or grid" in refused(*command)
    assert main([*command, "--set=model.width=0.5", "--set=model.grid_step_deg=1"]) == 0
    before, after = (load_model(name).graph.weights.values() for name in ("mc-cruse", tmp_path))
    assert 0 < max(np.abs(old - new).max() for old, new in zip(before, after, strict=True)) < 0.003  # two steps


@pytest.fixture(scope="module")
def distributed(tiny, tmp_path_factory):
    folder, program = tmp_path_factory.mktemp("distributed"), ROOT / "tests" / "distributed_training.py"
    subprocess.run([sys.executable, program, folder, "train", RECIPES / "slc_cnn-lstm.toml", *tiny], check=True)
    return folder


def test_two_mirrored_devices_train_as_one(distributed, alone):
    assert_trained_alike(np.load(distributed / "mirrored.npy"), distributed / "mirrored", alone)


def test_two_workers_train_as_one_across_a_restart(distributed, alone):
    copies = [np.load(distributed / f"worker-{index}.npy")[0] for index in range(2)]
    assert_trained_alike(copies, distributed / "workers", alone)


def test_a_bad_tf_config_is_named(tiny, refused, monkeypatch, tmp_path):
    monkeypatch.setenv("TF_CONFIG", '{"cluster": {"worker": []}}')
    assert "TF_CONFIG" in refused("train", RECIPES / "slc_cnn-lstm.toml", "-o", tmp_path / "run", *tiny)
