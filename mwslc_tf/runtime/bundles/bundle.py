"""Open whatever `--model` names: a pretrained model, a training run or a bundle."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mwslc_tf.backend.estimator import Estimator
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.inputs.array_spec import array_text
from mwslc_tf.runtime.bundles.estimator import BundleEstimator
from mwslc_tf.runtime.bundles.manifest import BUNDLE_FILE, GRAPH_FILES, Manifest
from mwslc_tf.runtime.bundles.sessions import open_session
from mwslc_tf.runtime.model import MODEL_FILE, TrainedModel, load_model, pretrained_names


class Bundle:
    """An exported model, loaded into its runtime. Opening a SavedModel runs the program in it; no other format does."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        self._manifest = Manifest.load(self._folder)
        self._session = open_session(self._folder, self._manifest)
        self._estimator: Estimator = BundleEstimator(self._session, self._manifest)
        if self._manifest.runtime == "numpy":  # the same graph, in larger blocks and on all threads
            self._estimator = load_model(self._folder).estimator(self._manifest.array)
        self.input_shapes = {name: shape for name, shape in self._manifest.inputs.items() if name != "grid_steering"}
        self.thresholds, self.has_masks = self._manifest.thresholds, self._manifest.slots > 0

    def run(self, inputs: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """One block's outputs, by the names of docs/bundle.md. `grid_steering` is supplied, and may be left out."""
        for name, shape in self.input_shapes.items():
            if name not in inputs or np.shape(inputs[name]) != shape:
                raise InputError(f"the input {name!r} is missing or has another shape; give one of shape {shape}")
        return self._session({name: np.ascontiguousarray(inputs[name], np.float32) for name in self.input_shapes})

    def estimator(self, array: MicrophoneArray) -> Estimator:
        """The network, if this is the array that it was exported for."""
        if not array.has_layout_of(self._manifest.array):
            raise InputError(
                f"the bundle {self._folder} is for the array {array_text(self._manifest.array)}, "
                f"not {array_text(array)}; give that array, or export the model `steered` for this one"
            )
        return self._estimator


def open_model(name_or_path: str | os.PathLike[str]) -> TrainedModel | Bundle:
    """A pretrained model by name, a training run, a model folder or a bundle."""
    folder = Path(name_or_path)
    if name_or_path in pretrained_names():
        return load_model(name_or_path)
    if (folder / BUNDLE_FILE).exists():
        return Bundle(folder)
    graphs = [names[0] for names in GRAPH_FILES.values() if names[0] != MODEL_FILE]
    if folder.name in (BUNDLE_FILE, *graphs) and (folder.parent / BUNDLE_FILE).exists():
        return Bundle(folder.parent)
    if any((folder / name).exists() for name in graphs):
        raise InputError(f"the bundle {folder} lacks {BUNDLE_FILE}; copy the whole folder")
    return load_model(name_or_path)
