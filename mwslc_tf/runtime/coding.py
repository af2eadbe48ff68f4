"""Get likelihoods and masks from a network that outputs the whole spatial coding for one array.

The network estimates the coding L[t, k, theta] for frame t, bin k and azimuth theta. As in Kienegger, Mannanova and
Gerkmann, "Mask-Weighted Spatial Likelihood Coding for Speaker-Independent Joint Localization and Mask Estimation" (the
paper), section "Joint DoA and Mask Extraction":

    likelihood[t, theta] = mean over k of L[t, k, theta]
    mask_i[t, k]         = L[t, k, theta_i], where theta_i is the direction of speaker i
"""

from collections.abc import Callable

import numpy as np

from mwslc_tf.backend.estimator import NO_MASKS, Features, LikelihoodMap, Masks, per_frame
from mwslc_tf.core.coding import nearest_directions
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.runtime.graph import Graph, spectrum_blocks

_BLOCK_FRAMES = 32


class CodingEstimator:
    """An `Estimator` for such a network. It runs in blocks of frames, so the whole coding is never held in memory."""

    def __init__(self, graph: Graph, array: MicrophoneArray, grid_deg: np.ndarray) -> None:
        self._graph, self._grid_deg = graph, grid_deg
        self._to_degrees = interpolation_matrix(array, grid_deg)

    def likelihoods(self, spectrum: np.ndarray, keep_features: bool = False) -> LikelihoodMap:
        """Return the coding's mean over frequency, interpolated to whole degrees. All elevations are 0."""
        averaged = np.concatenate(
            self._run(spectrum, np.arange(len(self._grid_deg)), lambda coding: coding.mean(axis=-2))
        )
        likelihood = averaged @ self._to_degrees
        return LikelihoodMap(likelihood, np.zeros_like(likelihood))

    def masks(
        self,
        spectrum: np.ndarray,
        azimuth_deg: np.ndarray,
        elevation_deg: np.ndarray,
        features: Features | None = None,
        is_present: np.ndarray | None = None,
    ) -> Masks:
        """Return the coding at the grid direction nearest to each speaker."""
        nearest = per_frame(nearest_directions(azimuth_deg, self._grid_deg), len(spectrum))
        asked = np.unique(nearest)
        columns = np.split(np.searchsorted(asked, nearest)[:, None], range(_BLOCK_FRAMES, len(nearest), _BLOCK_FRAMES))
        blocks = zip(self._run(spectrum, asked, lambda coding: coding), columns, strict=True)
        return as_masks(np.concatenate([np.take_along_axis(block, wanted, axis=-1) for block, wanted in blocks]))

    def _run(
        self, spectrum: np.ndarray, asked: np.ndarray, keep: Callable[[np.ndarray], np.ndarray]
    ) -> list[np.ndarray]:
        blocks = [{"spectrum": block, "directions": asked[None]} for block in spectrum_blocks(spectrum, _BLOCK_FRAMES)]
        # A model that ends in a standard Keras layer computes every direction, so its output is indexed afterwards.
        columns = slice(None) if "directions" in self._graph.description["inputs"] else asked
        results = self._graph.run(blocks, ["coding"], lambda coding: keep(coding[..., columns]))
        return [block["coding"][0] for block in results]


def as_masks(sampled: np.ndarray) -> Masks:
    """Return a coding sampled at the speakers' directions, (frames, 256, speakers), as both kinds of mask.

    The DC bin repeats its neighbour. A network that only locates has a single bin, and raises an `InputError`.
    """
    if sampled.shape[1] == 1:
        raise InputError(NO_MASKS)
    masks = np.concatenate([sampled[:, :1], sampled], axis=1)
    return Masks(masks, masks)


def interpolation_matrix(array: MicrophoneArray, grid_deg: np.ndarray) -> np.ndarray:
    """Return the matrix (len(grid_deg), azimuths) that interpolates linearly to the array's one-degree grid."""
    degrees, period = array.azimuth_grid(), 360 if array.mirror_axis_deg is None else None
    return np.array([np.interp(degrees, grid_deg, row, period=period) for row in np.eye(len(grid_deg))], np.float32)
