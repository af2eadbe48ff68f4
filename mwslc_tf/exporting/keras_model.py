"""Validate a user's Keras model, and wrap it with its array and thresholds so that it can be run or exported."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import keras
import numpy as np

from mwslc_tf.arrays.descriptions import array_text
from mwslc_tf.backend.estimator import Estimator
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.core.coding import even_grid
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.sphere import RINGS
from mwslc_tf.core.stft import BINS, HOP, stft
from mwslc_tf.core.storage import replacing
from mwslc_tf.exporting.keras_estimators import KerasCodingEstimator, KerasSteeredEstimator, coding_of
from mwslc_tf.networks.activity import has_untrained_activity
from mwslc_tf.networks.calibration import Calibration, model_inputs, read_calibration, with_calibration
from mwslc_tf.networks.direction_layers import DirectionLayer
from mwslc_tf.networks.graph import StreamingGraph
from mwslc_tf.networks.layer_graph import LayerGraph
from mwslc_tf.networks.pretrained import load_pretrained
from mwslc_tf.networks.streaming import WITHOUT_STREAMING, is_package_layer
from mwslc_tf.runtime.bundles.manifest import Shapes
from mwslc_tf.runtime.bundles.numpy_session import NumpySession
from mwslc_tf.runtime.bundles.sessions import Session
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.model import KERAS_FILE, LOCATING_NETWORKS, PAPER_NETWORKS, TrainedModel
from mwslc_tf.runtime.steered import direction_outputs

_TRIAL_HOPS = 11
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class KerasModel(TrainedModel):
    """A `TrainedModel` that Keras runs, so that it may have any layers.

    `source` is the user's model, and `directions` is the number of directions in its coding, or None for a steered
    network. `array` and `grid_deg` are None for a steered network, and for a model that does not record the array that
    it was trained for.
    """

    graph: LayerGraph  # type: ignore[assignment]
    source: keras.Model = None
    directions: int | None = None

    @classmethod
    def of(cls, model: keras.Model) -> "KerasModel":
        """Check the model's inputs and outputs, read its calibration, and return it wrapped."""
        if not isinstance(model, keras.Model):
            raise InputError(f"a {type(model).__name__} is not a model; give a keras.Model, a name or a path")
        if stateful := [layer.name for layer in model._flatten_layers() if getattr(layer, "stateful", None) is True]:
            raise InputError(
                f"the layer {stateful[0]!r} would carry one recording's state into the next; build it with "
                "stateful=False, as streams and bundles carry the state themselves"
            )
        inputs, calibration = model_inputs(model), read_calibration(model)
        thresholds = calibration.thresholds or Thresholds()
        if isinstance(inputs, dict) and "grid_steering" in inputs:
            return cls("steered", _steered_graph(model), thresholds, source=model)
        shapes = [tensor.shape for tensor in keras.tree.flatten(inputs)]
        if len(shapes) != 1 or len(shapes[0]) != 3 or shapes[0][2] is None:
            raise InputError(
                f"cannot export or run the model {model.name!r}, which takes {', '.join(map(str, shapes))}; give a "
                "steered network, or a model whose only input is audio (batch, samples, microphones), and not its "
                "at_directions view"
            )
        graph, bins, directions = _coding_graph(model, shapes[0][2])
        network = "custom" if bins > 1 else "custom-locator"
        if model.name in PAPER_NETWORKS and (model.name in LOCATING_NETWORKS) == (bins == 1):
            network = model.name
        # A model whose output layer was replaced may have another grid than its calibration.
        fits = calibration.grid_deg is not None and len(calibration.grid_deg) == directions
        grid_deg = calibration.grid_deg if fits else None
        return cls(network, graph, thresholds, {}, calibration.array, grid_deg, model, directions)

    def for_array(self, array: MicrophoneArray) -> "KerasModel":
        """Return the model with `array` and `grid_deg` filled in, after checking that it fits the array."""
        if self.directions is None:
            return self
        if self.array is not None and not array.has_layout_of(self.array):
            raise InputError(
                f"the model {self.graph.name!r} works only with the array that it learnt, {array_text(self.array)}, "
                f"not {array_text(array)}; give its array as --array, train it for yours and call "
                "fitting.calibrate_and_save, or use the model `steered`, which takes any array"
            )
        if (microphones := keras.tree.flatten(model_inputs(self.source))[0].shape[2]) != len(array):
            raise InputError(
                f"the model takes {microphones} microphones and the array has {len(array)}; give the model's own array "
                "as --array"
            )
        array = self.array or array
        grid_deg = even_grid(array, self.directions) if self.grid_deg is None else self.grid_deg
        return replace(self, array=array, grid_deg=grid_deg)

    def estimator(self, array: MicrophoneArray) -> Estimator:
        """Return the network set up for `array`."""
        grid_deg = self.for_array(array).grid_deg
        if grid_deg is None:
            return KerasSteeredEstimator(self.graph, array)
        return KerasCodingEstimator(self.graph, array, grid_deg)

    def streaming_graph(self) -> StreamingGraph:
        """Return the graph for running in blocks, or raise an `InputError` that names the layer that cannot stream."""
        if self.directions is not None and self.graph.inputs.keys() != {"spectrum"}:
            audio = next(symbol for name, symbol in self.graph.inputs.items() if name != "spectrum")
            reader = next(call for call in self.graph.calls if audio in call.inputs)
            raise InputError(
                f"{reader.label} cannot stream, as it reads samples and a stream supplies spectra (begin the model "
                f"with networks.ChannelNormalisedStft), {WITHOUT_STREAMING}"
            )
        return StreamingGraph(self.graph)

    def session(self, array: MicrophoneArray, slots: int) -> tuple[Shapes, Session]:
        """Return the input shapes and a session like a bundle's, for single frames.

        TensorFlow runs it if that is the Keras backend, and NumPy otherwise.
        """
        model, graph = self.for_array(array), self.streaming_graph()
        shapes = model.block_shapes(graph, array, 1, slots)
        if keras.config.backend() == "tensorflow":
            from mwslc_tf.exporting import block_graph, tuning  # These import TensorFlow.

            return block_graph.BlockGraph(model, graph, array, shapes, tuning.Tuning()).session()
        if graph.without_kernel:
            raise InputError(
                f"{graph.without_kernel[0].label} can stream only under TensorFlow; set KERAS_BACKEND=tensorflow"
            )
        return shapes, NumpySession(model.in_numpy(graph), array, shapes)

    def block_shapes(self, graph: StreamingGraph, array: MicrophoneArray, frames: int, slots: int | None) -> Shapes:
        """Return the shapes of one block's inputs: the spectrum, the slots' directions and the states of `graph`."""
        shapes: dict[str, Any] = {"spectrum": (frames, BINS, len(array), 2)}
        if self.has_masks:
            shapes["directions"] = (slots, 3)
        for number, layer_state in enumerate(graph.layer_states.values()):
            *leading, channels = layer_state.shape
            # A dynamic leading size is the number of speakers, and dynamic channels are the pairs of microphones.
            shapes[f"state_{number}"] = (*(size or slots for size in leading), channels or len(array) ** 2)
        return shapes

    def in_numpy(self, graph: StreamingGraph | None = None) -> TrainedModel:
        """Return the model for the NumPy runtime. `graph` is its `streaming_graph`, if the caller already has that."""
        numpy_graph = Graph(*(graph or self.streaming_graph()).for_numpy())
        grid_deg = None if self.array is None else self.for_array(self.array).grid_deg
        return TrainedModel(self.network, numpy_graph, self.thresholds, self.provenance, self.array, grid_deg)

    def save(self, folder: Path) -> None:
        """Write the folder's one .keras file, with the thresholds if they have been calibrated."""
        folder.mkdir(parents=True, exist_ok=True)
        thresholds = self.thresholds if "calibration" in self.provenance else None
        with replacing(folder / KERAS_FILE) as temporary:
            with_calibration(self.source, Calibration(self.array, self.grid_deg, thresholds)).save(temporary)


