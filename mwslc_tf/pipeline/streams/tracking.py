"""Track and diarise a stream's sources in its newest frames, and let their beamformers learn from those frames."""

from collections.abc import Sequence

import numpy as np

from mwslc_tf.backend.beamforming.online import OnlineBeamformers
from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.online import CHUNK_STEPS, OnlineDiariser, SpokenPeak
from mwslc_tf.backend.diarisation.score import scores_of
from mwslc_tf.backend.estimator import LikelihoodMap, Masks
from mwslc_tf.backend.frame_ring import FrameRing
from mwslc_tf.backend.locating.activity import PeakFinder
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.tracking.paths import SAME_PLACE_DEG
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment
from mwslc_tf.backend.voices.bands import STEP_FRAMES, step_count
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import BINS
from mwslc_tf.pipeline.segment_analysis import SegmentAnalyser
from mwslc_tf.pipeline.streams.activity import SourceActivity
from mwslc_tf.pipeline.streams.directions import GivenDirections
from mwslc_tf.runtime.small_networks import SmallNetworks

LEAST_GAP_DEG = 8.0  # Of two sources that are nearer than this, only the one that spoke last gets masks.
_STEERING_STEPS = 2  # The masks' directions are renewed this many steps apart.
_CONTEXT_STEPS = 6  # An analysis begins this long before its first segment.
_WALKING_FRAMES = 96  # Someone who is heard elsewhere within this time takes their source along.
_MOST_SOURCES = 24  # Beyond these, the source that has been silent longest is used again.


def first_analysed_step(segments: Sequence[TrackletSegment], steps: int) -> int:
    """Return the step at which the analysis of these segments begins, when that many steps have passed."""
    return max(min((segment.first_step for segment in segments), default=steps) - _CONTEXT_STEPS, 0)


class StreamTracker:
    """Takes frames as they arrive, and keeps what the output needs of them for `delay_frames`.

    Sources are numbered from 0, and `activities` has one entry for each. `steered` maps those that are to get masks, at
    most `slots` of them, to their azimuth and elevation in degrees. `frames` counts the frames taken so far, and
    `active_points` (peaks, 3) has the last step's active peaks, whether or not they are a speaker's. Given
    `azimuths_deg` are the first sources. The others then only serve as interferers.
    """

    def __init__(
        self,
        array: MicrophoneArray,
        thresholds: Thresholds,
        beamformer: str,
        slots: int,
        delay_frames: int,
        networks: SmallNetworks,
        azimuths_deg: Sequence[float] = (),
    ) -> None:
        self._sphere, self._slots, scores = Sphere(array), slots, scores_of(thresholds)
        self._find_peaks = PeakFinder(self._sphere, thresholds, scores.peak.probability)
        self._analyser = SegmentAnalyser(self._sphere, thresholds, networks)
        self._diariser = OnlineDiariser(Clusters(self._sphere), scores, self._analyse, step_count(delay_frames) + 1)
        self._least_confidence = scores.thresholds.stream_confidence
        self._recent = FrameRing((CHUNK_STEPS + _CONTEXT_STEPS) * STEP_FRAMES, (BINS, len(array)), np.complex64)
        self._step_maps: list[LikelihoodMap] = []  # These belong to the step that is not complete yet.
        self.beamformers = OnlineBeamformers(array, beamformer, delay_frames)
        self.given = GivenDirections(self._sphere, azimuths_deg, scores)
        self.activities: list[SourceActivity] = []
        self.steered: dict[int, tuple[float, float]] = {}
        self.frames, self.active_points, self._least_activity = 0, np.zeros((0, 3)), scores.thresholds.activity
        for number, silent in enumerate(self.given.silent_peaks):
            self.activities.append(SourceActivity(self._sphere, silent))
            self.activities[number].add(silent, 0, self._least_confidence)
            self.beamformers.steer(number, self.activities[number].towards)
        self._assign_slots()

    def is_wanted(self, source: int) -> bool:
        """Return whether the source's sound is to be output."""
        return not self.given or source < len(self.given)

    def add(self, spectrum: np.ndarray, maps: LikelihoodMap, sources: list[int], masks: Masks) -> None:
        """Take (frames, bins, microphones) from within one step, with their likelihoods and these sources' masks."""
        first, self.frames = self.frames, self.frames + len(spectrum)
        for frame, flags in enumerate(self.beamformers.add(spectrum, sources, masks).tolist(), first):
            for source, has_sound in zip(sources, flags, strict=True):
                if has_sound:
                    self.activities[source].gate.add(frame, frame)
        self._recent.write(first, spectrum)
        self._step_maps.append(maps)
        if self.frames % STEP_FRAMES == 0:
            self._track_step()

    def _track_step(self) -> None:
        maps, self._step_maps = LikelihoodMap.joined(self._step_maps), []
        (peaks,) = self._find_peaks(self._recent.read(self.frames - STEP_FRAMES, self.frames), maps)
        self.active_points = peaks.points[peaks.activities >= self._least_activity]
        spoken_peaks = self.given.add(peaks, self._diariser.add(peaks))
        source_of = {activity.latest.tracklet: number for number, activity in enumerate(self.activities)}
        needs_slot = False
        # Tracklets that have a source go first, so that no other takes it.
        for spoken in sorted(spoken_peaks, key=lambda spoken: spoken.tracklet not in source_of):
            number = source_of.get(spoken.tracklet)
            if number is None:
                if spoken.run is None:
                    continue
                number = self._source_for(spoken)
                needs_slot |= number not in self.steered
            self.activities[number].add(spoken, self.frames, self._least_confidence)
            self.beamformers.steer(number, self.activities[number].towards)
        if needs_slot or self.frames % (_STEERING_STEPS * STEP_FRAMES) == 0:
            self._assign_slots()

    def _source_for(self, spoken: SpokenPeak) -> int:
        """Return the source for a new tracklet: a silent one in its place, or its walker's, or else a new one."""
        found = list(enumerate(self.activities))[len(self.given) :]
        silent = {number: one for number, one in found if one.heard_at < self.frames}
        gaps_deg = {number: float(self._sphere.gap_deg(one.point, spoken.peak.point)) for number, one in silent.items()}
        for number in sorted(silent, key=gaps_deg.__getitem__):
            is_theirs = silent[number].latest.attribution.person is spoken.attribution.person
            if gaps_deg[number] < SAME_PLACE_DEG or (
                is_theirs and self.frames - silent[number].heard_at < _WALKING_FRAMES
            ):
                return number
        if len(self.activities) >= _MOST_SOURCES and silent:
            return min(silent, key=lambda number: silent[number].heard_at)
        self.activities.append(SourceActivity(self._sphere, spoken))
        return len(self.activities) - 1

    def _assign_slots(self) -> None:
        """Give the slots for masks to the given sources, and then to those that spoke last."""
        points = np.reshape([activity.point for activity in self.activities], (-1, 3))
        is_near = (self._sphere.gap_deg(points[:, None], points) < LEAST_GAP_DEG).tolist()
        self.steered = {}
        ranks = [(number >= len(self.given), -one.speech.stop) for number, one in enumerate(self.activities)]
        for number in sorted(range(len(points)), key=ranks.__getitem__):
            if len(self.steered) < self._slots and not any(is_near[number][other] for other in self.steered):
                self.steered[number] = self.activities[number].angles_deg

    def _analyse(self, segments: list[TrackletSegment]) -> None:
        first_step = first_analysed_step(segments, self.frames // STEP_FRAMES)
        self._analyser(self._recent.read(first_step * STEP_FRAMES, self.frames), first_step, segments)
