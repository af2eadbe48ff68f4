"""Between a Keras model and a trained model's layer graph."""

from collections.abc import Callable, Sequence

import keras
import numpy as np

from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.core.coding import even_grid
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import BINS
from mwslc_tf.networks.graph import describe_graph
from mwslc_tf.networks.steered import INPUT_SHAPES
from mwslc_tf.runtime.graph import Graph, Tensors
from mwslc_tf.runtime.model import PAPER_NETWORKS, TrainedModel


def from_keras(model: keras.Model, array: MicrophoneArray) -> TrainedModel:
    """A model from one of the `build_` functions, with default thresholds and an even grid for `array`."""
    if model.name not in ("steered", *PAPER_NETWORKS):
        raise InputError(f"cannot export the Keras model {model.name!r}; give one from mwslc_tf.networks' builders")
    graph = Graph(*describe_graph(model))
    if model.name == "steered":
        return TrainedModel(model.name, graph, Thresholds())
    if (microphones := model.inputs[0].shape[-1]) != len(array):
        raise InputError(f"the model takes {microphones} microphones and the array has {len(array)}; give its array")
    return TrainedModel(model.name, graph, Thresholds(), {}, array, even_grid(array, model.outputs[0].shape[-1]))


class KerasGraph(Graph):
    """The same layers and weights as Keras layers, run by Keras on a whole recording and with no explicit state."""

    takes_shortcuts = False

    def __init__(self, model: TrainedModel) -> None:
        description, weights = model.graph.description, model.graph.weights
        super().__init__(description, weights)
        if model.array is None:
            inputs = {name: keras.Input(shape, name=name) for name, shape in INPUT_SHAPES.items()}
        else:
            inputs = {
                "spectrum": keras.Input((None, BINS, len(model.array), 2), name="spectrum"),
                "directions": keras.Input((None,), dtype="int32", name="directions"),
            }
        tensors = {f"{name}:0": tensor for name, tensor in inputs.items()}
        self.layers: dict[str, keras.layers.Layer] = {}
        for node in description["nodes"]:  # `Graph` has checked that every type is one of ours
            name, arguments = node["name"], [tensors[source] for source in node["inputs"]]
            kind = keras.saving.get_registered_object(f"mwslc_tf>{node['type']}") or keras.layers.Concatenate
            layer = self.layers[name] = kind(**node["config"], name=name, dtype="float32")
            results = layer(arguments if len(arguments) > 1 else arguments[0])
            layer.set_weights([weights[f"{name}/{variable.name}"] for variable in layer.weights])
            tensors.update({f"{name}:{i}": tensor for i, tensor in enumerate(keras.tree.flatten(results))})
        self._inputs = inputs
        self._model = keras.Model(inputs, {name: tensors[source] for name, source in description["outputs"].items()})

    def run(
        self, blocks: Sequence[Tensors], outputs: Sequence[str], keep: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> list[dict[str, np.ndarray]]:
        """As `Graph.run`, with all blocks joined into one."""
        feed = {**blocks[0], "spectrum": np.concatenate([block["spectrum"] for block in blocks], axis=1)}
        if "speaker_steering" in self._inputs:
            feed.setdefault("speaker_steering", np.zeros((1, BINS - 1, feed["spectrum"].shape[-2] ** 2, 1), np.float32))
        results = self._model(feed)
        return [{name: keep(results[name].numpy()) for name in outputs}]
