"""Run a saved layer graph in NumPy."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.threads import map_in_threads
from mwslc_tf.runtime.kernels import KERNELS, STATEFUL_KERNELS

Tensors = Mapping[str, np.ndarray]


class _PlannedLayer(NamedTuple):
    """One layer in an execution plan."""

    name: str
    kernel: Callable[..., Any]  # Its settings and weights are already bound.
    inputs: list[str]
    is_stateful: bool
    last_uses: set[str]  # No later layer reads these tensors.


def spectrum_blocks(spectrum: np.ndarray, frames: int) -> list[np.ndarray]:
    """Cut a complex spectrum (frames, bins, microphones) into input blocks (1, frames, bins, microphones, 2).

    The last axis holds the real and imaginary parts. The last block may be shorter than `frames`.
    """
    parts = np.ascontiguousarray(spectrum, np.complex64)[None, ..., None].view(np.float32)
    return [parts[:, start : start + frames] for start in range(0, len(spectrum), frames)]


class Graph:
    """A layer graph with its weights, as `networks.graph.describe_graph` extracts them from a Keras model.

    `description` has the names of the `inputs`, the `nodes` in execution order, and the tensor behind each of the
    `outputs`. A node has a `name`, a layer `type`, a `config` and its `inputs`. A tensor is named "layer:index", and a
    weight "layer/variable".
    """

    def __init__(self, description: Mapping[str, Any], weights: Mapping[str, np.ndarray]) -> None:
        self.description, self.weights = description, weights
        if unknown := {node["type"] for node in description["nodes"]} - KERNELS.keys():
            raise InputError(f"this release lacks the model's layers {', '.join(sorted(unknown))}; upgrade mwslc-tf")
        self.stateful_layers = [node["name"] for node in description["nodes"] if node["type"] in STATEFUL_KERNELS]
        self._arguments = {node["name"]: dict(node["config"]) for node in description["nodes"]}
        for path, value in weights.items():
            layer, _, variable = path.rpartition("/")
            self._arguments[layer][variable] = value
        self._plans: dict[tuple[tuple[str, ...], frozenset[str]], list[_PlannedLayer]] = {}
        _keep_freed_memory()

    def run(
        self,
        blocks: Sequence[Tensors],
        outputs: Sequence[str],
        keep: Callable[[np.ndarray], np.ndarray] = np.asarray,
        hand_over: Callable[[int, np.ndarray], np.ndarray] = lambda _, state: state,
    ) -> list[dict[str, np.ndarray]]:
        """Return the named outputs for each of a recording's consecutive blocks of frames, after applying `keep`.

        Tensors have the shapes that they have in Keras. Intermediate tensors may be requested or supplied as well, and
        only the layers that `outputs` then depend on are run. Blocks are pipelined over threads: at each stateful
        layer, a block waits for the state from the block before it. `hand_over` takes a block's number and such a
        state, and returns the state that the block starts from.
        """
        states: list[SimpleQueue[np.ndarray | None]] = [SimpleQueue() for _ in blocks]

        def state_before(number: int) -> np.ndarray | None:
            state = states[number - 1].get() if number else None
            return None if state is None else hand_over(number, state)

        def run_block(number: int) -> dict[str, np.ndarray]:
            try:
                results = self._run_block(
                    blocks[number],
                    outputs,
                    state_of=lambda _: state_before(number),
                    leave_state=lambda _, state: states[number].put(state),
                )
            except BaseException:
                for _ in self.stateful_layers:  # Otherwise the next block would wait for ever.
                    states[number].put(None)
                raise
            return {name: keep(value) for name, value in results.items()}

        return map_in_threads(run_block, range(len(blocks)))

    def step(self, block: Tensors, outputs: Sequence[str], states: Tensors) -> tuple[Tensors, dict[str, np.ndarray]]:
        """Return one block's named outputs and the next states. `states` holds each stateful layer's by its name."""
        next_states: dict[str, np.ndarray] = {}
        return self._run_block(block, outputs, states.get, next_states.__setitem__), next_states

    def shared_tensors(self, first: Sequence[str], second: Sequence[str]) -> dict[str, str]:
        """Return the tensors that a run for the outputs `second` can reuse from a run for `first`.

        Each name maps to the type of the layer that computes it. Only tensors that depend on the spectrum are listed,
        so all have an axis for frames.
        """
        done, types = {call.name for call in self._plan(tuple(first), frozenset())}, {"spectrum": ""}
        for node in self.description["nodes"]:
            if any(_layer(source) in types for source in node["inputs"]):
                types[node["name"]] = node["type"]
        rest = [call for call in self._plan(tuple(second), frozenset()) if call.name not in done]
        sources = sorted({source for call in rest for source in call.inputs})
        return {source: types[_layer(source)] for source in sources if _layer(source) in done & types.keys()}

    def with_settings(self, settings: Mapping[str, Mapping[str, Any]]) -> "Graph":
        """Return a copy in which the kernels of the named layers get these further keyword arguments."""
        graph = Graph(self.description, self.weights)
        for layer, arguments in settings.items():
            graph._arguments[layer].update(arguments)
        return graph

    def _run_block(
        self,
        block: Tensors,
        outputs: Sequence[str],
        state_of: Callable[[str], np.ndarray | None],
        leave_state: Callable[[str, np.ndarray], None],
    ) -> dict[str, np.ndarray]:
        tensors = {name if ":" in name else f"{name}:0": np.asarray(value, np.float32) for name, value in block.items()}
        for name, kernel, inputs, is_stateful, last_uses in self._plan(tuple(outputs), frozenset(tensors)):
            arguments = [tensors[source] for source in inputs]
            if is_stateful:
                *results, state = kernel(*arguments, state=state_of(name))
                leave_state(name, state)
            else:
                result = kernel(*arguments)
                results = list(result) if isinstance(result, tuple) else [result]
            for index, value in enumerate(results):
                tensors[f"{name}:{index}"] = value
            for source in last_uses:  # The next layer can reuse the memory while it is still in the cache.
                del tensors[source]
        return {name: tensors[self._tensor(name)] for name in outputs}

    def _plan(self, outputs: tuple[str, ...], given: frozenset[str]) -> list[_PlannedLayer]:
        """Return, in order, the layers that must run to compute `outputs` from the `given` tensors."""
        if (outputs, given) not in self._plans:
            needed, plan = set(map(self._tensor, outputs)), []
            for node in reversed(self.description["nodes"]):
                name, kind, inputs = node["name"], node["type"], node["inputs"]
                if any(_layer(tensor) == name for tensor in needed - given):
                    kernel = partial(KERNELS[kind], **self._arguments[name])
                    plan.append(_PlannedLayer(name, kernel, inputs, kind in STATEFUL_KERNELS, set(inputs) - needed))
                    needed.update(inputs)
            self._plans[outputs, given] = plan[::-1]
        return self._plans[outputs, given]

    def _tensor(self, output: str) -> str:
        return self.description["outputs"].get(output, output)


def _layer(tensor: str) -> str:
    return tensor.rpartition(":")[0]


@cache
def _keep_freed_memory() -> None:
    """Allocate and free one large block, which raises glibc's threshold for returning memory to the system.

    Otherwise every large tensor would be unmapped when freed, and its successor would cause page faults again.
    """
    np.empty(2**25 - 2**16, np.uint8)  # The threshold follows blocks of up to 32 MB.
