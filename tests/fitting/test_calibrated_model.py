import json
from dataclasses import asdict

import keras
import numpy as np
import pytest
import soundfile
from keras import layers

from mwslc_tf import InputError, Separator, export_model, networks
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.cli.main import main
from mwslc_tf.data import Corpus, RoomMixtures, room_paths
from mwslc_tf.fitting.calibrated_model import calibrate_and_save
from mwslc_tf.runtime.bundles.bundle import open_model

LINE = "linear:4:0.05"


@pytest.fixture(scope="module")
def mixtures(line_bank, speech_folder):
    return RoomMixtures(room_paths(line_bank), Corpus(speech_folder))


def tiny():
    front = [keras.Input((None, 4)), networks.ChannelNormalisedStft()]
    return keras.Sequential([*front, layers.Dropout(0.1), layers.Dense(10, activation="sigmoid")])


def test_every_command_uses_the_saved_thresholds_and_refuses_another_array(mixtures, tmp_path, refused, capsys):
    model, path, recording = tiny(), str(tmp_path / "mine.keras"), str(tmp_path / "in.wav")
    assert 0 <= calibrate_and_save(model, mixtures, path, examples=1) <= 1
    thresholds = open_model(path).thresholds
    assert thresholds == open_model(model).thresholds != Thresholds()

    mixture = mixtures.draw(0, 0, 8000)
    soundfile.write(recording, mixture.audio, 16000)
    entry = {"file": "in.wav", "array": LINE, "azimuths_deg": mixture.azimuth_deg.tolist()}
    (tmp_path / "recordings.json").write_text(json.dumps([entry]))
    out, bundle = str(tmp_path / "out"), str(tmp_path / "bundle")
    assert main(["separate", recording, "--array", LINE, "--model", path, "--speakers", "1", "-o", out]) == 0
    assert main(["evaluate", str(tmp_path), "--model", path]) == 0
    assert main(["export", path, "--array", LINE, "--format", "numpy", "-o", bundle]) == 0
    expected = {name: value for name, value in asdict(thresholds).items() if name != "diariser"}
    assert json.loads((tmp_path / "bundle" / "bundle.json").read_text())["thresholds"] == expected
    assert "calibrate_and_save" not in capsys.readouterr().err

    other = ["--array", "linear:4:0.08"]
    assert "array that it learnt" in refused("locate", recording, *other, "--model", path)
    assert "array that it learnt" in refused("export", path, *other, "--format", "onnx", "-o", tmp_path / "other")


def test_a_model_with_its_own_front_end_and_grid_keeps_both(mixtures, tmp_path):
    front = [keras.Input((None, 4)), layers.ZeroPadding1D((256, 511)), layers.Conv1D(256, 512, strides=256)]
    model = keras.Sequential([*front, layers.Reshape((-1, 256, 1)), layers.Dense(3, activation="sigmoid")])
    calibrate_and_save(model, [mixtures], tmp_path / "mine.keras", examples=1, grid_deg=[30, 90, 100])
    again = keras.saving.load_model(tmp_path / "mine.keras")
    np.testing.assert_array_equal(open_model(again).grid_deg, [30, 90, 100])
    with pytest.raises(InputError, match="array that it learnt"):
        Separator("circular:4:0.05", again)


def test_a_steered_model_keeps_its_thresholds_for_any_array(sampler, mixtures, tmp_path):
    model = networks.build_steered(4, 4, 4)
    with pytest.raises(InputError, match="give it a SceneSampler"):
        calibrate_and_save(model, mixtures, tmp_path / "mine.keras")
    calibrate_and_save(model, sampler, tmp_path / "mine.keras", examples=1)
    export_model(tmp_path / "mine.keras", "linear:2:0.1", "numpy", tmp_path / "bundle")
    assert open_model(tmp_path / "bundle").thresholds == open_model(model).thresholds != Thresholds()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"path": "mine.h5"}, "ends in .keras"),
        ({"examples": 0}, "1 or more"),
        ({"validation": []}, "such as RoomMixtures"),
        ({"grid_deg": [0, 90]}, "10 rising azimuths"),
    ],
)
def test_a_bad_request_is_refused_and_writes_nothing(mixtures, tmp_path, monkeypatch, change, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        calibrate_and_save(tiny(), **{"validation": mixtures, "path": "mine.keras", **change})
    assert list(tmp_path.iterdir()) == []
