"""The C library in export/c gives what `Stream` gives. It is built with the sanitizers."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve
from support import DEMO_ARRAY, ROOT, conversation, diffuse_tail, moving_wave, plain_si_sdr, plane_wave, yelps

from mwslc_tf import Bundle
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.cli.main import main
from mwslc_tf.exporting.vectors import stream_vectors, write_raw

POSITIONS = parse_array(DEMO_ARRAY).positions
RATE = 16000
SOURCE = ROOT / "export" / "c"
SANITIZER_OPTIONS = {
    "ASAN_OPTIONS": "malloc_context_size=2:quarantine_size_mb=4",  # ONNX Runtime's many allocations are then quicker.
    "LSAN_OPTIONS": f"suppressions='{SOURCE / 'leaks.supp'}':print_suppressions=0",
}


@pytest.fixture(scope="module")
def build_folder(tmp_path_factory):
    """Both runtimes are built in this one folder, so that their common files are compiled once."""
    if not all(map(shutil.which, ("cc", "cmake", "pkg-config"))):
        pytest.skip("needs a C compiler, CMake and pkg-config")
    if subprocess.run(["pkg-config", "kissfft-float", "libcjson", "sndfile"], check=False).returncode:
        pytest.skip("needs the C files of KISS FFT, cJSON and libsndfile")
    return tmp_path_factory.mktemp("build")


def built(folder, runtime, *options):
    """Return the folder with the programs for this runtime."""
    options += ("-DMWSLC_SANITIZE=ON", "-DCMAKE_BUILD_TYPE=Debug", "-DCMAKE_C_FLAGS_DEBUG=-O1 -g1")
    options += tuple(f"-DCMAKE_{kind}_OUTPUT_DIRECTORY={folder / runtime}" for kind in ("RUNTIME", "LIBRARY"))
    configured = run("cmake", "-S", SOURCE, "-B", folder, f"-DMWSLC_RUNTIME={runtime}", *options)
    if "ONNX Runtime's C files were not found" in configured.stderr:
        pytest.skip("needs ONNX Runtime's C files; set ONNXRUNTIME_ROOT to the folder with its include and lib")
    made = run("cmake", "--build", folder)
    assert configured.returncode == made.returncode == 0, configured.stderr + made.stderr
    return folder / runtime


@pytest.fixture(scope="module")
def build(build_folder):
    return built(build_folder, "onnx")


@pytest.fixture(scope="module")
def litert_build(build_folder):
    library = Path(pytest.importorskip("ai_edge_litert", "2.4").__file__).with_name("libLiteRt.so")
    if not library.exists():
        pytest.skip("needs the libLiteRt.so of ai-edge-litert for Linux")
    return built(build_folder, "litert", f"-DLITERT_LIBRARY={library}")


def run(*command, stdin=None):
    result = subprocess.run(
        command, stdin=stdin, env=os.environ | SANITIZER_OPTIONS, capture_output=True, text=True, check=False
    )
    assert not re.search("Sanitizer|runtime error", result.stderr), result.stderr
    return result


def in_room(audio, rng):
    """Add a diffuse tail of the first microphone's sound."""
    tail = diffuse_tail(rng, POSITIONS)
    return audio + fftconvolve(audio[:, :1], 0.4 * tail / np.linalg.norm(tail[:, 0]), axes=0)[: len(audio)]


def vectors_of(folder, audio, destination):
    vectors = stream_vectors(Bundle(folder), audio.astype(np.float32))
    write_raw(destination, vectors)
    return vectors


def edited(folder, destination, name, edit):
    """Return a copy of the bundle with a change to one of its JSON files."""
    shutil.copytree(folder, destination)
    content = json.loads((destination / name).read_text())
    edit(content)
    (destination / name).write_text(json.dumps(content))
    return destination


def test_it_passes_the_bundles_vectors(build, bundle):
    result = run(build / "mwslc-check", bundle("onnx"))
    assert result.stdout.endswith("the test vectors pass\n"), result.stdout + result.stderr
    assert "linear_tracks: " in result.stdout


@pytest.mark.parametrize("form", ["tflite", "tflite-int8"])
def test_it_passes_the_vectors_on_litert(litert_build, bundle, form):
    """The graph is resized as the three speakers take their slots. For int8, the library makes the steering table."""
    result = run(litert_build / "mwslc-check", bundle(form))
    assert result.stdout.endswith("the test vectors pass\n"), result.stdout + result.stderr


