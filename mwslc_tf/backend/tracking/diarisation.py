"""Who spoke when in a long recording: the causal tracker, and then hindsight."""

from array import array
from dataclasses import dataclass, field
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.clustering import MERGE_BELOW_DEG
from mwslc_tf.backend.locating.peaks import NEIGHBOURHOOD_DEG
from mwslc_tf.backend.locating.segments import activity
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.locating.voice_check import report_left_out
from mwslc_tf.backend.tracking.tracker import Track, Tracker, frame_peaks
from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.core.stft import FRAME_RATE

_NEEDED_SUPPORTS = 3.0  # in the best few seconds, so that stray peaks never add up
_NEEDED_SHARE = 0.3  # of the strongest evidence in those seconds, to keep reflections out
_SPEECH_SHARE = 0.28
_WALKING_SHARE = 0.2  # of a walker's peaks, at least, come while they seem to move
_CLEAR_SHARE = 0.5  # of a typical height: for a while, lower peaks stay where a walker was
_IMPOSSIBLE_SHARE = 0.03  # of the smaller track's peaks may contradict a merge
_FASTEST_WALK_DEG_S = 15.0
_TURN_PAUSE_FRAMES = FRAME_RATE
_DRIFT_DEG = 4.0  # between a turn's first and last quarter
_DRIFTING_SHARE = 0.4


@dataclass(eq=False)
class TrackHistory:
    """All that was heard of one speaker, at 16 bytes per frame of speech."""

    values: array = field(default_factory=lambda: array("f"))  # frame, height, azimuth, elevation, and again
    best_s: float = 0.0  # the highest evidence at a moment when no other track had far more
    moving_peaks: int = 0
    checked_height: float = 0.0  # summed over the peaks that had a voice check
    speech_height: float = 0.0  # the part of that which passed

    @property
    def peaks(self) -> np.ndarray:
        """(4, peaks): frame, height, azimuth and elevation, in the order of time."""
        return np.frombuffer(self.values, np.float32).reshape(-1, 4).T

    def absorb(self, other: "TrackHistory") -> None:
        """Take over another history's peaks."""
        joined = np.concatenate([self.peaks.T, other.peaks.T])
        self.values = array("f", joined[np.argsort(joined[:, 0], kind="stable")].tobytes())
        self.best_s, self.moving_peaks = max(self.best_s, other.best_s), self.moving_peaks + other.moving_peaks
        self.checked_height += other.checked_height
        self.speech_height += other.speech_height

    def between(self, start: float = 0, stop: float = np.inf) -> np.ndarray:
        """The `peaks` of these frames."""
        return self.peaks[:, slice(*np.searchsorted(self.peaks[0], np.array([start, stop], np.float32)))]

    def clear_peaks(self) -> np.ndarray:
        """The higher of the `peaks`."""
        return self.peaks[:, self.peaks[1] >= _CLEAR_SHARE * np.percentile(self.peaks[1], 90)]

    def drifting_share(self) -> float:
        """The share of the clear peaks that lie in turns which end elsewhere than they began.

        This shows a walk in a piece too brief for the tracker, or one that the network followed in jumps.
        """
        frames, _, azimuth_deg, _ = self.clear_peaks()
        turns = np.split(np.unwrap(azimuth_deg, period=360), np.flatnonzero(np.diff(frames) > _TURN_PAUSE_FRAMES) + 1)
        quarters = [np.array_split(turn, 4) for turn in turns if len(turn) >= 4]
        drifting = [parts for parts in quarters if abs(np.median(parts[-1]) - np.median(parts[0])) >= _DRIFT_DEG]
        return sum(len(part) for parts in drifting for part in parts) / len(frames)

    def speaking_frames(self, threshold: float) -> np.ndarray:
        """The frames of the peaks that are speech. Noise and others' echoes leave lower ones at a silent speaker."""
        frames, heights = self.peaks[:2, self.peaks[1] > threshold]
        typical = np.percentile(heights, 90) if len(heights) else 0.0
        return frames[heights > _SPEECH_SHARE * typical].astype(int)

    def direction(self, start: float = 0, stop: float = np.inf) -> tuple[float, float]:
        """The weighted mean azimuth and elevation in these frames or, if they have no peaks, in all."""
        peaks = self.between(start, stop)
        _, heights, azimuth_deg, elevation_deg = (peaks if peaks.size else self.peaks).astype(float)
        mean = heights @ np.exp(1j * np.radians(azimuth_deg))
        return float(np.degrees(np.angle(mean))), float(heights @ elevation_deg / heights.sum())

    def spread_deg(self, start: int, stop: int) -> float:
        """The weighted mean distance of these frames' peaks from their mean azimuth."""
        _, heights, azimuth_deg, _ = self.between(start, stop)
        distances = angular_distance(azimuth_deg, self.direction(start, stop)[0])
        return float(heights @ distances / heights.sum()) if len(heights) else 0.0


