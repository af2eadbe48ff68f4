"""The table of the C library's time and memory. Measure it on an idle Linux machine."""

import json
import os
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import workers
from benchmarks.processes import fresh_process, memory_mb
from benchmarks.scenes.meetings import meeting_scene
from benchmarks.tables import Output, cell
from mwslc_tf import InputError
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.stft import HOP, SAMPLE_RATE
from mwslc_tf.runtime.bundles.manifest import Manifest

C_RUNTIMES = {"onnx": "onnx", "tflite": "litert"}  # Each format of bundles has its value of MWSLC_RUNTIME.
_SOURCE = Path(__file__).parents[3] / "export" / "c"
_ARRAY = "circular:7:0.045"
_TURN_HOPS = 250


class StreamCost(NamedTuple):
    """What one run of a stream found and took."""

    speakers: int
    processor_s: float
    peak_mb: float


def c_stream(
    data: Path,
    folders: Sequence[Path],
    baseline: Path | None = None,
    seconds: float = 60,
    repeats: int = 3,
) -> Output:
    """Time `mwslc-stream` and the NumPy stream of --baseline, in a meeting of four people who often overlap.

    Export the ONNX or TFLite bundles with --array circular:7:0.045, and install what export/c/README.md lists. The
    streams take turns of 4 s, so that a change of load affects all alike. Figures are medians, and only those of
    the C program include start-up.
    """
    manifests = [Manifest.load(folder) for folder in folders]
    positions = parse_array(_ARRAY).positions
    for folder, manifest in zip(folders, manifests, strict=True):
        if manifest.runtime not in C_RUNTIMES or not np.array_equal(manifest.array.positions, positions):
            raise InputError(f"{folder} does not fit; export it with --array {_ARRAY} and --format onnx or tflite")
    scene = meeting_scene(data, "seated", seconds, 0, array_spec=_ARRAY)
    audio = scene.audio[: len(scene.audio) - len(scene.audio) % HOP].astype("<f4")
    with tempfile.TemporaryDirectory() as builds:
        programs = {name: _built_program(Path(builds, name), name) for name in {one.runtime for one in manifests}}
        commands = [[programs[manifest.runtime], folder] for folder, manifest in zip(folders, manifests, strict=True)]
        costs = np.median([_run_in_turns(commands, baseline, audio) for _ in range(repeats)], axis=0)
    names = [f"C, {one.runtime} {one.precision}, {one.frames} frame(s)" for one in manifests] + ["Baseline, NumPy"]
    for name, (speakers, processor_s, peak_mb) in zip(names, costs, strict=False):
        yield {
            "Stream": name,
            "Speakers": cell(speakers),
            "Time / audio": cell(processor_s * SAMPLE_RATE / len(audio), 3),
            "Ratio to the baseline": cell(processor_s / costs[-1, 1] if baseline else None, 2),
            "Peak memory, MB": cell(peak_mb),
        }


def build_c_library(folder: Path, runtime: str, *options: str) -> None:
    """Build export/c in the folder, for bundles of this format and with these options for CMake."""
    configure = ["cmake", "-S", str(_SOURCE), "-B", str(folder), f"-DMWSLC_RUNTIME={C_RUNTIMES[runtime]}", *options]
    for command in (configure, ["cmake", "--build", str(folder)]):
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def _built_program(folder: Path, runtime: str) -> Path:
    """Build `mwslc-stream` with the default options, and return its path. LiteRT's library is that of this Python."""
    options = []
    if runtime == "tflite":
        options.append(f"-DLITERT_LIBRARY={import_module('ai_edge_litert').__path__[0]}/libLiteRt.so")
    build_c_library(folder, runtime, *options)
    return folder / "mwslc-stream"


def _run_in_turns(commands: list[list[Path]], baseline: Path | None, audio: np.ndarray) -> list[StreamCost]:
    """Return the cost of each C program, and then the baseline's, for the audio (samples, microphones)."""
    with ExitStack() as stack:
        if baseline:
            python = stack.enter_context(fresh_process(baseline))
            python.submit(workers.start_stream, audio, _ARRAY, "steered", HOP).result()
        programs, pushes = [_PipedProgram(command, stack) for command in commands], []
        for start in range(0, len(audio), _TURN_HOPS * HOP):
            turn = audio[start : start + _TURN_HOPS * HOP]
            for program in programs:
                program.push(turn)
            if baseline:
                pushes.append(python.submit(workers.time_pushes, len(turn) // HOP).result())
        costs = [program.finish() for program in programs]
    if baseline:
        processor_s = sum(result["times_s"].sum() for result in pushes)
        costs.append(StreamCost(pushes[-1]["speakers"], processor_s, pushes[-1]["peak_mb"]))
    return costs


class _PipedProgram:
    """`mwslc-stream` on raw samples. A pipe holds far less than a turn, so a push returns when that is nearly done."""

    def __init__(self, command: list[Path], stack: ExitStack) -> None:
        self._lines = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._command = [*map(str, command), "-", "--rate", str(SAMPLE_RATE), "--encoding", "f32"]
        self._process = stack.enter_context(
            subprocess.Popen(self._command, 0, stdin=subprocess.PIPE, stdout=self._lines)
        )

    def push(self, audio: np.ndarray) -> None:
        assert self._process.stdin
        try:
            self._process.stdin.write(audio.tobytes())
        except BrokenPipeError:
            raise subprocess.CalledProcessError(self._process.wait(), self._command) from None

    def finish(self) -> StreamCost:
        peak_mb, before = memory_mb(process=str(self._process.pid)), os.times()
        self._process.communicate()
        after = os.times()
        if self._process.returncode:
            raise subprocess.CalledProcessError(self._process.returncode, self._command)
        self._lines.seek(0)
        speakers = json.loads(self._lines.readlines()[-1]).get("speakers", [])
        processor_s = after.children_user + after.children_system - before.children_user - before.children_system
        return StreamCost(len(speakers), processor_s, peak_mb)
