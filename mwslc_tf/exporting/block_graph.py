"""Trace a network into the TensorFlow graph that a bundle stores.

A graph processes one block of frames, with explicit state. `BlockGraph` is the localisation network for one array, and
`SmallGraph` is a small network. docs/bundle.md specifies their tensors.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mwslc_tf.core import steering
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.exporting import spatial_lowering as spatial
from mwslc_tf.exporting.band_lowering import LOWERED_BANDS
from mwslc_tf.exporting.lowering import call_unchanged, concatenated, reshape
from mwslc_tf.exporting.readout_lowering import read_out
from mwslc_tf.exporting.slots import AllSlots, SlotsInUse
from mwslc_tf.exporting.tuning import Tuning
from mwslc_tf.networks.graph import StreamingGraph
from mwslc_tf.networks.layer_graph import LayerGraph, kind_of
from mwslc_tf.networks.streaming import is_package_layer
from mwslc_tf.networks.temporal_layers import StatefulLayer
from mwslc_tf.runtime import coding, readout, steered
from mwslc_tf.runtime.bundles.manifest import Shapes
from mwslc_tf.runtime.bundles.sessions import Session
from mwslc_tf.runtime.model import TrainedModel

Tensors = dict[str, tf.Tensor]


class BlockGraph:
    """`step` takes the tensors of `specs`, and returns a dictionary of outputs.

    `shapes` come from `KerasModel.block_shapes`. A steered network also takes `grid_steering`, before the states,
    unless the graph stores that table as `table_factors`.
    """

    def __init__(
        self,
        model: TrainedModel,
        graph: StreamingGraph,
        array: MicrophoneArray,
        shapes: Shapes,
        tuning: Tuning,
        table_factors: Sequence[np.ndarray] = (),
    ) -> None:
        states = {name: shape for name, shape in shapes.items() if name.startswith("state_")}
        table = (steering.BIN_PAIRS, len(array) ** 2, steering.AZIMUTHS * steering.RINGS)
        shapes = {name: shape for name, shape in shapes.items() if name not in states}
        shapes |= ({"grid_steering": table} if model.network == "steered" and not table_factors else {}) | states
        if tuning.has_states_as_rows:
            shapes |= {name: (shape[0] * shape[1], shape[2]) for name, shape in states.items() if len(shape) == 3}
        self.specs = [tf.TensorSpec(shape, name=name) for name, shape in shapes.items()]

        def step(*tensors: tf.Tensor) -> Tensors:
            inputs = dict(zip(shapes, tensors, strict=True))
            return _BlockTrace(model, graph, array, tuning, inputs, states, table_factors).outputs()

        self.step = tf.function(step, input_signature=self.specs, autograph=False)
        self.step.get_concrete_function()  # Tracing now keeps its errors apart from a converter's.
        self._array, self._on_sphere = array, steered.is_on_sphere(graph.description["outputs"])

    def session(self) -> tuple[Shapes, Session]:
        """Return the shapes of the inputs that change, and a session in which TensorFlow runs the unconverted graph."""
        shapes = {spec.name: tuple(spec.shape) for spec in self.specs}
        constants = {}
        if "grid_steering" in shapes:
            constants["grid_steering"] = tf.constant(steering.grid_table(self._array, self._on_sphere))

        def run(inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            tensors = {**inputs, **constants}
            return {name: x.numpy() for name, x in self.step(*(tensors[name] for name in shapes)).items()}

        return {name: shape for name, shape in shapes.items() if name not in constants}, run


class _BlockTrace:
    """Builds the operations for one block, from the graph's inputs through the lowered layers to its outputs."""

    def __init__(
        self,
        model: TrainedModel,
        graph: StreamingGraph,
        array: MicrophoneArray,
        tuning: Tuning,
        inputs: Tensors,
        state_shapes: Shapes,
        table_factors: Sequence[np.ndarray],
    ) -> None:
        self._model, self._graph, self._array, self._inputs = model, graph, array, inputs
        self._tuning, self._lowered = tuning, {**spatial.LOWERED_SPATIAL, **tuning.lowered}
        self._state_shapes, self._next_states = state_shapes, dict[str, tf.Tensor]()
        self._table_factors = table_factors
        self._on_sphere = steered.is_on_sphere(graph.description["outputs"])
        if model.has_masks:
            self._slots = (SlotsInUse if tuning.skips_free_slots else AllSlots)(inputs["directions"])

    def outputs(self) -> Tensors:
        """Return the bundle's outputs by name."""
        results = self._run_layers()
        if self._model.grid_deg is None:
            outputs = read_out(results, readout.Readout(self._array, self._on_sphere), self._tuning.interpolate)
        else:
            to_grid = coding.interpolation_matrix(self._array, self._model.grid_deg)
            outputs = {"likelihood": self._tuning.interpolate(tf.reduce_mean(results["coding"], axis=1), to_grid)}
        # The rise is then zero, and comes from an operation that no converter folds into a constant.
        if "rise" not in outputs:
            outputs["rise"] = tf.minimum(outputs["likelihood"], 0.0)
        outputs |= self._next_states
        if self._model.has_masks:
            masks = results["masks"] if "masks" in results else self._sample(results["coding"])
            outputs["masks"] = self._slots.put(masks)
        return outputs

    def _run_layers(self) -> Tensors:
        nodes = {node["name"]: node for node in self._graph.description["nodes"]}
        tensors = {
            "spectrum:0": reshape(self._inputs["spectrum"], [1, *self._inputs["spectrum"].shape]),
            "geometry:0": tf.constant(steering.array_inputs(self._array, self._on_sphere)["geometry"][None]),
        }
        for name, node in nodes.items():
            layer, arguments = self._graph.layers[name], [tensors[x] for x in node["inputs"] if x in tensors]
            if "speaker_steering:0" in node["inputs"]:
                outer_product = nodes[node["inputs"][0].removesuffix(":0")]
                results = spatial.match_slots(tensors[outer_product["inputs"][0]], self._array, self._slots.directions)
            elif name in self._graph.layer_states:
                results = self._step(self._function_of(node), layer, arguments[0])
            else:
                results = self._function_of(node)(layer, *arguments)
            tensors.update({f"{name}:{i}": tensor for i, tensor in enumerate(keras.tree.flatten(results))})
        return {
            name: reshape(tensors[source], tensors[source].shape[1:])
            for name, source in self._graph.description["outputs"].items()
        }

    def _step(self, function: Callable[..., Any], layer: keras.layers.Layer, x: tf.Tensor) -> list[tf.Tensor]:
        name = f"state_{len(self._next_states)}"
        given, shape = self._inputs[name], self._state_shapes[name]
        if len(shape) == 4 and self._model.network == "steered":  # Each slot has a state of its own.
            given = self._slots.take(given)
            *y, state = function(layer, x, reshape(given, [1, *given.shape]))
            self._next_states[f"next_{name}"] = self._slots.put(reshape(state, given.shape))
        else:
            *y, state = function(layer, x, reshape(given, [1, *shape]))
            self._next_states[f"next_{name}"] = reshape(state, given.shape)
        return y

    def _function_of(self, node: Mapping[str, Any]) -> Callable[..., Any]:
        if "grid_steering:0" in node["inputs"]:
            return self._match_grid
        if node["type"] == "SpeakerFeatures":
            return lambda _, match, summary: spatial.speaker_features(match, summary, self._slots)
        if node["type"] == "MeanOver" and node["config"]["axis"] == 1 and self._model.network == "steered":
            return self._mean_over_used_slots
        if not is_package_layer(self._graph.layers[node["name"]]):
            return lambda _, *inputs: self._graph.calls[node["name"]].run(*inputs)
        return self._lowered.get(node["type"], call_unchanged)

    def _match_grid(self, _: Any, products: tf.Tensor) -> tf.Tensor:
        if self._on_sphere and (weights := steering.pair_weights(self._array)) is not None:
            products *= weights
        if self._table_factors:
            return spatial.match_grid(products, self._table_factors, self._tuning.transposes_table)
        return spatial.match_grid(products, [self._inputs["grid_steering"]])

    def _mean_over_used_slots(self, _: Any, x: tf.Tensor) -> tf.Tensor:
        return reshape(self._slots.mean(reshape(x, [-1, math.prod(x.shape[2:])])), [1, 1, *x.shape[2:]])

    def _sample(self, full_coding: tf.Tensor) -> tf.Tensor:
        """Return the coding (frames, bins, directions) at each slot's nearest direction, as both kinds of mask."""
        grid_deg = np.asarray(self._model.grid_deg, np.float32)
        turns = (self._slots.directions[:, :1] - grid_deg) / 360
        nearest = tf.argmin(tf.abs(turns - tf.floor(turns + 0.5)), axis=1, output_type=tf.int32)
        masks = tf.transpose(tf.gather(full_coding, nearest, axis=2), [2, 0, 1])
        return tf.stack([masks, masks], axis=-1)


