"""Read a stored model, and validate the values in `model.json` and `bundle.json`.

The validators raise a `ValueError` that names the key, and `reported_as_damage` adds the file's name.
"""

import io
import math
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.backend.diarisation.score import scores_of
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.storage import read_document
from mwslc_tf.runtime.graph import Graph

MODEL_VERSION = 1
MODEL_FILE, WEIGHTS_FILE = "model.json", "weights.npz"
RUN_MODEL_FOLDER = "model"
MODEL_ADVICE = "copy or train the model again"
_LARGEST_MB = 4
_LARGEST_NUMBER = 2**24
_LARGEST_TENSOR = 2**26
_KINDS: dict[type, str] = {dict: "an object", list: "a list", str: "a text"}


def read_model(folder: Path) -> tuple[dict[str, Any], Graph]:
    """Return the content of a folder's `model.json`, and the layer graph with the weights from `weights.npz`."""
    document, path = read_document(folder / MODEL_FILE, "model", MODEL_VERSION, _LARGEST_MB), folder / WEIGHTS_FILE
    if not path.is_file():
        raise InputError(f"the model's weights, {path}, are missing; {MODEL_ADVICE}")
    with reported_as_damage(folder / MODEL_FILE, MODEL_ADVICE):
        weight_shapes, description = shapes(document, "weights"), _graph_description(document)
        content = io.BytesIO(path.read_bytes())  # On a damaged file, seeking could raise an OSError.
        with reported_as_damage(path, MODEL_ADVICE), np.load(content, allow_pickle=False) as stored:
            weights = {name: stored[name].reshape(shape) for name, shape in weight_shapes.items()}
        return document, Graph(description, weights)


@contextmanager
def reported_as_damage(
    path: Path, advice: str, machine_errors: tuple[type, ...] = (MemoryError, OSError)
) -> Iterator[None]:
    """Turn an exception in the block into an `InputError` that calls the file `path` damaged and gives `advice`.

    Use it only around code that nothing but the file's content can make fail. An `InputError` already names its cause,
    and `machine_errors` are not the file's fault, so both pass unchanged.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # A bad setting can make a kernel raise anything.
        if isinstance(error, (InputError, *machine_errors)):
            raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"{path} is damaged ({cause[:200] or type(error).__name__}); {advice}") from error


def entry(parent: Any, key: str, kind: type) -> Any:
    """Return `parent[key]`, after checking that it is of the type `kind`."""
    if not isinstance(parent, dict):
        raise ValueError(f"{reprlib.repr(parent)} is not an object with {key!r}")
    if not isinstance(parent[key], kind):
        raise ValueError(f"{key!r} is {reprlib.repr(parent[key])}, not {_KINDS[kind]}")
    return parent[key]


def numbers(parent: Any, key: str, axes: int) -> np.ndarray:
    """Return `parent[key]` as a non-empty float array with that number of axes."""
    values = np.array(entry(parent, key, list), object)
    if values.ndim != axes or not values.size or not all(map(_is_number, values.flat)):
        raise ValueError(f"{key!r} is not a {'list' if axes == 1 else 'table'} of numbers")
    return values.astype(float)


def shapes(parent: Any, key: str) -> dict[str, tuple[int, ...]]:
    """Return `parent[key]` as a mapping from tensor names to shapes of a plausible size."""
    found = entry(parent, key, dict)
    for name in found:
        shape = entry(found, name, list)
        if not all(type(size) is int and size >= 0 for size in shape) or math.prod(shape) > _LARGEST_TENSOR:
            raise ValueError(f"{name!r} has the shape {reprlib.repr(shape)}")
    return {name: tuple(shape) for name, shape in found.items()}


def thresholds(parent: Any) -> Thresholds:
    """Return the stored detection thresholds, with the defaults for any that are left out."""
    found = entry(parent, "thresholds", dict)
    for name, value in found.items():
        is_unset = value is None and getattr(Thresholds, name, 0) is None
        if not (is_unset or name == "diariser" or (_is_number(value) and value >= 0)):
            raise ValueError(f"the threshold {name!r} is {reprlib.repr(value)}, not a number of at least 0")
    stored = Thresholds(**found)
    if stored.diariser is not None:
        scores_of(stored)  # This raises if they are damaged.
    return stored


def _graph_description(parent: Any) -> dict[str, Any]:
    """Return the layer graph, after checking that each layer reads only the inputs and earlier layers.

    The layers' settings are not checked here; a bad one fails when the graph is first run.
    """
    graph = entry(parent, "graph", dict)
    known = {name for name in entry(graph, "inputs", list) if isinstance(name, str)}

    def check_sources(sources: Any) -> None:
        for source in sources:
            if not isinstance(source, str) or source.rpartition(":")[0] not in known:
                raise ValueError(f"no layer or input gives {reprlib.repr(source)}")

    for node in entry(graph, "nodes", list):
        entry(node, "type", str)
        entry(node, "config", dict)
        check_sources(entry(node, "inputs", list))
        known.add(entry(node, "name", str))
    check_sources(entry(graph, "outputs", dict).values())
    return graph


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= _LARGEST_NUMBER
