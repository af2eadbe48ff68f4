"""Fill a folder with a checked bundle."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import stft
from mwslc_tf.exporting import self_check
from mwslc_tf.exporting.block_graph import BlockGraph
from mwslc_tf.exporting.formats import WRITERS
from mwslc_tf.exporting.keras_graph import KerasGraph
from mwslc_tf.runtime.bundles.estimator import BundleEstimator
from mwslc_tf.runtime.bundles.manifest import GRAPH_FILES, Manifest
from mwslc_tf.runtime.bundles.sessions import open_session
from mwslc_tf.runtime.model import TrainedModel


def write_bundle(
    folder: Path,
    model: TrainedModel,
    array: MicrophoneArray,
    runtime: str,
    precision: str,
    frames: int,
    slots: int,
    spectrum: np.ndarray | None,
) -> Manifest:
    """Convert, load the result into its own runtime, and compare that with Keras on `spectrum` or built-in speech."""
    in_keras = KerasGraph(model)
    graph = BlockGraph(model, in_keras, array, frames, slots)
    inputs = {spec.name: tuple(spec.shape) for spec in graph.specs}
    outputs = {name: tuple(x.shape) for name, x in graph.step.get_concrete_function().structured_outputs.items()}
    if runtime == "numpy":
        model.save(folder)
        inputs.pop("grid_steering", None)
    else:
        WRITERS[runtime](graph, folder / GRAPH_FILES[runtime][0], precision)
    manifest = Manifest(runtime, precision, model.network, array, model.thresholds, inputs, outputs)
    bundle = BundleEstimator(open_session(folder, manifest), manifest)
    spectrum = stft(self_check.check_audio(array, frames)) if spectrum is None else spectrum
    manifest = self_check.checked(manifest, bundle, replace(model, graph=in_keras).estimator(array), spectrum)
    self_check.write_vectors(folder, manifest, bundle)
    manifest.save(folder)
    return manifest
