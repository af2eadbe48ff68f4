"""Estimate how far the array has turned, on the assumption that all continuous motion is its own.

An array that turns moves everyone at once. So someone who was silent meanwhile is heard again where the present
speaker's motion has taken them. If that speaker walked instead, the estimate is wrong, and matches nobody.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.core.sphere import Sphere

# A quick turn breaks a tracklet into brief parts. Between two longer parts, a jump is a change of speaker.
_BRIEF_S, _LONGEST_JUMP_DEG = 0.55, 45.0


class Heading(NamedTuple):
    """Holds the sum of the dominant sound's changes in azimuth, and when and where its last segment ended."""

    turned_deg: float = 0.0
    end_s: float = -np.inf
    azimuth_deg: float = 0.0
    was_brief: bool = False

    def after(self, sphere: Sphere, segments: Sequence[TrackletSegment]) -> tuple["Heading", np.ndarray]:
        """Return the heading after these next segments, and their azimuths in the room at both ends, (segments, 2)."""
        lines, (turned_deg, end_s, last_deg, was_brief) = lines_of(segments), self
        points = np.stack([lines.at(lines.start_s), lines.at(lines.end_s)], axis=1)
        azimuths_deg = sphere.local_angles(sphere.directions_of_points(points))[0]
        for row, segment in zip(azimuths_deg, segments, strict=True):
            (first_deg, final_deg), before_deg = row.tolist(), turned_deg
            if segment.end_s >= end_s and segment.dominances @ segment.activities > segment.activities.sum() / 3:
                jump_deg, is_brief = _wrapped(first_deg - last_deg), segment.end_s - segment.start_s < _BRIEF_S
                if (is_brief or was_brief) and segment.start_s - end_s < _BRIEF_S and abs(jump_deg) < _LONGEST_JUMP_DEG:
                    before_deg += jump_deg
                turned_deg = before_deg + _wrapped(final_deg - first_deg)
                end_s, last_deg, was_brief = segment.end_s, final_deg, is_brief
            row -= before_deg, turned_deg
        return Heading(turned_deg, end_s, last_deg, was_brief), azimuths_deg


def _wrapped(angle_deg: float) -> float:
    return (angle_deg + 180) % 360 - 180
