"""Fit the threshold of every fault test, and print the false alarms and the detections on held-out recordings.

Run: python tools/fit_fault_tests.py SPEECH NOISE fit     # prints the lines for preprocessing/thresholds.py
     python tools/fit_fault_tests.py SPEECH NOISE report  # runs the product with the thresholds that it has

SPEECH holds validation voices. A threshold is the score that fault-free recordings exceed at the test's false-alarm
rate. That rate is too low to count, so the highest scores are taken to have an exponential tail, which is extended.
"""

import argparse
import logging
import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np

from benchmarks.scene import CACHE, BenchmarkScene
from benchmarks.scenes.fault_free import KINDS, fault_free_scene
from benchmarks.scenes.rigs import FAULTS, with_fault
from benchmarks.tables import TableRow, print_table
from mwslc_tf.core.errors import InputError
from mwslc_tf.data import Corpus
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.preprocessing.diagnosis.channel_roles import foreign_scores
from mwslc_tf.preprocessing.diagnosis.monitor import FaultMonitor
from mwslc_tf.preprocessing.diagnosis.signal_faults import RigMeasurements
from mwslc_tf.preprocessing.excerpt import MIN_SECONDS, RecordingScan
from mwslc_tf.preprocessing.rig import CHECKED_CLIPS, with_estimated_array, with_given_array
from mwslc_tf.preprocessing.thresholds import THRESHOLDS

_REPAIR_RATE = 2e-4  # This holds for each test that changes the audio. The others warn, or only leave a note.
_OTHER_RATES = {"order": 2e-3, "scale": 2e-3, "misfit": 2e-3, "body": 1e-2}
# Unrelated channels score more in a long recording than in these short scenes, so this lower limit is set by hand.
_LOWEST = {"unalignable": 0.2}
_TAIL_SHARE, _SEED, _FIRST_HELD_OUT = 0.01, 2801, 1_200_000
_CLOSE = "close microphones"  # Without an array, these take another path, so only a given array's tests see them.
_WITH_BODY = ("rigid sphere", "capsules")
_WORDS = {
    "order": ("swapped", "rotated"),
    "offset": (" ms (",),
    "scale": ("as large as stated, so",),
    "crackle": ("crackle",),
}
_WORDS |= {"inverted": ("inverted",), "dropout": ("dead from",), "unalignable": ("the limit",)}
_WORDS |= {"copy": ("a copy",), "foreign": ("not a microphone",), "misfit": ("do not fit",)}


def scenes(options: argparse.Namespace, first: int) -> Iterator[tuple[np.random.Generator, BenchmarkScene]]:
    """Yield fault-free scenes of each kind in turn, each with a random generator. They are rendered only once."""
    speech, noise = Corpus(options.speech), Corpus(options.noise)
    options.cache.mkdir(parents=True, exist_ok=True)
    for index in range(first, first + options.scenes):
        if not (path := options.cache / f"{index}.pickle").exists():
            rng = np.random.default_rng([_SEED, index])
            path.write_bytes(pickle.dumps(fault_free_scene(rng, KINDS[index % len(KINDS)], speech, noise)))
        yield np.random.default_rng(index), pickle.loads(path.read_bytes())


def source_of(scene: BenchmarkScene) -> MemorySource:
    """Return the scene's audio as a source."""
    return MemorySource(scene.audio, scene.sample_rate, len(scene.array))


def early_part(rng: np.random.Generator, scene: BenchmarkScene) -> BenchmarkScene:
    """Return what a stream's first checks would see with two or three of the scene's microphones."""
    kept = np.sort(rng.permutation(len(scene.array))[: rng.integers(2, 4)])
    audio = scene.audio[: round(rng.choice([0.5, 1, 2]) * scene.sample_rate), kept]
    try:
        return replace(scene, audio=audio, given_array=scene.array.subset(kept))
    except InputError:  # The microphones lie one above the other.
        return replace(scene, audio=scene.audio[: len(audio)])


def scores_of(scene: BenchmarkScene, is_whole: bool) -> dict[str, float]:
    """Return every test's score. Only the tests that a stream runs from its start see a scene that is not whole."""
    channels = range(len(scene.array))
    scan = RecordingScan.of(source_of(scene), channels, CHECKED_CLIPS)
    if scan.excerpt.seconds < MIN_SECONDS or scan.statistics.copies().all():
        return {}
    given = RigMeasurements(scan.excerpt, scene.array)
    scores = {name: evidence.score for name, evidence in given.evidence().items()}
    if not is_whole:
        return scores
    assert given.fit is not None
    if scene.name != _CLOSE:
        blind = RigMeasurements(scan.excerpt, None)
        vars(blind)["analysis"] = replace(given.analysis, max_wavefronts=blind.max_wavefronts)
        scores |= {name: max(score, scores.get(name, score)) for name, (score, _) in blind.evidence().items()}
    if scene.name != _CLOSE and len(channels) > 2:  # Only an estimate leaves a foreign channel out.
        scores["foreign"] = foreign_scores(scan.excerpt).max()
    scores["unalignable"] = scan.envelopes.lags(channels)[0].max()
    scores["dropout"] = max((score for score, _ in scan.envelopes.quiet_spells(channels)), default=0.0)
    return scores | given.fit.scores() | ({"body": 0.0} if scene.name in _WITH_BODY else {})