def forms_to_store(fitted: keras.Model, calibration: Calibration) -> tuple[keras.Model, TrainedModel]:
    """Return the Keras model with this calibration, and its NumPy form, or a `KerasModel` if NumPy cannot run it."""
    model = with_calibration(fitted, calibration)
    in_keras = KerasModel.of(model)
    try:
        return model, in_keras.in_numpy()
    except InputError:
        return model, in_keras


def open_keras_model(source: Any) -> KerasModel:
    """Wrap a Keras model, or whatever `load_pretrained` accepts, and warn if it has not been calibrated."""
    model = load_pretrained(source) if isinstance(source, str | os.PathLike) else source
    opened = KerasModel.of(model)
    if read_calibration(model).thresholds is None:
        lacks = "thresholds" if opened.array is not None or opened.directions is None else "array and thresholds"
        _logger.warning(
            "the model %r does not know its %s, so it may count speakers wrongly; save it with "
            "fitting.calibrate_and_save",
            model.name,
            lacks,
        )
    return opened


def _steered_graph(model: keras.Model) -> LayerGraph:
    graph = LayerGraph(model)
    on_rings = "coding" in graph.outputs and graph.outputs["coding"].shape[-1] == RINGS
    # An output that has not been trained would report no speech anywhere, so the model runs without it.
    has_activity = "activity" in graph.outputs and not has_untrained_activity(model)
    optional = ["activity"] if has_activity and graph.outputs["activity"].shape[-1] == RINGS else []
    needed = [*direction_outputs(optional if on_rings else ["rise"]), "masks"]
    if missing := [name for name in needed if name not in graph.outputs]:
        raise InputError(
            f"the steered model {model.name!r} has no output {missing[0]!r}; keep all the outputs of build_steered"
        )
    graph.keep_outputs(needed)
    return graph


def _coding_graph(model: keras.Model, microphones: int) -> tuple[LayerGraph, int, int]:
    """Return the graph, with its output clipped to [0, 1], and that output's numbers of bins and directions."""
    graph = LayerGraph(model)
    if len(graph.outputs) > 1 and "coding" not in graph.outputs:
        raise InputError(f"the model {model.name!r} has several outputs; name the one per direction 'coding'")
    graph.outputs = {"coding": graph.outputs.get("coding") or next(iter(graph.outputs.values()))}
    graph.keep_outputs(["coding"])
    shape = graph.outputs["coding"].shape
    layers = [call.operation for call in graph.calls]
    # The paper's networks end in a sigmoid and have a known shape, so they need no trial.
    if layers and all(map(is_package_layer, layers)) and isinstance(layers[-1], DirectionLayer):
        return graph, int(shape[2] or 0), int(shape[3] or 0)
    noise = np.random.default_rng(0).normal(0, 0.1, (_TRIAL_HOPS * HOP, microphones))
    trial = coding_of(graph, stft(noise))
    if trial.min() < 0 or trial.max() > 1:
        _logger.warning(
            "the model %r gives values outside 0 to 1, which are clipped; end it with a sigmoid", model.name
        )
    graph.append(keras.layers.ReLU(max_value=1.0, name="clip", dtype="float32"), "coding")
    return graph, trial.shape[1], trial.shape[2]
