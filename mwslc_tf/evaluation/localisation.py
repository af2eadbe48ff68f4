"""Localisation scores, after He, Motlicek and Odobez (2018)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from mwslc_tf.core.geometry import angular_distance

TOLERANCE_DEG = 5.0


@dataclass(frozen=True)
class Tally:
    """Counts that add up over recordings."""

    hits: int = 0
    found: int = 0
    present: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.hits + other.hits, self.found + other.found, self.present + other.present)

    @property
    def f1(self) -> float:
        """The harmonic mean of precision and recall; 1 if nobody is there and nobody was found."""
        return 2 * self.hits / (self.found + self.present) if self.found + self.present else 1.0


def tally(found_deg: ArrayLike, true_deg: ArrayLike, tolerance_deg: float = TOLERANCE_DEG) -> Tally:
    """Match azimuths one to one, so that as many pairs as possible lie within the tolerance."""
    within = _distances(found_deg, true_deg) <= tolerance_deg
    return Tally(int(within[linear_sum_assignment(within, maximize=True)].sum()), *within.shape)


def matched_errors(found_deg: ArrayLike, true_deg: ArrayLike) -> np.ndarray:
    """The errors in degrees of the one-to-one matching with the least total error."""
    distances = _distances(found_deg, true_deg)
    return distances[linear_sum_assignment(distances)]


def _distances(found_deg: ArrayLike, true_deg: ArrayLike) -> np.ndarray:
    return angular_distance(np.reshape(found_deg, (-1, 1)), np.reshape(true_deg, (1, -1)))
