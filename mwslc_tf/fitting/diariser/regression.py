"""Fit a `Classifier` by weighted, regularised maximum likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mwslc_tf.backend.diarisation.score import Classifier

_ITERATIONS = 200
_LEAST_SPREAD = 0.1  # A cue that hardly varies is not magnified beyond this.


class Examples(NamedTuple):
    """Holds cues (rows, cues), the classes that are right for each row as booleans (rows, classes), and weights."""

    cues: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @classmethod
    def binary(cls, cues: np.ndarray, is_first: np.ndarray, weights: np.ndarray | float = 1.0) -> "Examples":
        """Return examples of two classes."""
        return cls(cues, np.column_stack([is_first, ~is_first]), np.broadcast_to(weights, len(cues)))

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        """Return all rows of the parts."""
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    def thinned(self, rng: np.random.Generator, chances: np.ndarray) -> "Examples":
        """Return each row with its chance (rows,), and with a weight that makes up for the others."""
        chances = np.minimum(chances, 1)
        is_kept = rng.random(len(chances)) < chances
        return Examples(self.cues[is_kept], self.targets[is_kept], self.weights[is_kept] / chances[is_kept])

    def errors(self, classifier: Classifier) -> np.ndarray:
        """Return the probability (rows,) that the classifier gives to wrong classes."""
        return 1 - np.sum(classifier.probabilities(self.cues) * self.targets, axis=1)


def fit_classifier(examples: Examples, start: Classifier | int, stiffness: float, seed: int = 0) -> Classifier:
    """Return the classifier that minimises the examples' weighted cross-entropy + stiffness |weights - anchor|^2 / 2.

    `start` is the anchor, so that a few examples change little, or else the number of hidden units of a new classifier,
    whose anchor is zero and whose first weights follow from the `seed`. The weights are for standardised cues.
    """
    mean, spread = examples.cues.mean(axis=0), np.maximum(examples.cues.std(axis=0), _LEAST_SPREAD)
    inputs = np.column_stack([(examples.cues - mean) / spread, np.ones(len(examples.cues))]).astype(np.float32)
    targets, weights = examples.targets.astype(np.float32), examples.weights.astype(np.float32)[:, None]
    if isinstance(start, int):
        rng = np.random.default_rng(seed)
        hidden = rng.normal(0, 0.5 / np.sqrt(len(mean)), (len(mean) + 1, start))
        output = rng.normal(0, 0.1, (start + 1, targets.shape[1]))
    else:
        slopes, output = start.hidden[:-1], start.output
        hidden = np.vstack([slopes * spread[:, None], start.hidden[-1] + mean @ slopes])
    first = np.append(hidden, output)

    def layers(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return flat[: hidden.size].reshape(hidden.shape), flat[hidden.size :].reshape(output.shape)

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        into, out_of = layers(flat.astype(np.float32))
        units = np.tanh(inputs @ into)
        logits = units @ out_of[:-1] + out_of[-1]
        shares = np.exp(logits - logits.max(axis=1, keepdims=True)) + 1e-20
        total, right = shares.sum(axis=1, keepdims=True), (shares * targets).sum(axis=1, keepdims=True)
        by_logits = weights * shares * (1 / total - targets / right)
        by_units = (by_logits @ out_of[:-1].T) * (1 - units * units)
        gradient = np.concatenate([(inputs.T @ by_units).ravel(), (units.T @ by_logits).ravel(), by_logits.sum(axis=0)])
        offset = flat if isinstance(start, int) else flat - first
        entropy = np.sum(weights * np.log(total / right), dtype=float)
        return entropy + stiffness * offset @ offset / 2, gradient + stiffness * offset

    options = {"maxiter": _ITERATIONS, "maxcor": 30}
    hidden, output = layers(minimize(loss_and_gradient, first, jac=True, method="L-BFGS-B", options=options).x)
    slopes = hidden[:-1] / spread[:, None]
    return Classifier(np.vstack([slopes, hidden[-1] - mean @ slopes]), output)


def averaged(classifiers: Sequence[Classifier]) -> Classifier:
    """Return one wider classifier whose logits are the mean of theirs, and so depend less on chance."""
    output = np.vstack([*(one.output[:-1] for one in classifiers), sum(one.output[-1] for one in classifiers)])
    return Classifier(np.hstack([one.hidden for one in classifiers]), output / len(classifiers))
