"""Summarise a source's tracklet segments as a `Location`, with its direction, speech segments and path."""

from collections.abc import Sequence

import numpy as np

from mwslc_tf.backend.diarisation.speech import SpeechRun
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.paths import SAME_PLACE_DEG
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.core.geometry import angles_of, wrap_azimuth
from mwslc_tf.core.results import Location
from mwslc_tf.core.sphere import Sphere

_MOST_COMPARED = 200


def within_runs(tracklet_segments: Sequence[TrackletSegment], runs: Sequence[SpeechRun]) -> list[TrackletSegment]:
    """Return the tracklet segments that reach into any of the runs, or else all of them."""
    firsts, lasts = np.reshape([(run.first_step, run.last_step) for run in runs], (-1, 2)).T
    spoken = [
        segment
        for segment in tracklet_segments
        if np.searchsorted(firsts, segment.steps[-1], side="right") > np.searchsorted(lasts, segment.first_step)
    ]
    return spoken or list(tracklet_segments)


def location_of(
    sphere: Sphere, tracklet_segments: Sequence[TrackletSegment], runs: Sequence[SpeechRun], seconds: float
) -> Location:
    """Return the location of a source that speaks in these runs, in a recording of that many seconds."""
    speech, confidences = [run.span_s(seconds) for run in runs], [round(run.confidence, 3) for run in runs]
    return location_during(sphere, within_runs(tracklet_segments, runs), speech, confidences, seconds)


def location_during(
    sphere: Sphere,
    tracklet_segments: Sequence[TrackletSegment],
    speech: list[tuple[float, float]],
    confidences: list[float],
    seconds: float,
) -> Location:
    """Return the location of a source with these speech segments, each of which some tracklet segment reaches into.

    The tracklet segments are in the order of time. The direction is the weighted mean within the place where the source
    has the most support, so it never lies between two seats.
    """
    tracked, lines = lines_of(tracklet_segments).point, lines_of(tracklet_segments, for_steering=True)
    supports_s = np.array([segment.support_s for segment in tracklet_segments])
    is_near = sphere.gap_deg(tracked[np.argsort(supports_s)[-_MOST_COMPARED:], None], tracked) < SAME_PLACE_DEG
    weights = supports_s**2 * is_near[(is_near @ supports_s).argmax()]
    azimuth_deg, elevation_deg = _reported_angles(sphere, np.average(lines.point, axis=0, weights=weights))

    azimuths_deg, mean_likelihoods = [], supports_s / (lines.end_s - lines.start_s)
    reached_s = np.maximum.accumulate(lines.end_s)
    for start_s, end_s in speech:
        # An onset is heard a step late, so a recording's last sound can be tracked only after the recording's end.
        heard_until_s = end_s + STEP_S
        near = slice(np.searchsorted(reached_s, start_s), np.searchsorted(lines.start_s, heard_until_s, side="right"))
        overlaps_s = np.maximum(np.minimum(lines.end_s[near], end_s) - np.maximum(lines.start_s[near], start_s), 0)
        point = np.average(lines.point[near], axis=0, weights=mean_likelihoods[near] ** 2 * overlaps_s + 1e-12)
        azimuths_deg.append(_reported_angles(sphere, point)[0])
    return Location(
        azimuth_deg,
        speech,
        segment_azimuths_deg=azimuths_deg,
        segment_confidences=confidences,
        elevation_deg=None if sphere.array.is_line else elevation_deg,
        path=_path(sphere, tracklet_segments, seconds),
    )


def _path(sphere: Sphere, tracklet_segments: Sequence[TrackletSegment], seconds: float) -> np.ndarray:
    """Return rows of time, azimuth and elevation for each tracklet segment's middle, and its ends beside a pause."""
    lines, reached_s = lines_of(tracklet_segments, for_steering=True), -1.0
    rows: list[tuple[float, float, float]] = []
    starts_s, ends_s = np.minimum(lines.start_s, seconds), np.minimum(lines.end_s, seconds)
    for index, (start_s, end_s) in enumerate(zip(starts_s, ends_s, strict=True)):
        times_s = [start_s] if start_s > reached_s + 1e-6 else []
        times_s.append((start_s + end_s) / 2)
        if index + 1 == len(tracklet_segments) or lines.start_s[index + 1] > end_s + 1e-6:
            times_s.append(end_s)
        for time_s in times_s:
            if not rows or time_s > rows[-1][0] + 0.001:
                rows.append((round(time_s, 3), *_reported_angles(sphere, lines.take(index).at(np.array(time_s)))))
        reached_s = max(reached_s, end_s)
    return np.array(rows)


def _reported_angles(sphere: Sphere, point: np.ndarray) -> tuple[float, float]:
    """Return a point's azimuth and elevation in degrees, rounded for results. Adding 0.0 turns -0.0 into 0.0."""
    azimuth_deg, elevation_deg = angles_of(sphere.directions_of_points(point))
    return wrap_azimuth(float(azimuth_deg)), round(float(elevation_deg), 1) + 0.0
