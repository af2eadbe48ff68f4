import runpy
import shutil
from dataclasses import replace

import keras
import numpy as np
import pytest
from support import ROOT, complex_noise

from mwslc_tf import fitting
from mwslc_tf.backend.refining.estimates import SpeakerEstimates
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.core.stft import BINS
from mwslc_tf.data.examples.track_store import Track, packed
from mwslc_tf.fitting.recipe import load_recipe
from mwslc_tf.fitting.settings import SMALL_NETWORKS
from mwslc_tf.fitting.small_tasks import small_task
from mwslc_tf.runtime.model import load_model
from mwslc_tf.runtime.small_networks import NumpyNetwork

QUICK = {
    "training.steps": 1,
    "training.batch_size": 2,
    "training.optimizer": "adam",
    "training.precision": "float32",
    "training.workers": 0,
}
TINY_REFINER = {f"model.{name}channels": 4 for name in ("", "bin_", "frame_", "profile_")} | {"data.frames": 8}


def recipe_of(name):
    return ROOT / "training" / f"{name}.toml"


def task_of(name, folder, changes):
    return small_task(load_recipe(recipe_of(name), [f"{key}={value}" for key, value in changes.items()]), folder, 0)


def largest_change(before, after):
    pairs = zip(before.graph.weights.values(), after.graph.weights.values(), strict=True)
    return max(np.abs(first - second).max() for first, second in pairs)


@pytest.fixture
def corpora(speech_folder):
    return dict.fromkeys(["data.speech", "data.valid_speech", "data.noise"], speech_folder)


@pytest.fixture
def random_tracks(tmp_path, rng):
    """The second track is shorter than an example."""
    (tmp_path / "tracks").mkdir()
    for frames in (30, 7):
        spectra = complex_noise(rng, 6, frames, BINS).astype(np.complex64)
        estimates = SpeakerEstimates(*spectra[:5], *rng.random((2, frames, BINS), np.float32))
        np.save(tmp_path / "tracks" / f"{frames}.npy", packed(Track(estimates, spectra[5])))
    return {"data.tracks": tmp_path / "tracks", "data.valid_tracks": tmp_path / "tracks", "data.frames": 8}


@pytest.mark.parametrize("name", SMALL_NETWORKS)
def test_a_recipe_builds_a_network_of_the_shipped_size(name, corpora, tmp_path):
    task = task_of(name, tmp_path, corpora)
    task.build()
    shapes = [weights.shape for weights in load_model(PRETRAINED / name).graph.weights.values()]
    assert sorted(tuple(weights.shape) for weights in task.network.weights) == sorted(shapes)


def test_a_refiner_makes_the_few_tracks_that_it_needs_and_shares_them(tmp_path, corpora, eager):
    tracks = tmp_path / "tracks"
    changes = QUICK | TINY_REFINER | corpora | {"data.tracks": tracks, "data.first_scene": 2}
    run = fitting.train(recipe_of("refiner"), tmp_path / "run", changes=changes)
    assert [path.name for path in tracks.glob("*.done")] == ["0000002.done"]
    assert any((run / "examples" / "validation").glob("*.npy"))
    (stage,) = load_model(run).provenance["stages"]
    assert stage["steps"] == 1
    assert abs(stage["added_si_sdr_db"]) < 0.2  # An untrained refiner passes the beamformer's output.

    first = tracks / "0000002-0.npy"
    made = first.stat().st_mtime_ns
    task_of("refiner", tmp_path / "longer", changes | {"training.steps": 3}).training_batches(2)
    assert len(list(tracks.glob("*.done"))) == 2
    assert first.stat().st_mtime_ns == made
    with pytest.raises(InputError, match=r"were made with data\.line_share = 0\.18, not 0\.5"):
        task_of("refiner", tmp_path / "other", changes | {"data.line_share": 0.5})


def test_a_run_from_a_stored_network_keeps_its_size_and_resumes_without_it(tmp_path, random_tracks, eager):
    initial = shutil.copytree(PRETRAINED / "causal-refiner", tmp_path / "initial")
    changes = QUICK | random_tracks | {"training.initial_model": initial, "model.channels": 4}
    run = fitting.train(recipe_of("causal-refiner"), tmp_path / "run", changes=changes)
    shutil.rmtree(initial)
    fitting.train(run, run, changes={"training.steps": 2})
    shipped, trained = load_model(PRETRAINED / "causal-refiner"), load_model(run)
    assert trained.provenance["stages"][:-1] == shipped.provenance["stages"]
    assert trained.provenance["steps"] == 2
    assert 0 < largest_change(shipped, trained) < 0.01
    assert len(list(random_tracks["data.tracks"].iterdir())) == 2


