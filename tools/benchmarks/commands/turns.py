"""The table of lost turns and phantom segments in spontaneous talk, in which the number of speakers is not given."""

from collections.abc import Sequence
from itertools import pairwise
from json import dumps
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks import scores
from benchmarks.processes import fresh_process
from benchmarks.scene import CACHE, BenchmarkScene
from benchmarks.scenes.conversations import KINDS, conversation_scene, scene_count
from benchmarks.tables import Output, TableRow, cell
from benchmarks.workers import FoundSpeaker, find_speakers, stream_speakers
from mwslc_tf import InputError
from mwslc_tf.evaluation.diarisation import diarisation_errors

TurnOutcome = dict[str, Any]  # It holds one scene's scores by name.

_POOLED_KINDS = (("quiet", "noisy"), ("real-quiet", "real-noisy"))
_LONGEST_REPLY_S = 1.0
_CONFIDENCE_EDGES = (0.0, 0.5, 0.7, 0.9, 0.97, 1.0)


def conversation(
    data: Path,
    cache: Path = CACHE,
    split: str = "validation",
    kinds: Sequence[str] = KINDS,
    limit: int | None = None,
    model: str = "steered",
    checkout: Path | None = None,
    stream: bool = False,
    json: Path | None = None,
) -> Output:
    """Score the turns and segments of spontaneous talk around a table. The manual reports --split benchmark.

    Only that split has the real kinds. Each scene is rendered once, into the cache's folder
    conversation/SPLIT/KIND-NN. Delete these after changing the simulation.
    """
    names = [(kind, index) for kind in kinds for index in range(scene_count(split, kind))[:limit]]
    if not names:
        raise InputError("real talk is for reporting only; give --split benchmark")
    run, outcomes = stream_speakers if stream else find_speakers, []
    with fresh_process(checkout) as process:
        for kind, index in tqdm(names, disable=None):
            scene = conversation_scene(data, cache, split, kind, index)
            found = process.submit(run, scene.audio, scene.sample_rate, scene.array.positions, model, True).result()
            outcomes.append({"kind": kind, "index": index, **score_turns(found, scene)})
    if json:
        json.write_text(dumps(outcomes, indent=1))
    scored = list(dict.fromkeys(kind for kind, _ in names))
    for group in [(kind,) for kind in scored] + [pair for pair in _POOLED_KINDS if set(pair) <= set(scored)]:
        yield {"Kind": " + ".join(group)} | turn_cells([one for one in outcomes if one["kind"] in group], stream)
    yield from _calibration_rows(outcomes)


def score_turns(speakers: Sequence[FoundSpeaker], scene: BenchmarkScene) -> TurnOutcome:
    """Return a scene's scores, as counts and seconds that add up over scenes."""
    found = [speaker.segments for speaker in speakers]
    is_lost = np.concatenate(scores.lost_turns(found, scene)).astype(bool)
    is_reply = np.array([end - start <= _LONGEST_REPLY_S for person in scene.people for start, end in person.turns])
    is_phantom = [flag for flags in scores.phantom_segments(found, scene) for flag in flags]
    errors = diarisation_errors(found, scene.segments, scene.seconds)
    return {
        "people": len(scene.people),
        "found": len(speakers),
        "ids": sum(speaker.ids for speaker in speakers),
        "turns": len(is_lost),
        "lost_turns": int(is_lost.sum()),
        "replies": int(is_reply.sum()),
        "lost_replies": int(is_lost[is_reply].sum()),
        "phantoms": sum(is_phantom),
        **vars(errors),
        "is_phantom": is_phantom,
        "confidences": [float(confidence) for speaker in speakers for confidence in speaker.confidences],
    }


def turn_cells(outcomes: Sequence[TurnOutcome], is_stream: bool = False) -> TableRow:
    """Return the pooled scores of these scenes. A stream's count is given by its ids, and after following `same_as`."""

    def percent(keys: Sequence[str], of: str) -> str:
        whole = sum(outcome[of] for outcome in outcomes)
        return cell(100 * sum(outcome[key] for outcome in outcomes for key in keys) / whole if whole else None, 1)

    def right(key: str) -> str:
        return f"{sum(outcome[key] == outcome['people'] for outcome in outcomes)} of {len(outcomes)}"

    return {
        "Turns": sum(outcome["turns"] for outcome in outcomes),
        "Lost, %": percent(["lost_turns"], of="turns"),
        "Of those up to 1 s, %": percent(["lost_replies"], of="replies"),
        "Phantoms per 100 turns": percent(["phantoms"], of="turns"),
        "DER, %": percent(["missed_s", "false_alarm_s", "confusion_s"], of="speech_s"),
        "Right count": right("ids"),
        **({"After `same_as`": right("found")} if is_stream else {}),
    }


def _calibration_rows(outcomes: Sequence[TurnOutcome]) -> Output:
    """Yield the share of true segments in each bin of confidence, if the segments have confidences."""
    rated = [outcome for outcome in outcomes if outcome["confidences"]]
    if not rated:
        return
    confidences, is_phantom = (np.concatenate([one[key] for one in rated]) for key in ("confidences", "is_phantom"))
    bins = scores.calibration(confidences, ~is_phantom, _CONFIDENCE_EDGES)
    for (low, high), (count, mean, true_share) in zip(pairwise(_CONFIDENCE_EDGES), bins, strict=True):
        yield {
            "Confidence": f"{low:g} to {high:g}",
            "Segments": count,
            "Mean confidence, %": cell(100 * mean, 1),
            "True, %": cell(100 * true_share, 1),
        }
