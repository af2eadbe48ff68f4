"""Read and write a bundle's manifest, `bundle.json`, which docs/bundle.md specifies."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.arrays.descriptions import describe_array, parse_array
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.core import steering, stft
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.storage import read_document, write_document
from mwslc_tf.runtime import model_files
from mwslc_tf.runtime.model_files import MODEL_FILE, WEIGHTS_FILE
from mwslc_tf.runtime.small_networks import INPUT_VERSIONS

BUNDLE_FILE = "bundle.json"
# Only a bundle with a body has the second version, since a client of the first would steer as in free field.
_FREE_FIELD_VERSION, _BODY_VERSION = 1, 2
BUNDLE_ADVICE = "copy or export the bundle again"
_LARGEST_MB = 1
VECTORS_FOLDER, NETWORKS_FOLDER, BODY_FOLDER = "test_vectors", "small_networks", "body"
GRAPH_FILES = {
    "savedmodel": ("saved_model",),
    "tflite": ("model.tflite",),
    "onnx": ("model.onnx",),
    "numpy": (MODEL_FILE, WEIGHTS_FILE),
}

Shapes = dict[str, tuple[int, ...]]
Indices = dict[str, dict[str, int]]  # Under "inputs" and "outputs", each tensor's place in the graph's list of those.


@dataclass(frozen=True)
class NetworkEntry:
    """The manifest's entry for one small network. In its tensors' shapes, 0 frames stand for any number."""

    version: int  # This is the version of its input features, as in INPUT_VERSIONS.
    inputs: Shapes
    outputs: Shapes
    reach: int  # A network without state reads this many frames on each side of a frame.
    difference: float = 0.0  # This is the largest difference from Keras in the export's check.
    indices: Indices | None = None  # They are written for other clients, and not read back.

    @property
    def input_name(self) -> str:
        """The name of the input that has an axis for time."""
        return min(self.inputs.keys() - {"state"}, key=lambda name: self.inputs[name][0])

    @property
    def output_name(self) -> str:
        """The name of the one output that is not the state."""
        (name,) = self.outputs.keys() - {"next_state"}
        return name


@dataclass(frozen=True)
class Manifest:
    """What a client must know to run a bundle's graph. Every tensor is float32."""

    runtime: str
    precision: str
    network: str
    array: MicrophoneArray
    thresholds: Thresholds
    inputs: Shapes
    outputs: Shapes
    check: Mapping[str, Any] = field(default_factory=dict)
    small_networks: Mapping[str, NetworkEntry] = field(default_factory=dict)
    indices: Indices | None = None  # They are written for other clients, and not read back.

    @property
    def frames(self) -> int:
        """The number of frames in a block."""
        return self.inputs["spectrum"][0]

    @property
    def slots(self) -> int:
        """The number of directions for which a block gives masks, or 0 if the network estimates none."""
        return self.inputs["directions"][0] if "directions" in self.inputs else 0

    @property
    def states(self) -> list[str]:
        """The names of the state inputs. The input `state_0` takes the previous block's `next_state_0`, and so on."""
        return [name for name in self.inputs if name.startswith("state_")]

    @property
    def on_sphere(self) -> bool:
        """Whether the network is a steered one with the grid "sphere"."""
        return "sphere" in self.outputs

    def constants(self) -> dict[str, np.ndarray]:
        """Return the inputs that never change, which are computed from the array if the graph does not store them."""
        if "grid_steering" not in self.inputs:
            return {}
        return {"grid_steering": steering.grid_table(self.array, self.on_sphere)}

    def save(self, folder: Path) -> None:
        """Write the manifest, with the checksums of the graph's files in `folder`."""
        array = {**describe_array(self.array), "channels": list(self.array.channels or range(len(self.array)))}
        grid_deg = self.array.azimuth_grid()
        thresholds = asdict(self.thresholds)
        if thresholds["diariser"] is None:
            del thresholds["diariser"]  # Earlier releases would take a null for damage.
        content: dict[str, Any] = {
            "runtime": self.runtime,
            "precision": self.precision,
            "network": self.network,
            "files": _checksums(folder, GRAPH_FILES[self.runtime]),
            "array": array,
            "picks_channels": self.array.channels is not None,
            "stft": {"sample_rate": stft.SAMPLE_RATE, "length": stft.FRAME_LENGTH, "hop": stft.HOP, "window": "sine"},
            "grid": {"first_deg": grid_deg[0], "step_deg": 1, "count": len(grid_deg), "circular": len(grid_deg) == 360},
            "thresholds": thresholds,
            "inputs": self.inputs,
            "outputs": self.outputs,
            "indices": self.indices,
            "check": self.check,
            "small_networks": {
                name: {**asdict(entry), "files": _checksums(folder / NETWORKS_FOLDER / name, GRAPH_FILES[self.runtime])}
                for name, entry in self.small_networks.items()
            },
        }
        for graph in (content, *content["small_networks"].values()):
            if graph["indices"] is None:
                del graph["indices"]
        if "grid_steering" in self.inputs:
            content["steering"] = {
                "speed_of_sound": SPEED_OF_SOUND,
                "vectors": steering.grid_vectors(self.array, self.on_sphere).tolist(),
            }
        if self.on_sphere:
            sphere = Sphere(self.array)
            content["sphere"] = {"axes": sphere.axes.tolist(), "elevations_deg": sphere.ring_elevations_deg.tolist()}
        version = _FREE_FIELD_VERSION if self.array.body is None else _BODY_VERSION
        write_document(folder / BUNDLE_FILE, "bundle", version, content)

    @classmethod
    def load(cls, folder: Path) -> "Manifest":
        """Read the manifest, and raise an `InputError` if it is damaged or a graph's files fail their checksums."""
        document = read_document(folder / BUNDLE_FILE, "bundle", _BODY_VERSION, _LARGEST_MB)
        with model_files.reported_as_damage(folder / BUNDLE_FILE, BUNDLE_ADVICE):
            runtime, precision, network = (
                model_files.entry(document, key, str) for key in ("runtime", "precision", "network")
            )
            if runtime not in GRAPH_FILES:
                raise InputError(f"this release cannot run the {runtime!r} bundle {folder}; upgrade mwslc-tf")
            _check_files(folder, runtime, document)
            listed = model_files.entry(document, "small_networks", dict) if "small_networks" in document else {}
            networks = {name: _network_entry(listed[name]) for name in INPUT_VERSIONS if name in listed}
            for name in networks:
                _check_files(folder / NETWORKS_FOLDER / name, runtime, listed[name])
            try:
                array = parse_array(model_files.entry(document, "array", dict))
            except InputError as error:
                raise ValueError(str(error).partition(";")[0]) from error
            if document.get("picks_channels") is False:
                array = replace(array, channels=None)
            inputs, outputs = model_files.shapes(document, "inputs"), model_files.shapes(document, "outputs")
            frames, directions = inputs["spectrum"][0], len(array.azimuth_grid())
            if inputs["spectrum"][1:] != (stft.BINS, len(array), 2) or outputs["likelihood"] != (frames, directions):
                raise ValueError("its tensors do not fit its array")
            thresholds, check = model_files.thresholds(document), model_files.entry(document, "check", dict)
            return cls(runtime, precision, network, array, thresholds, inputs, outputs, check, networks)


def _network_entry(stored: Any) -> NetworkEntry:
    inputs, outputs = model_files.shapes(stored, "inputs"), model_files.shapes(stored, "outputs")
    if not all(type(stored[key]) is int and stored[key] >= 0 for key in ("version", "reach")):
        raise ValueError("a small network's version or reach is not a whole number")
    return NetworkEntry(stored["version"], inputs, outputs, stored["reach"], stored["difference"])


def _check_files(folder: Path, runtime: str, stored: Any) -> None:
    listed, found = model_files.entry(stored, "files", dict), _checksums(folder, GRAPH_FILES[runtime])
    if changed := [name for name in {**listed, **found} if listed.get(name) != found.get(name)]:
        raise InputError(f"{folder / changed[0]} is missing, cut short or changed; {BUNDLE_ADVICE}")


def _checksums(folder: Path, names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return the size and SHA-256 of each named file, and of each file in a named folder.

    Hidden files are left out, because file managers add them.
    """
    paths = [path for name in names for path in (folder / name, *sorted((folder / name).rglob("[!.]*")))]
    checksums = {}
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        checksums[path.relative_to(folder).as_posix()] = {"bytes": path.stat().st_size, "sha256": digest}
    return checksums
