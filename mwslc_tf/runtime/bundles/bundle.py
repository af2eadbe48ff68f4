"""Open whatever `--model` names: a pretrained model, a training run, a bundle or a Keras model."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.arrays.descriptions import array_text
from mwslc_tf.backend.estimator import Estimator
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.runtime.bundles.bundled_networks import BundledNetworks
from mwslc_tf.runtime.bundles.estimator import BundleEstimator
from mwslc_tf.runtime.bundles.manifest import BUNDLE_ADVICE, BUNDLE_FILE, GRAPH_FILES, Manifest
from mwslc_tf.runtime.bundles.numpy_session import NumpySession
from mwslc_tf.runtime.bundles.sessions import GraphRuntimeError, open_session, require
from mwslc_tf.runtime.model import TrainedModel, keras_file, load_model, pretrained_names
from mwslc_tf.runtime.model_files import reported_as_damage
from mwslc_tf.runtime.small_networks import NetworkPaths, NumpyNetwork, SmallNetwork, SmallNetworks, network_folders


class Bundle:
    """An exported model, loaded into its runtime. Opening a SavedModel runs the program in it; no other format does."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        self._manifest = Manifest.load(self._folder)
        self.array = self._manifest.array
        self.input_shapes = {name: shape for name, shape in self._manifest.inputs.items() if name != "grid_steering"}
        with reported_as_damage(self._folder / BUNDLE_FILE, BUNDLE_ADVICE):
            self._session = open_session(self._folder, self._manifest)
            self._compare_with_manifest()
        self._estimator: Estimator = BundleEstimator(self._session, self._manifest)
        # The model's own estimator runs the same graph, in larger blocks and on all threads.
        if isinstance(self._session, NumpySession):
            self._estimator = self._session.model.estimator(self._manifest.array)
        self.thresholds, self.has_masks = self._manifest.thresholds, self._manifest.slots > 0
        self.small_networks: SmallNetworks = BundledNetworks(self._folder.absolute(), self._manifest)

    def run(self, inputs: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """Return one block's outputs. docs/bundle.md names the tensors; `grid_steering` need not be given."""
        for name, shape in self.input_shapes.items():
            if name not in inputs or np.shape(inputs[name]) != shape:
                raise InputError(f"the input {name!r} is missing or has another shape; give one of shape {shape}")
        return self._session({name: np.ascontiguousarray(inputs[name], np.float32) for name in self.input_shapes})

    def estimator(self, array: MicrophoneArray) -> Estimator:
        """Return the network as an `Estimator`, or raise an `InputError` if it was exported for another array."""
        has_other_body = self._manifest.network == "steered" and not array.has_body_of(self.array)
        if has_other_body or not array.has_layout_of(self.array):
            raise InputError(
                f"the bundle {self._folder} is for the array {array_text(self._manifest.array)}, not "
                f"{array_text(array)}; give the bundle's array as --array, or export the model `steered` for your "
                "array"
            )
        return self._estimator

    def _compare_with_manifest(self) -> None:
        """Run one block of silence with every slot in use, and check the outputs against the manifest."""
        inputs = {name: np.zeros(shape, np.float32) for name, shape in self.input_shapes.items()}
        if self._manifest.slots:
            inputs["directions"][:, 2] = 1
        outputs = self._session(inputs)
        found = {name: value.shape for name, value in outputs.items()}
        next_states = {f"next_{name}": self.input_shapes[name] for name in self._manifest.states}
        if found != self._manifest.outputs or not next_states.items() <= found.items():
            raise ValueError("its outputs are not those of the graph")
        if not np.isfinite(outputs["likelihood"]).all():  # The export has checked that silence gives numbers.
            raise GraphRuntimeError.of(self._manifest.runtime, self._folder, "it computes NaN from silence")


def open_model(model: Any, networks: NetworkPaths = None) -> TrainedModel | Bundle:
    """Open a pretrained model by name, a training run, a model folder, a bundle, a .keras file or a Keras model.

    A model that is already open is returned as it is. Only the last two kinds load Keras, and only they and a
    SavedModel bundle can load TensorFlow. The small networks in the folders `networks` replace those of the model.
    """
    chosen = {name: NumpyNetwork(folder) for name, folder in network_folders(networks).items()}
    opened = _open(model)
    if not chosen:
        return opened

    def small_networks(name: str) -> SmallNetwork:
        return chosen.get(name) or opened.small_networks(name)

    if isinstance(opened, TrainedModel):
        return replace(opened, small_networks=small_networks)
    bundle = copy.copy(opened)
    bundle.small_networks = small_networks
    return bundle


def _open(model: Any) -> TrainedModel | Bundle:
    if isinstance(model, TrainedModel | Bundle):
        return model
    if not isinstance(model, str | os.PathLike):
        if not callable(model):
            raise InputError(f"a {type(model).__name__} is not a model; give a name, a path or a Keras model")
        return _open_in_keras(model)
    path = Path(model)
    if model in pretrained_names():
        return load_model(model)
    if (path / BUNDLE_FILE).exists():
        return Bundle(path)
    runtime_of = {name: runtime for runtime, names in GRAPH_FILES.items() for name in names}
    if path.name in (BUNDLE_FILE, *runtime_of) and (path.parent / BUNDLE_FILE).exists():
        if path.name in runtime_of and (runtime := Manifest.load(path.parent).runtime) != runtime_of[path.name]:
            raise InputError(
                f"you named the {runtime_of[path.name]} file {path}, but the bundle beside it would run as {runtime}; "
                "export the bundle again, or name its folder if you trust it"
            )
        return Bundle(path.parent)
    if (file := keras_file(model)) is not None:
        if not file.is_file():
            raise InputError(f"there is no model at {str(file)!r}; check the path")
        return _open_in_keras(file)
    if any((path / name).exists() for name, runtime in runtime_of.items() if runtime != "numpy"):
        raise InputError(f"the bundle {path} lacks {BUNDLE_FILE}; copy the whole folder")
    return load_model(model)


def _open_in_keras(source: Any) -> TrainedModel:
    require("keras", "keras", "a Keras model")
    # This is the only import against the order of the packages. The Keras model's module does not import this one.
    from mwslc_tf.exporting.keras_model import open_keras_model

    return open_keras_model(source)
