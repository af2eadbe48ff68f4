"""Give each local maximum its activity: the probability that someone speaks from there in that step.

The coding's mean over frequency is a poor measure of that, because a quiet or dull voice clears the noise in few bins.
The steered network therefore has an output for it, which a fitted classifier calibrates by how the maximum stands out.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.step_peaks import LocalMaxima, local_maxima, step_means
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.voices.bands import step_count
from mwslc_tf.core.sphere import Sphere

LOWEST_MAXIMUM = 0.07  # Lower maxima are not looked at. This and the next only save time.
LEAST_ACTIVITY = 0.1  # Less likely peaks are not tracked.
PEAK_CUES = 6
_BAND_BINS = 16
_SPEECH_RISE_DB = 4.0  # Chance lifts a band of stationary noise by up to about 3 dB.
_FLOOR_RISE_DB = 0.15  # The noise floor rises by at most this much per step.
_FIRST_MARGIN_DB = 12.0  # The first floor lies this far below the level, as a recording can start during speech.


class Peaks(NamedTuple):
    """Holds one step's peaks, the strongest first: (peaks,) each, and their DOAs as `Sphere.points` (peaks, 3)."""

    activities: np.ndarray
    likelihoods: np.ndarray
    points: np.ndarray


def peak_cues(maxima: LocalMaxima) -> np.ndarray:
    """Return the classifier's input (maxima, PEAK_CUES): each maximum's outputs, and how it stands out."""
    highest = np.zeros(maxima.steps.max(initial=0) + 1)
    np.maximum.at(highest, maxima.steps, maxima.values)
    ratios = np.array([maxima.flanks, maxima.backgrounds, highest[maxima.steps]]) / maxima.values
    return np.vstack(
        [np.log(maxima.likelihoods), np.log(maxima.activities), maxima.activities, np.log(ratios + 0.01)]
    ).T


class PeakFinder:
    """Turns consecutive likelihood maps into `Peaks`. `classify` maps `peak_cues` to probabilities (maxima,)."""

    def __init__(self, sphere: Sphere, thresholds: Thresholds, classify: Callable[[np.ndarray], np.ndarray]) -> None:
        self._sphere, self._classify, self._stand_in = sphere, classify, ActivityStandIn(sphere, thresholds)

    def __call__(self, spectrum: np.ndarray, maps: LikelihoodMap) -> list[Peaks]:
        """Return each step's peaks, for the next frames (frames, bins, microphones) and their maps."""
        if maps.activity is None:
            return by_step(self._stand_in(spectrum, maps), step_count(len(spectrum)))
        maxima = local_maxima(maps, self._sphere, LOWEST_MAXIMUM)
        return by_step(maxima._replace(activities=self._classify(peak_cues(maxima))), step_count(len(spectrum)))


def by_step(maxima: LocalMaxima, steps: int) -> list[Peaks]:
    """Return the peaks of each of that many steps, from maxima whose `activities` have been calibrated."""
    order = np.lexsort((-maxima.values, maxima.steps))
    order = order[maxima.activities[order] >= LEAST_ACTIVITY]
    edges, fields = np.searchsorted(maxima.steps[order], np.arange(steps + 1)), Peaks._fields
    kept = [getattr(maxima, field)[order] for field in fields]
    return [Peaks(*(values[start:stop] for values in kept)) for start, stop in pairwise(edges)]


class ActivityStandIn:
    """Estimates activity for a network that lacks the output, as the paper's networks and older models do.

    With the peak likelihood l and the model's own threshold T for speech, it is l^3 / (l^3 + T^3). In a pause, such a
    network goes on reporting the last speaker for a second or two. So the activity is 0 unless some 500 Hz band is
    clearly above its noise floor, which follows the band's level L in dB as N[t] = min(N[t - 1] + rise, L[t]).
    """

    def __init__(self, sphere: Sphere, thresholds: Thresholds) -> None:
        self._sphere, self._thresholds = sphere, thresholds
        self._floor_db: np.ndarray | None = None

    def __call__(self, spectrum: np.ndarray, maps: LikelihoodMap) -> LocalMaxima:
        """Return the next frames' maxima, with their likelihoods scaled to those of the steered network."""
        maxima = local_maxima(maps, self._sphere, self._thresholds.peak)
        relative = maxima.likelihoods / max(self._thresholds.activity, 1e-6)
        activities = relative**3 / (relative**3 + 1) * self._is_above_floor(spectrum)[maxima.steps]
        return maxima._replace(activities=activities, likelihoods=np.minimum(relative * Thresholds.activity, 1))

    def _is_above_floor(self, spectrum: np.ndarray) -> np.ndarray:
        power = step_means(np.einsum("tkm->tk", np.abs(spectrum[:, 1:]) ** 2) / spectrum.shape[-1])
        level_db = 10 * np.log10(power.reshape(len(power), -1, _BAND_BINS).sum(axis=-1) / _BAND_BINS + 1e-20)
        is_above = np.zeros(len(power), bool)
        for step in np.flatnonzero(power.any(axis=1)):
            before_db = level_db[step] - _FIRST_MARGIN_DB if self._floor_db is None else self._floor_db
            self._floor_db = np.minimum(before_db + _FLOOR_RISE_DB, level_db[step])
            is_above[step] = (level_db[step] - self._floor_db).max() > _SPEECH_RISE_DB
        return is_above
