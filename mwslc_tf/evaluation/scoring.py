"""Run the product on labelled cases, and sum up."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from mwslc_tf.audio import microphone_signals
from mwslc_tf.evaluation.cases import Case
from mwslc_tf.evaluation.localisation import matched_errors, tally
from mwslc_tf.evaluation.separation import assign_tracks, quality
from mwslc_tf.separator import Separator

_COLUMNS = {
    "recordings": ("Recordings", "d"),
    "mae_deg": ("MAE, deg", ".2f"),
    "precision_percent": ("Precision, %", ".1f"),
    "recall_percent": ("Recall, %", ".1f"),
    "right_count_percent": ("Right count, %", ".1f"),
    "input_si_sdr_db": ("Input SI-SDR, dB", ".2f"),
    "si_sdr_gain_db": ("SI-SDR gain, dB", ".2f"),
    "input_estoi": ("Input ESTOI", ".1f"),
    "estoi": ("ESTOI", ".1f"),
    "input_pesq": ("Input PESQ", ".2f"),
    "pesq": ("PESQ", ".2f"),
}


def score_case(case: Case, separator: Separator, tolerance_deg: float, known_count: bool = False) -> dict[str, Any]:
    """One recording's results. `errors_deg` always comes from a search that is told the speaker count."""
    count = len(case.azimuth_deg)
    given = count if known_count and count else None
    tracks = []
    if case.references is None:
        found_deg = [place.azimuth_deg for place in separator.locate(case.audio, case.sample_rate, speakers=given)]
    else:
        speakers = separator.separate(case.audio, case.sample_rate, speakers=given).speakers
        found_deg, tracks = [speaker.azimuth_deg for speaker in speakers], [speaker.audio for speaker in speakers]
    best_deg = found_deg
    if count and len(found_deg) != count:
        best_deg = [place.azimuth_deg for place in separator.locate(case.audio, case.sample_rate, speakers=count)]
    scores = []
    if case.references is not None:
        mixture = microphone_signals(case.audio, case.array)[:, 0]
        for track, reference in zip(assign_tracks(tracks, case.references, mixture), case.references.T, strict=True):
            before, after = (quality(signal, reference, case.sample_rate) for signal in (mixture, track))
            scores.append({"input": before, "output": after})
    return {
        "name": case.name,
        "true_deg": case.azimuth_deg.tolist(),
        "found_deg": found_deg,
        "errors_deg": matched_errors(best_deg, case.azimuth_deg).tolist(),
        **asdict(tally(found_deg, case.azimuth_deg, tolerance_deg)),
        "speakers": scores,
    }


def summarise(results: Sequence[dict[str, Any]]) -> dict[str, float | None]:
    """A set's scores: means over speakers, and over recordings for the count. None where a score does not apply."""
    hits, found, present = (sum(result[key] for result in results) for key in ("hits", "found", "present"))
    speakers = [speaker for result in results for speaker in result["speakers"]]
    summary = {
        "recordings": len(results),
        "mae_deg": _mean(error for result in results for error in result["errors_deg"]),
        "precision_percent": 100 * hits / found if found else None,
        "recall_percent": 100 * hits / present if present else None,
        "right_count_percent": _mean(100 * (result["found"] == result["present"]) for result in results),
        "si_sdr_gain_db": _mean(one["output"]["si_sdr_db"] - one["input"]["si_sdr_db"] for one in speakers),
    }
    for measure in ("si_sdr_db", "estoi", "pesq"):
        summary[f"input_{measure}"] = _mean(speaker["input"][measure] for speaker in speakers)
        summary[measure] = _mean(speaker["output"][measure] for speaker in speakers)
    return summary


def format_table(summaries: dict[str, dict[str, float | None]]) -> str:
    """A plain-text table with a column per set, and a row per score that any of them has."""
    rows = [["", *summaries]]
    for key, (title, style) in _COLUMNS.items():
        values = [summary[key] for summary in summaries.values()]
        if any(value is not None for value in values):
            rows.append([title, *("-" if value is None else format(value, style) for value in values)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None
