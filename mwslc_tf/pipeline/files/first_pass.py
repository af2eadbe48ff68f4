"""Run the first pass, which turns the network's outputs into analysed tracklet segments."""

from collections.abc import Sequence

import numpy as np

from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.activity import Peaks
from mwslc_tf.backend.locating.elevation import best_direction, candidate_elevations
from mwslc_tf.backend.locating.speech_segments import likelihood_near
from mwslc_tf.backend.locating.step_peaks import step_means
from mwslc_tf.backend.tracking.tracklet_segments import SegmentTracker, TrackletSegment
from mwslc_tf.backend.voices.bands import step_count
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.pipeline.segment_analysis import SegmentAnalyser

CHUNK_FRAMES = 256  # The trackers take a recording in chunks of about this length.


class FileTracker:
    """Takes a recording in consecutive chunks, and keeps only its `tracklet_segments`, in the order of time."""

    def __init__(self, sphere: Sphere, analyse: SegmentAnalyser) -> None:
        self._tracker, self._analyse = SegmentTracker(sphere), analyse
        self.tracklet_segments: list[TrackletSegment] = []

    def add(self, spectrum: np.ndarray, peaks: Sequence[Peaks], has_elevations: bool) -> None:
        """Take the next chunk (frames, bins, microphones) and its steps' peaks. All but the last hold whole steps.

        `has_elevations` says whether the network's elevations are reliable.
        """
        self._tracker.begin_chunk()
        for step_peaks in peaks:
            self._tracker.add(step_peaks)
        segments = self._tracker.segments()
        self._analyse(spectrum, self._tracker.first_step, segments, has_elevations)
        self.tracklet_segments += segments


class FixedDirectionTracker:
    """Estimates the elevations of given azimuths.

    `speakers` has a list for each azimuth, with one tracklet segment for each chunk, to steer by.
    """

    def __init__(self, sphere: Sphere, azimuths_deg: np.ndarray) -> None:
        self._sphere, self._azimuths_deg, self._step = sphere, azimuths_deg, 0
        self.speakers: list[list[TrackletSegment]] = [[] for _ in azimuths_deg]

    def add(self, spectrum: np.ndarray, maps: LikelihoodMap) -> None:
        """Take the next chunk (frames, bins, microphones) and its likelihoods."""
        array, elevations_deg = self._sphere.array, candidate_elevations(self._sphere)
        # A flat array that is tilted or upright can tell above from below.
        if self._sphere.is_flat and np.ptp(array.positions[:, 2]) > 0.1 * array.aperture_m:
            elevations_deg = np.union1d(-elevations_deg, elevations_deg)
        for segments, azimuth_deg in zip(self.speakers, self._azimuths_deg, strict=True):
            likelihood = likelihood_near(maps.likelihood, array.azimuth_grid(), azimuth_deg) + 1e-6
            towards = best_direction(spectrum, array, likelihood, unit_vectors(azimuth_deg, elevations_deg))
            point = self._sphere.points(unit_vectors(azimuth_deg))
            segments.append(TrackletSegment.at_rest(self._step, step_means(likelihood), point))
            segments[-1].steering_point = self._sphere.points(towards)
        self._step += step_count(len(spectrum))
