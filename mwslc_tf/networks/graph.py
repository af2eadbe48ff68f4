"""Views of a functional model's layer graph: as plain data for the NumPy runtime, and with explicit state."""

from typing import Any

import keras
import numpy as np

from mwslc_tf.networks.temporal_layers import StatefulLayer

_KERAS_BOOKKEEPING = ("name", "trainable", "dtype", "autocast", "activity_regularizer")


def describe_graph(model: keras.Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The graph that `runtime.graph.Graph` runs, and its weights by "layer/variable".

    The model's inputs and outputs are dictionaries, and each layer is called once. The tensor "layer:i" is that
    layer's output number i.
    """
    names = {id(tensor): f"{name}:0" for name, tensor in model.input.items()}
    nodes, weights = [], {}
    for layer in _computing_layers(model):
        inputs = [names[id(tensor)] for tensor in keras.tree.flatten(layer.input)]
        names.update({id(tensor): f"{layer.name}:{i}" for i, tensor in enumerate(keras.tree.flatten(layer.output))})
        config = {key: value for key, value in layer.get_config().items() if key not in _KERAS_BOOKKEEPING}
        nodes.append({"name": layer.name, "type": type(layer).__name__, "config": config, "inputs": inputs})
        weights.update({f"{layer.name}/{variable.name}": variable.numpy() for variable in layer.weights})
    outputs = {name: names[id(tensor)] for name, tensor in model.output.items()}
    return {"inputs": list(model.input), "nodes": nodes, "outputs": outputs}, weights


def with_explicit_state(model: keras.Model) -> keras.Model:
    """A copy of the model, with its present weights, that works block by block.

    The i-th layer with memory adds an input `state_<i>`, zeros at first, and an output `next_state_<i>` to feed back
    with the next block.
    """
    inputs = {name: keras.Input(batch_shape=tensor.shape, name=name) for name, tensor in model.input.items()}
    twins = {id(model.input[name]): tensor for name, tensor in inputs.items()}
    next_states: dict[str, keras.KerasTensor] = {}
    for layer in _computing_layers(model):
        copy = type(layer).from_config(layer.get_config())
        arguments = keras.tree.map_structure(lambda tensor: twins[id(tensor)], layer.input)
        if isinstance(layer, StatefulLayer):
            name = f"state_{len(next_states)}"
            inputs[name] = keras.Input(batch_shape=layer.state_shape(arguments.shape), name=name)
            results, next_states[f"next_{name}"] = copy([arguments, inputs[name]])
        else:
            results = copy(arguments)
        copy.set_weights(layer.get_weights())
        twins.update(zip(map(id, keras.tree.flatten(layer.output)), keras.tree.flatten(results), strict=True))
    outputs = {name: twins[id(tensor)] for name, tensor in model.output.items()}
    return keras.Model(inputs, {**outputs, **next_states}, name=f"{model.name}_with_state")


def _computing_layers(model: keras.Model) -> list[keras.layers.Layer]:
    """All layers but the inputs, each after those that it reads."""
    return [layer for layer in model.layers if not isinstance(layer, keras.layers.InputLayer)]
