"""Size, time per frame, peak memory and quality of bundles, as a Markdown table. Use an idle Linux or macOS machine.

Run: python export/export_pretrained.py -o bundles && python tools/benchmark_bundles.py bundles/* --data MC_LIBRIMIX
"""

import argparse
import multiprocessing
import resource
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mwslc_tf.core.stft import BINS
from mwslc_tf.runtime.bundles.bundle import Bundle
from mwslc_tf.runtime.bundles.estimator import BundleEstimator
from mwslc_tf.runtime.bundles.manifest import GRAPH_FILES, Manifest
from mwslc_tf.runtime.bundles.sessions import Tensors, open_session

_WARM_UP_BLOCKS = 100


def speed_and_memory(folder: Path, blocks: int) -> tuple[float, float, float]:
    """Milliseconds per frame (median, 99th percentile) with every slot in use, and this process's peak in MB."""
    manifest, times = Manifest.load(folder), []
    if manifest.runtime == "savedmodel":
        import tensorflow as tf

        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.threading.set_inter_op_parallelism_threads(1)
    session = open_session(folder, manifest)

    def timed(inputs: Tensors) -> Tensors:
        start = time.perf_counter()
        outputs = session(inputs)
        times.append(time.perf_counter() - start)
        return outputs

    shape = (_WARM_UP_BLOCKS * manifest.frames, BINS, 2 * len(manifest.array))
    noise = np.random.default_rng(0).standard_normal(shape, np.float32).view(np.complex64)
    directions = np.stack([np.linspace(20, 160, manifest.slots), np.zeros(manifest.slots)], axis=-1)
    with threadpool_limits(1):
        while len(times) < _WARM_UP_BLOCKS + blocks:
            for _ in BundleEstimator(timed, manifest).blocks(noise, directions):
                pass
    median, worst = np.percentile(times[_WARM_UP_BLOCKS:], [50, 99]) * 1e3 / manifest.frames
    return (
        median,
        worst,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6,
    )


def quality(folder: Path, data: Path, limit: int | None) -> list[str]:
    """The SI-SDR gain with the default beamformer and no count given, and the MAE, for each set."""
    from mwslc_tf.evaluation.datasets import open_sets  # here, to keep it out of the memory figure
    from mwslc_tf.evaluation.scoring import Conditions, score_set
    from mwslc_tf.evaluation.summary import summarise

    bundle, conditions = Bundle(folder), Conditions(pesq=False, estoi=False)
    sets = [summarise(score_set(name, cases[:limit], bundle, conditions)) for name, cases in open_sets(data).items()]
    return [
        " / ".join("-" if one[key] is None else f"{one[key]:.2f}" for one in sets)
        for key in ("si_sdr_gain_db", "mae_deg")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("bundles", type=Path, nargs="+")
    parser.add_argument("--data", type=Path, help="labelled data, as for `mwslc evaluate` (default: no quality)")
    parser.add_argument("--limit", type=int, help="score only the first recordings of each set")
    parser.add_argument("--blocks", type=int, default=3000, help="how many blocks to time")
    options = parser.parse_args()
    header = ["Model", "Format", "Precision", "Size, kB", "Median, ms", "99 %, ms", "Peak memory, MB"]
    if options.data:
        header += ["SI-SDR gain, dB", "MAE, degrees"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh_process:
        for folder in options.bundles:
            manifest = Manifest.load(folder)
            files = [
                path for name in GRAPH_FILES[manifest.runtime] for path in (folder / name, *(folder / name).rglob("*"))
            ]
            size_kb = sum(path.stat().st_size for path in files if path.is_file()) / 1e3
            median, worst, memory_mb = fresh_process.apply(speed_and_memory, (folder, options.blocks))
            row = [manifest.network, manifest.runtime, manifest.precision, f"{size_kb:.0f}"]
            row += [f"{median:.2f}", f"{worst:.2f}", f"{memory_mb:.0f}"]
            if options.data:
                row += fresh_process.apply(quality, (folder, options.data, options.limit))
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
