"""The tables of array geometry estimation and echo cancellation.

The settings of those methods were chosen on the seeds below 200.
"""

import time
import timeit
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count, product
from pathlib import Path

import numpy as np

from benchmarks.scene import AMBIENCE, CACHE, LIBRIMIX, VALIDATION_SPEECH, BenchmarkScene
from benchmarks.scenes.datasets import MIDDLE_FOUR, office_sets, real_takes, scenes_of
from benchmarks.scenes.meetings import KINDS, meeting_scene
from benchmarks.scenes.plans import PLANNERS
from benchmarks.scenes.rendering import people_scene
from benchmarks.scenes.rigs import RigSimulator, with_playback
from benchmarks.scores import position_error_m, si_sdr_gains
from benchmarks.tables import Output, TableRow, cell
from mwslc_tf import InputError, Separator, Stream
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.data import Corpus, room_paths
from mwslc_tf.evaluation.datasets import open_sets
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.preprocessing.rig import with_estimated_array, with_given_array
from mwslc_tf.preprocessing.signals import MicrophoneSignals

_SETS = ("librimix", "measured", "real", "takes", "people", "meetings")
_SEED = 200


def unknown_array(data: Path, cache: Path = CACHE, kinds: Sequence[str] = _SETS, limit: int | None = None) -> Output:
    """Run samples of the labelled sets with the true array / with none. A refusal counts as a miss and a warning."""
    for kind in kinds:
        yield from (set_row(title, scenes) for title, scenes in _labelled_sets(data, cache, kind, limit) if scenes)


def positions(
    data: Path, bank: Path, speech: str = VALIDATION_SPEECH, noise: str = AMBIENCE, limit: int = 100, seed: int = _SEED
) -> Output:
    """Estimate the microphones' positions from three talkers around arrays of up to 20 cm, in 30 s and in 5 s."""
    simulator = RigSimulator(Corpus(data / speech), Corpus(data / noise), room_paths(bank))
    errors_mm: dict[int, list[float]] = {30: [], 5: []}
    for index in range(limit):
        scene = simulator.record(np.random.default_rng([seed, index]), 30, 3, widest_m=0.2)
        for seconds, errors in errors_mm.items():
            with suppress(InputError):  # A refused take counts as one in which not all microphones are found.
                if len(found := with_estimated_array(_source(scene, seconds)).array) == len(scene.array):
                    errors.append(1000 * position_error_m(found.positions, scene.positions))
    for seconds, errors in errors_mm.items():
        yield {
            "Seconds": seconds,
            "All microphones found": f"{len(errors)} of {limit}",
            "RMS, mm": cell(np.sqrt(np.mean(np.square(errors))), 1),
            "Median": cell(np.median(errors), 1),
            "90th percentile": cell(np.percentile(errors, 90) if errors else None, 1),
            "Under 5 mm, %": cell(100 * np.mean(np.less(errors, 5))),
        }


def echo(
    data: Path, bank: Path, speech: str = VALIDATION_SPEECH, noise: str = AMBIENCE, limit: int = 90, seed: int = _SEED
) -> Output:
    """Count the takes with the right number of speakers, while the device's loudspeaker plays another voice."""
    simulator = RigSimulator(Corpus(data / speech), Corpus(data / noise), room_paths(bank))
    for level, echo_db in enumerate((0, 10, 20)[:limit]):
        is_right = []
        for index in range(level, limit, 3):
            rng = np.random.default_rng([seed, index])
            scene = simulator.record(rng, 8, 1 + index % 2, widest_m=0.15)
            call = with_playback(rng, scene, simulator.speech.draw(rng, 1)[0], echo_db)
            files = scene, replace(scene, audio=call.audio[:, :-1]), call
            counts = [len(Separator(file.array).locate(file.audio, file.sample_rate)) for file in files]
            counts.append(len(Stream(call.array, beamformer="mvdr").push(call.audio)[-1].speakers))
            is_right.append(np.equal(counts, len(scene.people)))
        totals = zip(("Without echo", "Not cancelled", "File", "Stream"), np.sum(is_right, axis=0), strict=True)
        yield {"Echo over the talkers, dB": echo_db, "Takes": len(is_right), **dict(totals)}


