"""Views of a functional model's layer graph: as plain data for the NumPy runtime, and with explicit state.

Both start after the STFT: a model that takes audio gets the input `spectrum` instead.
"""

from typing import Any

import keras
import numpy as np

from mwslc_tf.networks.direction_layers import DirectionLayer
from mwslc_tf.networks.input_layers import Stft
from mwslc_tf.networks.temporal_layers import StatefulLayer

_KERAS_BOOKKEEPING = ("name", "trainable", "dtype", "autocast", "activity_regularizer")


def describe_graph(model: keras.Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The graph that `runtime.graph.Graph` runs, and its weights by "layer/variable".

    Each layer is called once. The tensor "layer:i" is that layer's output number i. An output per direction is
    computed at the grid indices in a further input, `directions`.
    """
    names = {id(tensor): f"{name}:0" for name, tensor in _inputs(model).items()}
    graph_inputs, nodes, weights = list(_inputs(model)), [], {}
    for layer in _computing_layers(model):
        inputs = [names[id(tensor)] for tensor in keras.tree.flatten(layer.input)]
        if isinstance(layer, DirectionLayer):
            graph_inputs.append("directions")
            inputs.append("directions:0")
        names.update({id(tensor): f"{layer.name}:{i}" for i, tensor in enumerate(keras.tree.flatten(layer.output))})
        config = {key: value for key, value in layer.get_config().items() if key not in _KERAS_BOOKKEEPING}
        nodes.append({"name": layer.name, "type": type(layer).__name__, "config": config, "inputs": inputs})
        weights.update({f"{layer.name}/{variable.name}": variable.numpy() for variable in layer.weights})
    outputs = {name: names[id(tensor)] for name, tensor in _outputs(model).items()}
    return {"inputs": graph_inputs, "nodes": nodes, "outputs": outputs}, weights


def with_explicit_state(model: keras.Model) -> keras.Model:
    """A copy of the model, with its present weights, that works block by block.

    The i-th layer with memory adds an input `state_<i>`, zeros at first, and an output `next_state_<i>` to feed back
    with the next block.
    """
    originals = _inputs(model)
    inputs = {name: keras.Input(batch_shape=tensor.shape, name=name) for name, tensor in originals.items()}
    twins = {id(originals[name]): tensor for name, tensor in inputs.items()}
    next_states: dict[str, keras.KerasTensor] = {}
    for layer in _computing_layers(model):
        copy = type(layer).from_config(layer.get_config())
        arguments = keras.tree.map_structure(lambda tensor: twins[id(tensor)], layer.input)
        if isinstance(layer, DirectionLayer):
            results = copy(keras.tree.flatten(arguments))
        elif isinstance(layer, StatefulLayer):
            name = f"state_{len(next_states)}"
            inputs[name] = keras.Input(batch_shape=layer.state_shape(arguments.shape), name=name)
            results, next_states[f"next_{name}"] = copy([arguments, inputs[name]])
        else:
            results = copy(arguments)
        copy.set_weights(layer.get_weights())
        twins.update(zip(map(id, keras.tree.flatten(layer.output)), keras.tree.flatten(results), strict=True))
    outputs = {name: twins[id(tensor)] for name, tensor in _outputs(model).items()}
    return keras.Model(inputs, {**outputs, **next_states}, name=f"{model.name}_with_state")


def _inputs(model: keras.Model) -> dict[str, keras.KerasTensor]:
    stft = next((layer for layer in model.layers if isinstance(layer, Stft)), None)
    return dict(model.input) if stft is None else {"spectrum": stft.output}


def _outputs(model: keras.Model) -> dict[str, keras.KerasTensor]:
    return model.output if isinstance(model.output, dict) else {"coding": model.outputs[0]}


def _computing_layers(model: keras.Model) -> list[keras.layers.Layer]:
    """The layers after the inputs and the STFT, each after those that it reads."""
    return [layer for layer in model.layers if not isinstance(layer, keras.layers.InputLayer | Stft)]
