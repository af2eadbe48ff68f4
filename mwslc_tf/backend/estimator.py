"""All that the backend knows of a network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

Features = Sequence[Mapping[str, np.ndarray]]

NO_MASKS = "this model estimates directions and no masks; use it to locate, or choose another model"


@dataclass(frozen=True, eq=False)
class LikelihoodMap:
    """Per frame and azimuth of `MicrophoneArray.azimuth_grid`: how strongly someone speaks there, and how high up."""

    likelihood: np.ndarray  # (frames, directions), from 0 to 1
    elevation_deg: np.ndarray  # (frames, directions)
    features: Features = ()  # the estimator's own, which speed up `masks` for the same spectrum
    on_sphere: np.ndarray | None = None  # (frames, azimuths, rings) of `Sphere`, from a network that has them

    def part(self, frames: slice) -> "LikelihoodMap":
        """Some of the frames, without the features."""
        on_sphere = None if self.on_sphere is None else self.on_sphere[frames]
        return LikelihoodMap(self.likelihood[frames], self.elevation_deg[frames], on_sphere=on_sphere)


@dataclass(frozen=True, eq=False)
class Masks:
    """Time-frequency masks, each (frames, bins, speakers), from 0 to 1."""

    ratio: np.ndarray  # the speaker's share among all direct paths: the paper's mask
    direct: np.ndarray  # the direct path's share of everything, reverberation included

    @classmethod
    def from_bins_above_dc(cls, masks: np.ndarray) -> "Masks":
        """From a network's (speakers, frames, bins - 1, 2). The DC bin repeats its neighbour."""
        return cls(*np.concatenate([masks[:, :, :1], masks], axis=2).transpose(3, 1, 2, 0))


class Estimator(Protocol):
    """Answers two questions about a spectrum (frames, bins, microphones) from one array."""

    def likelihoods(self, spectrum: np.ndarray) -> LikelihoodMap:
        """From where does speech come?"""

    def masks(
        self, spectrum: np.ndarray, azimuth_deg: np.ndarray, elevation_deg: np.ndarray, features: Features = ()
    ) -> Masks:
        """Which bins belong to the speakers in these directions?

        The angles are (speakers,), or (segments, speakers) with a row for each `SEGMENT_FRAMES` frames.
        """
