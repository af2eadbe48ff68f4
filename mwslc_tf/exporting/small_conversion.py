"""Convert the speech detector, the speaker embedding and the refiners, and check each against Keras.

The check uses the inputs that each network gets while the demo recording is separated and streamed.
"""

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import keras
import numpy as np

from mwslc_tf.core.messages import collected_messages
from mwslc_tf.core.resources import DEMO_FOLDER, PRETRAINED
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.core.storage import read_json
from mwslc_tf.exporting.self_check import largest_difference
from mwslc_tf.inputs.audio import read_audio
from mwslc_tf.networks.pretrained import rebuilt
from mwslc_tf.pipeline.files.separator import Separator
from mwslc_tf.pipeline.streams.stream import Stream
from mwslc_tf.runtime.bundles.bundled_networks import open_network
from mwslc_tf.runtime.bundles.manifest import GRAPH_FILES, NETWORKS_FOLDER, NetworkEntry, Shapes
from mwslc_tf.runtime.model import load_model
from mwslc_tf.runtime.refiner import REACH_FRAMES
from mwslc_tf.runtime.small_networks import INPUT_VERSIONS, NumpyNetwork, State, pretrained_networks

# Each graph takes this many frames or steps at once, where 0 means any number. The causal refiner takes one frame,
# which suits a stream of any block length.
_BLOCK_FRAMES = {"voice-check": 8, "voice-embedding": 8, "refiner": 0, "causal-refiner": 1}
_NEEDING_MASKS = ("refiner", "causal-refiner")
_EXAMPLE_SAMPLES = 3 * SAMPLE_RATE // 2

Inputs = dict[str, np.ndarray]


def write_small_networks(
    folder: Path, runtime: str, precision: str, has_masks: bool, chosen: dict[str, Path]
) -> dict[str, NetworkEntry]:
    """Add the small networks to a bundle's folder, and return their entries for the manifest.

    A network comes from its folder in `chosen`, or else is the pretrained one.
    """
    entries = {}
    for name in _BLOCK_FRAMES:
        if has_masks or name not in _NEEDING_MASKS:
            convert = _converted if name in chosen else _converted_once
            entries[name], files = convert(name, chosen.get(name, PRETRAINED / name), runtime, precision)
            for relative, content in files.items():
                path = folder / NETWORKS_FOLDER / name / relative
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
    return entries


def _converted(name: str, source: Path, runtime: str, precision: str) -> tuple[NetworkEntry, dict[Path, bytes]]:
    """Return a network's checked entry and its files' contents, which depend on neither array nor model."""
    # The input with a time axis comes first.
    example = dict(sorted(_examples()[name].items(), key=lambda item: -item[1].shape[1]))
    model = rebuilt(load_model(source), {key: (None, *x.shape[2:]) for key, x in example.items()})
    (expected,) = map(np.asarray, model(example).values())
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        inputs = {key: values.shape[1:] for key, values in example.items()}
        first, (output,) = next(iter(inputs)), model.output
        inputs[first] = (0 if runtime == "numpy" else _BLOCK_FRAMES[name], *inputs[first][1:])
        if runtime == "numpy":
            for file in GRAPH_FILES[runtime]:
                shutil.copyfile(source / file, folder / file)
            outputs = {output: (0, *expected.shape[2:])}
        else:
            inputs, outputs = _write_traced(folder, model, inputs, runtime, precision)
        entry = NetworkEntry(INPUT_VERSIONS[name], inputs, outputs, REACH_FRAMES if name == "refiner" else 0)
        found, scale = open_network(runtime, folder, entry).run(**example), max(1.0, np.abs(expected).max())
        files = {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    return replace(entry, difference=largest_difference(name, found / scale, expected / scale, precision)), files


_converted_once = cache(_converted)  # A user's folder is not cached, as further training may change it.


def _write_traced(
    folder: Path, model: keras.Model, inputs: Shapes, runtime: str, precision: str
) -> tuple[Shapes, Shapes]:
    """Trace the model in TensorFlow, write it for `runtime`, and return the shapes of its inputs and outputs."""
    from mwslc_tf.exporting import block_graph, formats, tuning  # These import TensorFlow.

    graph = block_graph.SmallGraph(model, inputs, tuning.tuning_for(runtime, precision))
    formats.WRITERS[runtime](graph, folder / GRAPH_FILES[runtime][0], precision)
    return formats.tensor_shapes(graph)


@dataclass
class _InputRecorder:
    """A `SmallNetwork` that passes calls on to `network`, and records the first speaker's inputs."""

    network: NumpyNetwork
    runs: list[Inputs] = field(default_factory=list)
    steps: list[np.ndarray] = field(default_factory=list)

    def run(self, **inputs: np.ndarray) -> np.ndarray:
        self.runs.append({name: values[:1].astype(np.float32) for name, values in inputs.items()})
        return self.network.run(**inputs)

    def step(self, block: np.ndarray, states: Sequence[State]) -> tuple[np.ndarray, list[State]]:
        self.steps.append(block[:1].copy())
        return self.network.step(block, states)

    def example(self) -> Inputs:
        """Return the inputs of the longest run, or those of all the steps joined together."""
        if self.runs:
            return max(self.runs, key=lambda inputs: sum(values.size for values in inputs.values()))
        return {self.network.graph.description["inputs"][0]: np.concatenate(self.steps, axis=1)}


@cache
def _examples() -> dict[str, Inputs]:
    (demo,) = read_json(DEMO_FOLDER / "recordings.json")
    audio = read_audio(DEMO_FOLDER / demo["file"])[0][:_EXAMPLE_SAMPLES]
    networks = {name: _InputRecorder(pretrained_networks(name)) for name in _BLOCK_FRAMES}
    model = replace(load_model("steered"), small_networks=networks.__getitem__)
    with collected_messages():  # Warnings about the demo recording would only puzzle the user.
        Separator(demo["array"], model).separate(audio, SAMPLE_RATE, directions=demo["azimuths_deg"][:1])
        Stream(demo["array"], model=model).push(audio)
    return {name: network.example() for name, network in networks.items()}
