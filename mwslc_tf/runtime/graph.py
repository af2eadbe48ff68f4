"""Run a saved layer graph in NumPy."""

from collections.abc import Callable, Mapping, Sequence
from queue import SimpleQueue
from typing import Any

import numpy as np

from mwslc_tf.errors import InputError
from mwslc_tf.parallel import map_in_threads
from mwslc_tf.runtime.kernels import KERNELS, STATEFUL_KERNELS

Tensors = Mapping[str, np.ndarray]


def spectrum_blocks(spectrum: np.ndarray, frames: int) -> list[np.ndarray]:
    """Cut (frames, bins, microphones) into a graph's inputs, each (1, frames, bins, microphones, 2)."""
    parts = np.ascontiguousarray(spectrum, np.complex64)[None, ..., None].view(np.float32)
    return [parts[:, start : start + frames] for start in range(0, len(spectrum), frames)]


class Graph:
    """The layers and weights that `networks.graph.describe_graph` took from a Keras model."""

    def __init__(self, description: Mapping[str, Any], weights: Mapping[str, np.ndarray]) -> None:
        self.description, self.weights = description, weights
        if unknown := {node["type"] for node in description["nodes"]} - KERNELS.keys():
            raise InputError(f"the model uses layers that this release lacks ({', '.join(sorted(unknown))}); upgrade")
        self.stateful_layers = [node["name"] for node in description["nodes"] if node["type"] in STATEFUL_KERNELS]
        self._arguments = {node["name"]: dict(node["config"]) for node in description["nodes"]}
        for path, value in weights.items():
            layer, _, variable = path.rpartition("/")
            self._arguments[layer][variable] = value

    def run(
        self, blocks: Sequence[Tensors], outputs: Sequence[str], keep: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> list[dict[str, np.ndarray]]:
        """The named outputs for each of a recording's consecutive blocks of frames, or what `keep` makes of each.

        Tensors have the Keras model's shapes. Only the layers and inputs that `outputs` depend on are used. Blocks
        overlap on threads: at each layer with memory, a block waits for the state that the block before it leaves.
        """
        states: list[SimpleQueue[np.ndarray | None]] = [SimpleQueue() for _ in blocks]

        def run_block(number: int) -> dict[str, np.ndarray]:
            try:
                results = self._run_block(
                    blocks[number],
                    outputs,
                    state_of=lambda _: states[number - 1].get() if number else None,
                    leave_state=lambda _, state: states[number].put(state),
                )
            except BaseException:
                for _ in self.stateful_layers:  # or the next block would wait for ever
                    states[number].put(None)
                raise
            return {name: keep(value) for name, value in results.items()}

        return map_in_threads(run_block, range(len(blocks)))

    def step(self, block: Tensors, outputs: Sequence[str], states: Tensors) -> tuple[Tensors, dict[str, np.ndarray]]:
        """One block's named outputs and the next states, from the states by their layer's name."""
        next_states: dict[str, np.ndarray] = {}
        return self._run_block(block, outputs, states.get, next_states.__setitem__), next_states

    def _run_block(
        self,
        block: Tensors,
        outputs: Sequence[str],
        state_of: Callable[[str], np.ndarray | None],
        leave_state: Callable[[str, np.ndarray], None],
    ) -> dict[str, np.ndarray]:
        wanted = {name: self.description["outputs"][name] for name in outputs}
        tensors = {f"{name}:0": np.asarray(value, np.float32) for name, value in block.items()}
        for node in self._nodes_behind(list(wanted.values())):
            kernel, settings = KERNELS[node["type"]], self._arguments[node["name"]]
            arguments = [tensors[source] for source in node["inputs"]]
            if node["type"] in STATEFUL_KERNELS:
                *results, state = kernel(*arguments, state=state_of(node["name"]), **settings)
                leave_state(node["name"], state)
            else:
                result = kernel(*arguments, **settings)
                results = list(result) if isinstance(result, tuple) else [result]
            tensors.update({f"{node['name']}:{index}": value for index, value in enumerate(results)})
        return {name: tensors[source] for name, source in wanted.items()}

    def _nodes_behind(self, tensors: Sequence[str]) -> list[Mapping[str, Any]]:
        needed = {tensor.rpartition(":")[0] for tensor in tensors}
        nodes = []
        for node in reversed(self.description["nodes"]):
            if node["name"] in needed:
                nodes.append(node)
                needed.update(source.rpartition(":")[0] for source in node["inputs"])
        return nodes[::-1]
