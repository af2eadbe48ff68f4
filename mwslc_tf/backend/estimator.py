"""The interface between the backend and a network, which estimates spatial likelihoods and time-frequency masks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mwslc_tf.core.steering import SEGMENT_FRAMES

Features = Mapping[str, np.ndarray]  # Each array is (frames, ...).

NO_MASKS = "this model estimates directions and no masks; use `mwslc locate` with it, or choose another --model"


@dataclass(frozen=True, eq=False)
class LikelihoodMap:
    """Holds the spatial likelihood of speech, from 0 to 1, and the elevation that the speech comes from.

    Both are (frames, directions), on `MicrophoneArray.azimuth_grid`. `features` holds intermediate results, with which
    the estimator computes `masks` for the same frames faster. `on_sphere` is the likelihood on the grid of `Sphere`,
    as (frames, azimuths, rings), if the network has that grid.

    `activity` (frames, directions) is the probability that someone speaks from each direction, however quietly, and
    `activity_on_sphere` is the same on the grid of `Sphere`. Both are None if the network lacks that output.
    """

    likelihood: np.ndarray
    elevation_deg: np.ndarray
    features: Features | None = None
    on_sphere: np.ndarray | None = None
    activity: np.ndarray | None = None
    activity_on_sphere: np.ndarray | None = None

    @classmethod
    def from_outputs(cls, outputs: Mapping[str, np.ndarray], features: Features | None = None) -> "LikelihoodMap":
        """Return the map for a network's outputs, which are named as in docs/bundle.md."""
        return cls(
            outputs["likelihood"],
            np.degrees(np.arccos(1 - outputs["rise"])),
            features,
            on_sphere=outputs.get("sphere"),
            activity=outputs.get("activity"),
            activity_on_sphere=outputs.get("sphere_activity"),
        )

    @classmethod
    def joined(cls, parts: Sequence["LikelihoodMap"]) -> "LikelihoodMap":
        """Return consecutive maps of one network joined in time, without their features."""
        arrays = parts[0]._arrays()
        for name in arrays:
            arrays[name] = np.concatenate([getattr(part, name) for part in parts])
        return cls(**arrays)

    def part(self, frames: slice) -> "LikelihoodMap":
        """Return the map of these frames, without the features."""
        return LikelihoodMap(**{name: values[frames] for name, values in self._arrays().items()})

    def _arrays(self) -> dict[str, Any]:
        """Return the fields that hold an array, by name. Each has frames on its first axis."""
        return {name: values for name, values in vars(self).items() if name != "features" and values is not None}


@dataclass(frozen=True, eq=False)
class Masks:
    """Holds two time-frequency masks for each speaker, both (frames, bins, speakers) and from 0 to 1.

    `ratio` is the paper's ratio mask, the speaker's share of a bin's power among the direct paths. `direct` is the
    direct-path mask, the share of the speaker's direct path in all of the bin's power, reverberation included.
    """

    ratio: np.ndarray
    direct: np.ndarray

    @classmethod
    def from_bins_above_dc(cls, masks: np.ndarray) -> "Masks":
        """Return the masks for a network's output (speakers, frames, bins - 1, 2). DC repeats the bin above it."""
        speakers, frames, bins, _ = masks.shape
        planes = np.empty((2, speakers, frames, bins + 1), masks.dtype)  # Each speaker's mask is one piece of memory.
        planes[..., 1:] = masks.transpose(3, 0, 1, 2)
        planes[..., 0] = planes[..., 1]
        return cls(*planes.transpose(0, 2, 3, 1))


def per_frame(angles_deg: np.ndarray, frames: int) -> np.ndarray:
    """Return angles (speakers,) or (segments, speakers) repeated for each frame, as (frames, speakers)."""
    rows = np.atleast_2d(angles_deg)
    return rows[np.minimum(np.arange(frames) // SEGMENT_FRAMES, len(rows) - 1)]


class Estimator(Protocol):
    """Estimates likelihoods and masks from one array's spectrum (frames, bins, microphones)."""

    def likelihoods(self, spectrum: np.ndarray, keep_features: bool = False) -> LikelihoodMap:
        """Return the likelihood of speech in each direction. `keep_features` spends memory to speed up `masks`."""

    def masks(
        self,
        spectrum: np.ndarray,
        azimuth_deg: np.ndarray,
        elevation_deg: np.ndarray,
        features: Features | None = None,
        is_present: np.ndarray | None = None,
    ) -> Masks:
        """Return the masks of the speakers in these directions.

        The angles are (speakers,), or (segments, speakers) with a row for each `SEGMENT_FRAMES` frames. Where
        `is_present` (frames, speakers) is false, an estimator may leave that speaker out, and give a mask of zeros.
        """
