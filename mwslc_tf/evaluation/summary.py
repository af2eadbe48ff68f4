"""Sum up recordings' results, with bootstrap intervals, and lay them out as a table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Results = Sequence[Mapping[str, Any]]

_RESAMPLES = 2000
_ROWS = {
    "recordings": ("Recordings", "d"),
    "mae_deg": ("MAE, deg", ".2f"),
    "precision_percent": ("Precision, %", ".1f"),
    "recall_percent": ("Recall, %", ".1f"),
    "right_count_percent": ("Right count, %", ".1f"),
    "frame_mae_deg": ("Frame MAE, deg", ".2f"),
    "frame_precision_percent": ("Frame precision, %", ".1f"),
    "frame_recall_percent": ("Frame recall, %", ".1f"),
    "input_si_sdr_db": ("Input SI-SDR, dB", ".2f"),
    "si_sdr_gain_db": ("SI-SDR gain, dB", ".2f"),
    "input_estoi": ("Input ESTOI", ".1f"),
    "estoi": ("ESTOI", ".1f"),
    "input_pesq": ("Input PESQ", ".2f"),
    "pesq": ("PESQ", ".2f"),
}


def summarise(results: Results) -> dict[str, float | None]:
    """A set's scores: means over speakers, and over recordings for the count. None where a score does not apply."""
    totals = {name: parts.sum(axis=0) for name, parts in _fractions(results).items()}
    scores = {name: float(total / count) if count else None for name, (total, count) in totals.items()}
    return {"recordings": len(results), **scores}


def intervals(results: Results) -> dict[str, list[float]]:
    """Each score's 95 % percentile bootstrap interval. Whole recordings are resampled, with a fixed seed."""
    draws = np.random.default_rng(0).multinomial(len(results), np.full(len(results), 1 / len(results)), _RESAMPLES)
    found = {}
    for name, parts in _fractions(results).items():
        totals, counts = (draws @ parts).T
        if counts.any():
            found[name] = np.percentile(totals[counts > 0] / counts[counts > 0], [2.5, 97.5]).tolist()
    return found


def format_table(sets: Mapping[str, Mapping[str, Any]], with_intervals: bool = False) -> str:
    """A plain-text table with a column per set of `summary` and `intervals`, and a row per score that any has."""

    def cell(entry: Mapping[str, Any], key: str, style: str) -> str:
        if entry["summary"][key] is None:
            return "-"
        text, interval = format(entry["summary"][key], style), entry["intervals"].get(key)
        return f"{text} [{interval[0]:{style}}, {interval[1]:{style}}]" if with_intervals and interval else text

    rows = [["", *sets]]
    for key, (title, style) in _ROWS.items():
        if any(entry["summary"][key] is not None for entry in sets.values()):
            rows.append([title, *(cell(entry, key, style) for entry in sets.values())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def _fractions(results: Results) -> dict[str, np.ndarray]:
    """Every score is a total over a count, both summed over recordings. These are the terms, (recordings, 2)."""
    terms = [_terms(result) for result in results]
    return {name: np.array([one[name] for one in terms], float) for name in terms[0]}


def _terms(result: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    speakers, frames = result["speakers"], result.get("frames", {})
    terms = {
        "mae_deg": _known(result.get("errors_deg", [])),
        "right_count_percent": _known([100 * (result["found"] == result["present"])] if "found" in result else []),
        "frame_mae_deg": (frames.get("total_error_deg", 0), frames.get("present", 0)),
        "si_sdr_gain_db": _known(one["output"]["si_sdr_db"] - one["input"]["si_sdr_db"] for one in speakers),
    }
    for prefix, counts in (("", result), ("frame_", frames)):
        terms[f"{prefix}precision_percent"] = (100 * counts.get("hits", 0), counts.get("found", 0))
        terms[f"{prefix}recall_percent"] = (100 * counts.get("hits", 0), counts.get("present", 0))
    for measure in ("si_sdr_db", "estoi", "pesq"):
        terms[f"input_{measure}"] = _known(speaker["input"][measure] for speaker in speakers)
        terms[measure] = _known(speaker["output"][measure] for speaker in speakers)
    return terms


def _known(values: Iterable[float | None]) -> tuple[float, int]:
    known = [value for value in values if value is not None]
    return sum(known), len(known)
