"""The tables of processor time and memory. Measure them on an idle Linux machine."""

import hashlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import product
from pathlib import Path

import numpy as np
import soundfile

import mwslc_tf
from benchmarks import workers
from benchmarks.processes import fresh_process
from benchmarks.scene import CACHE, LIBRIMIX, BenchmarkScene
from benchmarks.scenes.meetings import ARRAY, meeting_scene
from benchmarks.scenes.scripted import scripted_meeting
from benchmarks.tables import Output, cell
from mwslc_tf import InputError
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.cli.demo import DEMO_FOLDER
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import HOP, SAMPLE_RATE
from mwslc_tf.data.cases import spatialise
from mwslc_tf.data.rooms.acoustics import Shoebox
from mwslc_tf.evaluation.datasets import open_sets
from mwslc_tf.inputs.audio import microphone_signals, read_audio

_FILE_RUNS: dict[str, tuple[str, dict]] = {  # Each has a method of `Separator`, and its constructor's settings.
    "default": ("separate", {}),
    "no-post-filter": ("separate", {"post_filter": False}),
    "mvdr": ("separate", {"beamformer": "mvdr"}),
    "locate": ("locate", {}),
}
_MEETING_ARRAY = "circular:7:0.045"
_BLOCK_FRAMES, _BLOCKS_PER_TURN = 2, 32
_BLOCK_S = _BLOCK_FRAMES * HOP / SAMPLE_RATE


def speed(
    data: Path | None = None,
    baseline: Path | None = None,
    cache: Path = CACHE,
    recording: Path | None = None,
    array: str | None = None,
    kinds: Sequence[str] = tuple(_FILE_RUNS),
    repeats: int = 5,
) -> Output:
    """Time files on one thread: four microphones of the demo, and with --data also seven in a minute of a meeting.

    Times are medians, in processor seconds per second of audio, without start-up and file access. With --baseline,
    cells are this version / that one. The two take turns, so that a change of load affects both alike.
    """
    if (recording is None) != (array is None):
        raise InputError("--recording and --array belong together; give both or neither")
    demo_array = {"microphones": parse_array("circular:6:0.0463").positions[[0, 1, 3, 4]], "channels": [0, 1, 3, 4]}
    audio, rate = read_audio(recording or DEMO_FOLDER / "mixture.flac")
    title = recording.name if recording else "The demo"
    scenes = {title: BenchmarkScene(audio, parse_array(array or demo_array), [], rate)}
    if data is not None:
        meeting = scripted_meeting(data, cache, 1, _MEETING_ARRAY)
        scenes["A meeting"] = BenchmarkScene(meeting.audio[: 60 * SAMPLE_RATE], meeting.array, [])
    runs = list(dict.fromkeys(["default", *kinds]))
    with fresh_process() as current, fresh_process(baseline) as other:
        processes = [current, other] if baseline else [current]
        for name, scene in scenes.items():
            inputs = microphone_signals(scene.audio, scene.array), scene.sample_rate, scene.array.positions
            results = [
                process.submit(workers.time_file, *inputs, *_FILE_RUNS[run]).result()
                for _, run, process in product(range(repeats), runs, processes)
            ]
            times_s, counts = np.median(np.reshape(results, (repeats, len(runs), -1, 2)), axis=0).transpose(2, 0, 1)
            for run, run_s, speakers in zip(runs, times_s, counts, strict=True):
                yield {
                    "Recording": f"{name}: {len(scene.array)} microphones, {scene.seconds:.0f} s",
                    "Run": run,
                    "Speakers": cell(speakers),
                    "Time / audio": cell(run_s / scene.seconds, 3),
                    "Ratio to the baseline": cell(run_s[0] / run_s[1] if baseline else None, 2),
                    "To its default": cell(run_s[0] / times_s[0, 1] if baseline else None, 2),
                }


def memory(data: Path, lengths: Sequence[float] = (360, 3600), model: str = "steered") -> Output:
    """Measure the peak memory and the time of `mwslc separate`, on files in which a seated meeting repeats."""
    audio = meeting_scene(data, "seated", min(lengths), 0).audio
    for seconds in lengths:
        with tempfile.TemporaryDirectory() as folder, fresh_process() as process:
            path, samples = f"{folder}/meeting.wav", round(seconds * SAMPLE_RATE)
            with soundfile.SoundFile(path, "w", SAMPLE_RATE, audio.shape[1], "PCM_16") as file:
                for start in range(0, samples, len(audio)):
                    file.write(audio[: samples - start])
            arguments = ["separate", path, "--array", ARRAY, "--model", model, "-o", f"{folder}/tracks"]
            started = time.perf_counter()
            peak_mb = process.submit(workers.command_peak_mb, arguments).result()
            share = (time.perf_counter() - started) / seconds
        yield {"Minutes": f"{seconds / 60:.3g}", "Peak memory, MB": cell(peak_mb), "Time / audio": cell(share, 3)}


