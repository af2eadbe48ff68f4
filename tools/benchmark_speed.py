"""Time the product on the demo recording and on a four-microphone part of it. Use an idle machine.

Run: python tools/benchmark_speed.py [RECORDING --array ARRAY]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from mwslc_tf import Separator
from mwslc_tf.cli.demo import DEMO_FOLDER
from mwslc_tf.inputs.array_spec import ArraySpec, parse_array
from mwslc_tf.inputs.audio import read_audio


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """The median wall time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def report(name: str, audio: np.ndarray, sample_rate: int, array: ArraySpec, repeats: int) -> None:
    """Print seconds of work per second of audio, without loading the model or reading and writing files."""
    default, paper = Separator(array), Separator(array, beamformer="mvdr")
    methods = {"locate": default.locate, "mvdr": paper.separate, "wpd": default.separate}
    seconds = len(audio) / sample_rate
    costs = {key: median_seconds(partial(run, audio, sample_rate), repeats) / seconds for key, run in methods.items()}
    speakers = len(default.locate(audio, sample_rate))
    print(f"{name}, {seconds:.0f} s, {speakers} speakers:", "  ".join(f"{key} {costs[key]:.3f}" for key in costs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, nargs="?", help="default: the demo")
    parser.add_argument("--array", default="circular:6:0.0463")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if options.recording:
        report(options.recording.name, *read_audio(options.recording), options.array, options.repeats)
        return
    audio, sample_rate = read_audio(DEMO_FOLDER / "mixture.flac")
    positions = parse_array(options.array).positions
    for channels in ([0, 1, 3, 4], [0, 1, 2, 3, 4, 5]):
        for copies in (1, 10):
            part = np.tile(audio[:, channels], (copies, 1))
            report(f"{len(channels)} microphones", part, sample_rate, positions[channels], options.repeats)


if __name__ == "__main__":
    main()