class SmallGraph:
    """A small network for one speaker. `step` takes the tensors of `specs`, and returns a dictionary of outputs.

    In `shapes`, 0 frames stand for any number. The states of all layers are joined into one vector, `state`.
    """

    def __init__(self, model: keras.Model, shapes: Shapes, tuning: Tuning) -> None:
        graph, lowered = LayerGraph(model), {**LOWERED_BANDS, **tuning.lowered}
        layer_states: dict[str, Any] = {
            call.name: (1, *call.operation.state_shape(call.inputs[0].shape)[1:])
            for call in graph.calls
            if isinstance(call.operation, StatefulLayer)
        }
        sizes = [math.prod(shape) for shape in layer_states.values()]
        self.specs = [tf.TensorSpec([size or None for size in shape], name=name) for name, shape in shapes.items()]
        if layer_states:
            self.specs.append(tf.TensorSpec([sum(sizes)], name="state"))

        def step(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
            tensors = {f"{name}:0": reshape(x, [1, *x.shape]) for name, x in zip(shapes, inputs, strict=False)}
            states = dict(zip(layer_states, tuning.split(inputs[-1], sizes, 0), strict=True)) if layer_states else {}
            for call in graph.calls:
                layer, arguments = call.operation, [tensors[symbol.name] for symbol in call.inputs]
                function = lowered.get(kind_of(layer), call_unchanged)
                if call.name in layer_states:
                    result, state = function(layer, *arguments, reshape(states[call.name], layer_states[call.name]))
                    states[call.name] = reshape(state, [-1])
                else:
                    result = function(layer, *arguments)
                tensors[call.outputs[0].name] = result
            outputs = {name: reshape(tensors[x.name], tensors[x.name].shape[1:]) for name, x in graph.outputs.items()}
            return outputs | ({"next_state": concatenated(list(states.values()), axis=0)} if layer_states else {})

        self.step = tf.function(step, input_signature=self.specs, autograph=False)
        self.step.get_concrete_function()  # Tracing now keeps its errors apart from a converter's.
