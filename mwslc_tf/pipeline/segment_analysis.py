"""Listen to the tracklet segments of a few seconds, for what diarisation needs beyond their directions.

Files and streams share this, so that one set of fitted scores serves both.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mwslc_tf.backend.locating.elevation import best_direction, candidate_elevations
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.tracking.paths import directions_along, link_into_paths
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, likelihoods_over
from mwslc_tf.backend.voices.bands import STEP_FRAMES, step_count
from mwslc_tf.backend.voices.harmonicity import NOISE_HARMONICITY, VOICED_HARMONICITY
from mwslc_tf.backend.voices.reflections import similarity_cues
from mwslc_tf.core.geometry import normalised
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.runtime.small_networks import SmallNetworks
from mwslc_tf.runtime.voices import compute_voice_features

_LEAST_ACTIVE_S, _MOST_PATHS = 0.1, 8  # Only the strongest paths are analysed, which saves time.
_CLEAR_LIKELIHOOD = 0.4  # A step counts fully towards an embedding from this peak likelihood on.

Path = list[TrackletSegment]


class SegmentAnalyser:
    """Fills in the speech probabilities, embeddings and similarities of tracklet segments."""

    def __init__(self, sphere: Sphere, thresholds: Thresholds, networks: SmallNetworks) -> None:
        self._sphere, self._detects_speech, self._networks = sphere, thresholds.speech > 0, networks

    def __call__(
        self,
        spectrum: np.ndarray,
        first_step: int,
        segments: Sequence[TrackletSegment],
        has_elevations: bool | None = None,
    ) -> None:
        """Analyse segments that lie within the spectrum (frames, bins, microphones), which begins at `first_step`.

        Unless `has_elevations` is None, stationary segments also get exact steering points. It then says whether the
        network's elevations are reliable.
        """
        paths = [path for path in link_into_paths(self._sphere, segments) if _active_s(path) >= _LEAST_ACTIVE_S]
        if not (paths := sorted(paths, key=_strength, reverse=True)[:_MOST_PATHS]):
            return
        steps = step_count(len(spectrum))
        likelihoods = np.array([likelihoods_over(path, first_step, steps) for path in paths])
        times_s = STEP_S * (first_step + np.arange(steps) + 0.5)
        towards = np.array([directions_along(self._sphere, path, times_s) for path in paths])
        if has_elevations is not None:
            for source in np.flatnonzero((towards == towards[:, :1]).all(axis=(1, 2))).tolist():
                per_frame = np.repeat(likelihoods[source], STEP_FRAMES)[: len(spectrum)]
                towards[source] = self._steer(spectrum, paths[source], towards[source, 0], per_frame, has_elevations)

        voices = compute_voice_features(
            spectrum, self._sphere.array, towards, np.minimum(likelihoods, 1), self._networks
        )
        for source, path in enumerate(paths):
            for segment in path:
                rows = segment.steps - first_step
                is_speech = voices.speech[source, rows] if self._detects_speech else segment.activities
                weights = segment.likelihoods / segment.likelihoods.sum()
                segment.speech_probability = float(weights @ is_speech)
                segment.harmonicity = float(weights @ voices.harmonicity[source, rows])
                clarity = np.minimum(segment.likelihoods / _CLEAR_LIKELIHOOD, 1) * segment.dominances
                voicing = np.interp(segment.harmonicity, [NOISE_HARMONICITY, VOICED_HARMONICITY], [0, 1])
                seconds = STEP_S * float(voicing) * segment.activities * clarity * is_speech
                segment.embedding_sum = seconds @ voices.embeddings[source, rows]
                segment.embedding_s = float(seconds.sum())
        self._compare(spectrum, paths, towards, likelihoods)

    def _steer(
        self, spectrum: np.ndarray, path: Path, towards: np.ndarray, likelihood: np.ndarray, has_elevations: bool
    ) -> np.ndarray:
        """Return a stationary path's unit vector with a more exact elevation. Each segment keeps its own azimuth."""
        sphere = self._sphere
        azimuth_deg, elevation_deg = sphere.local_angles(towards)
        elevations_deg = candidate_elevations(sphere, float(elevation_deg) if has_elevations else None)
        best = best_direction(spectrum, sphere.array, likelihood, sphere.towards(azimuth_deg, elevations_deg))
        for segment in path:
            azimuth_deg = sphere.local_angles(sphere.directions_of_points(segment.point))[0]
            segment.steering_point = sphere.points(sphere.towards(azimuth_deg, sphere.local_angles(best)[1]))
        return best

    def _compare(self, spectrum: np.ndarray, paths: list[Path], towards: np.ndarray, likelihoods: np.ndarray) -> None:
        """Fill in the similarities. A path could be a reflection only if it is mostly active with a stronger one."""
        for stronger, weaker in combinations(range(len(paths)), 2):
            together = likelihoods[weaker] ** 2 * (likelihoods[stronger] > 0)
            if together.sum() > np.sum(likelihoods[weaker] ** 2) / 2:
                pair = normalised(np.average(towards[[weaker, stronger]], axis=1, weights=together))
                cues = similarity_cues(spectrum, self._sphere.array, pair, likelihoods[[weaker, stronger]])
                for segment in paths[weaker]:
                    segment.similarities |= dict.fromkeys(paths[stronger], cues)


def _active_s(path: Path) -> float:
    return sum(segment.active_s for segment in path)


def _strength(path: Path) -> float:
    return sum(float(segment.activities @ segment.likelihoods) for segment in path)