def test_the_detector_is_stored_in_half_precision_and_as_a_keras_model(tmp_path, corpora, rng, eager):
    changes = QUICK | corpora | {"model.channels": 4, "model.band_channels": 2, "data.lengths": "8,4"}
    run = fitting.train(recipe_of("voice-check"), tmp_path / "run", changes=changes)
    with np.load(run / "model" / "weights.npz") as weights:
        assert {values.dtype for values in weights.values()} == {np.dtype(np.float16)}
    maps = rng.standard_normal((1, 6, 64, 12), np.float32)
    in_keras = keras.saving.load_model(run / "best.keras")({"maps": maps})["speech"]
    np.testing.assert_allclose(NumpyNetwork(run / "model").run(maps=maps), in_keras, atol=1e-3)
    assert {"miss_percent", "false_alarm_percent"} <= load_model(run).provenance["stages"][0].keys()


def test_the_shipped_embedding_continues_with_centres_that_fit_it(tmp_path, corpora):
    task = task_of("voice-embedding", tmp_path, corpora | {"training.initial_model": "voice-embedding"})
    model, _ = task.build()
    batch = task.training_batches(16)(0)
    with_random_centres = np.mean(model(batch, training=True))
    task.load_initial_model(model)
    assert np.mean(model(batch, training=True)) < with_random_centres - 1


@pytest.mark.parametrize(("place", "convolution"), [("initial", "DilatedConv"), ("run/model", "CausalConv")])
def test_an_undilated_embedding_gets_the_longer_context_unless_its_run_resumes(tmp_path, corpora, place, convolution):
    earlier = load_model(PRETRAINED / "voice-embedding")
    for node in earlier.graph.description["nodes"]:
        if node["type"] == "DilatedConv":
            config = {"filters": 192, "frames": node["config"]["frames"], "width": 1, "stride": 1}
            node.update(type="CausalConv", config=config)
    replace(earlier, provenance={"stages": [{}]}).save(tmp_path / place)
    task = task_of("voice-embedding", tmp_path / "run", corpora | {"training.initial_model": tmp_path / "initial"})
    task.build()
    convolutions = [layer for layer in task.network.layers if type(layer).__name__ == convolution]
    assert [layer.state_frames for layer in convolutions] == ([1, 2, 6] if place == "initial" else [1, 1, 2])


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("refiner", {"training.initial_model": "causal-refiner"}, "'causal-refiner', but this recipe trains 'refiner'"),
        ("voice-check", {"training.initial_model": "nowhere"}, "no stored network at nowhere"),
        ("refiner", {"data.steered_model": "mc-cruse"}, "data.steered_model holds the network 'mc-cruse'"),
        ("refiner", {"data.valid_speech": "", "data.valid_tracks": "nowhere"}, "--set data.valid_speech=FOLDER"),
    ],
)
def test_a_wrong_recipe_is_refused_before_anything_is_written(tmp_path, corpora, name, changes, message):
    with pytest.raises(InputError, match=message):
        fitting.train(recipe_of(name), tmp_path / "run", changes=corpora | changes)
    assert not (tmp_path / "run").exists()


def test_unusable_data_is_refused(tmp_path, corpora, random_tracks, speech_folder):
    with pytest.raises(InputError, match=r"at most 30 frames, but data\.frames is 31"):
        task_of("refiner", tmp_path, random_tracks | {"data.frames": 31})
    with pytest.raises(InputError, match=r"data\.valid_speech holds only one speaker"):
        task_of("voice-embedding", tmp_path, corpora | {"data.valid_speech": speech_folder / "0"})


def test_a_script_replaces_the_model_in_its_folder_and_leaves_nothing_else(
    tmp_path, corpora, monkeypatch, capsys, eager
):
    def run(changes):
        settings = [f"--set={key}={value}" for key, value in changes.items()]
        monkeypatch.setattr("sys.argv", ["fit", str(recipe_of("voice-embedding")), "-o", str(folder), *settings])
        runpy.run_path(str(ROOT / "training" / "fit_voice_embedding.py"), run_name="__main__")

    folder = shutil.copytree(PRETRAINED / "voice-embedding", tmp_path / "model")
    run(QUICK | corpora | {"training.initial_model": folder, "data.steps": 4, "loss.scale": 20})
    assert sorted(path.name for path in folder.iterdir()) == ["model.json", "weights.npz"]
    assert 0 < largest_change(load_model(PRETRAINED / "voice-embedding"), load_model(folder)) < 0.01
    assert "equal error rate" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        run({"data.wraps": 1})
    assert "did you mean 'data.warps'" in capsys.readouterr().err
