"""Score the systems' outputs, choose the peers' settings, and break results down."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarking.peers import LOCALISERS, SEPARATORS, Settings, alternatives
from benchmarking.sets import Trial
from benchmarking.systems import Output, Task, run_peer
from benchmarking.tables import markdown, number
from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.evaluation.localisation import matched_errors, tally
from mwslc_tf.evaluation.separation import assign_tracks, quality
from mwslc_tf.evaluation.summary import intervals, summarise
from mwslc_tf.inputs.audio import microphone_signals

Result = dict[str, Any]
BREAKDOWNS = {
    "gap_deg": ("Smallest gap between speakers, degrees", (0, 25, 50, 181)),
    "t60_s": ("T60, s", (0, 0.3, 0.45, 2)),
    "end_deg": ("Nearest speaker to a line's end, degrees", (0, 15, 35, 91)),
}


class Scorer:
    """One trial's task and truth."""

    def __init__(self, trial: Trial, tolerance_deg: float = 5.0, with_estoi: bool = True) -> None:
        case, self._tolerance_deg, self._with_estoi = trial.case, tolerance_deg, with_estoi
        audio = resample(microphone_signals(case.audio, case.array), case.sample_rate, SAMPLE_RATE)
        self.task, self._true_deg = Task(audio, case.array.positions, len(case.azimuth_deg)), case.azimuth_deg
        self._references = None if case.references is None else resample(case.references, case.sample_rate, SAMPLE_RATE)
        self._before = (
            [] if self._references is None else [self._quality(audio[:, 0], one) for one in self._references.T]
        )
        gaps = angular_distance(case.azimuth_deg[:, None], case.azimuth_deg)[np.triu_indices(len(case.azimuth_deg), 1)]
        from_axis = angular_distance(case.azimuth_deg, case.array.mirror_axis_deg or 0.0)
        self.name = case.name
        self._facts = {
            "name": case.name,
            "audio_s": len(audio) / SAMPLE_RATE,
            "t60_s": trial.t60_s,
            "gap_deg": float(gaps.min()) if len(gaps) else None,
            "end_deg": float(np.minimum(from_axis, 180 - from_axis).min())
            if case.array.is_line and len(from_axis)
            else None,
        }

    def __call__(self, output: Output) -> Result:
        """A result in the form that `summarise` reads."""
        result: Result = {**self._facts, "seconds": output.seconds, "failed": output.has_failed, "speakers": []}
        if output.azimuths_deg is not None:
            result |= asdict(tally(output.azimuths_deg, self._true_deg, self._tolerance_deg))
            result["errors_deg"] = matched_errors(output.told_azimuths_deg, self._true_deg).tolist()
        if output.tracks is not None and self._references is not None:
            tracks = assign_tracks(output.tracks, self._references, self.task.audio[:, 0])
            result["speakers"] = [
                {"input": before, "output": self._quality(track, reference)}
                for before, track, reference in zip(self._before, tracks, self._references.T, strict=True)
            ]
        return result

    def _quality(self, estimate: np.ndarray, reference: np.ndarray) -> dict[str, float | None]:
        return quality(estimate, reference, SAMPLE_RATE, self._with_estoi, with_pesq=False)


def tuned(peer: str, scorers: Sequence[Scorer]) -> Settings:
    """The peer's best settings on these trials, by recall or SI-SDR gain, changing one setting at a time."""

    @cache
    def merit(settings: Settings) -> float:
        summary = summarise([score(run_peer(peer, score.task, settings)) for score in scorers])
        return summary["recall_percent" if peer in LOCALISERS else "si_sdr_gain_db"] or 0.0

    best = replace(Settings(), frame=512) if peer in LOCALISERS else Settings()
    for index in range(len(alternatives(peer, best))):
        best = max(alternatives(peer, best)[index], key=merit)
    return best