@pytest.fixture(scope="module")
def short_scene(bundle, build, voices, tmp_path_factory):
    """The vectors of three seconds in which every stage has work to do."""
    turns = [(voices[0][:16000], 0, 40), (voices[1][:16000], 0.5, 160), (yelps(24000), 1.4, 280)]
    turns += [(voices[0][24000:35200], 2.3, 40)]
    audio = in_room(conversation(POSITIONS, 3, turns)[0], np.random.default_rng(0)) + 0.01
    audio[42000:, 2] = 0
    folder = tmp_path_factory.mktemp("short") / "vectors"
    vectors_of(bundle("onnx"), audio, folder)
    assert run(build / "mwslc-check", bundle("onnx"), folder).returncode == 0
    return folder


# Each value switches a stage off, as a port would that left it out.
SWITCHES = {
    "muted cuts": ("cuts", "cut_frames", 1e-9),
    "dead microphones": ("microphones", "dead_share", 1e-30),
    "tracker": ("tracker", "alpha", 1e-9),
    "analysis": ("analysis", "least_active_s", 1e9),
    "embeddings": ("analysis", "clear_likelihood", 1e9),
    "gates": ("activity", "hold_frames", 1e9),
    "dereverberation": ("recursive", "min_wpe_frames", 1e9),
    "adaptive beamformer": ("online", "min_mean_mask", 1e9),
    "relative transfer function": ("recursive", "half_confidence_frames", 1e9),
}


@pytest.mark.parametrize("stage", [*SWITCHES, "speech detector"])
def test_the_vectors_fail_without_a_stage(build, bundle, short_scene, tmp_path, stage):
    if stage in SWITCHES:
        group, name, value = SWITCHES[stage]
        change = "stream.json", lambda content: content["constants"][group].update({name: value})
    else:
        change = "bundle.json", lambda content: content["thresholds"].update(speech=0)
    result = run(build / "mwslc-check", edited(bundle("onnx"), tmp_path / "bundle", *change), short_scene)
    assert re.fullmatch("tracks: .*\nthe test vectors fail\n", result.stdout), result


def test_the_refined_tracks_do_not_pass_for_the_linear_ones(build, bundle, short_scene, tmp_path):
    folder = shutil.copytree(short_scene, tmp_path / "vectors")
    shutil.copy(folder / "tracks.f32", folder / "linear_tracks.f32")
    result = run(build / "mwslc-check", bundle("onnx"), folder)
    assert re.fullmatch("linear_tracks: .*\nthe test vectors fail\n", result.stdout)


def test_the_example_writes_the_files_and_lines_of_mwslc_stream(build, bundle, demo_audio, tmp_path, capsys):
    recording, raw, folder = tmp_path / "in.wav", tmp_path / "in.raw", bundle("onnx")
    soundfile.write(recording, demo_audio[:24001], RATE)
    soundfile.read(recording, dtype="int16")[0].astype("<i2").tofile(raw)
    capsys.readouterr()
    assert main(["stream", str(recording), "--model", str(folder), "-o", str(tmp_path / "python")]) == 0
    expected = [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    result = run(build / "mwslc-stream", folder, recording, "-o", tmp_path / "c")
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert lines[0] == expected[0]
    for line, wanted in zip(lines[1:], expected[1:], strict=True):
        assert line == {**wanted, "speakers": [pytest.approx(one, abs=0.11) for one in wanted["speakers"]]}
    names = sorted(path.name for path in (tmp_path / "python").glob("speaker_*.wav"))
    assert names
    assert sorted(path.name for path in (tmp_path / "c").iterdir()) == names
    for name in names:
        assert plain_si_sdr(*(soundfile.read(tmp_path / side / name)[0] for side in ("c", "python"))) > 30

    with raw.open() as samples:
        assert run(build / "mwslc-stream", folder, "-", "--rate", "16000", stdin=samples).stdout == result.stdout
    assert "already holds tracks" in run(build / "mwslc-stream", folder, recording, "-o", tmp_path / "c").stderr


def refusal(build, *arguments):
    result = run(build / "mwslc-stream", *arguments)
    lines = [line for line in result.stderr.splitlines() if not line.startswith("INFO: ")]  # LiteRT prints that one.
    assert (result.returncode, len(lines)) == (1, 1), result.stderr
    return result.stderr


@pytest.fixture
def silence(tmp_path):
    soundfile.write(tmp_path / "silence.wav", np.zeros((300, len(POSITIONS))), RATE)
    return tmp_path / "silence.wav"


@pytest.mark.parametrize(
    ("audio", "rate", "cause"),
    [
        (np.zeros((300, 6)), 48000, "48000 Hz"),
        (np.zeros((300, 4)), RATE, "has 4 channels, but the bundle's array needs 6"),
        (np.pad([[np.nan]], ((280, 5), (2, 3))), RATE, "at sample 280 of channel 2"),
    ],
)
def test_bad_audio_is_refused(build, bundle, tmp_path, audio, rate, cause):
    soundfile.write(tmp_path / "in.wav", audio, rate, "FLOAT")
    assert cause in refusal(build, bundle("onnx"), tmp_path / "in.wav")


@pytest.mark.parametrize(
    ("name", "edit", "cause"),
    [
        ("bundle.json", lambda content: content.update(version=3), "version 3"),
        ("bundle.json", lambda content: content.update(runtime="tflite"), "--format onnx"),
        ("bundle.json", lambda content: content["array"].update(channels=[0, 1, 2, 3, 4, -1]), "out of range"),
        ("bundle.json", lambda content: content["array"]["microphones"].pop(), "channels is not a list"),
        ("bundle.json", lambda content: content["inputs"].update(state_0=[2**20, 2**20]), "out of range"),
        ("bundle.json", lambda content: content["outputs"].update(masks=[1, 1, 256, 2]), "ONNX Runtime cannot run"),
        ("bundle.json", lambda content: content["small_networks"].pop("voice-check"), "voice-check is missing"),
        ("stream.json", lambda content: content["constants"]["tracker"].update(alpha="1"), "alpha is not a number"),
        ("stream.json", lambda content: content["constants"]["sources"].update(chunk_steps=99), "chunk_steps"),
        ("stream.json", lambda content: content["diariser"]["pair"]["hidden"].pop(), "hidden is not a list"),
    ],
)
def test_a_damaged_description_is_refused(build, bundle, silence, tmp_path, name, edit, cause):
    assert cause in refusal(build, edited(bundle("onnx"), tmp_path / "bundle", name, edit), silence)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda content: content.update(runtime="onnx"), "--format tflite"),
        (lambda content: content["inputs"].update(spectrum=[1, 257, 5, 2]), "wrong about spectrum"),
        (lambda content: content["outputs"].update(masks=[1, 1, 256, 2]), "wrong about masks"),
        (lambda content: content["outputs"].update(fall=content["outputs"].pop("rise")), "wrong about rise"),
        (lambda content: content["outputs"].pop("rise"), "wrong about the number of tensors"),
    ],
)
def test_litert_refuses_tensors_that_are_not_the_graphs(litert_build, bundle, silence, tmp_path, edit, cause):
    assert cause in refusal(litert_build, edited(bundle("tflite"), tmp_path / "bundle", "bundle.json", edit), silence)


