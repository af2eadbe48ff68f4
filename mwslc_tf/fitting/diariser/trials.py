"""Run the diariser on a scene, as a file or as a stream, and count its errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from mwslc_tf.backend.diarisation.clustering import SourceCluster, find_sources
from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.online import OnlineDiariser, Person
from mwslc_tf.backend.diarisation.score import DiariserScores
from mwslc_tf.backend.diarisation.speech import LONGEST_PAUSE_STEPS, SpeechRun, confident_runs, speech_runs
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.fitting.diariser.examples import LabelledClusters, Notebook, owners_of
from mwslc_tf.fitting.diariser.regression import Examples
from mwslc_tf.fitting.diariser.scenes import HeardScene
from mwslc_tf.pipeline.segment_analysis import SegmentAnalyser
from mwslc_tf.pipeline.streams.tracking import first_analysed_step

_KEPT_SHARE = 0.3  # A turn is lost if less of it lies in its person's segments.
_MINOR_S, _MINOR_SHARE = 1.0, 0.05  # To miss someone who says less than both costs their turns, but is no miscount.
_YOUNG_STEPS = 16  # A stream's run of speech gives examples up to this age.


class DiarisationCounts(NamedTuple):
    """Counts errors and what they are a share of. A phantom is a segment in which its person says nothing."""

    miscounts: float = 0
    scenes: float = 0
    lost: float = 0
    phantoms: float = 0
    turns: float = 0
    wrong_s: float = 0  # This is the speech that is missed or falsely found, summed over people.
    speech_s: float = 0

    @classmethod
    def total(cls, parts: Sequence["DiarisationCounts"]) -> "DiarisationCounts":
        """Return the sums."""
        return cls(*np.sum(parts, axis=0).tolist()) if parts else cls()

    @property
    def cost(self) -> float:
        """Return the errors in units of a lost turn. The weights say what a user minds, and are a matter of choice."""
        return self.lost + self.phantoms + 8 * self.miscounts + self.wrong_s / 4

    def __str__(self) -> str:
        turns = max(self.turns, 1) / 100
        return (
            f"right count {100 - 100 * self.miscounts / max(self.scenes, 1):.1f} % of {self.scenes:.0f} scenes, "
            f"{self.lost / turns:.1f} lost and {self.phantoms / turns:.1f} phantoms per 100 of {self.turns:.0f} turns, "
            f"{100 * self.wrong_s / max(self.speech_s, 1):.1f} % wrong time"
        )


def count_errors(scene: HeardScene, found: np.ndarray) -> DiarisationCounts:
    """Return the errors of tracks that are active in these steps (tracks, steps), and are assigned one to one."""
    truth = scene.truth.speaks()
    tracks, people = linear_sum_assignment(found.astype(float) @ truth.T, maximize=True)
    covered, spoken = np.zeros_like(truth), np.zeros_like(found)
    covered[people], spoken[tracks] = found[tracks], truth[people]
    lost = [
        row[int(start_s / STEP_S) : int(end_s / STEP_S) + 1].mean() < _KEPT_SHARE
        for row, turns in zip(covered, scene.truth.turns, strict=True)
        for start_s, end_s in turns
    ]
    phantoms = sum(
        not speaks[start:stop].any()
        for is_active, speaks in zip(found, spoken, strict=True)
        for start, stop in np.flatnonzero(np.diff(is_active, prepend=False, append=False)).reshape(-1, 2)
    )
    wrong_s = STEP_S * (np.sum(truth & ~covered) + np.sum(found & ~spoken))
    spoken_s = STEP_S * truth.sum(axis=1)
    is_minor = spoken_s < min(_MINOR_S, _MINOR_SHARE * spoken_s.sum())
    is_miscounted = not np.sum(~is_minor) <= len(found) <= scene.people
    return DiarisationCounts(is_miscounted, 1, sum(lost), phantoms, len(lost), wrong_s, spoken_s.sum())


def file_sources(
    scene: HeardScene,
    scores: DiariserScores,
    notebook: Notebook | None = None,
    span_s: tuple[float, float] = (0.0, np.inf),
) -> list[SourceCluster]:
    """Return the sources in a file, or in that part of it, and note the examples that the diariser meets."""
    segments = [segment for segment in scene.tracklet_segments if span_s[0] <= segment.start_s < span_s[1]]
    empty = Clusters(scene.sphere) if notebook is None else LabelledClusters(scene, notebook)
    sources = find_sources(empty, segments, min(span_s[1], scene.steps * STEP_S), scores, scores.thresholds.merge)
    if notebook is not None:
        for source in sources:
            runs, cues = speech_runs(source.segments, source.log_odds, scores.thresholds.activity)
            if runs and source.log_odds > scores.thresholds.speaker - 1:
                notebook["segment"].append(Examples.binary(cues, _is_spoken(scene, source, runs)))
    return sources


def _is_spoken(scene: HeardScene, source: SourceCluster, runs: list[SpeechRun]) -> np.ndarray:
    """Return whether the person whom the source mostly stands for speaks in each run, (runs,)."""
    (person,) = owners_of(scene.tallies(source.segments).sum(axis=0, keepdims=True))
    speaks = scene.truth.speaks()[person] if person >= 0 else np.zeros(scene.steps, bool)
    return np.array([speaks[max(run.first_step - 1, 0) : run.last_step + 1].any() for run in runs])


def file_errors(scene: HeardScene, sources: Sequence[SourceCluster], scores: DiariserScores) -> DiarisationCounts:
    """Return the errors of the speakers among these sources."""
    speakers = [source for source in sources if source.log_odds >= scores.thresholds.speaker]
    found = np.zeros((len(speakers), scene.steps), bool)
    for row, speaker in zip(found, speakers, strict=True):
        for run in confident_runs(speaker.segments, speaker.log_odds, scores):
            start_s, end_s = run.span_s(scene.steps * STEP_S)
            row[round(start_s / STEP_S) : round(end_s / STEP_S)] = True
    return count_errors(scene, found)


@dataclass(eq=False)
class StreamTrial:
    """Streams one scene any number of times. The analysis in a step is the same in every run, so it is remembered."""

    scene: HeardScene
    analyse: SegmentAnalyser

    def __post_init__(self) -> None:
        self._analysed: dict[int, list[TrackletSegment]] = {}

    def confidences(self, scores: DiariserScores, notebook: Notebook | None = None) -> np.ndarray:
        """Return each identity's confidence in each step, (identities, steps), as an undelayed stream reports it."""
        scene, step, spectra = self.scene, 0, list[np.ndarray]()

        def analyse(segments: list[TrackletSegment]) -> None:
            if step not in self._analysed:
                spectra[:] = spectra or [scene.spectrum()]
                first = first_analysed_step(segments, step + 1)
                self.analyse(spectra[0][first * STEP_FRAMES : (step + 1) * STEP_FRAMES], first, segments)
                self._analysed[step] = segments
            same = dict(zip(self._analysed[step], segments, strict=True))
            for known, segment in same.items():
                segment.speech_probability, segment.embedding_s = known.speech_probability, known.embedding_s
                segment.embedding_sum, segment.harmonicity = known.embedding_sum, known.harmonicity
                segment.similarities = {same[other]: cues for other, cues in known.similarities.items()}

        empty = Clusters(scene.sphere) if notebook is None else LabelledClusters(scene, notebook)
        diariser, confidences = OnlineDiariser(empty, scores, analyse, kept_steps=0), dict[Person, np.ndarray]()
        cues, steps, points = [], [], []
        for step, peaks in enumerate(scene.peaks):
            for _, peak, attribution, run in diariser.add(peaks):
                if run is not None and (person := attribution.person) is not None:
                    confidences.setdefault(person, np.zeros(scene.steps))[step] = run.confidence
                    if step - run.first_step < _YOUNG_STEPS:
                        cues.append(run.cues(person.usual_likelihood, person.log_odds))
                        steps.append((run.first_step, step))
                        points.append(peak.point)
        if notebook is not None and cues:
            firsts, lasts = np.transpose(steps)
            is_true = [
                scene.origins(at, np.array(points)) < scene.people for at in (firsts, (firsts + lasts) // 2, lasts)
            ]
            notebook["segment"].append(
                Examples.binary(np.array(cues), np.any(is_true, axis=0), 1 / (1 + lasts - firsts))
            )
        joined: dict[Person, np.ndarray] = {}
        for person, row in confidences.items():
            joined[person.same_as or person] = np.maximum(joined.get(person.same_as or person, row), row)
        return np.reshape(list(joined.values()), (-1, scene.steps))

    def errors(self, confidences: np.ndarray, threshold: float) -> DiarisationCounts:
        """Return the errors of a stream that reports speech from this confidence on, and holds it over short pauses."""
        is_confident = confidences[(confidences >= threshold).any(axis=1)] >= threshold
        found = is_confident.copy()
        for held in range(1, LONGEST_PAUSE_STEPS + 1):
            found[:, held:] |= is_confident[:, :-held]
        return count_errors(self.scene, found)
