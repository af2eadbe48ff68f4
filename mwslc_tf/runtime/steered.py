"""The steered network as an estimator."""

from collections.abc import Mapping, Sequence

import numpy as np

from mwslc_tf import steering
from mwslc_tf.backend.estimator import LikelihoodMap, Masks
from mwslc_tf.geometry import MicrophoneArray
from mwslc_tf.runtime.graph import Graph, spectrum_blocks

_BLOCK_FRAMES = 32  # small enough for a block's matches to stay in the processor's cache


class SteeredEstimator:
    """Runs the network's graph for one array, block by block."""

    def __init__(self, graph: Graph, array: MicrophoneArray) -> None:
        self._graph, self._array = graph, array
        self._array_inputs = steering.array_inputs(array)
        self._to_grid = interpolation_matrix(array)

    def likelihoods(self, spectrum: np.ndarray) -> LikelihoodMap:
        """Likelihoods and elevations on the array's grid."""
        likelihood, elevation_deg = [], []
        for block in self._blocks(spectrum, {}, ["coding", "presence", "rise"]):
            heights, rise = on_grid(block, self._to_grid, self._array.is_line)
            likelihood.append(heights)
            elevation_deg.append(np.degrees(np.arccos(1 - rise)))
        return LikelihoodMap(np.concatenate(likelihood), np.concatenate(elevation_deg))

    def masks(self, spectrum: np.ndarray, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> Masks:
        """Masks for these directions together."""
        asked = {"speaker_steering": steering.speaker_steering(self._array, azimuth_deg, elevation_deg)}
        masks = np.concatenate([block["masks"] for block in self._blocks(spectrum, asked, ["masks"])], axis=1)
        return Masks.from_bins_above_dc(masks)

    def _blocks(
        self, spectrum: np.ndarray, tables: Mapping[str, np.ndarray], outputs: Sequence[str]
    ) -> list[dict[str, np.ndarray]]:
        inputs = {name: table[None] for name, table in {**self._array_inputs, **tables}.items()}
        blocks = [{**inputs, "spectrum": block} for block in spectrum_blocks(spectrum, _BLOCK_FRAMES)]
        return [{name: value[0] for name, value in block.items()} for block in self._graph.run(blocks, outputs)]


def on_grid(block: Mapping[str, np.ndarray], to_grid: np.ndarray, is_line: bool) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood and 1 - cos(elevation), each (frames, directions), from the network's outputs.

    The likelihood is the averaged coding's root, which lifts quiet speakers, gated by presence.
    """
    gated = np.sqrt(block["coding"][..., 0]) * block["presence"][..., 0]
    return np.exp(np.log(gated + 1e-9) @ to_grid), np.clip(block["rise"][..., 0] @ to_grid, 0, 0 if is_line else 1)


def interpolation_matrix(array: MicrophoneArray) -> np.ndarray:
    """(network azimuths, grid azimuths): cubic interpolation, which is exact for the logarithm of a Gaussian.

    An array that cannot tell front from back gets the mean of the two.
    """
    offsets = np.arange(360)[None] / steering.AZIMUTH_STEP_DEG - np.arange(steering.AZIMUTHS)[:, None]
    gap = np.abs((offsets + steering.AZIMUTHS / 2) % steering.AZIMUTHS - steering.AZIMUTHS / 2)
    near, far = np.polyval([1.5, -2.5, 0, 1], gap), np.polyval([-0.5, 2.5, -4, 2], gap)  # the Catmull-Rom kernel
    matrix = np.select([gap < 1, gap < 2], [near, far]).astype(np.float32)
    if array.mirror_axis_deg is None:
        return matrix
    front = np.arange(181)
    return (matrix[:, front] + matrix[:, -front]) / 2
