"""Chain peaks into tracklets, causally, for both files and streams.

The parts are the standard ones of multi-target tracking: an alpha-beta filter for each target, gating, and greedy
nearest-neighbour data association. The gate is narrow, and a tracklet ends at any jump or longer pause, so that it
holds only one source. Diarisation decides later whose it is.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.locating.activity import Peaks
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.core.sphere import Sphere

_SIDE_LOBE_DEG = 8.0  # A peak this near to a higher one is its side lobe.
_LONGEST_PAUSE_STEPS = 5
_GATE_DEG, _GATE_DEG_S = 4.5, 14.0  # These are the gate's radius, and its growth per second without a peak.
_ALPHA, _BETA = 0.5, 0.08
_TOP_DECAY = 0.98  # A tracklet's top likelihood decays by this factor at each peak.


@dataclass(eq=False)
class Tracklet:
    """Follows one source with an alpha-beta filter, whose state is the point x (3,) and its velocity v per second.

    A peak at z, which comes dt after the last, updates them by

        r = z - (x + v dt),    x <- x + v dt + w alpha r,    v <- v + w beta r / dt.

    The weight w = min(1, 2 likelihood / top_likelihood) is our addition: it trusts a weak peak less.
    """

    point: np.ndarray
    last_step: int  # The latest peak came in this step.
    top_likelihood: float
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def predict(self, step: int) -> np.ndarray:
        """Return the point (3,) at which the source is expected in that step."""
        return self.point + self.velocity * (STEP_S * (step - self.last_step))

    def update(self, step: int, likelihood: float, point: np.ndarray) -> None:
        """Correct the state with a peak."""
        self.top_likelihood = max(likelihood, _TOP_DECAY * self.top_likelihood)
        predicted, weight = self.predict(step), min(1.0, 2 * likelihood / self.top_likelihood)
        self.point = predicted + _ALPHA * weight * (point - predicted)
        self.velocity = self.velocity + _BETA * weight * (point - predicted) / (STEP_S * (step - self.last_step))
        self.last_step = step


class TrackedPeak(NamedTuple):
    """Is a peak in a tracklet. `dominance` is its share of the step's likelihoods, each weighted by its activity."""

    step: int
    activity: float
    likelihood: float
    dominance: float
    point: np.ndarray


class PeakTracker:
    """Associates each step's peaks with tracklets, one to one.

    The peaks choose in the order of falling strength. Each takes the free tracklet whose prediction is nearest,
    relative to the radius of its gate. A peak outside all gates starts a tracklet.
    """

    def __init__(self, sphere: Sphere) -> None:
        self._sphere, self._tracklets = sphere, list[Tracklet]()
        self.step = -1

    def add(self, peaks: Peaks) -> dict[Tracklet, TrackedPeak]:
        """Take the next step's peaks, and return each that is no side lobe, by its tracklet."""
        self.step += 1
        self._tracklets = [old for old in self._tracklets if self.step - old.last_step <= _LONGEST_PAUSE_STEPS]
        if not len(peaks.points):
            return {}
        points = np.array([*peaks.points, *(tracklet.predict(self.step) for tracklet in self._tracklets)])
        gaps_deg = self._sphere.gap_deg(peaks.points[:, None], points)
        between_peaks, costs = gaps_deg[:, : len(peaks.points)], gaps_deg[:, len(peaks.points) :]
        costs /= np.array([_GATE_DEG + _GATE_DEG_S * STEP_S * (self.step - old.last_step) for old in self._tracklets])
        index_of: dict[Tracklet, int] = {}
        activities, likelihoods = peaks.activities.tolist(), peaks.likelihoods.tolist()
        for index, (likelihood, point) in enumerate(zip(likelihoods, peaks.points, strict=True)):
            if index and between_peaks[index, list(index_of.values())].min() < _SIDE_LOBE_DEG:
                continue
            if costs[index].min(initial=np.inf) <= 1:
                nearest = int(costs[index].argmin())
                tracklet, costs[:, nearest] = self._tracklets[nearest], np.inf
                tracklet.update(self.step, likelihood, point)
            else:
                tracklet = Tracklet(point, self.step, likelihood)
                self._tracklets.append(tracklet)
            index_of[tracklet] = index
        weights = (peaks.activities * peaks.likelihoods).tolist()
        total = sum(weights[index] for index in index_of.values())
        return {
            tracklet: TrackedPeak(self.step, activities[i], likelihoods[i], weights[i] / total, peaks.points[i])
            for tracklet, i in index_of.items()
        }
