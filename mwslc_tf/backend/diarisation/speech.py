"""Turn a speaker's activity into speech segments, each with the probability that they really speak in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mwslc_tf.backend.diarisation.evidence import HORIZON_S
from mwslc_tf.backend.diarisation.features import log_seconds
from mwslc_tf.backend.diarisation.score import Classifier, DiariserScores
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment

LONGEST_PAUSE_STEPS = 3  # Activity is held for 0.2 s, so this bridges the pauses of up to about 0.4 s.


@dataclass(eq=False)
class SpeechRun:
    """Adds up the evidence in one speaker's active steps from `first_step` to `last_step`, weighted by activity."""

    first_step: int
    last_step: int
    active: float = 0.0
    activity: float = 0.0
    likelihood: float = 0.0
    dominance: float = 0.0
    analysed: float = 0.0
    speech: float = 0.0
    top_activity: float = 0.0
    top_likelihood: float = 0.0
    confidence: float = 0.0

    def add(self, step: int, activity: float, likelihood: float, dominance: float, speech: float | None = None) -> None:
        """Take a step's peak, with the speech detector's output if it has run."""
        self.last_step, self.active = max(step, self.last_step), self.active + activity
        self.activity += activity * activity
        self.likelihood += activity * likelihood
        self.dominance += activity * dominance
        self.top_activity, self.top_likelihood = max(activity, self.top_activity), max(likelihood, self.top_likelihood)
        if speech is not None:
            self.analysed, self.speech = self.analysed + activity, self.speech + activity * speech

    def is_continued_at(self, step: int) -> bool:
        """Return whether an active step still belongs to this run."""
        return step - self.last_step <= LONGEST_PAUSE_STEPS + 1

    def span_s(self, seconds: float) -> tuple[float, float]:
        """Return its start and end in a recording of that length.

        The causal network hears an onset a step late, and holds its activity for two steps after the end. No word is
        much shorter than four steps, even if only one of them was heard.
        """
        start_s, end_s = max(self.first_step - 1, 0) * STEP_S, (self.last_step + 1) * STEP_S
        if end_s < seconds:
            end_s = max(self.last_step - 1, self.first_step + 3) * STEP_S
        return min(round(start_s, 3), seconds), min(round(end_s, 3), seconds)

    def cues(
        self, usual_likelihood: float, speaker_log_odds: float, pauses_s: tuple[float, float] | None = None
    ) -> list[float]:
        """Return the classifier's input. The first two arguments describe the speaker.

        `pauses_s` are the speaker's pauses before and after the run. They are None while a stream's run still grows.
        """
        means = [total / self.active for total in (self.activity, self.dominance, self.analysed, self.speech)]
        likelihoods = np.log([self.likelihood / self.active, self.top_likelihood, usual_likelihood])
        context = [1.0, 0.0, 0.0] if pauses_s is None else [0.0, *log_seconds(np.minimum(pauses_s, 3 * HORIZON_S))]
        seconds = float(log_seconds(STEP_S * self.active))
        return [seconds, *means, self.top_activity, *likelihoods, np.tanh(speaker_log_odds / 4), *context]


def speech_runs(
    segments: Sequence[TrackletSegment], log_odds: float, threshold: float
) -> tuple[list[SpeechRun], np.ndarray]:
    """Return a source's runs of steps whose activity reaches the threshold, and their cues (runs, cues)."""
    peaks = [
        (step, activity, likelihood, dominance, segment.speech_probability)
        for segment in segments
        for step, activity, likelihood, dominance in zip(
            segment.steps.tolist(),
            segment.activities.tolist(),
            segment.likelihoods.tolist(),
            segment.dominances.tolist(),
            strict=True,
        )
        if activity >= threshold
    ]
    runs: list[SpeechRun] = []
    for peak in sorted(peaks, key=lambda peak: peak[0]):
        if not runs or not runs[-1].is_continued_at(peak[0]):
            runs.append(SpeechRun(peak[0], peak[0]))
        runs[-1].add(*peak)
    usual = sum(run.likelihood for run in runs) / (sum(run.active for run in runs) or 1)
    pauses_s = [np.inf, *(STEP_S * (later.first_step - run.last_step) for run, later in pairwise(runs)), np.inf]
    cues = [run.cues(usual, log_odds, around_s) for run, around_s in zip(runs, pairwise(pauses_s), strict=False)]
    return runs, np.array(cues)


def scored_runs(
    segments: Sequence[TrackletSegment], log_odds: float, classifier: Classifier, threshold: float
) -> list[SpeechRun]:
    """Return the `speech_runs` with their confidences."""
    runs, cues = speech_runs(segments, log_odds, threshold)
    for run, confidence in zip(runs, classifier.probability(cues).tolist() if runs else [], strict=True):
        run.confidence = confidence
    return runs


def confident_runs(segments: Sequence[TrackletSegment], log_odds: float, scores: DiariserScores) -> list[SpeechRun]:
    """Return the runs that are reported as a speaker's speech segments: the confident ones, or else the best."""
    runs = scored_runs(segments, log_odds, scores.segment, scores.thresholds.activity)
    needed = min(scores.thresholds.confidence, max((run.confidence for run in runs), default=0.0))
    return [run for run in runs if run.confidence >= needed]
