"""A recorder's clock, as a function of the time on the reference clock."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Clock:
    """A sound at the reference time t lies at t + late(t) in the recorder's file.

    late(t) is linear between the knots `times_s` and `late_s`, both (knots,), and continues straight beyond them.
    """

    times_s: np.ndarray
    late_s: np.ndarray

    @classmethod
    def line(cls, late_s: float = 0.0, drift: float = 0.0) -> "Clock":
        """Return the clock with late(t) = `late_s` + `drift` t."""
        return cls(np.array([0.0, 1.0]), np.array([late_s, late_s + drift]))

    @property
    def drift(self) -> float:
        """The mean slope of late(t). It is positive if the recorder takes more samples than the reference."""
        return float((self.late_s[-1] - self.late_s[0]) / (self.times_s[-1] - self.times_s[0]))

    def late_at(self, times_s: ArrayLike) -> np.ndarray:
        """Return late(t) for these reference times."""
        inside_s = np.clip(times_s, self.times_s[0], self.times_s[-1])
        return np.interp(inside_s, self.times_s, self.late_s) + self.drift * np.subtract(times_s, inside_s)

    def reference_time_s(self, own_time_s: float) -> float:
        """Return the reference time of a time in the recorder's file."""
        time_s = own_time_s
        for _ in range(4):  # Each step shrinks the error by the factor `drift`.
            time_s = own_time_s - float(self.late_at(time_s))
        return time_s

    def __add__(self, other: "Clock") -> "Clock":
        """Return the clock that is late by the sum of both."""
        times_s = np.union1d(self.times_s, other.times_s)
        return Clock(times_s, self.late_at(times_s) + other.late_at(times_s))
