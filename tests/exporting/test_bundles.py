import json
import shutil
import subprocess
import sys
from argparse import Namespace
from functools import cache
from importlib import metadata

import numpy as np
import onnx
import pytest
import soundfile
from ai_edge_litert import schema_py_generated as schema
from packaging.requirements import Requirement
from support import DEMO_ARRAY, DEMO_AZIMUTHS, DEMO_MIXTURE, ROOT, plain_si_sdr

from mwslc_tf import Bundle, InputError, Separator, Stream, export_model
from mwslc_tf.cli.hints import hints_from
from mwslc_tf.cli.main import main

FLOAT_FORMS = ["numpy", "savedmodel", "tflite", "onnx"]
SMALL_FORMS = ["tflite-float16", "tflite-int8", "onnx-int8"]
BASE_PACKAGES = ["numpy", "scipy", "soundfile", "threadpoolctl", "tqdm"]
RUNTIME_PACKAGES = {"numpy": BASE_PACKAGES, "onnx": ["onnxruntime"], "tflite": ["ai-edge-litert"]}


def environment(folder, packages, with_product):
    """A Python that can import only these installed packages and what they require."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    (site,) = folder.glob("lib/*/site-packages")
    waiting = list(packages)
    while waiting:
        distribution = metadata.distribution(waiting.pop())
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(distribution.locate_file(top))
        needs = map(Requirement, distribution.requires or [])
        waiting += [need.name for need in needs if need.marker is None or need.marker.evaluate({"extra": ""})]
    if with_product:
        (site / "mwslc_tf").symlink_to(ROOT / "mwslc_tf")
    python = folder / "bin" / "python"
    assert "No module named 'tensorflow'" in run(python, "-c", "import tensorflow").stderr
    return python


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def default(demo_audio):
    return Separator(DEMO_ARRAY).separate(demo_audio[:32000], 16000).speakers


@pytest.mark.parametrize("form", [*FLOAT_FORMS, *SMALL_FORMS, "tflite-static"])
def test_a_bundle_gives_the_same_speakers_and_tracks(bundle, demo_audio, default, form):
    speakers = Separator(DEMO_ARRAY, model=bundle(form)).separate(demo_audio[:32000], 16000).speakers
    is_int8 = form.endswith("int8")
    assert len(speakers) == len(default) == 3
    for ours, theirs in zip(speakers, default, strict=True):
        assert ours.azimuth_deg == pytest.approx(theirs.azimuth_deg, abs=0.3 if is_int8 else 0.02)
        assert plain_si_sdr(ours.audio.astype(float) + 1e-9, theirs.audio) > (20 if is_int8 else 35)
    if form in FLOAT_FORMS:
        assert (
            max(json.loads((bundle(form) / "bundle.json").read_text())["check"]["largest_difference"].values()) < 1e-4
        )


@pytest.mark.parametrize("form", FLOAT_FORMS + SMALL_FORMS)
def test_the_device_program_runs_with_its_runtime_alone(bundle, demo_audio, tmp_path, form):
    runtime = form.partition("-")[0]
    python = sys.executable
    if runtime != "savedmodel":
        python = environment(tmp_path / "device", RUNTIME_PACKAGES[runtime], with_product=runtime == "numpy")
    program = [python, ROOT / "export" / f"run_{runtime}.py", bundle(form)]
    vectors = run(*program)
    assert vectors.stdout == "the test vectors pass\n", vectors.stderr
    if form not in ("numpy", "onnx", "tflite"):
        return
    container, subtype = {"numpy": ("WAV", "PCM_16"), "onnx": ("WAVEX", "PCM_24"), "tflite": ("WAVEX", "FLOAT")}[form]
    soundfile.write(tmp_path / "in.wav", demo_audio[:48000], 16000, subtype, format=container)
    given = ["--azimuths", *map(str, DEMO_AZIMUTHS)] if form == "onnx" else []
    heard = run(*program, tmp_path / "in.wav", *given, "-o", tmp_path / "out.wav")
    found = np.array([float(line.split()[2]) for line in heard.stdout.splitlines()])
    assert len(found) >= 3, heard.stderr
    assert np.abs(found[:, None] - DEMO_AZIMUTHS).min(axis=1).max() < 6
    tracks = np.stack([one.audio for one in Separator(DEMO_ARRAY).separate(demo_audio[:48000], 16000, 3).speakers], -1)
    separated = soundfile.read(tmp_path / "out.wav")[0]
    assert (plain_si_sdr(separated, tracks) - plain_si_sdr(demo_audio[:48000, :1], tracks)).mean() > 6


@pytest.mark.parametrize("runtime", ["onnx", "tflite"])
def test_the_commands_take_a_bundle_without_tensorflow_or_name_the_extra(bundle, demo_audio, tmp_path, runtime):
    soundfile.write(tmp_path / "in.wav", demo_audio[:48000], 16000)
    command = ["-m", "mwslc_tf", "separate", tmp_path / "in.wav", "--array", DEMO_ARRAY, "--model", bundle(runtime)]
    bare = environment(tmp_path / "bare", BASE_PACKAGES, with_product=True)
    assert f"pip install {RUNTIME_PACKAGES[runtime][0]}" in run(bare, *command, "-o", tmp_path / "out").stderr
    exporting = [
        "-m",
        "mwslc_tf",
        "export",
        "steered",
        "--array",
        DEMO_ARRAY,
        "--format",
        runtime,
        "-o",
        tmp_path / "b",
    ]
    assert "pip install tensorflow keras tf2onnx" in run(bare, *exporting).stderr
    device = environment(tmp_path / "device", BASE_PACKAGES + RUNTIME_PACKAGES[runtime], with_product=True)
    assert run(device, *command, "-o", tmp_path / "out").returncode == 0
    assert len(json.loads((tmp_path / "out" / "result.json").read_text())["speakers"]) == 3


def test_locate_and_evaluate_take_a_bundle(bundle, tmp_path, capsys):
    model = str(bundle("onnx") / "model.onnx")
    capsys.readouterr()
    assert main(["locate", str(DEMO_MIXTURE), "--array", DEMO_ARRAY, "--model", model, "--json"]) == 0
    found = [one["azimuth_deg"] for one in json.loads(capsys.readouterr().out)["speakers"]]
    assert found == pytest.approx(DEMO_AZIMUTHS, abs=3)
    entry = {"file": str(DEMO_MIXTURE), "array": DEMO_ARRAY, "azimuths_deg": DEMO_AZIMUTHS}
    (tmp_path / "recordings.json").write_text(json.dumps([entry]))
    assert main(["evaluate", str(tmp_path), "--model", model]) == 0
    assert ["Recall,", "%", "100.0"] in [line.split() for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("form", ["tflite", "tflite-float16", "tflite-int8"])
def test_tflite_has_built_in_operations_and_weights_of_its_precision(bundle, form):
    model = schema.ModelT.InitFromPackedBuf((bundle(form) / "model.tflite").read_bytes())
    assert not any(code.customCode for code in model.operatorCodes)
    assert len(model.subgraphs) == 1
    largest = max(
        model.subgraphs[0].tensors, key=lambda one: np.prod(one.shape) * (model.buffers[one.buffer].data is not None)
    )
    assert largest.type == getattr(schema.TensorType, (form.partition("-")[2] or "float32").upper())


@pytest.mark.parametrize("form", ["onnx", "onnx-int8"])
def test_onnx_passes_the_checker_and_has_the_manifests_tensors(bundle, form):
    model, manifest = onnx.load(bundle(form) / "model.onnx"), json.loads((bundle(form) / "bundle.json").read_text())
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    for key, tensors in (("inputs", model.graph.input), ("outputs", model.graph.output)):
        assert {x.name: [size.dim_value for size in x.type.tensor_type.shape.dim] for x in tensors} == manifest[key]


@pytest.mark.parametrize("runtime", ["tflite", "onnx"])
def test_int8_is_under_500_kb(bundle, runtime):
    assert (bundle(f"{runtime}-int8") / f"model.{runtime}").stat().st_size < 500_000


@pytest.mark.parametrize("form", ["numpy", "tflite", "onnx"])
def test_a_free_slot_is_silent_forgets_and_changes_no_other(bundle, rng, form):
    opened, shapes = Bundle(bundle(form)), json.loads((bundle(form) / "bundle.json").read_text())["inputs"]
    inputs = {name: rng.random(shape) for name, shape in shapes.items() if name != "grid_steering"}
    first = opened.run({**inputs, "directions": [[10, 0, 0], [40, 5, 1], [41, 0, 0], [200, 0, 1]]})
    second = opened.run({**inputs, "directions": [[40, 5, 0], [40, 5, 1], [0, 0, 0], [200, 0, 1]]})
    np.testing.assert_allclose(first["masks"], second["masks"], atol=1e-6)
    for values in (value for value in first.values() if value.ndim == 4):
        assert [bool(slot.any()) for slot in values] == [False, True, False, True]
    with pytest.raises(InputError, match=r"'directions' .* shape \(4, 3\)"):
        opened.run({**inputs, "directions": [[10, 0, 1]]})


@pytest.mark.parametrize("form", ["tflite", "onnx"])
def test_a_graph_gives_the_same_as_numpy_while_the_slots_in_use_change(bundle, rng, form):
    ours, theirs = Bundle(bundle(form)), Bundle(bundle("numpy"))
    states = {name: np.zeros(shape) for name, shape in theirs.input_shapes.items()}
    for used in ([1, 1, 0, 0], [1, 1, 1, 1], [0, 1, 1, 0], [0, 0, 0, 0], [1, 0, 0, 0]):
        spectrum = 1e-7 * rng.standard_normal(states["spectrum"].shape)  # below the floors that converters put in
        inputs = {**states, "spectrum": spectrum, "directions": np.c_[[10, 80, 150, 260], [0, 5, 10, 0], used]}
        found = ours.run({name: inputs[name].reshape(shape) for name, shape in ours.input_shapes.items()})
        expected = theirs.run(inputs)
        for name, values in expected.items():
            np.testing.assert_allclose(found[name].reshape(values.shape), values, atol=1e-3, err_msg=name)
        states |= {name.removeprefix("next_"): values for name, values in expected.items() if "state" in name}


def test_a_tflite_file_has_the_manifests_shapes_without_resizing(bundle):
    manifest = json.loads((bundle("tflite-int8") / "bundle.json").read_text())
    model = schema.ModelT.InitFromPackedBuf((bundle("tflite-int8") / "model.tflite").read_bytes())
    for key in ("inputs", "outputs"):
        entries, tensors = getattr(model.signatureDefs[0], key), model.subgraphs[0].tensors
        assert {one.name.decode(): tensors[one.tensorIndex].shape.tolist() for one in entries} == manifest[key]


@pytest.fixture(scope="module")
def last_block(demo_audio):
    return cache(lambda model: Stream(DEMO_ARRAY, model=model, beamformer="mvdr").push(demo_audio[:16384])[-1])


@pytest.mark.parametrize("form", FLOAT_FORMS)
def test_a_stream_runs_on_every_runtime(bundle, last_block, form):
    found, expected = last_block(bundle(form)), last_block("steered")
    assert found.speakers[0].azimuth_deg == pytest.approx(expected.speakers[0].azimuth_deg, abs=0.5)
    assert found.speakers[0].audio.any()


def test_more_speakers_than_slots_get_tracks_and_a_warning(bundle, demo_audio, caplog):
    speakers = Separator(DEMO_ARRAY, model=bundle("tflite")).separate(demo_audio[:16000], 16000, speakers=5).speakers
    assert [np.isfinite(speaker.audio).all() for speaker in speakers] == [True] * 5
    assert "more --slots" in caplog.text


def edit_manifest(folder, **changes):
    (folder / "bundle.json").write_text(json.dumps(json.loads((folder / "bundle.json").read_text()) | changes))


def cut(path):
    path.write_bytes(path.read_bytes()[:1000])


@pytest.mark.parametrize(
    ("form", "damage", "cause"),
    [
        ("tflite", lambda folder: cut(folder / "model.tflite"), "model.tflite is missing, cut short or changed"),
        ("numpy", lambda folder: cut(folder / "weights.npz"), "weights.npz is missing, cut short or changed"),
        ("savedmodel", lambda folder: cut(folder / "saved_model/saved_model.pb"), "saved_model.pb is missing, cut"),
        ("tflite", lambda folder: cut(folder / "small_networks/refiner/model.tflite"), "refiner/model.tflite is miss"),
        ("onnx", lambda folder: edit_manifest(folder, small_networks={"refiner": []}), "is damaged"),
        ("onnx", lambda folder: (folder / "model.onnx").unlink(), "model.onnx is missing"),
        ("onnx", lambda folder: (folder / "bundle.json").unlink(), "lacks bundle.json"),
        ("onnx", lambda folder: cut(folder / "bundle.json"), "not valid JSON"),
        ("onnx", lambda folder: edit_manifest(folder, version=3), "format version 3, and this release reads 2"),
        ("onnx", lambda folder: edit_manifest(folder, runtime="coreml"), "upgrade"),
        ("onnx", lambda folder: edit_manifest(folder, inputs={}), "is damaged"),
    ],
)
def test_a_damaged_or_newer_bundle_is_refused(bundle, tmp_path, refused, capsys, form, damage, cause):
    damage(shutil.copytree(bundle(form), tmp_path / "copy"))
    capsys.readouterr()
    assert cause in refused("locate", DEMO_MIXTURE, "--array", DEMO_ARRAY, "--model", tmp_path / "copy")


def test_another_array_is_refused_and_other_channels_are_not(bundle):
    with pytest.raises(InputError, match=r"is for the array circular:6:0\.0463, not circular:6:0\.05"):
        Separator("circular:6:0.05", model=bundle("numpy"))
    positions = np.array(json.loads((bundle("numpy") / "bundle.json").read_text())["array"]["microphones"])
    shifted = Separator({"microphones": (positions + 1).tolist(), "channels": [6, 5, 4, 3, 2, 1]}, bundle("numpy"))
    assert shifted.locate(np.zeros((4000, 7)), 16000) == []


def test_every_command_takes_its_array_from_a_bundle(bundle, demo_audio, tmp_path, capsys, refused):
    folder, recording = str(bundle("numpy")), str(tmp_path / "in.wav")
    soundfile.write(recording, demo_audio[:16000], 16000)
    capsys.readouterr()
    for command in (["separate", recording, "-o", str(tmp_path / "out")], ["locate", recording], ["stream", recording]):
        assert main([*command, "--model", folder]) == 0
    assert main(["check", recording, "--array", folder]) == 0
    assert main(["array", folder]) == 0
    assert "6 microphones, 9.3 cm across" in capsys.readouterr().out
    soundfile.write(recording, np.pad(demo_audio[:16000], ((0, 0), (1, 1))), 16000)
    assert "has 8 channels, but the array has 6" in refused("stream", recording, "--model", folder)


def test_a_devices_bundle_knows_how_many_channels_raw_samples_have(tmp_path):
    export_model("steered", "uma-8", "numpy", tmp_path / "bundle", slots=1)
    options = Namespace(rate=16000, channels=None, encoding="s16")
    assert hints_from(options, Bundle(tmp_path / "bundle").array).channels == 8


def test_overwriting_replaces_the_bundle_and_keeps_other_files(bundle, tmp_path):
    folder = shutil.copytree(bundle("onnx"), tmp_path / "copy")
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="already holds a bundle"):
        export_model("steered", DEMO_ARRAY, "numpy", folder)
    export_model("mc-cruse", "linear:4:0.05", "numpy", folder, overwrite=True)
    assert {path.name for path in folder.iterdir()} == {
        "bundle.json",
        "model.json",
        "weights.npz",
        "small_networks",
        "test_vectors",
        "notes.txt",
    }


def test_the_benchmark_prints_a_row_per_bundle(bundle):
    table = run(sys.executable, ROOT / "tools" / "benchmarks", "bundles", bundle("tflite-int8"), "--repeats", "1")
    cells = table.stdout.splitlines()[2].strip("| ").split(" | ")
    assert cells[:4] == [
        "steered",
        "tflite",
        "int8",
        f"{(bundle('tflite-int8') / 'model.tflite').stat().st_size / 1e3:.0f}",
    ]
