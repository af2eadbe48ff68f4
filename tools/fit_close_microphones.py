"""Fit the thresholds for close microphones on validation scenes, and print what each choice costs.

Run: python tools/fit_close_microphones.py DATA [THRESHOLD ...] [--limit N]

DATA is the benchmarks' data folder. The later thresholds depend on the earlier ones, so put each into the package
before fitting the next.
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.commands.close import has_right_count
from benchmarks.scenes.close import ARRAY_KINDS, CLOSE_KINDS, WITHOUT_BLEED, CloseScene, array_recordings, close_scene
from benchmarks.tables import Output, cell, print_table
from mwslc_tf.backend.close.people import find_sources, onset_correlations
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.pipeline.close.signals import CloseSignals, close_rig, level_contrast_db
from mwslc_tf.pipeline.close.turns import channel_sounds
from mwslc_tf.runtime.small_networks import pretrained_networks

KINDS = [kind for kind in CLOSE_KINDS if kind != "crowd"]
_CONTRAST_MARGIN_DB = 2.0  # A few dozen arrays miss the extremes, and a false alarm costs all directions.


def contrast(data: Path, limit: int) -> Output:
    """Fit the level contrast that shows close microphones. It must lie clearly above that of every array."""
    arrays_db = {
        kind: [_contrast_db(one) for index in range(limit) for one in array_recordings(data, "validation", kind, index)]
        for kind in ARRAY_KINDS
    }
    least_db = max(map(max, arrays_db.values())) + _CONTRAST_MARGIN_DB
    close_db = {kind: [_contrast_db(scene.audio) for scene in _scenes(data, [kind], limit)] for kind in KINDS}
    for kind, values_db in (arrays_db | close_db).items():
        yield {
            "Kind": kind,
            "Least / median / most, dB": cell(np.percentile(values_db, [0, 50, 100]), 1),
            "Taken for close microphones, %": cell(100 * np.mean(np.greater(values_db, least_db))),
        }
    yield f"LEAST_CONTRAST_DB = {least_db:.1f}"


def correlation(data: Path, limit: int) -> Output:
    """Fit the correlation that shows bleed, midway between the highest without it and the lowest with it."""
    found: dict[bool, list[float]] = {False: [], True: []}
    for kind in ("lapels", "headsets", "desks", "overlap", *WITHOUT_BLEED):
        for scene in _scenes(data, [kind], limit):
            values = onset_correlations(_signals(scene).sample)
            found[kind not in WITHOUT_BLEED] += values[np.triu_indices(len(values), 1)].tolist()
    for has_bleed, pairs in found.items():
        yield {"Bleed": has_bleed, "Pairs": len(pairs), "Least / most": cell([min(pairs), max(pairs)], 2)}
    yield f"LEAST_CORRELATION = {(max(found[False]) + min(found[True])) / 2:.2f}"


def same_person(data: Path, limit: int) -> Output:
    """Fit the contrast under which two microphones hear one person. Each person must keep exactly one."""
    candidates_db, right = np.arange(2.0, 13), []
    for scene in _scenes(data, ["lapels", "desks", "car", "doubled", "overlap"], limit):
        sample = _signals(scene).sample
        sources = [find_sources(sample, one_db).keys() for one_db in candidates_db]
        right.append([all(len(found & own.keys()) == 1 for own in scene.references) for found in sources])
    yield from _best("SAME_PERSON_DB", candidates_db, right)


def speech(data: Path, limit: int) -> Output:
    """Fit the seconds of clear speech that make a person, for the most right counts."""
    candidates_s, right = np.array([0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5]), []
    for scene in _scenes(data, ["lapels", "headsets", "desks", "car", "spare", "monologue", "muted"], limit):
        sounds = channel_sounds(_signals(scene), pretrained_networks)
        people = [[one for one, sound in sounds.items() if sound.speech_s >= least_s] for least_s in candidates_s]
        right.append([has_right_count(scene, channels) for channels in people])
    yield from _best("LEAST_SPEECH_S", candidates_s, right)


def _best(name: str, candidates: np.ndarray, right: list[list[bool]]) -> Output:
    """Yield each candidate's score, from a row for each scene, and then the middle one of the best."""
    counts = np.sum(right, axis=0)
    for candidate, count in zip(candidates, counts, strict=True):
        yield {name: f"{candidate:g}", "Right": f"{count} of {len(right)}"}
    best = candidates[counts == counts.max()]
    yield f"{name} = {best[len(best) // 2]:g}"


def _scenes(data: Path, kinds: Iterable[str], limit: int) -> Iterator[CloseScene]:
    return (close_scene(data, "validation", kind, index) for kind in kinds for index in range(limit))


def _source(audio: np.ndarray) -> MemorySource:
    return MemorySource(audio, SAMPLE_RATE, audio.shape[1])


def _contrast_db(audio: np.ndarray) -> float:
    return level_contrast_db(_source(audio))


def _signals(scene: CloseScene) -> CloseSignals:
    samples, channels = scene.audio.shape
    return CloseSignals(_source(scene.audio), samples, float(np.abs(scene.audio).max()), close_rig(channels))


def main() -> None:
    """Print the table and the value of each threshold that is asked for."""
    fits = {fit.__name__: fit for fit in (contrast, correlation, same_person, speech)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("thresholds", nargs="*", help=f"of {', '.join(fits)} (default: all)")
    parser.add_argument("--limit", type=int, default=9, help="the number of scenes of each kind (default: 9)")
    options = parser.parse_args()
    for name in options.thresholds or fits:
        print_table(fits[name](options.data, options.limit))


if __name__ == "__main__":
    main()
