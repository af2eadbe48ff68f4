"""The tables of simulated conversations, in which the number of speakers is not given."""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from json import dumps
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks import scores
from benchmarks.processes import fresh_process
from benchmarks.scene import AMBIENCE, CACHE, TEST_SPEECH, BenchmarkScene
from benchmarks.scenes.meetings import KINDS, meeting_scene
from benchmarks.scenes.plans import PLANNERS
from benchmarks.scenes.rendering import people_scene
from benchmarks.tables import Output, cell
from benchmarks.workers import find_speakers, stream_speakers

Outcome = dict[str, Any]  # It holds one scene's scores by name.

_SCENES_PER_KIND = {"validation": 5, "benchmark": 10}
_STEEP_DEG = 25


def people(
    data: Path,
    cache: Path = CACHE,
    split: str = "validation",
    kinds: Sequence[str] = tuple(PLANNERS),
    limit: int | None = None,
    model: str = "steered",
    checkout: Path | None = None,
    jobs: int = 1,
    quick: bool = False,
    stream: bool = False,
    json: Path | None = None,
) -> Output:
    """Score scenes of people who move, take turns and stand anywhere. The manual reports --split benchmark.

    Each scene is rendered once, into the cache's folder SPLIT/KIND-NN. Delete these after changing the simulation.
    A stream is scored after following `same_as`.
    """
    names = list(product(kinds, range(_SCENES_PER_KIND[split])[:limit]))
    score = partial(_score_people_scene, data, cache, split, model, quick, checkout, stream)
    with ProcessPoolExecutor(jobs) as pool:
        outcomes = list(tqdm(pool.map(score, names) if jobs > 1 else map(score, names), total=len(names), disable=None))
    if json:
        json.write_text(dumps(outcomes, indent=1))
    for kind in (*kinds, "all"):
        group = [outcome for outcome in outcomes if kind in (outcome["kind"], "all")]
        counts = _column(group, "people")
        surplus, pairs = _column(group, "found") - counts, np.sum(counts * (counts - 1) / 2)
        yield {
            "Kind": kind,
            "Scenes": len(group),
            "Right count, %": cell(100 * np.mean(surplus == 0)),
            "Too many": np.sum(surplus > 0),
            "Too few": np.sum(surplus < 0),
            "SI-SDR gain, dB": cell(_column(group, "gain_db").mean(), 1),
            "Joined pairs, %": cell(100 * _column(group, "joined_pairs").sum() / pairs if pairs else None, 1),
            "Lost speech, %": cell(100 * _column(group, "lost_share").mean(), 1),
        }
    if walkers := [outcome for outcome in outcomes if "gain_at_rest_db" in outcome]:
        walking_db, stationary_db = (_column(walkers, key).mean() for key in ("gain_db", "gain_at_rest_db"))
        yield f"A walker gains {walking_db:.1f} dB, and {stationary_db:.1f} dB when stationary."
    yield from elevation_rows([pair for outcome in outcomes for pair in outcome["elevations_deg"]])


def meetings(
    data: Path,
    speech: str = TEST_SPEECH,
    noise: str = AMBIENCE,
    kinds: Sequence[str] = KINDS,
    limit: int = 4,
    seconds: float = 600,
    model: str = "steered",
) -> Output:
    """Score long meetings of four people. The gain is over whole tracks, and DER is the diarisation error rate."""
    for kind in kinds:
        scenes = (meeting_scene(data, kind, seconds, seed, speech, noise) for seed in range(limit))
        outcomes = [score_conversation(scene, model) for scene in scenes]
        yield {
            "Meetings": kind,
            "Overlap, %": cell(100 * _column(outcomes, "overlap_share").mean(), 1),
            "Right count": f"{np.sum(_column(outcomes, 'found') == _column(outcomes, 'people'))} of {limit}",
            "DER, %": cell(100 * _column(outcomes, "error_rate").mean(), 1),
            "Identity switches": cell(_column(outcomes, "identity_switches").mean(), 1),
            "SI-SDR gain, dB": cell(_column(outcomes, "gain_db").mean(), 1),
        }


def score_conversation(
    scene: BenchmarkScene, model: str, quick: bool = False, checkout: Path | None = None, stream: bool = False
) -> Outcome:
    """Run the product, or the version in `checkout`, and return all of a scene's scores. A quick run has no tracks."""
    run = stream_speakers if stream else find_speakers
    arguments = scene.audio, scene.sample_rate, scene.array.positions, model, quick
    if checkout is None:
        speakers = run(*arguments)
    else:
        with fresh_process(checkout) as process:
            speakers = process.submit(run, *arguments).result()
    found, directions_deg = [one.segments for one in speakers], [one.direction_deg for one in speakers]
    tracks = [one.track for one in speakers if one.track is not None]
    with_elevation_deg = [(azimuth, elevation) for azimuth, elevation in directions_deg if elevation is not None]
    return {
        "people": len(scene.people),
        "found": len(found),
        "azimuths_deg": [round(float(azimuth), 1) for azimuth, _ in directions_deg],
        "elevations_deg": scores.paired_elevations(with_elevation_deg, scene),
        "overlap_share": scores.overlap_share(scene.segments, scene.seconds),
        "joined_pairs": scores.joined_pairs(found, scene),
        "lost_share": scores.lost_share(found, scene),
        "error_rate": scores.diarisation_error_rate(found, scene),
        "identity_switches": scores.identity_switches(found, scene),
        "gain_db": None if quick else float(np.mean(scores.si_sdr_gains(tracks, scene))),
    }


def elevation_rows(pairs_deg: Sequence[tuple[float, float]]) -> Output:
    """Yield the errors of pairs of a true and a found elevation, far from the array's plane and near it."""
    true_deg, found_deg = np.reshape(pairs_deg, (-1, 2)).T
    errors_deg, is_steep = np.abs(found_deg - true_deg), true_deg > _STEEP_DEG
    for name, errors in ((f"Over {_STEEP_DEG} degrees", errors_deg[is_steep]), ("Less", errors_deg[~is_steep])):
        if len(errors):
            median, mean = cell(np.median(errors), 1), cell(errors.mean(), 1)
            yield {"True elevation": name, "Speakers": len(errors), "Median error, degrees": median, "Mean": mean}


def _score_people_scene(
    data: Path,
    cache: Path,
    split: str,
    model: str,
    quick: bool,
    checkout: Path | None,
    stream: bool,
    name: tuple[str, int],
) -> Outcome:
    """Return the scores of the scene with this kind and index. A lone walker is also scored when stationary."""
    outcome = score_conversation(people_scene(data, cache, split, *name), model, quick, checkout, stream)
    if name[0] == "walker" and not quick:
        stationary = people_scene(data, cache, split, *name, at_rest=True)
        outcome["gain_at_rest_db"] = score_conversation(stationary, model, quick, checkout, stream)["gain_db"]
    return {"kind": name[0], "index": name[1], **outcome}


def _column(outcomes: Sequence[Outcome], key: str) -> np.ndarray:
    """Return one score of each scene, (scenes,), with NaN for None."""
    return np.array([outcome[key] for outcome in outcomes], float)
