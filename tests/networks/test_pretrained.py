import json

import keras
import keras_models
import numpy as np
import pytest
from keras import layers

from mwslc_tf import InputError, Separator, export_model
from mwslc_tf.core.stft import stft
from mwslc_tf.networks import ChannelNormalisedStft, at_directions, build_cnn_lstm, build_mc_cruse, load_pretrained
from mwslc_tf.networks.calibration import Calibration, read_calibration, with_calibration
from mwslc_tf.networks.input_layers import MicrophoneFeatures
from mwslc_tf.runtime.model import load_model


@pytest.fixture(scope="module")
def mc_cruse():
    return load_pretrained("mc-cruse")


def test_the_pretrained_model_is_its_builders_with_the_shipped_weights(mc_cruse, demo_audio):
    audio, stored, built = demo_audio[None, 20000:23000, :4], load_model("mc-cruse"), build_mc_cruse(width=0.5)
    built.set_weights(mc_cruse.get_weights())
    expected = stored.estimator(stored.array).likelihoods(stft(audio[0])).likelihood
    np.testing.assert_allclose(mc_cruse(audio).numpy()[0].mean(axis=1), expected, atol=1e-4)
    np.testing.assert_allclose(built(audio).numpy()[0].mean(axis=1), expected, atol=1e-4)
    assert at_directions(mc_cruse).output_shape == (None, None, 256, None)


def test_the_steered_models_weights_keep_the_order_that_fine_tuning_relies_on():
    np.testing.assert_equal(load_pretrained().get_weights(), list(load_model("steered").graph.weights.values()))


def test_the_array_and_thresholds_survive_keras_own_saving(mc_cruse, tmp_path):
    mc_cruse.save(tmp_path / "copy.keras")
    again = keras.saving.load_model(tmp_path / "copy.keras")
    assert read_calibration(again).thresholds == load_model("mc-cruse").thresholds
    with pytest.raises(InputError, match=r"array that it learnt, linear:4:0\.05, not circular:4:0\.05"):
        export_model(again, "circular:4:0.05", "numpy", tmp_path / "bundle")


def test_a_runs_keras_file_takes_what_it_lacks_from_the_run(tmp_path):
    load_model("mc-cruse").save(tmp_path / "model")
    keras.Sequential([keras.Input((None, 4)), ChannelNormalisedStft()]).save(tmp_path / "best.keras")
    calibration = read_calibration(load_pretrained(tmp_path / "best.keras"))
    assert calibration.thresholds == load_model("mc-cruse").thresholds
    assert calibration.array.has_layout_of(load_model("mc-cruse").array)


def test_the_front_end_is_the_papers_networks_own(demo_audio):
    audio, model = demo_audio[None, 20000:23000, :3], build_cnn_lstm(3, 12, 0.01)
    (last,) = (layer for layer in model.layers if isinstance(layer, MicrophoneFeatures))
    features = ChannelNormalisedStft()(100 * audio)
    assert features.shape == (1, 13, 256, 9)
    np.testing.assert_allclose(features, keras.Model(model.input, last.output)(audio), atol=1e-3)
    with pytest.raises(InputError, match=r"shape \(3000, 3\); give audio \(batch"):
        ChannelNormalisedStft()(audio[0])


def test_a_file_with_python_code_is_not_run(tmp_path):
    marker = tmp_path / "ran"
    touch = layers.Lambda(lambda x, path: (open(path, "w").close(), x)[1], arguments={"path": str(marker)})  # noqa: PTH123
    keras_models.around(touch).save(tmp_path / "code.keras")
    marker.unlink()
    with pytest.raises(InputError, match="safe mode"):
        Separator(keras_models.TRIANGLE, tmp_path / "code.keras")
    assert not marker.exists()


def test_an_unknown_layer_a_damaged_file_and_a_missing_one_are_named(tmp_path):
    keras_models.around(keras_models.CausalConv()).save(tmp_path / "custom.keras")
    (tmp_path / "cut.keras").write_bytes((tmp_path / "custom.keras").read_bytes()[:500])
    for name, cause in {"custom": "'CausalConv'; in Python, import", "cut": "is damaged", "none": "not exist"}.items():
        with pytest.raises(InputError, match=cause):
            load_pretrained(tmp_path / f"{name}.keras")


@pytest.mark.parametrize(("change", "cause"), [({"version": 2}, "upgrade"), ({"thresholds": 1}, "damaged")])
def test_a_newer_or_damaged_calibration_is_refused(change, cause):
    model = with_calibration(keras_models.around(), Calibration())
    model.layers[0].calibration = json.dumps(json.loads(model.layers[0].calibration) | change)
    with pytest.raises(InputError, match=cause):
        read_calibration(model)
