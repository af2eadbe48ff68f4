"""One interface to every runtime: named tensors in, named tensors out, for one block, on one thread."""

from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.extras import install_hint
from mwslc_tf.core.tensorflow_startup import start_tensorflow
from mwslc_tf.runtime.bundles.manifest import GRAPH_FILES, Manifest
from mwslc_tf.runtime.bundles.numpy_session import NumpySession
from mwslc_tf.runtime.bundles.tflite_constants import with_constants
from mwslc_tf.runtime.model import load_model

Tensors = Mapping[str, np.ndarray]
Session = Callable[[Tensors], Tensors]
"""Takes a bundle's inputs less its constants, and gives its outputs."""

SIGNATURE = "serving_default"


def open_session(folder: Path, manifest: Manifest) -> Session:
    """Load a bundle's graph into its runtime."""
    if manifest.runtime == "numpy":
        model = load_model(folder)
        model.estimator(manifest.array)  # refuses a damaged graph
        return NumpySession(model, manifest.array, manifest.inputs)
    opener = {"onnx": _onnx, "tflite": _tflite, "savedmodel": _saved_model}[manifest.runtime]
    return opener(folder / GRAPH_FILES[manifest.runtime][0], manifest)


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or name the extra that brings it."""
    try:
        if module.split(".")[0] in ("tensorflow", "keras"):
            start_tensorflow()
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module.split('.')[0]}; {install_hint(extra)}") from error


def _onnx(path: Path, manifest: Manifest) -> Session:
    onnxruntime = require("onnxruntime", "onnx", "an ONNX bundle")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(path.read_bytes(), options, providers=["CPUExecutionProvider"])
    constants, names = manifest.constants(), list(manifest.outputs)
    return lambda inputs: dict(zip(names, session.run(names, {**constants, **inputs}), strict=True))


def _tflite(path: Path, manifest: Manifest) -> Session:
    litert = require("ai_edge_litert.interpreter", "litert", "a TFLite bundle")
    flatbuffer = path.read_bytes()
    if constants := manifest.constants():
        flatbuffer = with_constants(flatbuffer, constants)
    interpreter = litert.Interpreter(model_content=flatbuffer, num_threads=1)
    runner = interpreter.get_signature_runner(SIGNATURE)
    into, out_of = (
        {name: tensor["index"] for name, tensor in details.items()}
        for details in (runner.get_input_details(), runner.get_output_details())
    )
    del runner  # it is slow to call, and the interpreter cannot run while it exists
    interpreter.allocate_tensors()

    def run(inputs: Tensors) -> Tensors:
        for name, value in inputs.items():
            interpreter.set_tensor(into[name], value)
        interpreter.invoke()
        return {name: interpreter.get_tensor(index) for name, index in out_of.items()}

    return run


def _saved_model(path: Path, manifest: Manifest) -> Session:
    tf = require("tensorflow", "keras", "a SavedModel bundle")
    loaded = tf.saved_model.load(str(path))
    constants = {name: tf.constant(value) for name, value in manifest.constants().items()}

    def run(inputs: Tensors) -> Tensors:
        outputs = loaded.signatures[SIGNATURE](**constants, **{name: tf.constant(x) for name, x in inputs.items()})
        return {name: value.numpy() for name, value in outputs.items()}

    return run
