import json
import subprocess
import sys
from importlib.util import find_spec

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import DEMO_ARRAY, DEMO_MIXTURE, ROOT

from mwslc_tf import Bundle, ExportError, InputError, Separator, export_model, networks
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.cli.main import main
from mwslc_tf.core.stft import stft
from mwslc_tf.exporting import formats, lowering

TRIANGLE = "circular:3:0.0463"


@pytest.mark.usefixtures("without_small_networks")
@pytest.mark.parametrize(
    ("build", "runtime", "frames"),
    [
        (networks.build_cnn_lstm, "tflite", 3),
        (networks.build_cnn_lstm, "numpy", 2),
        (networks.build_fb_mest, "onnx", 2),
        (networks.build_mc_cruse, "tflite", 1),
        (networks.build_mc_cruse, "numpy", 3),
    ],
)
def test_the_papers_networks_match_the_keras_model_on_audio(build, runtime, frames, demo_audio, rng, tmp_path):
    keras.utils.set_random_seed(0)
    model = build(microphones=3, directions=24, width=0.07)
    head = model.get_layer("coding")
    head.set_weights([rng.normal(0, 0.3, weight.shape) for weight in head.get_weights()])
    export_model(
        model, TRIANGLE, runtime, tmp_path / "new" / "bundle", frames=frames, slots=2, static=runtime == "tflite"
    )
    if runtime == "tflite" and find_spec("tflite_micro"):
        program = [sys.executable, ROOT / "export" / "run_tflite_micro.py", tmp_path / "new" / "bundle"]
        assert subprocess.check_output(program, text=True) == "the test vectors pass\n"

    audio, bundle = demo_audio[20000:28000, ::2], Bundle(tmp_path / "new" / "bundle")
    coding, estimator = model(audio[None]).numpy()[0], bundle.estimator(parse_array(TRIANGLE))
    assert coding.std() > 0.01
    np.testing.assert_allclose(estimator.likelihoods(stft(audio)).likelihood[:, ::15], coding.mean(axis=1), atol=1e-4)
    if build is networks.build_cnn_lstm:
        with pytest.raises(InputError, match="directions and no masks"):
            Separator(TRIANGLE, tmp_path / "new" / "bundle").separate(audio, 16000, speakers=1)
    else:
        masks = estimator.masks(stft(audio), np.array([358.0, 44.0, 200.0]), np.zeros(3))
        np.testing.assert_allclose(masks.ratio[:, 1:], coding[..., [0, 3, 13]], atol=1e-4)


@pytest.mark.usefixtures("without_small_networks")
def test_long_blocks_one_slot_and_the_users_own_audio(tmp_path):
    array = {"microphones": [[0, 0, 0], [0, 0.0926, 0]], "channels": [3, 0]}
    (tmp_path / "array.json").write_text(json.dumps(array))
    options = ["--frames", "40", "--slots", "1", "--check-audio", str(DEMO_MIXTURE), "-o", str(tmp_path / "b")]
    assert main(["export", "steered", "--array", str(tmp_path / "array.json"), "--format", "onnx", *options]) == 0
    manifest = json.loads((tmp_path / "b" / "bundle.json").read_text())
    assert (manifest["outputs"]["masks"], manifest["grid"]["first_deg"]) == ([1, 40, 256, 2], 90)
    assert (manifest["array"]["channels"], manifest["check"]["frames"]) == ([3, 0], 253)


def test_a_graph_that_loses_its_state_fails_the_check_and_leaves_nothing(tmp_path, monkeypatch):
    average = lowering.LOWERED["RunningAverage"]
    monkeypatch.setitem(lowering.LOWERED, "RunningAverage", lambda layer, x, state: average(layer, x, 0.9 * state))
    with pytest.raises(ExportError, match="differs from Keras"):
        export_model("steered", "linear:2:0.1", "savedmodel", tmp_path / "new" / "bundle")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["steered", "--format", "onnx", "--quantize", "float16"], "onnx has no float16 form"),
        (["steered", "--format", "onnx", "--frames", "65"], "give 1 to 64"),
        (["steered", "--format", "onnx", "--check-audio", "nowhere.wav"], "nowhere.wav does not exist"),
        (["steered", "--format", "numpy", "--static"], "numpy has no static form"),
        (["steered", "--format", "tflite", "--static", "--quantize", "int8"], "a static graph is float32"),
        (["nothing", "--format", "onnx"], "there is no model at 'nothing'"),
        (["mc-cruse", "--format", "onnx"], "use the model `steered`"),
    ],
)
def test_a_bad_request_is_refused_and_leaves_nothing(tmp_path, refused, arguments, cause):
    assert cause in refused("export", *arguments, "--array", DEMO_ARRAY, "-o", tmp_path / "bundle")
    assert list(tmp_path.iterdir()) == []


def test_a_folder_of_other_things_is_never_overwritten(tmp_path):
    (tmp_path / "model.onnx").write_text("mine")
    with pytest.raises(InputError, match="is not a bundle"):
        export_model("steered", DEMO_ARRAY, "onnx", tmp_path, overwrite=True)
    assert (tmp_path / "model.onnx").read_text() == "mine"


def test_a_keras_model_must_take_audio_and_fit_the_array(tmp_path):
    with pytest.raises(InputError, match="takes 4 microphones"):
        export_model(networks.build_cnn_lstm(width=0.01), TRIANGLE, "numpy", tmp_path / "b")
    with pytest.raises(InputError, match="cannot export"):
        export_model(keras.Sequential([keras.Input((3,)), keras.layers.Dense(2)]), TRIANGLE, "numpy", tmp_path / "b")


@pytest.mark.usefixtures("without_small_networks")
def test_a_wide_upright_arrays_bundle_suits_a_client_that_knows_no_sphere(tmp_path):
    positions = [[-0.4, 0, 0], [0.4, 0, 0], [0, 0, 0.3], [0, 0, 0]]
    assert max(export_model("steered", positions, "onnx", tmp_path / "bundle", slots=1).values()) < 1e-4
    program = [sys.executable, ROOT / "export" / "run_onnx.py", tmp_path / "bundle"]
    assert subprocess.check_output(program, text=True) == "the test vectors pass\n"


def test_a_savedmodel_that_cannot_be_written_is_a_failure_of_the_machine(tmp_path):
    graph = tf.Module()
    graph.step = tf.function(lambda x: {"y": x + 1}, input_signature=[tf.TensorSpec([1], name="x")], autograph=False)
    (tmp_path / "saved_model.pb").mkdir()
    with pytest.raises(OSError, match="cannot write"):
        formats.write_saved_model(graph, tmp_path)
