"""Convert a model and fill a folder with the bundle's graphs, test vectors and manifest."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from mwslc_tf.core import steering
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import stft
from mwslc_tf.exporting import self_check
from mwslc_tf.exporting.indices import with_indices
from mwslc_tf.exporting.keras_model import KerasModel
from mwslc_tf.exporting.small_conversion import write_small_networks
from mwslc_tf.exporting.stream_file import write_stream_file
from mwslc_tf.exporting.table_factors import table_factors
from mwslc_tf.exporting.vectors import write_body_tables, write_stream_vectors, write_vectors
from mwslc_tf.networks.graph import StreamingGraph
from mwslc_tf.networks.streaming import is_package_layer
from mwslc_tf.runtime.bundles.estimator import BundleEstimator
from mwslc_tf.runtime.bundles.manifest import GRAPH_FILES, Manifest, Shapes
from mwslc_tf.runtime.bundles.numpy_session import NumpySession
from mwslc_tf.runtime.bundles.sessions import GraphRuntimeError, open_session
from mwslc_tf.runtime.steered import is_on_sphere

_LARGEST_STORED_TABLE = 8e6  # In bytes. This is enough for any eight microphones.


def write_bundle(
    folder: Path,
    model: KerasModel,
    array: MicrophoneArray,
    runtime: str,
    precision: str,
    frames: int,
    slots: int,
    static: bool,
    spectrum: np.ndarray | None,
    network_folders: dict[str, Path],
) -> Manifest:
    """Write a bundle into `folder`, and return its manifest.

    The converted graph is loaded into its own runtime and compared with Keras on `spectrum`, or on built-in speech if
    that is None. `network_folders` has the small networks that replace the pretrained ones, by name. A `static`
    graph has fixed sizes throughout, and its tensors' indices are in the manifest.
    """
    model = model.for_array(array)
    layers = model.streaming_graph()
    if runtime == "numpy":
        inputs, outputs = _write_for_numpy(folder, model, layers, array, frames, slots)
    else:
        inputs, outputs = _write_traced(folder, model, layers, array, frames, slots, runtime, precision, static)
    manifest = Manifest(runtime, precision, model.network, array, model.thresholds, inputs, outputs)
    with _naming_unsupported_layers(layers, runtime):
        bundle = BundleEstimator(open_session(folder, manifest), manifest)
    spectrum = stft(self_check.check_audio(array, self_check.VECTOR_BLOCKS * frames)) if spectrum is None else spectrum
    manifest = self_check.compare_with_keras(manifest, bundle, model.estimator(array), spectrum)
    entries = write_small_networks(folder, runtime, precision, model.has_masks, network_folders)
    manifest = replace(manifest, small_networks=entries)
    if static:
        manifest = with_indices(folder, manifest)
    write_vectors(folder, manifest, bundle)
    write_body_tables(folder, manifest)
    manifest.save(folder)
    if manifest.on_sphere:  # The C library runs only this grid.
        write_stream_file(folder, manifest)
        write_stream_vectors(folder)
    return manifest


def _write_for_numpy(
    folder: Path, model: KerasModel, layers: StreamingGraph, array: MicrophoneArray, frames: int, slots: int
) -> tuple[Shapes, Shapes]:
    """Write the model for NumPy, which needs no TensorFlow, and return the shapes of a block's inputs and outputs."""
    in_numpy, inputs = model.in_numpy(layers), model.block_shapes(layers, array, frames, slots)
    in_numpy.save(folder)
    outputs = NumpySession(in_numpy, array, inputs)(
        {name: np.ones(shape, np.float32) for name, shape in inputs.items()}
    )
    return inputs, {name: values.shape for name, values in outputs.items()}


def _write_traced(
    folder: Path,
    model: KerasModel,
    layers: StreamingGraph,
    array: MicrophoneArray,
    frames: int,
    slots: int,
    runtime: str,
    precision: str,
    static: bool,
) -> tuple[Shapes, Shapes]:
    """Trace the model in TensorFlow, write it for `runtime`, and return the shapes of a block's inputs and outputs."""
    from mwslc_tf.exporting import block_graph, formats  # These import TensorFlow.
    from mwslc_tf.exporting.tuning import tuning_for

    has_only_package_layers = all(is_package_layer(call.operation) for call in layers.calls.values())
    may_vary_slots = model.network == "steered" and has_only_package_layers and not static
    has_dynamic_slots, path = runtime == "tflite" and may_vary_slots, folder / GRAPH_FILES[runtime][0]
    tuning = tuning_for(runtime, precision)
    tuning = tuning if may_vary_slots and slots > 1 else replace(tuning, skips_free_slots=False)
    factors = []
    # Quantising the table would spoil the small differences between the matches at low frequencies.
    if model.network == "steered" and runtime != "savedmodel" and precision == "float32":
        factors = table_factors(steering.grid_table(array, is_on_sphere(layers.description["outputs"])))
    if not static and sum(factor.nbytes for factor in factors) > _LARGEST_STORED_TABLE:
        factors = []
    shapes = model.block_shapes(layers, array, frames, None if has_dynamic_slots else slots)
    graph = block_graph.BlockGraph(model, layers, array, shapes, tuning, factors)
    with _naming_unsupported_layers(layers, runtime):
        formats.WRITERS[runtime](graph, path, precision)
    if has_dynamic_slots:
        formats.set_tflite_slots(path, slots)
    return formats.tensor_shapes(graph, slots)


@contextmanager
def _naming_unsupported_layers(layers: StreamingGraph, runtime: str) -> Iterator[None]:
    """Replace a converter's pages of errors by an `InputError` that names the user's layers that may have caused them.

    It names those that the error mentions, or else all of them. If the model has no such layer, the error passes
    unchanged.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | OSError | MemoryError) and not isinstance(error, GraphRuntimeError):
            raise
        suspects = layers.without_kernel or [
            call for call in layers.calls.values() if not is_package_layer(call.operation)
        ]
        if not suspects or runtime in ("savedmodel", "numpy"):
            raise
        report = f"{error} {error.__cause__}"
        mentioned = [call for call in suspects if re.search(rf"\b{re.escape(call.operation.name)}\b", report)]
        labels = dict.fromkeys(call.label for call in mentioned or suspects)
        raise InputError(
            f"{runtime} lacks an operation in {' or '.join(labels)}; export to savedmodel, which has them all, "
            f"try {'onnx' if runtime == 'tflite' else 'tflite'}, or use the Keras model as it is"
        ) from error
