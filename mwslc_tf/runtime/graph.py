"""Run a saved layer graph in NumPy."""

from collections.abc import Mapping, Sequence
from queue import SimpleQueue
from typing import Any

import numpy as np

from mwslc_tf.errors import InputError
from mwslc_tf.parallel import map_in_threads
from mwslc_tf.runtime.kernels import KERNELS, STATEFUL_KERNELS

Tensors = Mapping[str, np.ndarray]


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

    def run(self, blocks: Sequence[Tensors], outputs: Sequence[str]) -> list[dict[str, np.ndarray]]:
        """The named outputs for each of a recording's consecutive blocks of frames.

        Tensors have the Keras model's shapes. Only the layers and inputs that `outputs` depend on are used. Blocks
        overlap on threads: at each layer with memory, a block waits for the state that the block before it leaves.
        """
        wanted = {name: self.description["outputs"][name] for name in outputs}
        nodes = self._nodes_behind(list(wanted.values()))
        states: list[SimpleQueue[np.ndarray | None]] = [SimpleQueue() for _ in blocks]

        def run_block(number: int) -> dict[str, np.ndarray]:
            tensors = {f"{name}:0": np.asarray(value, np.float32) for name, value in blocks[number].items()}
            try:
                for node in nodes:
                    kernel, settings = KERNELS[node["type"]], self._arguments[node["name"]]
                    arguments = [tensors[source] for source in node["inputs"]]
                    if node["type"] in STATEFUL_KERNELS:
                        state = states[number - 1].get() if number else None
                        *results, state = kernel(*arguments, state=state, **settings)
                        states[number].put(state)
                    else:
                        result = kernel(*arguments, **settings)
                        results = list(result) if isinstance(result, tuple) else [result]
                    tensors.update({f"{node['name']}:{index}": value for index, value in enumerate(results)})
            except BaseException:
                for _ in nodes:  # or the next block would wait for ever
                    states[number].put(None)
                raise
            return {name: tensors[source] for name, source in wanted.items()}

        return map_in_threads(run_block, range(len(blocks)))

    def _nodes_behind(self, tensors: Sequence[str]) -> list[Mapping[str, Any]]:
        needed = {tensor.rpartition(":")[0] for tensor in tensors}
        nodes = []
        for node in reversed(self.description["nodes"]):
            if node["name"] in needed:
                nodes.append(node)
                needed.update(source.rpartition(":")[0] for source in node["inputs"])
        return nodes[::-1]
