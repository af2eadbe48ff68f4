"""Count, locate and separate the speakers in a microphone-array recording."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mwslc_tf.bundles.bundle import Bundle
    from mwslc_tf.errors import ExportError, InputError
    from mwslc_tf.exporter import export_model
    from mwslc_tf.results import Location, Separation, Speaker, StreamBlock, StreamSpeaker
    from mwslc_tf.separator import Separator
    from mwslc_tf.stream import Stream

__version__ = "0.1.0"
__all__ = [
    "Bundle",
    "ExportError",
    "InputError",
    "Location",
    "Separation",
    "Separator",
    "Speaker",
    "Stream",
    "StreamBlock",
    "StreamSpeaker",
    "export_model",
]

_HOMES = {
    "Bundle": "bundles.bundle",
    "ExportError": "errors",
    "InputError": "errors",
    "Location": "results",
    "Separation": "results",
    "Separator": "separator",
    "Speaker": "results",
    "Stream": "stream",
    "StreamBlock": "results",
    "StreamSpeaker": "results",
    "export_model": "exporter",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `mwslc --help` does not wait for NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
