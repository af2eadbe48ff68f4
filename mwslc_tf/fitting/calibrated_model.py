"""Calibrate a model that was fitted with plain Keras, and save it with its array and thresholds."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import keras
import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.storage import replacing
from mwslc_tf.data.mixtures import MixtureSource
from mwslc_tf.data.scenes import SceneSampler
from mwslc_tf.exporting.keras_model import KerasModel
from mwslc_tf.fitting.calibration import calibrate, calibrate_on_mixtures
from mwslc_tf.networks.calibration import Calibration, with_calibration
from mwslc_tf.networks.pretrained import load_pretrained

_logger = logging.getLogger(__name__)


def calibrate_and_save(
    model: keras.Model,
    validation: MixtureSource | Sequence[MixtureSource] | SceneSampler,
    path: str | os.PathLike[str],
    *,
    examples: int = 120,
    seed: int = 0,
    grid_deg: ArrayLike | None = None,
) -> float:
    """Find a fitted model's detection thresholds, and save it with them and its array as the .keras file `path`.

    `--model`, `Separator`, `Stream` and `export` then use those thresholds and refuse another array. Both lie in the
    model's configuration, so they survive `keras.saving.load_model`. `model` itself gets them too, if it is a
    sequential or functional one that uses this package's front end.

    A model from audio (batch, samples, microphones) to (batch, frames, 256, directions) takes held-out mixtures as
    `validation`, such as `RoomMixtures` or `LibriMixSplit`; their array becomes the model's. Give a list of them with
    different speaker counts if it is to count well. `grid_deg` (directions,) are its outputs' azimuths in degrees, if
    it was fitted on other than an even grid. A steered model takes a `SceneSampler`, and still serves any array.

    The search uses `examples` recordings of some seconds each, drawn with `seed`. Returns the F1 score, from 0 to 1,
    of finding their speakers within 5 degrees.
    """
    path = Path(path)
    if path.suffix != ".keras" or path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}; give a file name that ends in .keras, in a folder that exists")
    if not isinstance(examples, int | np.integer) or examples < 1:
        raise InputError(f"cannot calibrate on {examples!r} examples; give 1 or more")
    opened = KerasModel.of(model)
    if opened.network == "steered":
        if not isinstance(validation, SceneSampler) or grid_deg is not None:
            raise InputError("a steered model serves any array and grid; give it a SceneSampler, and no grid_deg")
        thresholds, f1 = calibrate(opened, validation, examples, seed)
    else:
        sources = _mixture_sources(validation)
        opened = replace(opened, array=None, grid_deg=_checked_grid(grid_deg, opened)).for_array(sources[0].array)
        thresholds, f1 = calibrate_on_mixtures(opened, sources, examples, seed)
    calibrated = with_calibration(model, Calibration(opened.array, opened.grid_deg, thresholds))
    with replacing(path) as temporary:
        calibrated.save(temporary)
    try:
        load_pretrained(path)
    except InputError as error:
        _logger.warning("the model is saved, but --model %s", error)
    return f1


def _mixture_sources(validation: Any) -> list[MixtureSource]:
    sources = list(validation) if isinstance(validation, list | tuple) else [validation]
    if not sources or not all(hasattr(source, "array") and hasattr(source, "draw") for source in sources):
        raise InputError("this model learns one array; calibrate it on mixtures from that array, such as RoomMixtures")
    if not all(source.array.has_layout_of(sources[0].array) for source in sources):
        raise InputError("the validation mixtures have different arrays; give only those from the model's array")
    return sources


def _checked_grid(grid_deg: ArrayLike | None, model: KerasModel) -> np.ndarray | None:
    if grid_deg is None:
        return None
    grid = np.asarray(grid_deg, float)
    if grid.shape != (model.directions,) or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise InputError(f"grid_deg of shape {grid.shape} does not fit; give {model.directions} rising azimuths")
    return grid
