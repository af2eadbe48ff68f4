"""Training runs from recipes, and calibration. TensorFlow loads only once it is needed."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mwslc_tf.fitting.calibrated_model import calibrate_and_save
    from mwslc_tf.fitting.launch import train

__all__ = ["calibrate_and_save", "train"]

_HOMES = {"calibrate_and_save": "calibrated_model", "train": "launch"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
