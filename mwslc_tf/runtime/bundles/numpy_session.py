"""A bundle's tensors on top of the NumPy runtime."""

from collections.abc import Mapping

import numpy as np

from mwslc_tf.core import steering
from mwslc_tf.core.coding import nearest_directions
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import BINS
from mwslc_tf.runtime import coding, steered
from mwslc_tf.runtime.model import TrainedModel
from mwslc_tf.runtime.readout import Readout


def input_shapes(model: TrainedModel, array: MicrophoneArray, slots: int) -> dict[str, tuple[int, ...]]:
    """The tensors of a session for single frames. One step on silence shows the states' shapes."""
    spectrum = np.zeros((1, BINS, len(array), 2), np.float32)
    if model.grid_deg is None:
        tables = steering.array_inputs(array, steered.is_on_sphere(model.graph.description["outputs"])) | {
            "speaker_steering": steering.speaker_steering(array, *np.zeros((2, slots)))
        }
    else:
        tables = {"directions": np.zeros(1)}
    feed = {name: value[None] for name, value in {**tables, "spectrum": spectrum}.items()}
    states = model.graph.step(feed, list(model.graph.description["outputs"]), {})[1]
    shapes = {f"state_{number}": states[layer].shape[1:] for number, layer in enumerate(model.graph.stateful_layers)}
    return {"spectrum": spectrum.shape, "directions": (slots, 3), **shapes}


class NumpySession:
    """Computes only the slots in use. A state tensor with four axes has the slots along its first."""

    def __init__(self, model: TrainedModel, array: MicrophoneArray, inputs: Mapping[str, tuple[int, ...]]) -> None:
        self.model, self._graph, self._array, self._shapes = model, model.graph, array, inputs
        self._state_names = {layer: f"state_{number}" for number, layer in enumerate(model.graph.stateful_layers)}
        if model.grid_deg is None:
            outputs = model.graph.description["outputs"]
            self._heads, self._readout = steered.heads_of(outputs), Readout(array, steered.is_on_sphere(outputs))
            self._graph, tables = steered.without_mirror_images(model.graph, array)
            self._tables = {name: table[None] for name, table in tables.items()}
        else:
            self._to_grid = coding.interpolation_matrix(array, model.grid_deg)
            self._tables = {"directions": np.arange(len(model.grid_deg))[None]}
        self._asked: tuple[bytes, np.ndarray] = (b"", np.zeros(0))

    def __call__(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        directions = inputs.get("directions", np.zeros((0, 3), np.float32))
        used = directions[:, 2] > 0
        feed = {**self._tables, "spectrum": inputs["spectrum"][None]}
        states = {layer: inputs[name] for layer, name in self._state_names.items()}
        states = {layer: (state[used] if state.ndim == 4 else state)[None] for layer, state in states.items()}
        masks = np.zeros((len(used), len(inputs["spectrum"]), steering.NETWORK_BINS, 2), np.float32)
        if self.model.grid_deg is None:
            wanted = [*self._heads, "masks"] if used.any() else self._heads
            results, states = self._graph.step({**feed, **self._speaker_table(directions[used])}, wanted, states)
            block = {name: value[0] for name, value in results.items()}
            outputs = self._readout(block)
            masks[used] = block.get("masks", 0)
        else:
            results, states = self._graph.step(feed, ["coding"], states)
            likelihood = results["coding"][0].mean(axis=1) @ self._to_grid
            outputs = {"likelihood": likelihood, "rise": np.zeros_like(likelihood)}
            asked = nearest_directions(directions[used, 0], self.model.grid_deg)
            masks[used] = np.moveaxis(results["coding"][0][..., asked], -1, 0)[..., None]
        if len(used):
            outputs["masks"] = masks
        for layer, name in self._state_names.items():
            state = outputs[f"next_{name}"] = np.zeros(self._shapes[name], np.float32)
            if layer in states:
                state[used if state.ndim == 4 else slice(None)] = states[layer][0]
        return outputs

    def _speaker_table(self, directions: np.ndarray) -> dict[str, np.ndarray]:
        if len(directions) and self._asked[0] != directions.tobytes():
            self._asked = (directions.tobytes(), steering.speaker_steering(self._array, *directions.T[:2])[None])
        return {"speaker_steering": self._asked[1]}
