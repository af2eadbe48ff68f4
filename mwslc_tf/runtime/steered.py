"""Get likelihoods and masks from the steered network, which `mwslc_tf.networks.steered` defines."""

from collections.abc import Collection

import numpy as np

from mwslc_tf.backend.estimator import Features, LikelihoodMap, Masks
from mwslc_tf.core import steering
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.runtime.graph import Graph, spectrum_blocks
from mwslc_tf.runtime.readout import Readout
from mwslc_tf.runtime.spatial_kernels import CACHE_LINE_VALUES, MEAN_SCALE, aligned_empty

_BLOCK_FRAMES = 32  # With smaller blocks, threads wait for the interpreter lock; larger ones overflow the cache.
_TOO_LARGE_TO_KEEP = "OuterProduct"  # This layer's output grows with the square of the number of microphones.
_MERGED_SHARE = 0.75  # If a larger share of a table's rows remains, merging them costs as much as it saves.


def is_on_sphere(outputs: Collection[str]) -> bool:
    """Return whether a steered network with these output names has the grid "sphere", and not "azimuth"."""
    return "rise" not in outputs


def direction_outputs(outputs: Collection[str]) -> list[str]:
    """Return the names of those outputs of a steered network that have a value for each direction of its grid."""
    if not is_on_sphere(outputs):
        return ["coding", "presence", "rise"]
    return ["coding", "presence", "activity"] if "activity" in outputs else ["coding", "presence"]


class SteeredEstimator:
    """An `Estimator` that runs the steered network for one array, in blocks of frames."""

    def __init__(self, graph: Graph, array: MicrophoneArray) -> None:
        outputs = graph.description["outputs"]
        self._array, self._heads = array, direction_outputs(outputs)
        self._readout = Readout(array, is_on_sphere(outputs))
        shared = graph.shared_tensors(self._heads, ["masks"])
        self._shared = [name for name, layer_type in shared.items() if layer_type != _TOO_LARGE_TO_KEEP]
        self._graph, self._tables = specialise_for_array(graph, array)

    def likelihoods(self, spectrum: np.ndarray, keep_features: bool = False) -> LikelihoodMap:
        """Return the likelihoods and elevations on the array's grid of azimuths."""
        blocks = self._graph.run(self._blocks(spectrum), self._heads + self._shared if keep_features else self._heads)
        heads = {name: _joined(blocks, name) for name in self._heads}
        features = {name: _joined(blocks, name) for name in self._shared} if keep_features else None
        return LikelihoodMap.from_outputs(self._readout(heads), features)

    def masks(
        self,
        spectrum: np.ndarray,
        azimuth_deg: np.ndarray,
        elevation_deg: np.ndarray,
        features: Features | None = None,
        is_present: np.ndarray | None = None,
    ) -> Masks:
        """Return the masks of the speakers in these directions. They are estimated jointly, as the speakers compete.

        Each block of frames is run only for the speakers who are present in it. One who joins starts from a zero state.
        """
        towards = unit_vectors(np.atleast_2d(azimuth_deg), np.atleast_2d(elevation_deg))
        is_present = np.ones((len(spectrum), towards.shape[1]), bool) if is_present is None else is_present
        table, rows = steering.path_steering(self._array, towards[:1]), _BLOCK_FRAMES // steering.SEGMENT_FRAMES
        blocks, places = [], list[tuple[np.ndarray, slice]]()
        for number, block in enumerate(self._blocks(spectrum)):
            frames = slice(number * _BLOCK_FRAMES, (number + 1) * _BLOCK_FRAMES)
            if not len(speakers := np.flatnonzero(is_present[frames].any(axis=0))):
                continue
            if len(towards) > 1:
                vectors = steering.path_steering(self._array, towards[number * rows :][:rows, speakers])
            else:
                vectors = table if len(speakers) == table.shape[-1] else table.take(speakers, -1)
            block["speaker_steering"] = vectors[None]
            blocks.append(block | {name: values[None, frames] for name, values in (features or {}).items()})
            places.append((speakers, frames))

        def hand_over(number: int, state: np.ndarray) -> np.ndarray:
            return _for_speakers(state, places[number - 1][0], places[number][0])

        masks = np.zeros((towards.shape[1], len(spectrum), steering.NETWORK_BINS, 2), np.float32)
        for place, outputs in zip(places, self._graph.run(blocks, ["masks"], hand_over=hand_over), strict=True):
            masks[place] = outputs["masks"][0]
        return Masks.from_bins_above_dc(masks)

    def _blocks(self, spectrum: np.ndarray) -> list[dict[str, np.ndarray]]:
        return [{**self._tables, "spectrum": block} for block in spectrum_blocks(spectrum, _BLOCK_FRAMES)]


