"""Load pretrained models, training runs and `.keras` files as Keras models."""

import os
from collections.abc import Mapping
from pathlib import Path
from zipfile import is_zipfile

import keras

from mwslc_tf.core.errors import InputError
from mwslc_tf.networks import causal_refiner, refiner
from mwslc_tf.networks.activity import ModelWithActivity
from mwslc_tf.networks.calibration import Calibration, read_calibration, with_calibration
from mwslc_tf.networks.direction_layers import DirectionLayer
from mwslc_tf.networks.input_layers import Stft
from mwslc_tf.networks.position_layers import MeanOver
from mwslc_tf.networks.spatial_layers import SpeakerFeatures, UsedSlots
from mwslc_tf.networks.steered import input_shapes
from mwslc_tf.runtime.model import MODEL_FILE, RUN_KERAS_FILE, RUN_MODEL_FOLDER, TrainedModel, keras_file, load_model
from mwslc_tf.runtime.steered import is_on_sphere
from mwslc_tf.runtime.stock_kernels import STEP_KERNELS, STOCK_KERNELS

_IN_PYTHON = "and pass the Keras model itself"


def load_pretrained(name: str | os.PathLike[str] = "steered") -> keras.Model:
    """Return a trained network as an uncompiled Keras model, to inspect, extend or train further.

    `name` is "steered", "mc-cruse", a training run's folder, or a .keras file, which is opened in Keras' safe mode. The
    model has the inputs and outputs of its builder: "mc-cruse" maps audio (batch, samples, 4) at 16 kHz to (batch,
    frames, 256, 181). It carries its detection thresholds and the array that it was trained for, and `model.save` keeps
    them. After further training, renew both with `mwslc_tf.fitting.calibrate_and_save`.
    """
    if (path := keras_file(name)) is not None:
        return _open_file(path)
    trained = load_model(name)
    if not {node["type"] for node in trained.graph.description["nodes"]} & {*STOCK_KERNELS, *STEP_KERNELS}:
        return with_calibration(rebuilt(trained), _calibration_of(trained))
    run = Path(name).parent if Path(name).name == RUN_MODEL_FOLDER else Path(name)
    if (run / RUN_KERAS_FILE).is_file():
        return _open_file(run / RUN_KERAS_FILE)
    raise InputError(
        f"{name} holds standard Keras layers that were converted for NumPy and cannot be converted back; give the "
        ".keras file that it came from"
    )


def _open_file(path: Path) -> keras.Model:
    if not path.is_file():
        raise InputError(f"{path} does not exist; check the path")
    if not is_zipfile(path):
        raise InputError(f"{path} is damaged or not a Keras 3 file; copy or save it again")
    try:
        model = keras.saving.load_model(path.absolute(), compile=False, safe_mode=True)
    except Exception as error:  # A layer's constructor may raise anything.
        raise InputError(f"cannot open {path}: {_cause_and_advice(error)}") from error
    if not isinstance(model, keras.Model):
        raise InputError(f"{path} holds a layer and not a model; save a keras.Model")
    if path.name == RUN_KERAS_FILE and read_calibration(model).thresholds is None:
        folder = path.parent / RUN_MODEL_FOLDER  # An older run stores its thresholds only in this folder.
        if (calibrated := keras_file(folder)) is not None:
            return with_calibration(model, read_calibration(_open_file(calibrated)))
        if (folder / MODEL_FILE).is_file():
            return with_calibration(model, _calibration_of(load_model(folder)))
    return model


def _calibration_of(trained: TrainedModel) -> Calibration:
    return Calibration(trained.array, trained.grid_deg, trained.thresholds)


def _cause_and_advice(error: BaseException) -> str:
    """Return a short message for a failure to load. Keras wraps the cause in errors that quote whole configurations."""
    while (cause := error.__cause__ or error.__context__) is not None and "could not be deserialized" in str(error):
        error = cause
    text = str(error).strip()
    if "safe_mode" in text or "unsafe" in text:
        return (
            "it holds Python code, as in a Lambda layer, which Keras' safe mode does not run; use keras.ops in its "
            f"place, or, if you trust the file, load it in Python with safe_mode=False {_IN_PYTHON}"
        )
    first_sentence = text.partition("\n")[0].partition(". ")[0][:200]
    if text.startswith("Could not locate"):
        return f"{first_sentence}; in Python, import and register your own code, then load the file {_IN_PYTHON}"
    return f"{first_sentence}; copy or save it again"


def rebuilt(trained: TrainedModel, shapes: Mapping[str, tuple[int | None, ...]] | None = None) -> keras.Model:
    """Return the Keras model for a stored graph that consists of this package's layers.

    `shapes` gives the inputs' shapes, without the batch axis; it is needed only for the speech detector and the speaker
    embedding. Only the output layers keep their stored names, so that no name clashes with one that Keras generates.
    """
    description = trained.graph.description
    if trained.array is None:
        refiners = {"refiner": refiner.INPUT_SHAPES, "causal-refiner": causal_refiner.INPUT_SHAPES}
        shapes = shapes or refiners.get(trained.network) or input_shapes(is_on_sphere(description["outputs"]))
        inputs = {name: keras.Input(shape, name=name) for name, shape in shapes.items()}
        tensors = {f"{name}:0": tensor for name, tensor in inputs.items()}
    else:
        audio = keras.Input((None, len(trained.array)), name="audio")
        tensors = {"spectrum:0": Stft(dtype="float32")(audio)}
    used = UsedSlots(dtype="float32")(tensors["speaker_steering:0"]) if "speaker_steering:0" in tensors else None
    for node in description["nodes"]:
        name, arguments = node["name"], [tensors[source] for source in node["inputs"] if source != "directions:0"]
        kind = keras.saving.get_registered_object(f"mwslc_tf>{node['type']}") or keras.layers.Concatenate
        layer = kind(**node["config"], name=name if name in description["outputs"] else None, dtype="float32")
        joins_slots = isinstance(layer, SpeakerFeatures) or (isinstance(layer, MeanOver) and layer.axis == 1)
        options = {"used": used} if joins_slots else {}
        results = layer(arguments if arguments[1:] or isinstance(layer, DirectionLayer) else arguments[0], **options)
        layer.set_weights([trained.graph.weights[f"{name}/{variable.name}"] for variable in layer.weights])
        tensors.update({f"{name}:{i}": tensor for i, tensor in enumerate(keras.tree.flatten(results))})
    outputs = {name: tensors[source] for name, source in description["outputs"].items()}
    if trained.array is None:
        return (ModelWithActivity if "activity" in outputs else keras.Model)(inputs, outputs, name=trained.network)
    return keras.Model(audio, outputs["coding"], name=trained.network)