def stream_speed(data: Path, baseline: Path | None = None, cache: Path = CACHE, seconds: float = 60) -> Output:
    """Time streams from int8 TFLite bundles, and the NumPy stream of --baseline, while three people speak at once.

    Each stream has its own process, and they take turns of a second, so that a change of load affects all alike.
    """
    runs: list[tuple[str, int, Path | None]] = [("int8 TFLite", 4, None), ("int8 TFLite", 7, None)]
    if baseline:
        runs.append(("Baseline, NumPy", 4, baseline))
    with ExitStack() as stack:
        processes = [stack.enter_context(_stream_process(data, cache, *run[1:])) for run in runs]
        turns = [
            [process.submit(workers.time_pushes, _BLOCKS_PER_TURN).result() for process in processes]
            for _ in range(max(1, round(seconds / _BLOCK_S / _BLOCKS_PER_TURN)))
        ]
    shares = np.hstack([[result["times_s"] for result in turn] for turn in turns]) / _BLOCK_S
    for (name, microphones, _), last, share in zip(runs, turns[-1], shares, strict=True):
        yield {
            "Stream": name,
            "Microphones": microphones,
            "Speakers": last["speakers"],
            "Time / audio": cell(share.mean(), 3),
            "Ratio to the baseline": cell(share.mean() / shares[-1].mean() if baseline else None, 2),
            "99 % of blocks, share of their duration": cell(np.percentile(share, 99), 2),
            "Peak memory, MB": cell(last["peak_mb"]),
        }


def stream_memory(data: Path, cache: Path = CACHE, seconds: float = 3600) -> Output:
    """Follow the memory of the four-microphone stream of `stream-speed`, after each sixth of the audio."""
    blocks = max(1, round(seconds / _BLOCK_S / 6))
    with _stream_process(data, cache, 4, None) as process:
        for number, result in enumerate(process.map(workers.time_pushes, [blocks] * 6), 1):
            yield {
                "Minutes of audio": cell(number * blocks * _BLOCK_S / 60, 1),
                "Speakers": result["speakers"],
                "Time / audio": cell(result["times_s"].mean() / _BLOCK_S, 3),
                "Resident memory, MB": cell(result["resident_mb"], 1),
                "Peak memory, MB": cell(result["peak_mb"], 1),
            }


def _stream_process(data: Path, cache: Path, microphones: int, baseline: Path | None) -> ProcessPoolExecutor:
    """Return a process with an open stream: the baseline's in NumPy, or else this version's from a bundle.

    The voices of MC-LibriMix's first mixture of three speak around a circular array, in a room with a T60 of 0.35 s.
    """
    process, array = fresh_process(baseline), f"circular:{microphones}:0.045"
    firsts = (BenchmarkScene.from_case(cases[0]()) for cases in open_sets(data / LIBRIMIX).values())
    if (voices := next((scene.references for scene in firsts if len(scene.people) == 3), None)) is None:
        raise InputError(f"{data / LIBRIMIX} has no mixtures of three speakers; add Libri3Mix's metadata")
    room, centre = Shoebox.from_t60(np.array([6.0, 5.0, 3.0]), 0.35), np.array([3.1, 2.3, 1.4])
    sources, places = centre + 1.4 * unit_vectors([40.0, 155.0, 280.0]), centre + parse_array(array).positions
    dry = (voices / voices.std(axis=0)).T
    audio, _ = spatialise(dry, room.responses(sources, places), room.direct_paths(sources, places[0]))
    audio = (0.05 * audio / audio.std()).astype(np.float32)[: len(audio) - len(audio) % (_BLOCK_FRAMES * HOP)]
    model = "steered" if baseline else _int8_bundle(cache, array)
    process.submit(workers.start_stream, audio, array, model, _BLOCK_FRAMES * HOP).result()
    return process


def _int8_bundle(cache: Path, array: str) -> str:
    """Return the folder of a TFLite bundle, which is exported anew whenever the weights or the exporter change."""
    folders = [Path(mwslc_tf.__file__).with_name(name) for name in ("exporting", "networks", "pretrained")]
    paths = sorted(path for folder in folders for path in folder.rglob("*") if path.suffix in (".py", ".json", ".npz"))
    bundle = cache / f"int8-{hashlib.sha256(array.encode() + b''.join(map(Path.read_bytes, paths))).hexdigest()[:8]}"
    if not bundle.exists():
        options = ["--array", array, "--format", "tflite", "--quantize", "int8", "--frames", str(_BLOCK_FRAMES)]
        export = [sys.executable, "-m", "mwslc_tf", "export", "steered", *options, "-o", str(bundle)]
        subprocess.run(export, check=True, stdout=sys.stderr)
    return str(bundle)
