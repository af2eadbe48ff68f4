"""Find the index of each of a graph's inputs and outputs, for runtimes that keep no names, such as TFLite Micro."""

from dataclasses import replace
from pathlib import Path

from mwslc_tf.runtime.bundles.manifest import GRAPH_FILES, NETWORKS_FOLDER, Indices, Manifest
from mwslc_tf.runtime.bundles.sessions import require
from mwslc_tf.runtime.bundles.tflite_constants import unpack_model


def with_indices(folder: Path, manifest: Manifest) -> Manifest:
    """Return the manifest with the indices for its main graph, and for each small network of a fixed length."""
    (file,), read = GRAPH_FILES[manifest.runtime], _tflite_indices if manifest.runtime == "tflite" else _onnx_indices
    entries = {
        name: replace(entry, indices=read(folder / NETWORKS_FOLDER / name / file)) if "state" in entry.inputs else entry
        for name, entry in manifest.small_networks.items()
    }
    return replace(manifest, indices=read(folder / file), small_networks=entries)


def _tflite_indices(path: Path) -> Indices:
    model = unpack_model(path.read_bytes())
    (signature,), graph = model.signatureDefs, model.subgraphs[0]
    return {
        key: {
            entry.name.decode(): list(getattr(graph, key)).index(entry.tensorIndex) for entry in getattr(signature, key)
        }
        for key in ("inputs", "outputs")
    }


def _onnx_indices(path: Path) -> Indices:
    graph = require("onnx", "export", "an ONNX export").load(path).graph
    return {
        key: {entry.name: index for index, entry in enumerate(entries)}
        for key, entries in (("inputs", graph.input), ("outputs", graph.output))
    }
