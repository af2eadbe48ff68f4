"""Run a saved layer graph in NumPy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mwslc_tf.errors import InputError
from mwslc_tf.runtime.kernels import KERNELS, STATEFUL_KERNELS

State = dict[str, np.ndarray]


class Graph:
    """The layers and weights that `networks.graph.describe_graph` took from a Keras model."""

    def __init__(self, description: Mapping[str, Any], weights: Mapping[str, np.ndarray]) -> None:
        self.description, self.weights = description, weights
        if unknown := {node["type"] for node in description["nodes"]} - KERNELS.keys():
            raise InputError(f"the model uses layers that this release lacks ({', '.join(sorted(unknown))}); upgrade")
        self._arguments = {node["name"]: dict(node["config"]) for node in description["nodes"]}
        for path, value in weights.items():
            layer, _, variable = path.rpartition("/")
            self._arguments[layer][variable] = value

    def run(
        self, inputs: Mapping[str, np.ndarray], outputs: Sequence[str], state: State | None = None
    ) -> tuple[dict[str, np.ndarray], State]:
        """The named outputs for a block of frames, and the state for the next block.

        Tensors have the Keras model's shapes. Only the layers and inputs that `outputs` depend on are used.
        """
        wanted = {name: self.description["outputs"][name] for name in outputs}
        tensors = {f"{name}:0": np.asarray(value, np.float32) for name, value in inputs.items()}
        next_state = {}
        for node in self._nodes_behind(list(wanted.values())):
            name, kernel = node["name"], KERNELS[node["type"]]
            arguments = [tensors[source] for source in node["inputs"]]
            if node["type"] in STATEFUL_KERNELS:
                *results, next_state[name] = kernel(*arguments, state=(state or {}).get(name), **self._arguments[name])
            else:
                result = kernel(*arguments, **self._arguments[name])
                results = list(result) if isinstance(result, tuple) else [result]
            tensors.update({f"{name}:{index}": value for index, value in enumerate(results)})
        return {name: tensors[source] for name, source in wanted.items()}, next_state

    def _nodes_behind(self, tensors: Sequence[str]) -> list[Mapping[str, Any]]:
        needed = {tensor.rpartition(":")[0] for tensor in tensors}
        nodes = []
        for node in reversed(self.description["nodes"]):
            if node["name"] in needed:
                nodes.append(node)
                needed.update(source.rpartition(":")[0] for source in node["inputs"])
        return nodes[::-1]
