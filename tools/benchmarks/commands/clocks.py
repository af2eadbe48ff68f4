"""The table of separate recorders."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.scenes.clocks import SECONDS, TwoFiles, on_clock, source_of, synchronous_recordings
from benchmarks.tables import Output, cell
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.preprocessing.synchronisation.recorders import synchronise
from mwslc_tf.preprocessing.synchronisation.resampled import SynchronisedSource

_DRIFTS = 2e-5, 1e-3


def clocks(data: Path, split: str = "benchmark", limit: int = 10) -> Output:
    """Count the synchronous recordings that are altered, and measure how well a second recorder is aligned.

    The last channel drifts against the first by 20 to 1000 ppm, in one file / as a second file that starts up to a
    third later. A drift counts as removed if under a tenth of it, or under 0.1 ms in all, remains.
    """
    groups = defaultdict(list)
    for number, (group, audio) in enumerate(synchronous_recordings(data, split, limit)):
        rng = np.random.default_rng(number)
        whole = source_of(audio), TwoFiles(audio[:, :1], audio[:, 1:])
        is_altered = any(synchronise(source).source is not source for source in whole)
        drift = rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(_DRIFTS)))
        errors_s = [_errors_s(audio, start_s, drift) for start_s in (0.0, rng.uniform(0.1, SECONDS / 3))]
        is_removed = [drift_s < max(1e-4, abs(drift) * SECONDS / 10) for _, drift_s in errors_s]
        groups[group].append((is_altered, *is_removed, errors_s[1][0]))
    for group, results in groups.items():
        altered, *removed, offsets_s = np.transpose(results)
        yield {
            "Recordings": f"{group} ({len(results)})",
            "Altered if synchronous": cell(altered.sum()),
            "Drift removed": cell(np.sum(removed, axis=1)),
            "Offset error, median / largest, ms": cell(1000 * np.percentile(offsets_s, [50, 100]), 2),
        }


def _errors_s(audio: np.ndarray, start_s: float, drift: float) -> tuple[float, float]:
    """Return the offset that remains in the middle of the second recorder's time, and its change over that time."""
    first, second = audio[:, :1], on_clock(audio[:, -1:], start_s, drift)
    length = min(len(first), len(second))
    source = TwoFiles(first, second) if start_s else source_of(np.hstack([first[:length], second[:length]]))
    result, times_s = synchronise(source).source, np.array([start_s, len(audio) / SAMPLE_RATE])
    late_s = result.parts[-1].clock.late_at(times_s) if isinstance(result, SynchronisedSource) else 0.0
    gaps_s = times_s + late_s - (times_s - start_s) * (1 + drift)
    return float(abs(gaps_s.mean())), float(np.ptp(gaps_s))
