"""A bundle for an array on a rigid sphere steers around it, in its graph and in the device programs."""

import json
import runpy
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

from mwslc_tf import InputError, Separator, export_model
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.geometry import diffuse_coherence, unit_vectors

CENTRE = [0.1, 0, 0.2]
POSITIONS = (CENTRE + [[0.0875], [0.0875], [0.1]] * unit_vectors([0.0, 120, 240], [0.0, 0, 20])).tolist()
HEAD = {"microphones": POSITIONS, "body": {"shape": "sphere", "radius": 0.0875, "centre": CENTRE}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The export compares the graph's own steering vectors with those that Keras is given."""
    folder = tmp_path_factory.mktemp("head")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mwslc_tf.exporting.conversion.write_small_networks", lambda *_, **__: {})
        assert export_model("steered", HEAD, "tflite", folder, frames=8, slots=2, static=True)["masks"] < 1e-4
    return folder


def test_the_device_program_reproduces_the_vectors_and_earlier_ones_refuse(folder):
    command = [sys.executable, ROOT / "export" / "run_tflite.py", folder]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "the test vectors pass\n"
    assert json.loads((folder / "bundle.json").read_text())["version"] == 2


def test_tflite_micro_reproduces_the_vectors(folder):
    pytest.importorskip("tflite_micro", reason="needs tflite-micro, which has wheels only for Linux on x86-64")
    command = [sys.executable, ROOT / "export" / "run_tflite_micro.py", folder]
    assert subprocess.check_output(command, text=True) == "the test vectors pass\n"


def test_the_device_programs_beamformers_follow_the_body(folder):
    client, array = runpy.run_path(str(ROOT / "export" / "client.py")), parse_array(HEAD)
    microphones, towards = client["Microphones"](client["read_manifest"](folder)), unit_vectors([200.0], [25.0])
    assert np.abs(microphones.steering(towards[0]) - array.steering_vectors(towards)[..., 0]).max() < 1e-3
    assert np.abs(microphones.diffuse_coherence - diffuse_coherence(array)).max() < 1e-3


def test_the_bundle_is_refused_for_the_same_positions_without_the_body(folder):
    with pytest.raises(InputError, match=r"is for the array .* on a rigid sphere"):
        Separator(POSITIONS, model=folder)
