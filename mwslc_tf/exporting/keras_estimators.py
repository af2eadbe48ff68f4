"""Estimators in which Keras runs a whole spectrum at once. They run a user's model, and check every export."""

import numpy as np

from mwslc_tf.backend.estimator import Features, LikelihoodMap, Masks, per_frame
from mwslc_tf.core import steering
from mwslc_tf.core.coding import nearest_directions
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray, normalised, unit_vectors
from mwslc_tf.core.stft import HOP, istft
from mwslc_tf.networks.layer_graph import LayerGraph
from mwslc_tf.runtime import coding, steered
from mwslc_tf.runtime.graph import spectrum_blocks
from mwslc_tf.runtime.readout import Readout


class KerasCodingEstimator:
    """The Keras counterpart of `runtime.coding.CodingEstimator`, for a model from audio to a spatial coding."""

    def __init__(self, graph: LayerGraph, array: MicrophoneArray, grid_deg: np.ndarray) -> None:
        self._graph, self._grid_deg = graph, grid_deg
        self._to_degrees = coding.interpolation_matrix(array, grid_deg)

    def likelihoods(self, spectrum: np.ndarray, keep_features: bool = False) -> LikelihoodMap:
        """Return the coding's mean over frequency, interpolated to whole degrees. All elevations are 0."""
        full_coding = coding_of(self._graph, spectrum)
        likelihood = full_coding.mean(axis=1) @ self._to_degrees
        return LikelihoodMap(likelihood, np.zeros_like(likelihood), {"coding": full_coding} if keep_features else None)

    def masks(
        self,
        spectrum: np.ndarray,
        azimuth_deg: np.ndarray,
        elevation_deg: np.ndarray,
        features: Features | None = None,
        is_present: np.ndarray | None = None,
    ) -> Masks:
        """Return the coding at the grid direction nearest to each speaker."""
        full_coding = features["coding"] if features else coding_of(self._graph, spectrum)
        nearest = per_frame(nearest_directions(azimuth_deg, self._grid_deg), len(spectrum))
        return coding.as_masks(np.take_along_axis(full_coding, nearest[:, None], axis=-1))


class KerasSteeredEstimator:
    """The Keras counterpart of `runtime.steered.SteeredEstimator`."""

    def __init__(self, graph: LayerGraph, array: MicrophoneArray) -> None:
        self._graph, self._array, self._readout = graph, array, Readout(array, steered.is_on_sphere(graph.outputs))

    def likelihoods(self, spectrum: np.ndarray, keep_features: bool = False) -> LikelihoodMap:
        """Return the likelihoods and elevations on the array's grid of azimuths."""
        return LikelihoodMap.from_outputs(self._readout(self._run(spectrum, np.zeros(1), np.zeros(1))))

    def masks(
        self,
        spectrum: np.ndarray,
        azimuth_deg: np.ndarray,
        elevation_deg: np.ndarray,
        features: Features | None = None,
        is_present: np.ndarray | None = None,
    ) -> Masks:
        """Return the masks of the speakers in these directions, which are estimated jointly."""
        return Masks.from_bins_above_dc(self._run(spectrum, azimuth_deg, elevation_deg)["masks"])

    def _run(self, spectrum: np.ndarray, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> dict[str, np.ndarray]:
        tables = steering.array_inputs(self._array, self._readout.on_sphere)
        towards = unit_vectors(np.atleast_2d(azimuth_deg), np.atleast_2d(elevation_deg))
        if self._readout.on_sphere:
            tables["speaker_steering"] = steering.path_steering(self._array, towards)
        else:  # With the grid "azimuth", the network takes one direction for each speaker, so it gets the mean.
            tables["speaker_steering"] = steering.path_steering(self._array, normalised(towards.mean(axis=0))[None])[0]
        inputs = {name: table[None] for name, table in tables.items()}
        inputs["spectrum"] = spectrum_blocks(spectrum, len(spectrum))[0]
        return {name: value[0] for name, value in self._graph.run(inputs).items()}


def coding_of(graph: LayerGraph, spectrum: np.ndarray) -> np.ndarray:
    """Return the coding (frames, 256 or 1, directions) that a model gives for a spectrum (frames, bins, microphones).

    A model with its own front end gets the audio that the inverse STFT reconstructs.
    """
    inputs = {"spectrum": spectrum_blocks(spectrum, len(spectrum))[0]}
    for name in graph.inputs.keys() - {"spectrum"}:
        inputs[name] = istft(spectrum, (len(spectrum) - 1) * HOP)[None].astype(np.float32)
    try:
        result = graph.run(inputs)["coding"]
    except MemoryError:
        raise
    except Exception as error:  # A layer may raise anything.
        cause = " ".join(str(error).replace("\x1b[1m", "").replace("\x1b[0m", "").split())[:240]
        raise InputError(
            f"the model {graph.name!r} fails on {len(spectrum)} frames ({cause}); build it for audio of any length"
        ) from error
    if result.ndim != 4 or result.shape[:3] not in [(1, len(spectrum), bins) for bins in (steering.NETWORK_BINS, 1)]:
        raise InputError(
            f"the model {graph.name!r} turns {(len(spectrum) - 1) * HOP} samples into the shape {result.shape}; it "
            f"must give (1, {len(spectrum)}, 256, directions), with the frames of networks.ChannelNormalisedStft"
        )
    if not np.isfinite(result).all():
        raise InputError(f"the model {graph.name!r} gives values that are not finite; check its weights and its layers")
    return result[0]
