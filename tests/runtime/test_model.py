import json
import shutil

import numpy as np
import pytest

from mwslc_tf import InputError
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core import steering
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import stft
from mwslc_tf.runtime.model import PRETRAINED, load_model
from mwslc_tf.runtime.readout import Readout


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(PRETRAINED / "steered", tmp_path / "model")


def test_the_shipped_model_is_small_calibrated_and_trained_for_an_hour():
    assert sum(path.stat().st_size for path in (PRETRAINED / "steered").iterdir()) < 2_000_000
    provenance = load_model("steered").provenance["from"]  # Its thresholds are those of the model that it began as.
    assert provenance["minutes"] >= 60
    assert provenance["calibration"]["f1"] > 0.85


def test_saving_and_loading_keeps_everything(tmp_path):
    model = load_model("steered")
    model.save(tmp_path)
    again = load_model(tmp_path)
    assert (again.thresholds, again.graph.description) == (model.thresholds, model.graph.description)
    np.testing.assert_equal(again.graph.weights, model.graph.weights)


@pytest.mark.parametrize("size", [0, 1000])
def test_truncated_weights_are_refused(copy, size):
    (copy / "weights.npz").write_bytes((copy / "weights.npz").read_bytes()[:size])
    with pytest.raises(InputError, match="damaged"):
        load_model(copy)


def test_pickled_weights_are_refused(copy):
    np.savez(copy / "weights.npz", **dict.fromkeys(load_model(copy).graph.weights, np.array([{}])))
    with pytest.raises(InputError, match="damaged"):
        load_model(copy)


@pytest.mark.parametrize(("old", "new"), [('"version": 1', '"version": 2'), ('"type": "Match"', '"type": "Novel"')])
def test_a_newer_model_asks_for_an_upgrade(copy, old, new):
    text = json.dumps(json.loads((copy / "model.json").read_text()))
    (copy / "model.json").write_text(text.replace(old, new))
    with pytest.raises(InputError, match="upgrade"):
        load_model(copy)


def test_interpolation_recovers_a_gaussian_between_the_networks_azimuths():
    def log_gaussian(grid):
        return -(((grid - 101.3) / 6) ** 2)

    fine = log_gaussian(np.arange(0, 360, 4)) @ Readout(parse_array("circular:4:0.05"), False).matrix
    np.testing.assert_allclose(fine[80:120], log_gaussian(np.arange(80, 120)), atol=1e-4)


@pytest.mark.parametrize("array", ["linear:4:0.05", "circular:4:0.05"])
def test_shared_features_and_mirror_images_change_no_result(demo_audio, array):
    model, array, spectrum = load_model("steered"), parse_array(array), stft(demo_audio[20000:40000, :4])
    directions = np.array([40.0, 120.0]), np.zeros(2)
    inputs = steering.array_inputs(array, True) | {"speaker_steering": steering.speaker_steering(array, *directions)}
    inputs["spectrum"] = np.stack([spectrum.real, spectrum.imag], axis=-1)
    outputs = ["masks", "coding", "presence", "activity"]
    (plain,) = model.graph.run([{name: value[None] for name, value in inputs.items()}], outputs)
    plain = {name: value[0] for name, value in plain.items()}
    estimator = model.estimator(array)
    likelihoods = estimator.likelihoods(spectrum, keep_features=True)
    np.testing.assert_allclose(likelihoods.likelihood, Readout(array, True)(plain)["likelihood"], atol=1e-4)
    np.testing.assert_allclose(likelihoods.activity_on_sphere, plain["activity"], atol=1e-4)
    masks = estimator.masks(spectrum, *directions, likelihoods.features)
    np.testing.assert_allclose(masks.ratio[:, 1:], plain["masks"][..., 0].transpose(1, 2, 0), atol=1e-4)


def test_an_absent_speaker_has_no_mask_and_leaves_the_others_states_alone(demo_audio):
    estimator = load_model("steered").estimator(parse_array("circular:4:0.05"))
    spectrum, azimuths_deg = stft(demo_audio[20000:50000, :4]), np.array([40.0, 120.0, 250.0])
    is_present = np.arange(len(spectrum))[:, None] >= [64, 0, len(spectrum)]
    masks = estimator.masks(spectrum, azimuths_deg, np.zeros(3), None, is_present).ratio
    assert not masks.swapaxes(1, 2)[~is_present].any()
    alone = estimator.masks(spectrum, azimuths_deg[[1]], np.zeros(1)).ratio
    np.testing.assert_allclose(masks[:64, :, [1]], alone[:64], atol=1e-5)
    order = [1, 2, 0]  # The speaker who stays now keeps their row when the other joins.
    reordered = estimator.masks(spectrum, azimuths_deg[order], np.zeros(3), None, is_present[:, order]).ratio
    np.testing.assert_allclose(reordered, masks[..., order], atol=1e-5)


@pytest.mark.parametrize("upright", [False, True])
def test_activity_peaks_at_a_voice_while_it_speaks_and_falls_in_a_pause(voices, rng, upright):
    positions = parse_array("circular:4:0.05").positions
    array = parse_array(positions[:, [0, 2, 1]] if upright else positions)
    voice = stft(np.pad(voices[0][:16000], (0, 16000)))
    spectrum = voice[..., None] * array.steering_vectors(unit_vectors([70.0]))[..., 0]
    spectrum += stft(rng.normal(0, 0.3 * voices[0].std(), (32000, 4)))
    activity = load_model("steered").estimator(array).likelihoods(spectrum).activity
    assert activity.shape == (len(spectrum), len(array.azimuth_grid()))
    assert activity[30:60].mean(axis=0).argmax() == pytest.approx(70, abs=3)
    assert 0.5 < activity[30:60].max() <= 1
    assert activity[90:].max() < 0.1