@pytest.mark.parametrize("name", ["bundle.json", "stream.json", "model.onnx"])
def test_a_file_that_is_cut_short_or_missing_is_refused(build, bundle, silence, tmp_path, name):
    path = shutil.copytree(bundle("onnx"), tmp_path / "bundle") / name
    path.write_bytes(path.read_bytes()[:-100])
    assert name in refusal(build, path.parent, silence)
    path.unlink()
    assert name in refusal(build, path.parent, silence)


def test_only_the_context_allocates(build):
    """The context refuses to allocate once the stream is created. stream.c allocates the stream that holds it."""
    listing = run("nm", "--undefined-only", "--print-file-name", *build.parent.glob("CMakeFiles/*.dir/src/*.o")).stdout
    callers = re.findall(r"(?m)(\w+\.c)\.o: +U (?:malloc|calloc|realloc|qsort|strdup)$", listing)
    assert set(callers) == {"context.c", "stream.c"}


def test_it_equals_python_for_a_minute_of_conversation(build, bundle, voices, rng, tmp_path):
    """Two people sit and one walks. There are yelps, a dead microphone, digital silence and a DC offset."""
    turns = [(voices[0], start_s, 40) for start_s in (0.5, 12, 23, 31.5, 45, 56.9)]
    turns += [(voices[1], start_s, 160) for start_s in (3, 13.5, 27, 37, 52)]
    audio = conversation(POSITIONS, 60, turns)[0].astype(float)
    for start_s, from_deg, to_deg in ((7, 230, 270), (10, 270, 310), (41, 310, 270)):
        walk_deg = np.linspace(from_deg, to_deg, len(voices[2]))
        audio[start_s * RATE :][: len(walk_deg)] += moving_wave(voices[2], POSITIONS, walk_deg)
    audio[18 * RATE : 21 * RATE] += plane_wave(yelps(), POSITIONS, 100)
    audio = in_room(audio, rng)[:-100] + 0.01
    audio[24 * RATE : 29 * RATE, 0] = 0
    audio[33 * RATE : 36 * RATE] = 0
    vectors = vectors_of(bundle("onnx"), audio, tmp_path / "vectors")
    assert vectors["tracks"].shape[1] >= 3

    result = run(build / "mwslc-check", bundle("onnx"), tmp_path / "vectors")
    assert result.returncode == 0, result.stdout + result.stderr