def stored_runs(runs: Mapping[str, Result], scorers: Sequence[Scorer], skipped: Sequence[str]) -> dict[str, Result]:
    """Those of one set's earlier runs that cover these trials, cut down to them."""
    names = [scorer.name for scorer in scorers]
    return {
        system: {**run, "results": run["results"][: len(names)]}
        for system, run in runs.items()
        if system not in skipped and [one["name"] for one in run["results"][: len(names)]] == names
    }


def lead(ours: Sequence[Result], peers: Mapping[str, Sequence[Result]], measure: str) -> tuple[str, float, list[float]]:
    """The peer with the best mean `si_sdr_db` or `estoi`, the lead over it, and that lead's paired 95 % interval."""
    best = max(peers, key=lambda peer: summarise(peers[peer])[measure] or -np.inf)

    def difference(own: Result, other: Result) -> Result:
        scores = own["output"][measure], other["output"][measure]
        return {**own, "output": {**own["output"], measure: None if None in scores else scores[0] - scores[1]}}

    differences = [
        {"speakers": list(map(difference, own["speakers"], other["speakers"]))}
        for own, other in zip(ours, peers[best], strict=True)
    ]
    return best, summarise(differences)[measure] or 0.0, intervals(differences)[measure]


def lead_table(sets: Mapping[str, Mapping[str, Result]]) -> str:
    """For each set with references: the product's SI-SDR gain and ESTOI, and its leads over the best peer in each."""
    rows = []
    for name, runs in sets.items():
        peers = {system: run["results"] for system, run in runs.items() if system in SEPARATORS}
        if peers and "mwslc" in runs:
            ours = runs["mwslc"]["results"]
            rows.append([name, str(len(ours))])
            for score, measure in (("si_sdr_gain_db", "si_sdr_db"), ("estoi", "estoi")):
                peer, mean, (low, high) = lead(ours, peers, measure)
                rows[-1] += [number(summarise(ours)[score], 1), f"{mean:+.1f} ({low:.1f} to {high:.1f})", peer]
    return markdown(["Set", "Mixtures", "SI-SDR gain, dB", "Lead", "Over", "ESTOI, %", "Lead", "Over"], rows)


def set_table(runs: Mapping[str, Mapping[str, Any]]) -> str:
    """A row for each system's `results` and `memory_mb` on one set."""
    columns = {
        "si_sdr_gain_db": 2,
        "estoi": 1,
        "mae_deg": 2,
        "precision_percent": 1,
        "recall_percent": 1,
        "right_count_percent": 1,
    }
    rows = []
    for system, run in runs.items():
        results, summary = run["results"], summarise(run["results"])
        if system in LOCALISERS:
            summary["right_count_percent"] = None  # they are told
        speed = sum(one["seconds"] for one in results) / sum(one["audio_s"] for one in results)
        scores = [number(summary[key], digits) for key, digits in columns.items()]
        rows.append(
            [system, *scores, f"{speed:.3f}", f"{run['memory_mb']:.0f}", str(sum(one["failed"] for one in results))]
        )
    header = ["System", "SI-SDR gain, dB", "ESTOI, %", "MAE, degrees", "Precision, %", "Recall, %", "Right count, %"]
    return markdown([*header, "Time / audio", "Peak memory, MB", "Failed"], rows)


def breakdown_table(results: Mapping[str, Sequence[Result]], key: str) -> str:
    """Each system's SI-SDR gain and MAE in the ranges of one of `BREAKDOWNS`, with the number of mixtures."""
    title, edges = BREAKDOWNS[key]
    ranges = list(pairwise(edges))

    def cell(low: float, high: float, of_system: Sequence[Result]) -> str:
        part = [one for one in of_system if one[key] is not None and low <= one[key] < high]
        if not part:
            return "-"
        summary = summarise(part)
        scores = (summary["si_sdr_gain_db"], " dB"), (summary["mae_deg"], "°")
        return ", ".join(f"{value:.2f}{unit}" for value, unit in scores if value is not None) + f" ({len(part)})"

    rows = [[system, *(cell(low, high, ones) for low, high in ranges)] for system, ones in results.items()]
    return markdown([title, *(f"{low:g} to {high:g}" for low, high in ranges)], rows)