def fitted_threshold(scores: list[float], recordings: int, rate: float) -> float:
    """Return the score that this share of the recordings exceeds, if their highest scores have an exponential tail."""
    count = max(2, round(_TAIL_SHARE * recordings))
    start, *tail = np.sort(scores)[-count - 1 :]
    return float(start + (np.mean(tail) - start) * np.log(count / recordings / rate))


def fit(options: argparse.Namespace) -> None:
    """Print each test's threshold, with the highest scores and their scenes."""
    scored, recordings = defaultdict(list), Counter[str]()
    for index, (rng, scene) in enumerate(scenes(options, 0)):
        for is_whole in (True, False):
            scores = scores_of(scene if is_whole else early_part(rng, scene), is_whole)
            recordings.update(THRESHOLDS.keys() if is_whole else scores.keys())
            for name, score in scores.items():
                scored[name].append((float(score), f"{scene.name} {index}{'' if is_whole else ', early'}"))
    for name in THRESHOLDS:
        rate = _OTHER_RATES.get(name, _REPAIR_RATE)
        threshold = fitted_threshold([score for score, _ in scored[name]], recordings[name], rate)
        threshold = max(threshold, _LOWEST.get(name, threshold))
        highest = "; ".join(f"{score:.2f} in {scene}" for score, scene in sorted(scored[name])[:-6:-1])
        print(f'    "{name}": {threshold:.2f},  # {highest}')


def outcome(scene: BenchmarkScene, is_given: bool = True) -> tuple[list[str], bool]:
    """Return the product's warnings, and whether it changes the audio or leaves a channel out."""
    try:
        source = source_of(scene)
        signals = with_given_array(source, scene.array) if is_given else with_estimated_array(source)
    except InputError as error:
        return [str(error)] * is_given, False
    assert signals.rig is not None
    is_whole = signals.source is source and len(signals.channels) == source.channels and not signals.is_dead.any()
    return signals.rig.faults, bool(signals.corrections or signals.dropouts) or not is_whole


def stream_outcome(scene: BenchmarkScene) -> tuple[list[str], bool]:
    """Return the `outcome` of all the checks of a stream."""
    count, audio, is_altered = len(scene.array), scene.audio, False
    monitor = FaultMonitor(scene.array, range(count), scene.sample_rate, count)
    warnings, logger = BufferingHandler(100), logging.getLogger(FaultMonitor.__module__)
    logger.addHandler(warnings)
    while len(audio):
        audio = audio[monitor.add(audio) :]
        is_altered |= bool(monitor.diagnosis.corrections)
    logger.removeHandler(warnings)
    return [record.getMessage() for record in warnings.buffer], is_altered


def report(options: argparse.Namespace) -> Iterator[TableRow | str]:
    """Yield the false alarms of every scene, and the detections of the faults, one of which each array gets."""
    false_alarms, detections = defaultdict(list), defaultdict(list)
    for index, (rng, scene) in enumerate(scenes(options, _FIRST_HELD_OUT)):
        outcomes = {"Given": outcome(scene)}
        if index % 5 < 2 and scene.name != _CLOSE:
            outcomes["Estimated"] = outcome(scene, is_given=False)
        if index % 5 == 2:
            outcomes["Stream"] = stream_outcome(scene)
        for way, (warnings, is_altered) in outcomes.items():
            false_alarms[way].append((bool(warnings), is_altered))
            if warnings or is_altered:
                yield f"{way}, {scene.name} {index}: {warnings}"
        if scene.name in (_CLOSE, "short"):
            continue
        fault = FAULTS[(index + index // len(KINDS)) % len(FAULTS)]
        if (faulty := with_fault(rng, scene, fault)) is not None:
            text = " ".join(outcome(faulty)[0])
            is_named = any(words in text for words in _WORDS[fault])
            detections[fault].append((is_named, bool(text) and not is_named))
    for way, alarms in false_alarms.items():
        warned, altered = np.sum(alarms, axis=0)
        yield {"Array": way, "Fault-free recordings": len(alarms), "Warned of": warned, "Altered": altered}
    for fault in FAULTS:
        named, misnamed = np.reshape(detections[fault], (-1, 2)).sum(axis=0)
        yield {"Fault": fault, "Recordings": len(detections[fault]), "Named": named, "Misnamed": misnamed}


def main() -> None:
    """Run the step that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("speech", "noise"):
        parser.add_argument(name, type=Path)
    parser.add_argument("step", choices=("fit", "report"))
    parser.add_argument("--scenes", type=int, default=960, help="how many recordings to simulate")
    parser.add_argument("--cache", type=Path, default=CACHE / "fault-free", help="the folder that keeps them")
    options = parser.parse_args()
    logging.getLogger().addHandler(logging.NullHandler())
    if options.step == "fit":
        fit(options)
    else:
        print_table(report(options))


if __name__ == "__main__":
    main()
