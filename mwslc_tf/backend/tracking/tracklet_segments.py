"""Split tracklets into short, straight segments. Diarisation clusters these, and needs nothing else of a recording."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mwslc_tf.backend.locating.activity import Peaks
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.motion import Lines
from mwslc_tf.backend.tracking.tracker import PeakTracker, TrackedPeak, Tracklet
from mwslc_tf.core.sphere import Sphere

_MOVING_SPREAD_DEG = 2.0  # Peaks that lie further from their mean, on average, get the shorter segments.
_MOST_PEAKS, _MOST_MOVING_PEAKS = 32, 14
_LEAST_MOVE_DEG, _FEWEST_MOVING_PEAKS = 3.5, 4  # A segment with less of either counts as stationary.
_LEAST_ACTIVE_S = 0.025  # A fainter tracklet is dropped, which only saves time.


@dataclass(eq=False)
class TrackletSegment:
    """Describes up to about two seconds of one source, which is stationary or moves on a straight line.

    `activities`, `likelihoods` and `dominances` (steps,) are those of its `TrackedPeak`s from `first_step` on, with 0
    where it has no peak. The line passes through `point` (3,) at the middle of that time, with `velocity` (3,) per
    second. Beamformers steer to `steering_point`, which is `point` or has a more exact elevation.

    The other fields stay at their defaults until the segment's sound is analysed. `speech_probability` is the speech
    detector's mean output, and `harmonicity` a mean too. `embedding_sum` adds up the steps' speaker embeddings, each
    weighted by its seconds of clear, voiced speech, and `embedding_s` adds up those weights. `similarities` maps
    stronger, simultaneous segments to this one's `reflections.similarity_cues` with them.
    """

    first_step: int
    activities: np.ndarray
    likelihoods: np.ndarray
    dominances: np.ndarray
    point: np.ndarray
    velocity: np.ndarray
    steering_point: np.ndarray
    tracklet: Tracklet | None = None
    speech_probability: float | None = None
    harmonicity: float = 0.0
    embedding_sum: np.ndarray | None = None
    embedding_s: float = 0.0
    similarities: dict["TrackletSegment", np.ndarray] = field(default_factory=dict)

    @classmethod
    def at_rest(cls, first_step: int, activities: np.ndarray, point: np.ndarray) -> "TrackletSegment":
        """Return a segment that stands for a direction which was not tracked, but given."""
        return cls(first_step, activities, activities, np.ones_like(activities), point, np.zeros(3), point)

    @property
    def steps(self) -> np.ndarray:
        """Return the numbers of its steps, (steps,)."""
        return self.first_step + np.arange(len(self.likelihoods))

    @property
    def start_s(self) -> float:
        """Return the time at which its first step begins."""
        return self.first_step * STEP_S

    @property
    def end_s(self) -> float:
        """Return the time at which its last step ends."""
        return (self.first_step + len(self.likelihoods)) * STEP_S

    @property
    def support_s(self) -> float:
        """Return its peak likelihood integrated over time, in seconds."""
        return float(self.likelihoods.sum()) * STEP_S

    @property
    def active_s(self) -> float:
        """Return its activity integrated over time, which is its expected seconds of speech."""
        return float(self.activities.sum()) * STEP_S


class SegmentTracker:
    """Tracks peaks, and gathers them into the tracklet segments of one chunk of time after another.

    Without `splits`, each tracklet gives one segment in a chunk, which suits short chunks.
    """

    def __init__(self, sphere: Sphere, splits: bool = True) -> None:
        self._sphere, self._splits, self._tracker, self.first_step = sphere, splits, PeakTracker(sphere), 0
        self._peaks_of: dict[Tracklet, list[TrackedPeak]] = {}

    @property
    def steps(self) -> int:
        """Return the number of steps taken so far. The present chunk began at `first_step`."""
        return self._tracker.step + 1

    def add(self, peaks: Peaks) -> dict[Tracklet, TrackedPeak]:
        """Take the next step's peaks, and return them by their tracklets."""
        tracked = self._tracker.add(peaks)
        for tracklet, peak in tracked.items():
            self._peaks_of.setdefault(tracklet, []).append(peak)
        return tracked

    def segments(self) -> list[TrackletSegment]:
        """Return new segments for the present chunk so far, in the order of time."""
        segments = []
        for tracklet, peaks in self._peaks_of.items():
            if STEP_S * sum(peak.activity for peak in peaks) >= _LEAST_ACTIVE_S:
                for segment in split_tracklet(self._sphere, peaks, self._splits):
                    segment.tracklet = tracklet
                    segments.append(segment)
        return sorted(segments, key=lambda segment: segment.first_step)

    def begin_chunk(self) -> None:
        """Forget the present chunk's peaks. Their tracklets go on."""
        self._peaks_of, self.first_step = {}, self.steps


