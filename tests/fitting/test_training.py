import csv
import os
import runpy
import subprocess
import sys
import time

import keras
import numpy as np
import pytest
from support import DEMO_ARRAY, ROOT, write_responses

import mwslc_tf.networks  # noqa: F401  (registers the layers)
from mwslc_tf import Separator
from mwslc_tf.cli.main import main
from mwslc_tf.networks.calibration import read_calibration
from mwslc_tf.runtime.model import load_model


@pytest.fixture(scope="module")
def one_array_bank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    assert main(["simulate", "-o", str(folder), "--rooms", "2", "--array", "linear:3:0.05"]) == 0
    return folder


@pytest.fixture
def command(tmp_path, one_array_bank, speech_folder):
    (tmp_path / "tiny.toml").write_text(f"""
        [model]
        bin_channels = 4
        direction_channels = 8
        mask_channels = 8
        [data]
        speech = "{speech_folder}"
        valid_speech = "{speech_folder}"
        noise = "{speech_folder}"
        rooms = "{one_array_bank}"
        valid_rooms = "{one_array_bank}"
        seconds = 0.5
        valid_scenes = 4
        calibration_scenes = 2
        [training]
        batch_size = 1
        optimizer = "adam"
        learning_rate = 0.01
        warmup_steps = 0
        steps_per_epoch = 3
        epochs = 4
    """)
    return ["train", str(tmp_path / "tiny.toml"), "-o", str(tmp_path / "run")]


def log(run):
    with (run / "log.csv").open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


@pytest.mark.usefixtures("eager")  # Only the first start, in its own process, traces a graph.
def test_a_killed_run_resumes_learns_and_can_be_used(command, tmp_path, demo_audio):
    run = tmp_path / "run"
    environment = {name: value for name, value in os.environ.items() if name != "TF_CPP_MIN_LOG_LEVEL"}
    with (tmp_path / "errors.txt").open("w") as errors:
        process = subprocess.Popen([sys.executable, "-m", "mwslc_tf", *command], stderr=errors, env=environment)
    while process.poll() is None and not (run / "log.csv").exists():
        time.sleep(0.01)
    process.kill()
    process.wait()
    before = log(run)
    assert 1 <= len(before) < 4
    errors = (tmp_path / "errors.txt").read_text().splitlines()
    assert [line for line in errors if "the CPU" not in line] == []  # None of TensorFlow's start-up lines show.

    assert main(command) == 0
    after = log(run)
    assert after[: len(before)] == before
    assert [row["steps"] for row in after] == [3, 6, 9, 12]
    best = min(after, key=lambda row: row["val_loss"])
    assert best["val_loss"] < after[0]["val_loss"]

    trained, in_keras = load_model(run), keras.saving.load_model(run / "best.keras")
    assert trained.provenance["epoch"] == best["epoch"]
    assert trained.provenance["calibration"]["scenes"] == 2
    assert int(in_keras.optimizer.iterations) == best["steps"]  # the optimiser's state crossed the kill
    assert in_keras.loss["rise"].__name__ == "weighted_divergence"
    np.testing.assert_equal(in_keras.get_weights(), list(trained.graph.weights.values()))
    assert len(Separator(DEMO_ARRAY, model=run).separate(demo_audio[:16000], 16000, speakers=2).speakers) == 2


@pytest.mark.usefixtures("eager")
def test_the_time_budget_ends_a_run_on_measured_responses_within_an_epoch(command, tmp_path):
    listing = write_responses(tmp_path / "room", [30, 120], microphones=3)
    command += ["--set=data.rooms=", f"--set=data.responses={listing}", f"--set=data.valid_responses={listing}"]
    assert main([*command, "--set", "training.minutes=1e-9", "--set", "training.optimizer=muon"]) == 0
    assert [row["steps"] for row in log(tmp_path / "run")] == [1]
    in_keras = keras.saving.load_model(tmp_path / "run" / "best.keras")
    assert read_calibration(in_keras).thresholds == load_model(tmp_path / "run").thresholds


@pytest.mark.usefixtures("eager")
def test_the_plain_keras_script(one_array_bank, speech_folder, tmp_path, monkeypatch):
    arguments = [one_array_bank, speech_folder, tmp_path / "model.keras", "--steps", 2, "--seconds", 0.3]
    monkeypatch.setattr("sys.argv", ["fit_steered.py", *map(str, arguments)])
    runpy.run_path(str(ROOT / "training" / "fit_steered.py"), run_name="__main__")
    assert int(keras.saving.load_model(tmp_path / "model.keras").optimizer.iterations) == 2
