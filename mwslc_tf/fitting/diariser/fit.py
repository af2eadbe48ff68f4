"""Fit all of the diariser's scores on heard scenes.

What a classifier is asked depends on its own earlier answers: a pair of large clusters exists only after many merges.
So trials and regressions alternate, and each regression uses the examples of all trials so far, as in DAgger (Ross,
Gordon and Bagnell, 2011). The thresholds come last, from a search for the fewest errors.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.score import Classifier, DecisionThresholds, DiariserScores
from mwslc_tf.backend.diarisation.speech import speech_runs
from mwslc_tf.backend.locating.activity import PEAK_CUES
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.fitting.diariser.examples import Notebook
from mwslc_tf.fitting.diariser.regression import Examples, averaged, fit_classifier
from mwslc_tf.fitting.diariser.scenes import HeardScene
from mwslc_tf.fitting.diariser.trials import DiarisationCounts, StreamTrial, file_errors, file_sources
from mwslc_tf.pipeline.segment_analysis import SegmentAnalyser
from mwslc_tf.runtime.model import TrainedModel

_UNITS = {"peak": 8, "pair": 20, "source": 12, "segment": 6}
_STIFFNESS = {"peak": 1.0, "pair": 25.0, "source": 10.0, "segment": 5.0}
_ANCHORED_STIFFNESS = 60.0
_MOST_EXAMPLES = 60_000  # A regression takes about this many.
_EASY_CHANCE = 0.02  # An example that is already classified right is this many times as likely to be used.
_EXCERPT_S = (3.0, 20.0)  # Excerpts of this length give more examples of people who say little.
_CLOSER_SHARES = (0.3, 1.0)
_STREAM_WEIGHT = 0.25  # A stream asks about the same sound many times.
_CHOICES = {
    "merge": (-1.5, -1.0, -0.5, 0.0, 0.5),
    "speaker": (-1.0, -0.5, 0.0, 0.5, 1.0, 1.5),
    "activity": (0.2, 0.3, 0.4, 0.5, 0.6),
    "confidence": (0.3, 0.4, 0.5, 0.6, 0.7, 0.8),
    "new_id": (1.0, 1.5, 2.0, 2.5, 3.0),
    "settle": (3.0, 4.0, 5.0),
    "reluctance": (0.0, 1.0, 2.0, 3.0, 4.0),
    "stream_confidence": (0.4, 0.5, 0.6, 0.7, 0.8, 0.9),
}
_ANY_SEGMENT = TrackletSegment.at_rest(0, np.ones(1), np.array([1.0, 0, 0]))
_logger = logging.getLogger(__name__)


class DiariserFit:
    """Improves `scores` step by step. If `is_anchored`, they stay near the given ones unless the scenes disagree.

    The scenes in `streamed`, which are among the others, are also tried as streams.
    """

    def __init__(
        self,
        model: TrainedModel,
        scenes: Sequence[HeardScene],
        streamed: Sequence[HeardScene],
        scores: DiariserScores,
        is_anchored: bool,
    ) -> None:
        self._scenes, self.scores, self._anchor = scenes, scores, scores if is_anchored else None
        self._analyser = partial(SegmentAnalyser, thresholds=model.thresholds, networks=model.small_networks)
        self._streams = [StreamTrial(scene, self._analyser(scene.sphere)) for scene in streamed]
        self._rng, self._examples = np.random.default_rng(0), defaultdict[str, list[Examples]](list)
        self._fitted = defaultdict[str, list[Classifier]](list)  # The later half of these is averaged.

    def run(self, rounds: Sequence[bool]) -> DiariserScores:
        """Fit everything, and return the scores. Each round is a flag that says whether it has streams."""
        self.fit_peaks()
        self.track()
        for has_streams in rounds:
            self.try_and_refit(has_streams)
        self.fit_thresholds()
        return self.scores

    def fit_peaks(self) -> None:
        """Fit the classifier of peaks, unless the network has no activity output."""
        self._examples["peak"] = [scene.peak_examples() for scene in self._scenes if scene.has_activity]
        self._refit("peak")

    def track(self) -> None:
        """Track the scenes' peaks, and analyse their segments."""
        for scene in self._scenes:
            scene.track(self.scores.peak, self._analyser(scene.sphere))

    def try_and_refit(self, has_streams: bool) -> None:
        """Run the diariser on the scenes, and refit its three classifiers on all examples so far."""
        counts = []
        for scene in self._scenes:
            notebook: Notebook = defaultdict(list)
            counts.append(file_errors(scene, file_sources(scene, self.scores, notebook), self.scores))
            for _ in range(min(round(scene.steps * STEP_S / _EXCERPT_S[1]), 1)):
                start_s = self._rng.uniform(0, scene.steps * STEP_S - _EXCERPT_S[0])
                file_sources(scene, self.scores, notebook, (start_s, start_s + self._rng.uniform(*_EXCERPT_S)))
            for similar in self._with_closer_voices([scene]):
                file_sources(similar, self.scores, notebook)
            self._keep(notebook, 1.0)
        _logger.debug("files: %s", DiarisationCounts.total(counts))
        counts = []
        for stream in self._streams if has_streams else []:
            notebook = defaultdict(list)
            counts.append(
                stream.errors(stream.confidences(self.scores, notebook), self.scores.thresholds.stream_confidence)
            )
            self._keep(notebook, _STREAM_WEIGHT)
        if counts:
            _logger.debug("streams: %s", DiarisationCounts.total(counts))
        for name in ("pair", "source", "segment"):
            self._refit(name)
            # Earlier examples fade, since they come from a worse diariser.
            self._examples[name] = [part._replace(weights=part.weights / 2) for part in self._examples[name]]

    def fit_thresholds(self) -> None:
        """Choose each threshold in turn, for the lowest cost."""
        scenes = [*self._scenes, *self._with_closer_voices(self._scenes)]
        self._choose("merge", lambda scores: [file_errors(one, file_sources(one, scores), scores) for one in scenes])
        clustered = [(scene, file_sources(scene, self.scores)) for scene in self._scenes]
        for name in ("speaker", "activity", "confidence"):
            self._choose(name, lambda scores: [file_errors(scene, sources, scores) for scene, sources in clustered])

        def stream_errors(scores: DiariserScores) -> list[DiarisationCounts]:
            return [one.errors(one.confidences(scores), scores.thresholds.stream_confidence) for one in self._streams]

        for name in ("new_id", "settle", "reluctance"):
            self._choose(name, stream_errors)
        reported = [(stream, stream.confidences(self.scores)) for stream in self._streams]
        self._choose(
            "stream_confidence",
            lambda scores: [stream.errors(rows, scores.thresholds.stream_confidence) for stream, rows in reported],
        )

    def _with_closer_voices(self, scenes: Sequence[HeardScene]) -> list[HeardScene]:
        """Return the conversations in which all keep to their own seats, with voices that are more alike.

        Strangers from a corpus sound less alike than real company, so the seats would get too little credit.
        """
        return [
            scene.with_closer_voices(self._rng.uniform(*_CLOSER_SHARES))
            for scene in scenes
            if scene.steps * STEP_S > _EXCERPT_S[1] and scene.people > 1 and scene.has_own_seats
        ]

    def _choose(self, name: str, errors_of: Callable[[DiariserScores], list[DiarisationCounts]]) -> None:
        """Move a threshold through its choices for as long as the cost falls by more than chance would make it."""
        choices = _CHOICES[name]
        here = int(np.abs(np.subtract(choices, getattr(self.scores.thresholds, name))).argmin())
        best = DiarisationCounts.total(errors_of(self.scores))
        for candidates in (choices[here + 1 :], choices[:here][::-1]):
            before = best
            for value in candidates:
                scores = replace(self.scores, thresholds=replace(self.scores.thresholds, **{name: value}))
                counts = DiarisationCounts.total(errors_of(scores))
                if counts.cost >= best.cost - np.sqrt(best.cost) / 2:
                    break
                self.scores, best = scores, counts
            if best is not before:
                break
        _logger.debug("%s = %s: %s", name, getattr(self.scores.thresholds, name), best)

    def _keep(self, notebook: Notebook, weight: float) -> None:
        """Keep a scene's examples, with few of the pairs that were easy, as there are millions of those."""
        for name, parts in notebook.items():
            examples = Examples.joined(parts)
            examples = Examples(examples.cues.astype(np.float32), examples.targets, weight * examples.weights)
            if name == "pair":
                examples = examples.thinned(self._rng, 20 * self._importance(name, examples))
            self._examples[name].append(examples)

    def _importance(self, name: str, examples: Examples) -> np.ndarray:
        return examples.weights * (_EASY_CHANCE + examples.errors(getattr(self.scores, name)))

    def _refit(self, name: str) -> None:
        if not sum(len(part.cues) for part in self._examples[name]):
            return
        examples = Examples.joined(self._examples[name])
        if len(examples.cues) > _MOST_EXAMPLES:
            importance = np.sqrt(examples.weights * self._importance(name, examples))
            examples = examples.thinned(self._rng, _MOST_EXAMPLES * importance / importance.sum())
        if self._anchor is not None:
            fitted = fit_classifier(examples, getattr(self._anchor, name), _ANCHORED_STIFFNESS)
        else:
            self._fitted[name].append(fit_classifier(examples, _UNITS[name], _STIFFNESS[name], len(self._fitted[name])))
            fitted = averaged(self._fitted[name][len(self._fitted[name]) // 2 :])
        changes: dict[str, Any] = {name: fitted}
        self.scores = replace(self.scores, **changes)


def blank_scores() -> DiariserScores:
    """Return scores to start a new fit from. They ignore their cues, merge nothing, and take all sound for speech."""

    def constant(cues: int, *logits: float) -> Classifier:
        return Classifier(np.zeros((cues + 1, 1)), np.array([np.zeros(len(logits)), logits]))

    clusters = Clusters(Sphere(MicrophoneArray(np.eye(3)[:2]))).extended([_ANY_SEGMENT], 1.0)
    return DiariserScores(
        peak=constant(PEAK_CUES, 0, 0),
        pair=constant(clusters.pair_cues(np.zeros(1, int), np.zeros(1, int)).shape[1], 0, 1),
        source=constant(clusters.source_cues().shape[1], 2, 0, 0, 0),
        segment=constant(speech_runs([_ANY_SEGMENT], 0.0, 0.0)[1].shape[1], 1, 0),
        thresholds=DecisionThresholds(),
    )
