"""Hold the diariser's fitted classifiers and thresholds, and store them as JSON."""

from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np

from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.core.storage import read_document

SCORES_FILE = PRETRAINED / "diariser" / "scores.json"
# Raise the version when a cue changes its meaning. Models that store older scores then get the package's.
SCORES_VERSION = 1
SPEAKER, NOISE, REFLECTION, STRAY = range(4)  # These are the classes of `DiariserScores.source`.


@dataclass(frozen=True, eq=False)
class Classifier:
    """Is a multinomial logistic regression with one hidden layer, which gives calibrated probabilities.

    For cues x, the logits are tanh([x, 1] W) V + b. `hidden` is W, (cues + 1, units), and `output` is V with b as its
    last row, (units + 1, classes). The tanh bounds the logits, also for cues unlike any that it was fitted on.
    """

    hidden: np.ndarray
    output: np.ndarray

    def logits(self, cues: np.ndarray) -> np.ndarray:
        """Return the logits (rows, classes) for cues (rows, cues)."""
        return np.tanh(cues @ self.hidden[:-1] + self.hidden[-1]) @ self.output[:-1] + self.output[-1]

    def probabilities(self, cues: np.ndarray) -> np.ndarray:
        """Return each class's probability, (rows, classes)."""
        exponentials = np.exp(self.logits(cues))
        return exponentials / exponentials.sum(axis=-1, keepdims=True)

    def probability(self, cues: np.ndarray) -> np.ndarray:
        """Return the first class's probability, (rows,)."""
        return self.probabilities(cues)[:, 0]

    def log_odds(self, cues: np.ndarray) -> np.ndarray:
        """Return the log-likelihood ratio (rows,) of the first class against the others, including their priors."""
        logits = self.logits(cues)
        return logits[:, 0] - np.logaddexp.reduce(logits[:, 1:], axis=1)


@dataclass(frozen=True)
class DecisionThresholds:
    """Holds the thresholds on the classifiers' outputs, which are fitted against lost turns, phantoms and miscounts."""

    merge: float = -0.5  # Two clusters are one source from these log odds on.
    speaker: float = 0.0  # A cluster is a speaker from these log odds on.
    new_id: float = 2.0  # A stream's cluster needs these at first to get an id.
    settle: float = 4.0  # A stream's clusters merge for good from these on.
    reluctance: float = 2.0  # Two of them that both have an id need this much more.
    activity: float = 0.4  # Steps with this activity form speech segments.
    confidence: float = 0.5  # A file's speech segment needs this confidence.
    stream_confidence: float = 0.7  # A stream's needs this, before its end is known.


@dataclass(frozen=True, eq=False)
class DiariserScores:
    """Holds all that is fitted. The first class of each classifier is the one that its comment asks for."""

    peak: Classifier  # Does someone speak from this local maximum? It reads `activity.peak_cues`.
    pair: Classifier  # Are these two clusters one source? It reads `Clusters.pair_cues`.
    source: Classifier  # Is this cluster a speaker? It reads `Clusters.source_cues`.
    segment: Classifier  # Does the speaker speak in this segment? It reads `speech.segment_cues`.
    thresholds: DecisionThresholds

    def to_json(self) -> dict[str, Any]:
        """Return the scores as JSON, to four significant digits."""
        content: dict[str, Any] = {"format": "mwslc-diariser", "version": SCORES_VERSION}
        content["thresholds"] = asdict(self.thresholds)
        for name, classifier in vars(self).items():
            if isinstance(classifier, Classifier):
                content[name] = {
                    layer: [[float(f"{weight:.4g}") for weight in row] for row in weights]
                    for layer, weights in vars(classifier).items()
                }
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "DiariserScores":
        """Return the scores of `to_json`."""
        peak, pair, source, segment = (
            Classifier(np.array(content[name]["hidden"], float), np.array(content[name]["output"], float))
            for name in ("peak", "pair", "source", "segment")
        )
        return cls(peak, pair, source, segment, DecisionThresholds(**content["thresholds"]))


@cache
def pretrained_scores() -> DiariserScores:
    """Return the package's scores."""
    return DiariserScores.from_json(read_document(SCORES_FILE, "diariser", SCORES_VERSION))


def scores_of(thresholds: Thresholds) -> DiariserScores:
    """Return a model's own scores if it has some of this version, and otherwise the package's.

    Damaged scores raise a `KeyError`, a `TypeError` or a `ValueError`.
    """
    if thresholds.diariser is None or thresholds.diariser["version"] != SCORES_VERSION:
        return pretrained_scores()
    scores = DiariserScores.from_json(thresholds.diariser)
    for name, own in vars(scores).items():
        if isinstance(own, Classifier):
            like, units = getattr(pretrained_scores(), name), own.hidden.shape[-1]
            shapes = ((len(like.hidden), units), (units + 1, like.output.shape[1]))
            if (own.hidden.shape, own.output.shape) != shapes or not np.isfinite(own.hidden.sum() + own.output.sum()):
                raise ValueError(
                    f"the diariser's {name} classifier has the wrong shape, or weights that are not finite"
                )
    if not np.isfinite(np.array(list(asdict(scores.thresholds).values()), float)).all():
        raise ValueError("the diariser's thresholds are not all numbers")
    return scores
