"""Describe motion by straight lines, and measure how far two lines are apart in time and in direction."""

from typing import NamedTuple

import numpy as np

from mwslc_tf.core.sphere import Sphere


class Lines(NamedTuple):
    """Holds constant-velocity trajectories from `start_s` to `end_s` (...,), whose leading axes broadcast.

    `point` (..., 3) is the position at the middle of that time, and `velocity` (..., 3) is per second.
    """

    start_s: np.ndarray
    end_s: np.ndarray
    point: np.ndarray
    velocity: np.ndarray

    def at(self, time_s: np.ndarray, momentum_s: float = 0.0) -> np.ndarray:
        """Return the points (..., 3) at these times. Beyond a line's ends, its velocity fades within `momentum_s`."""
        within_s = np.clip(time_s, self.start_s, self.end_s)
        beyond_s = momentum_s * np.tanh((time_s - within_s) / max(momentum_s, 1e-9))
        return self.point + self.velocity * (within_s + beyond_s - (self.start_s + self.end_s) / 2)[..., None]

    def take(self, indices: np.ndarray | int) -> "Lines":
        """Return the lines at these indices of the first axis."""
        return Lines(*(values[indices] for values in self))


def speed_deg_s(sphere: Sphere, lines: Lines) -> np.ndarray:
    """Return each line's speed in degrees per second."""
    return sphere.gap_deg(lines.point - lines.velocity / 2, lines.point + lines.velocity / 2)


def pause_s(first: Lines, second: Lines) -> np.ndarray:
    """Return the time between two lines, which is negative where they overlap."""
    return np.maximum(first.start_s, second.start_s) - np.minimum(first.end_s, second.end_s)


def nearest_gap_deg(sphere: Sphere, first: Lines, second: Lines, momentum_s: float = 0.0) -> np.ndarray:
    """Return the distance between two lines at the middle of their pause or overlap, as `Lines.at` extends them."""
    time_s = np.minimum(first.end_s, second.end_s) + pause_s(first, second) / 2
    return sphere.gap_deg(first.at(time_s, momentum_s), second.at(time_s, momentum_s))