class Diariser:
    """Takes a recording's likelihoods block by block, and keeps only the speakers' peaks."""

    def __init__(self, thresholds: Thresholds, grid_deg: np.ndarray) -> None:
        self._thresholds, self._grid_deg = thresholds, grid_deg
        self._tracker = Tracker(thresholds)
        self._histories: WeakKeyDictionary[Track, TrackHistory] = WeakKeyDictionary()  # dropped with a candidate

    def add(self, likelihoods: LikelihoodMap, speech: np.ndarray | None = None) -> None:
        """Take the next frames, with the voice check's shares (frames, directions), which are NaN where it has none."""
        for row, peaks in enumerate(frame_peaks(likelihoods, self._grid_deg, self._thresholds.peak)):
            fed, strongest_s = self._tracker.step(peaks), self._tracker.strongest_s()
            for track, peak in fed:
                history = self._histories.get(track) or self._histories.setdefault(track, TrackHistory())
                history.values.extend((self._tracker.frame, *peak))
                history.moving_peaks += track.motion.speed_deg_s > 0
                column = round(peak.azimuth_deg - self._grid_deg[0])
                if speech is not None and (share := float(speech[row, column])) >= 0:
                    history.checked_height += peak.height
                    history.speech_height += peak.height * share
                if track.evidence_s >= _NEEDED_SHARE * strongest_s:
                    history.best_s = max(history.best_s, track.evidence_s)
                if track.successor is not None:
                    self._histories[track.successor].absorb(history)

    def speakers(self, count: int | None) -> list[TrackHistory]:
        """The tracks that are people, or exactly the `count` best. Empty directions fill up a count."""
        histories = _merged([self._histories[track] for track in self._tracker.speakers])
        histories.sort(key=lambda history: -history.best_s)
        strong = [history for history in histories if history.best_s >= _NEEDED_SUPPORTS * self._thresholds.support_s]
        noises = [
            history for history in strong if history.speech_height < self._thresholds.speech * history.checked_height
        ]
        people = [history for history in strong if history not in noises]
        if count is None:
            for noise in noises:
                report_left_out(noise.direction()[0])
            return people
        histories = [*people, *noises, *histories[len(strong) :]]
        while len(histories) < count:
            taken = [history.direction()[0] for history in histories]
            free_deg = self._grid_deg[
                angular_distance(self._grid_deg[:, None], taken).min(axis=1, initial=180).argmax()
            ]
            histories.append(TrackHistory(array("f", [0, 1e-9, free_deg, 0])))
        return histories[:count]


class FixedDirections:
    """Like `Diariser`, for speakers whose azimuths are known."""

    def __init__(self, azimuths_deg: np.ndarray, grid_deg: np.ndarray) -> None:
        self._azimuths_deg, self._grid_deg, self._frames = azimuths_deg, grid_deg, 0
        self.histories = [TrackHistory(array("f", [0, 1e-9, azimuth_deg, 0])) for azimuth_deg in azimuths_deg]

    def add(self, likelihoods: LikelihoodMap, speech: np.ndarray | None = None) -> None:
        """Take the next frames."""
        for history, azimuth_deg in zip(self.histories, self._azimuths_deg, strict=True):
            heights = activity(likelihoods.likelihood, self._grid_deg, azimuth_deg) + 1e-9
            elevations_deg = likelihoods.elevation_deg[:, angular_distance(self._grid_deg, azimuth_deg).argmin()]
            columns = np.broadcast_arrays(self._frames + np.arange(len(heights)), heights, azimuth_deg, elevations_deg)
            history.values.extend(np.transpose(columns).ravel().tolist())
        self._frames += len(likelihoods.likelihood)


def _merged(histories: list[TrackHistory]) -> list[TrackHistory]:
    """Join the pieces of a walker, and seated tracks that drifted to one place."""
    while pair := next((pair for pair in combinations(histories, 2) if _are_one_person(*pair)), None):
        pair[0].absorb(pair[1])
        histories.remove(pair[1])
    return histories


def _are_one_person(first: TrackHistory, second: TrackHistory) -> bool:
    walks = [history.moving_peaks >= _WALKING_SHARE * history.peaks.shape[1] for history in (first, second)]
    if not any(walks):
        return bool(angular_distance(first.direction()[0], second.direction()[0]) < NEIGHBOURHOOD_DEG)
    if not all(walks) and (second if walks[0] else first).drifting_share() < _DRIFTING_SHARE:
        return False
    fewer, more = sorted((first.clear_peaks(), second.clear_peaks()), key=lambda peaks: peaks.shape[1])
    nearest = np.rint(np.interp(fewer[0], more[0], np.arange(more.shape[1]))).astype(int)
    reach_deg = MERGE_BELOW_DEG + _FASTEST_WALK_DEG_S * np.abs(fewer[0] - more[0, nearest]) / FRAME_RATE
    return bool(np.mean(angular_distance(fewer[2], more[2, nearest]) > reach_deg) <= _IMPOSSIBLE_SHARE)