def array_time(
    data: Path,
    bank: Path,
    speech: str = VALIDATION_SPEECH,
    noise: str = AMBIENCE,
    lengths: Sequence[float] = (5, 30, 600),
    seed: int = _SEED,
) -> Output:
    """Measure the processor time that estimating or checking four microphones adds to reading a repeating take."""
    simulator = RigSimulator(Corpus(data / speech), Corpus(data / noise), room_paths(bank))
    scenes = (simulator.record(np.random.default_rng([seed, index]), 30, 3, widest_m=0.2) for index in count())
    scene = next(scene for scene in scenes if len(scene.array) == 4)
    for seconds in lengths:
        source = _source(scene, seconds)
        jobs = (
            partial(MicrophoneSignals.of, source, scene.array),
            partial(with_estimated_array, source),
            partial(with_given_array, source, scene.array),
        )
        read_s, *totals_s = (min(timeit.repeat(job, timer=time.process_time, repeat=3, number=1)) for job in jobs)
        estimating, checking = (cell(total_s - read_s, 3) for total_s in totals_s)
        yield {"Recording, s": f"{seconds:g}", "Estimating, s": estimating, "Checking a given array, s": checking}


def set_row(name: str, scenes: Sequence[BenchmarkScene]) -> TableRow:
    """Return a set's row, whose cells are with the true array / with none."""
    given = [_outcome(scene, scene.given_array) if scene.given_array else [np.nan] * 4 for scene in scenes]
    estimated = [_outcome(scene, None) for scene in scenes]
    is_right, gains_db, errors_mm, has_warned = np.transpose([given, estimated], (2, 0, 1))
    return {
        "Set": name,
        "Recordings": len(scenes),
        "Right count": cell(is_right.sum(axis=1)),
        "SI-SDR gain, dB": "-" if np.isnan(gains_db).all() else cell(gains_db.mean(axis=1), 2),
        "Median position error, mm": "-" if np.isnan(errors_mm[1]).all() else cell(np.nanmedian(errors_mm[1]), 1),
        "Warnings": cell(has_warned.sum(axis=1)),
    }


def _outcome(scene: BenchmarkScene, array: MicrophoneArray | None) -> list[float]:
    """Return whether the count is right, the gain in dB, the positions' error in mm, and whether a fault is reported.

    A score that the scene's truth does not allow is NaN.
    """
    try:
        result = Separator(array).separate(scene.audio, scene.sample_rate)
    except InputError:
        return [False, 0.0 if scene.has_references else np.nan, np.nan, True]
    tracks = [speaker.audio for speaker in result.speakers]
    gain_db = float(np.mean(si_sdr_gains(tracks, scene))) if scene.has_references else np.nan
    assert result.rig is not None
    is_comparable = scene.given_array is not None and len(scene.array) == len(result.rig.positions)
    error_mm = 1000 * position_error_m(result.rig.positions, scene.positions) if is_comparable else np.nan
    return [len(tracks) == len(scene.people), gain_db, error_mm, bool(result.rig.faults)]


def _labelled_sets(data: Path, cache: Path, kind: str, limit: int | None) -> Iterator[tuple[str, list[BenchmarkScene]]]:
    """Yield the title and the scenes of each set of one kind. `limit` replaces the size of the usual sample."""
    if kind == "librimix":
        for title, cases in open_sets(data / LIBRIMIX).items():
            yield title, list(scenes_of(cases, limit or 30))
    elif kind == "measured":
        for microphones in (None, MIDDLE_FOUR):
            scenes = [scene for cases in office_sets(data, microphones) for scene in scenes_of(cases, limit or 6)]
            yield f"measured office, {len(scenes[0].array)} microphones", scenes
    elif kind == "real":
        scenes = [scene for cases in open_sets(data / "real").values() for scene in scenes_of(cases, limit)]
        yield "real, from 5 s", [scene for scene in scenes if scene.seconds >= 5]
        yield "real, shorter", [scene for scene in scenes if scene.seconds < 5]
    elif kind == "takes":
        scenes = list(real_takes(data, limit))
        yield "real takes with a known array", [scene for scene in scenes if scene.given_array]
        yield "real takes with an unknown array", [scene for scene in scenes if not scene.given_array]
    elif kind == "people":
        yield kind, [people_scene(data, cache, "benchmark", *name) for name in product(PLANNERS, range(limit or 2))]
    else:
        yield kind, [meeting_scene(data, name, 120, seed) for name, seed in product(KINDS, range(limit or 1))]


def _source(scene: BenchmarkScene, seconds: float) -> MemorySource:
    """Return the scene's audio as a source of this length, for which it is cut or repeated."""
    audio = np.resize(scene.audio, (round(seconds * scene.sample_rate), len(scene.array)))
    return MemorySource(audio, scene.sample_rate, len(scene.array))
