"""A static bundle runs in the real TFLite Micro interpreter, by the indices in its manifest."""

import json
import runpy
import subprocess
import sys
from functools import reduce

import numpy as np
import onnx
import pytest
from ai_edge_litert import schema_py_generated as schema
from support import ROOT

from benchmarks.cli import main as benchmark
from mwslc_tf import export_model
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.steering import grid_table
from mwslc_tf.exporting.table_factors import table_factors
from mwslc_tf.runtime.small_networks import pretrained_networks

CLIENT = ROOT / "export" / "run_tflite_micro.py"
STREAMING_NETWORKS = ["voice-check", "voice-embedding", "causal-refiner"]


@pytest.fixture
def micro():
    pytest.importorskip("tflite_micro", reason="needs tflite-micro, which has wheels only for Linux on x86-64")


def manifest_of(folder):
    return json.loads((folder / "bundle.json").read_text())


@pytest.mark.usefixtures("micro")
def test_micro_passes_the_test_vectors_and_names_the_option_for_another_bundle(bundle):
    static, other = (
        subprocess.run([sys.executable, CLIENT, bundle(form)], capture_output=True, text=True, check=False)
        for form in ("tflite-static", "tflite")
    )
    assert static.stdout == "the test vectors pass\n", static.stderr
    assert "--static" in other.stderr


@pytest.mark.usefixtures("micro")
@pytest.mark.parametrize("name", STREAMING_NETWORKS)
def test_micro_runs_a_small_network_as_numpy_does(bundle, rng, monkeypatch, name):
    monkeypatch.syspath_prepend(CLIENT.parent)
    entry = manifest_of(bundle("tflite-static"))["small_networks"][name]
    run = runpy.run_path(str(CLIENT))["open_graph"](bundle("tflite-static") / "small_networks" / name, entry)
    (source,), (result,) = entry["inputs"].keys() - {"state"}, entry["outputs"].keys() - {"next_state"}
    blocks = rng.standard_normal((3, *entry["inputs"][source]), np.float32)
    state, found = np.zeros(entry["inputs"]["state"], np.float32), []
    for block in blocks:
        outputs = run({source: block, "state": state})
        state = outputs["next_state"]
        found.append(outputs[result])
    expected = pretrained_networks(name).run(**{source: np.concatenate(blocks)[None]})[0]
    np.testing.assert_allclose(np.concatenate(found), expected, atol=2e-4)


@pytest.mark.usefixtures("micro")
def test_the_main_graphs_arena_is_under_a_megabyte(bundle, capsys):
    folder = bundle("tflite-static")
    capsys.readouterr()
    benchmark(["arena", str(folder)])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[1] for row in rows] == ["steered", *STREAMING_NETWORKS]
    states_kb = sum(4e-3 * np.prod(shape) for shape in manifest_of(folder)["inputs"].values())
    assert states_kb < float(rows[0][3]) < 1000


def test_a_static_tflite_graph_has_no_dynamic_size_and_no_table_as_input(bundle):
    manifest = manifest_of(bundle("tflite-static"))
    model = schema.ModelT.InitFromPackedBuf((bundle("tflite-static") / "model.tflite").read_bytes())
    assert not any(x.shapeSignature is not None and -1 in x.shapeSignature for x in model.subgraphs[0].tensors)
    assert (manifest["version"], "grid_steering" in manifest["inputs"]) == (1, False)
    assert "diariser" not in manifest["thresholds"]  # Version 0.2.0 refuses a null here.
    assert "indices" not in manifest["small_networks"]["refiner"]


@pytest.mark.usefixtures("without_small_networks")
def test_every_size_in_a_static_onnx_graph_is_known(tmp_path):
    export_model("steered", "linear:2:0.1", "onnx", tmp_path, frames=2, slots=2, static=True)
    graph = onnx.shape_inference.infer_shapes(onnx.load(tmp_path / "model.onnx"), strict_mode=True).graph
    assert len(graph.value_info) > 100
    assert all(size.dim_value for x in graph.value_info for size in x.type.tensor_type.shape.dim)
    indices = manifest_of(tmp_path)["indices"]
    assert [indices["outputs"][x.name] for x in graph.output] == list(range(len(graph.output)))


@pytest.mark.parametrize(
    ("array", "share"), [("circular:7:0.045", 0.35), ("linear:4:0.05", 0.06), ("circular:3:1", 0.7)]
)
def test_the_tables_factors_are_smaller_and_give_the_table(array, share):
    table = grid_table(parse_array(array), on_sphere=True)
    factors = table_factors(table)
    assert sum(factor.size for factor in factors) < share * table.size
    np.testing.assert_allclose(reduce(np.matmul, factors), table, atol=2e-5)
