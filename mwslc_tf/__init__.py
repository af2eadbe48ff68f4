"""Count, locate and separate the speakers in a microphone-array recording."""

from typing import TYPE_CHECKING

from mwslc_tf.core.lazy import lazy_names

if TYPE_CHECKING:
    from mwslc_tf.core.errors import ExportError, InputError
    from mwslc_tf.core.results import (
        Analysis,
        LeftOut,
        Location,
        Rig,
        Separation,
        Speaker,
        StreamBlock,
        StreamSpeaker,
        Utterance,
    )
    from mwslc_tf.exporting.export import export_model
    from mwslc_tf.pipeline.files.separator import Separator
    from mwslc_tf.pipeline.streams.stream import Stream
    from mwslc_tf.runtime.bundles.bundle import Bundle

__version__ = "0.2.0"
__all__ = [
    "Analysis",
    "Bundle",
    "ExportError",
    "InputError",
    "LeftOut",
    "Location",
    "Rig",
    "Separation",
    "Separator",
    "Speaker",
    "Stream",
    "StreamBlock",
    "StreamSpeaker",
    "Utterance",
    "export_model",
]

_HOMES = {
    "Analysis": "core.results",
    "Bundle": "runtime.bundles.bundle",
    "ExportError": "core.errors",
    "InputError": "core.errors",
    "LeftOut": "core.results",
    "Location": "core.results",
    "Rig": "core.results",
    "Separation": "core.results",
    "Separator": "pipeline.files.separator",
    "Speaker": "core.results",
    "Stream": "pipeline.streams.stream",
    "StreamBlock": "core.results",
    "StreamSpeaker": "core.results",
    "Utterance": "core.results",
    "export_model": "exporting.export",
}
__getattr__, __dir__ = lazy_names(__name__, _HOMES)  # so that `mwslc --help` does not wait for NumPy
