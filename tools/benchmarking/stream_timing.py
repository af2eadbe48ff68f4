"""The processor time of streams from int8 TFLite bundles, against the NumPy stream of another version."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import mwslc_tf
from benchmarking.tables import markdown
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import HOP, SAMPLE_RATE
from mwslc_tf.data.cases import spatialise
from mwslc_tf.data.simulation.acoustics import Shoebox
from mwslc_tf.inputs.array_spec import parse_array

_FRAMES, _BLOCKS_PER_TURN = 2, 32
_BLOCK_S = _FRAMES * HOP / SAMPLE_RATE
_HEADER = [
    "Stream",
    "Microphones",
    "Speakers",
    "Time / audio",
    "Ratio",
    "99 % of blocks, share of their duration",
    "Peak memory, MB",
]


def timing_table(voices: np.ndarray, baseline: Path, folder: Path, seconds: float) -> str:
    """Three `voices` (samples, 3) speak at once, over and over. The scenes and bundles are kept in `folder`.

    Each stream has its own process, and they take turns of a second, so that a change of load meets all alike.
    """
    own = Path(mwslc_tf.__file__).parents[1]
    runs = [("Baseline, NumPy", baseline, 4, False), ("int8 TFLite", own, 4, True), ("int8 TFLite", own, 7, True)]
    workers = [_worker(voices, folder, *run[1:]) for run in runs]
    for _ in range(max(1, round(seconds / _BLOCK_S / _BLOCKS_PER_TURN))):
        for worker in workers:
            assert worker.stdout is not None
            print(_BLOCKS_PER_TURN, file=worker.stdin, flush=True)
            if not worker.stdout.readline():
                sys.exit("a stream has failed")
    results = [json.loads(worker.communicate()[0]) for worker in workers]
    shares = [np.array(result["times_s"]) / _BLOCK_S for result in results]
    rows = [
        [
            name,
            str(microphones),
            str(result["speakers"]),
            f"{share.mean():.3f}",
            f"{share.mean() / shares[0].mean():.2f}",
            f"{np.percentile(share, 99):.2f}",
            f"{result['peak_mb']:.0f}",
        ]
        for (name, _, microphones, _), result, share in zip(runs, results, shares, strict=True)
    ]
    return markdown(_HEADER, rows)


def _worker(
    voices: np.ndarray, folder: Path, package: Path, microphones: int, is_bundle: bool
) -> subprocess.Popen[str]:
    array, scene, bundle = (
        f"circular:{microphones}:0.045",
        folder / f"{microphones}.npy",
        folder / f"{microphones}-int8",
    )
    if not (package / "mwslc_tf").is_dir():
        sys.exit(f"{package} holds no mwslc_tf")
    folder.mkdir(parents=True, exist_ok=True)
    np.save(scene, _scene(voices, array))
    if is_bundle and not bundle.exists():
        options = ["--array", array, "--format", "tflite", "--quantize", "int8", "--frames", str(_FRAMES)]
        export = [sys.executable, "-m", "mwslc_tf", "export", "steered", *options, "-o", str(bundle)]
        subprocess.run(export, check=True, stdout=sys.stderr)
    arguments = [str(scene), array, str(bundle) if is_bundle else "steered", str(_FRAMES * HOP)]
    command = [sys.executable, "-P", str(Path(__file__).with_name("stream_worker.py")), *arguments]
    environment = {**os.environ, "PYTHONPATH": str(package)}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def _scene(voices: np.ndarray, array: str) -> np.ndarray:
    """Whole blocks of float32 (samples, microphones), in a room with a T60 of 0.35 s."""
    room, centre = Shoebox.from_t60(np.array([6.0, 5.0, 3.0]), 0.35), np.array([3.1, 2.3, 1.4])
    sources, microphones = centre + 1.4 * unit_vectors([40.0, 155.0, 280.0]), centre + parse_array(array).positions
    dry = (voices / voices.std(axis=0)).T
    audio, _ = spatialise(dry, room.responses(sources, microphones), room.direct_paths(sources, microphones[0]))
    return (0.05 * audio / audio.std()).astype(np.float32)[: len(audio) - len(audio) % (_FRAMES * HOP)]
