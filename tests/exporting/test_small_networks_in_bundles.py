import json
import shutil

import numpy as np
import pytest

from mwslc_tf import Bundle, ExportError, Separator, Stream
from mwslc_tf.backend.refining.features import BIN_FEATURES, PROFILE_FEATURES
from mwslc_tf.backend.voices.bands import BANDS
from mwslc_tf.backend.voices.features import DETECTOR_CHANNELS
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.exporting import lowering, small_conversion
from mwslc_tf.runtime.bundles import bundled_networks
from mwslc_tf.runtime.small_networks import NumpyNetwork, pretrained_networks


def test_files_and_streams_run_every_network_from_the_bundle_and_take_its_array(bundle, demo_audio, monkeypatch):
    folder, opened, open_graph = bundle("tflite-int8"), [], bundled_networks.open_graph

    def noting(runtime, path, *arguments):
        opened.append(path.name)
        return open_graph(runtime, path, *arguments)

    monkeypatch.setattr(bundled_networks, "open_graph", noting)
    monkeypatch.delattr(NumpyNetwork, "run")
    monkeypatch.delattr(NumpyNetwork, "step")
    separator = Separator(model=folder)
    assert opened == []
    assert separator.separate(demo_audio[:24000], 16000).speakers
    assert sorted(opened) == ["refiner", "voice-check", "voice-embedding"]
    opened.clear()
    assert Stream(model=folder).push(demo_audio[:24000])[-1].speakers
    assert sorted(opened) == ["causal-refiner", "voice-check", "voice-embedding"]


@pytest.mark.parametrize("form", ["tflite", "onnx"])
def test_stretches_of_any_length_give_what_numpy_gives(bundle, rng, monkeypatch, form):
    networks = Bundle(bundle(form)).small_networks
    monkeypatch.setattr(bundled_networks, "_MOST_FRAMES", 30)
    for frames in (1, 77):
        bins, profile = rng.normal(0, 0.3, (1, frames, 256, BIN_FEATURES)), rng.random((1, 1, 256, PROFILE_FEATURES))
        maps = rng.normal(size=(2, frames, BANDS, DETECTOR_CHANNELS))
        given = {"refiner": {"bins": bins, "profile": profile}, "voice-check": {"maps": maps}}
        given["voice-embedding"] = {"bands": rng.normal(size=(2, frames, 4, BANDS))}
        for name, inputs in given.items():
            np.testing.assert_allclose(networks(name).run(**inputs), pretrained_networks(name).run(**inputs), atol=2e-4)


def test_the_packages_own_stand_in_for_a_missing_network_or_one_with_other_inputs(bundle, tmp_path, caplog):
    path = shutil.copytree(bundle("onnx"), tmp_path / "copy") / "bundle.json"
    manifest = json.loads(path.read_text())
    manifest["small_networks"]["refiner"]["version"] += 1
    manifest["small_networks"]["unknown"] = manifest["small_networks"].pop("voice-check")
    path.write_text(json.dumps(manifest))
    networks = Bundle(path.parent).small_networks
    are_own = [networks(name) is pretrained_networks(name) for name in ("refiner", "voice-check", "voice-embedding")]
    assert are_own == [True, True, False]
    assert "the bundle's refiner takes other inputs" in caplog.text
    shutil.rmtree(path.parent)
    assert networks("causal-refiner") is pretrained_networks("causal-refiner")
    assert "has been removed" in caplog.text


def test_a_wrong_layer_fails_the_check(monkeypatch):
    regroup = lowering.LOWERED["Regroup"]
    monkeypatch.setitem(lowering.LOWERED, "Regroup", lambda layer, x: 0.99 * regroup(layer, x))
    with pytest.raises(ExportError, match="the exported voice-embedding differs from Keras"):
        small_conversion._converted("voice-embedding", PRETRAINED / "voice-embedding", "savedmodel", "float32")


def test_collecting_the_example_inputs_warns_of_nothing(caplog):
    caplog.set_level("INFO", "mwslc_tf")
    assert small_conversion._examples.__wrapped__().keys() == small_conversion._BLOCK_FRAMES.keys()
    assert caplog.messages == []
