"""The steered network as an estimator."""

from collections.abc import Mapping

import numpy as np

from mwslc_tf.backend.estimator import Features, LikelihoodMap, Masks
from mwslc_tf.core import steering
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.runtime.graph import Graph, spectrum_blocks

_BLOCK_FRAMES = 64  # smaller blocks make threads wait for the interpreter, and larger ones leave the cache
HEADS = ("coding", "presence", "rise")


class SteeredEstimator:
    """Runs the network's graph for one array, block by block."""

    def __init__(self, graph: Graph, array: MicrophoneArray) -> None:
        self._array, self._shared = array, graph.shared_tensors(HEADS, ["masks"])
        self._graph, self._array_inputs = without_mirror_images(graph, array)
        self._to_grid = interpolation_matrix(array)

    def likelihoods(self, spectrum: np.ndarray) -> LikelihoodMap:
        """Likelihoods and elevations on the array's grid."""
        blocks = self._graph.run(self._blocks(spectrum, {}), [*HEADS, *self._shared])
        heads = {name: np.concatenate([block.pop(name)[0] for block in blocks]) for name in HEADS}
        likelihood, rise = on_grid(heads, self._to_grid, self._array.is_line)
        return LikelihoodMap(likelihood, np.degrees(np.arccos(1 - rise)), blocks)

    def masks(
        self, spectrum: np.ndarray, azimuth_deg: np.ndarray, elevation_deg: np.ndarray, features: Features = ()
    ) -> Masks:
        """Masks for these directions together."""
        asked = {"speaker_steering": steering.speaker_steering(self._array, azimuth_deg, elevation_deg)}
        blocks = self._blocks(spectrum, asked)
        for block, known in zip(blocks, features, strict=bool(features)):
            block.update(known)
        masks = np.concatenate([block["masks"][0] for block in self._graph.run(blocks, ["masks"])], axis=1)
        return Masks.from_bins_above_dc(masks)

    def _blocks(self, spectrum: np.ndarray, tables: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
        inputs = {name: table[None] for name, table in {**self._array_inputs, **tables}.items()}
        return [{**inputs, "spectrum": block} for block in spectrum_blocks(spectrum, _BLOCK_FRAMES)]


def without_mirror_images(graph: Graph, array: MicrophoneArray) -> tuple[Graph, dict[str, np.ndarray]]:
    """The graph and its tables for an array. Where front and back sound the same, only the front is matched."""
    tables = steering.array_inputs(array)
    azimuths = np.arange(steering.AZIMUTHS)
    in_front = np.minimum(azimuths, steering.AZIMUTHS - azimuths)
    columns = (in_front[:, None] * steering.RINGS + np.arange(steering.RINGS)).reshape(-1)
    table = tables["grid_steering"]
    is_symmetric = np.abs(table[-1][:, columns] - table[-1]).max() <= 1e-5
    if not is_symmetric:
        return graph, tables
    tables["grid_steering"] = np.ascontiguousarray(table[..., : columns.max() + 1])
    return graph.with_settings(("MatchSummary", "PooledVotes"), columns=columns), tables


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