def split_tracklet(sphere: Sphere, peaks: Sequence[TrackedPeak], splits: bool = True) -> list[TrackletSegment]:
    """Return the segments of a tracklet with these peaks.

    With `splits`, a part with too many peaks is split, recursively, at the deepest dip of the likelihood in its middle
    half. A turn is likeliest to end there.
    """
    steps, activities, likelihoods, dominances, points = map(np.array, zip(*peaks, strict=True))
    weights = (activities * likelihoods) ** 2
    weights /= weights.sum()
    is_long = splits and len(steps) > _MOST_MOVING_PEAKS
    if is_long and (
        len(steps) > _MOST_PEAKS or weights @ sphere.gap_deg(points, weights @ points) > _MOVING_SPREAD_DEG
    ):
        margin = len(steps) // 4
        cut = margin + int(np.convolve(likelihoods, np.ones(3), "same")[margin:-margin].argmin())
        return split_tracklet(sphere, peaks[:cut]) + split_tracklet(sphere, peaks[cut:])
    filled = np.zeros((3, steps[-1] - steps[0] + 1), np.float32)
    filled[:, steps - steps[0]] = activities, likelihoods, dominances
    point, velocity = _fit_line(sphere, steps, weights, points)
    return [TrackletSegment(int(steps[0]), filled[0], filled[1], filled[2], point, velocity, point)]


def lines_of(segments: Sequence[TrackletSegment], for_steering: bool = False) -> Lines:
    """Return the segments' lines (segments,), which pass through their `steering_point` if `for_steering`."""
    return Lines(
        np.array([segment.start_s for segment in segments]),
        np.array([segment.end_s for segment in segments]),
        np.reshape([segment.steering_point if for_steering else segment.point for segment in segments], (-1, 3)),
        np.reshape([segment.velocity for segment in segments], (-1, 3)),
    )


def likelihoods_over(segments: Iterable[TrackletSegment], first_step: int, steps: int) -> np.ndarray:
    """Return the highest peak likelihood among the segments in each of that many steps from `first_step` on."""
    highest = np.zeros(steps, np.float32)
    for segment in segments:
        rows = segment.steps - first_step
        is_inside = (rows >= 0) & (rows < steps)
        highest[rows[is_inside]] = np.maximum(highest[rows[is_inside]], segment.likelihoods[is_inside])
    return highest


def _fit_line(
    sphere: Sphere, steps: np.ndarray, weights: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle point and the velocity of the line that fits the points p, with weights w that sum to 1.

    With the times t relative to their weighted mean, the velocity is sum(w t p) / (sum(w t^2) + STEP_S^2). The last
    term is a ridge that keeps very short segments slow. Evenly spread times of variance V span sqrt(12 V), and that
    span gives the distance moved.
    """
    mean = weights @ points
    if len(steps) < _FEWEST_MOVING_PEAKS:
        return mean, np.zeros(3)
    offsets_s = STEP_S * (steps - (steps[0] + steps[-1]) / 2)
    centred_s = offsets_s - weights @ offsets_s
    variance = weights @ centred_s**2
    velocity = (weights * centred_s) @ points / (variance + STEP_S**2)
    if sphere.gap_deg(mean, mean + velocity * np.sqrt(12 * variance)) < _LEAST_MOVE_DEG:
        return mean, np.zeros(3)
    return mean - velocity * (weights @ offsets_s), velocity
