"""Score the systems' outputs, and choose the peers' settings."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cache
from typing import Any

import numpy as np

from benchmarking.peers import LOCALISERS, Settings, alternatives
from benchmarking.sets import Trial
from benchmarking.systems import Output, Task, run_peer
from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.evaluation.localisation import matched_errors, tally
from mwslc_tf.evaluation.separation import assign_tracks, quality
from mwslc_tf.evaluation.summary import summarise
from mwslc_tf.inputs.audio import microphone_signals

Result = dict[str, Any]


class Scorer:
    """One trial's task and truth."""

    def __init__(self, trial: Trial, with_estoi: bool = True) -> None:
        case, self._tolerance_deg, self._with_estoi = trial.case, trial.tolerance_deg, with_estoi
        audio = resample(microphone_signals(case.audio, case.array), case.sample_rate, SAMPLE_RATE)
        self.task, self._true_deg = Task(audio, case.array.positions, len(case.azimuth_deg)), case.azimuth_deg
        self._references = None if case.references is None else resample(case.references, case.sample_rate, SAMPLE_RATE)
        self._before = (
            [] if self._references is None else [self._quality(audio[:, 0], one) for one in self._references.T]
        )
        gaps = angular_distance(case.azimuth_deg[:, None], case.azimuth_deg)[np.triu_indices(len(case.azimuth_deg), 1)]
        from_axis = angular_distance(case.azimuth_deg, case.array.mirror_axis_deg or 0.0)
        self.name, self.has_references = case.name, case.references is not None
        self.level_db = float(20 * np.log10(audio.std()))
        self.facts = {
            "audio_s": len(audio) / SAMPLE_RATE,
            "t60_s": trial.t60_s,
            "gap_deg": float(gaps.min()) if len(gaps) else None,
            "end_deg": float(np.minimum(from_axis, 180 - from_axis).min())
            if case.array.is_line and len(from_axis)
            else None,
        }

    def __call__(self, output: Output) -> Result:
        """A result in the form that `summarise` reads."""
        result: Result = {
            "seconds": output.seconds,
            "memory_mb": output.memory_mb,
            "failed": output.has_failed,
            "speakers": [],
        }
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