def _for_speakers(state: np.ndarray, before: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Return a layer's state for the speakers `now`, given that for those `before`. Both hold indices.

    Only a state of the shape (batch, speakers, frames, positions, channels) differs between speakers.
    """
    if state.ndim < 5 or np.array_equal(before, now):
        return state
    result = np.zeros((len(state), len(now), *state.shape[2:]), state.dtype)
    rows_now, rows_before = np.nonzero(now[:, None] == before)
    result[:, rows_now] = state[:, rows_before]
    return result


def _joined(blocks: list[dict[str, np.ndarray]], name: str) -> np.ndarray:
    """Remove the tensor `name` from every block, and return them joined along time, without the batch axis."""
    return np.concatenate([block.pop(name)[0] for block in blocks])


def specialise_for_array(graph: Graph, array: MicrophoneArray) -> tuple[Graph, dict[str, np.ndarray]]:
    """Return a graph that skips redundant work for this array, and its constant inputs with a batch axis.

    Microphone pairs with the same baseline have equal rows in the steering table, so their products are summed before
    the match. Directions with the same TDOAs, such as the mirror images of a linear array, have equal columns, so each
    is matched only once. The columns also lose their mean, which gets a column of its own, and saves two passes over
    the matches. The outputs are those of the original graph, up to rounding.
    """
    on_sphere, nodes = is_on_sphere(graph.description["outputs"]), graph.description["nodes"]
    tables, settings = steering.array_inputs(array, on_sphere), dict[str, dict[str, np.ndarray]]()
    matchers = [node for node in nodes if "grid_steering:0" in node["inputs"]]
    if all(node["type"] == "Match" for node in matchers):
        tables["grid_steering"], shortening = _with_fewer_rows(tables["grid_steering"])
        settings |= {node["name"]: shortening for node in matchers}
        readers = [node for node in nodes if any(f"{name}:0" in node["inputs"] for name in settings)]
        if all(node["type"] in ("MatchSummary", "PooledVotes") for node in readers):
            tables["grid_steering"], layout = _with_centred_columns(tables["grid_steering"], array, on_sphere)
            settings |= {node["name"]: layout for node in readers}
    return graph.with_settings(settings), {name: table[None] for name, table in tables.items()}


def _with_fewer_rows(table: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return a table (bins, rows, directions) without its zero or repeated rows, and the settings of `match`."""
    merging, shorter = steering.distinct_rows(table)
    if merging.shape[1] <= _MERGED_SHARE * len(merging):
        return shorter, {"merging": merging}
    rows = np.flatnonzero(table.any(axis=(0, 2)))
    return table.take(rows, axis=1), {"rows": rows}


def _with_centred_columns(
    table: np.ndarray, array: MicrophoneArray, on_sphere: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the table with the columns that `match_summary` describes, and the settings of the matches' readers.

    Columns of zeros fill each row up to whole cache lines.
    """
    # The delays are compared as path lengths in micrometres. The offset keeps round values from lying on a rounding
    # boundary.
    delays_um = np.rint(1e6 * steering.grid_vectors(array, on_sphere) @ array.centred.T + 0.123)
    _, kept, columns, counts = np.unique(delays_um, True, True, True, axis=0)
    width = (len(kept) // CACHE_LINE_VALUES + 1) * CACHE_LINE_VALUES
    shares = np.pad(counts / counts.sum(), (0, width - len(kept))).astype(np.float32)
    mean, centred = table.mean(axis=-1, keepdims=True), aligned_empty((*table.shape[:2], width))
    centred[..., : len(kept)] = table.take(kept, axis=-1) - mean
    centred[..., len(kept) : -1], centred[..., -1:] = 0, MEAN_SCALE * mean
    return centred, {"columns": columns.reshape(-1), "shares": shares}
