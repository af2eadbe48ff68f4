"""Export a model as a bundle that runs without TensorFlow."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from mwslc_tf.arrays.descriptions import ArraySpec, parse_array
from mwslc_tf.core.errors import InputError, check_choice
from mwslc_tf.core.extras import install_hint
from mwslc_tf.exporting.stream_file import STREAM_FILE
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.pipeline.request import MAX_SPEAKERS
from mwslc_tf.preprocessing.signals import MicrophoneSignals
from mwslc_tf.runtime.bundles.manifest import BODY_FOLDER, BUNDLE_FILE, GRAPH_FILES, NETWORKS_FOLDER, VECTORS_FOLDER
from mwslc_tf.runtime.bundles.sessions import require
from mwslc_tf.runtime.model import MODEL_FILE, keras_file, load_model
from mwslc_tf.runtime.small_networks import NetworkPaths, network_folders

MAX_FRAMES = 64
_QUANTISATIONS = {"tflite": ("float16", "int8"), "onnx": ("int8",)}
_MODULES = {"tflite": ("ai_edge_litert",), "onnx": ("onnx", "onnxruntime", "tf2onnx")}
_LONGEST_CHECK_FRAMES = 250
_BUNDLE_ENTRIES = {BUNDLE_FILE, STREAM_FILE, VECTORS_FOLDER, NETWORKS_FOLDER, BODY_FOLDER}.union(*GRAPH_FILES.values())


def export_model(
    model: Any,
    array: ArraySpec,
    format: str,
    output: str | os.PathLike[str],
    *,
    quantize: str | None = None,
    frames: int = 1,
    slots: int = 4,
    check_audio: tuple[ArrayLike, int] | None = None,
    overwrite: bool = False,
    networks: NetworkPaths = None,
    static: bool = False,
) -> dict[str, float]:
    """Write a bundle to the folder `output`, and return the largest differences from Keras, by output or network.

    `model` is "steered", "mc-cruse", a training run, a Keras model or a .keras file. `format` is "savedmodel",
    "tflite", "onnx" or "numpy", and `quantize` is "float16" (TFLite) or "int8" (TFLite, ONNX). Each call of the
    exported graph takes `frames` frames of 16 ms, and gives masks for up to `slots` directions. `networks` lists
    training runs of small networks, which the bundle holds in place of the pretrained ones. A `static` bundle, in
    TFLite or ONNX, suits small runtimes such as TFLite Micro: its graphs have fixed sizes throughout and store the
    steering table, and its manifest gives their tensors' indices.

    The bundle is compared with Keras on built-in speech, or on the start of `check_audio`, which is (audio, sample
    rate) from this array. If they differ too much, an `ExportError` is raised and nothing is written.
    """
    check_choice("format", format, GRAPH_FILES)
    if quantize is not None and quantize not in _QUANTISATIONS.get(format, ()):
        raise InputError(
            f"{format} has no {quantize} form; --quantize takes float16 or int8 for tflite, and int8 for onnx"
        )
    if static and format not in ("tflite", "onnx"):
        raise InputError(f"{format} has no static form; give --format tflite or onnx, or leave out --static")
    if static and quantize is not None:
        raise InputError(
            f"a static graph is float32, as small runtimes cannot mix {quantize} weights with float32 activations; "
            "leave out --quantize or --static"
        )
    for name, value, most in (("frames", frames, MAX_FRAMES), ("slots", slots, MAX_SPEAKERS)):
        if type(value) is not int or not 1 <= value <= most:
            raise InputError(f"a bundle cannot have {value!r} {name}; give 1 to {most} as --{name}")
    microphones, output, small = parse_array(array), Path(output), network_folders(networks)
    _check_output(output, overwrite)
    provenance = {}
    if isinstance(model, str | os.PathLike) and keras_file(model) is None:
        if (Path(model) / BUNDLE_FILE).exists() and not (Path(model) / MODEL_FILE).exists():
            raise InputError(f"{model} is already an exported bundle; export the model or the run that it came from")
        trained = load_model(model)
        trained.estimator(microphones)  # This raises an InputError if the model does not fit the array.
        provenance = trained.provenance
    spectrum = None
    if check_audio is not None:
        signals = MicrophoneSignals.of(MemorySource(*check_audio, microphones.needed_channels), microphones)
        spectrum = signals.spectrum()[:_LONGEST_CHECK_FRAMES]
        if len(spectrum) < 2 * frames or not spectrum.any():
            raise InputError(
                "the audio for the check is silent or shorter than two blocks; give a few seconds of speech as "
                "--check-audio, or leave that option out"
            )
    _require_converter(format)
    # Importing Keras takes seconds, so the arguments are checked first.
    from mwslc_tf.exporting.conversion import write_bundle
    from mwslc_tf.exporting.keras_model import open_keras_model

    opened, precision = replace(open_keras_model(model), provenance=provenance), quantize or "float32"
    with _staged(output) as folder:
        manifest = write_bundle(folder, opened, microphones, format, precision, frames, slots, static, spectrum, small)
    differences = {name: entry.difference for name, entry in manifest.small_networks.items()}
    return manifest.check["largest_difference"] | differences


def _require_converter(format: str) -> None:
    """Import what the format needs. Every format but NumPy's is converted from a TensorFlow graph."""
    backend = require("keras", "keras" if format == "numpy" else "export", "exporting").config.backend()
    if format != "numpy" and backend != "tensorflow":
        installing = "" if find_spec("tensorflow") else f"{install_hint('export')}, and "
        raise InputError(
            f"exporting to {format} needs TensorFlow, and the Keras backend is {backend}; {installing}set "
            "KERAS_BACKEND=tensorflow, which reads the same runs and files, or give --format numpy"
        )
    for module in _MODULES.get(format, ()):
        require(module, "export", "exporting")


def _check_output(output: Path, overwrite: bool) -> None:
    if (output / BUNDLE_FILE).is_file():
        if not overwrite:
            raise InputError(f"{output} already holds a bundle; choose another folder with -o, or add --overwrite")
    elif output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"{output} exists and is not a bundle, so it is left alone; choose another folder with -o")


@contextmanager
def _staged(output: Path) -> Iterator[Path]:
    """Yield a hidden folder whose content replaces the bundle in `output` on success. Other files there stay."""
    existing = next(folder for folder in (output.absolute(), *output.absolute().parents) if folder.exists())
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=existing) as temporary:
        new, old = Path(temporary, "new"), Path(temporary, "old")
        new.mkdir()
        old.mkdir()
        yield new
        output.mkdir(parents=True, exist_ok=True)
        for name in _BUNDLE_ENTRIES & {path.name for path in output.iterdir()}:
            shutil.move(output / name, old)
        for path in sorted(new.iterdir(), key=lambda path: path.name == BUNDLE_FILE):
            shutil.move(path, output)
