"""Write a bundle's `stream.json`, from which the C library in export/c takes its constants and the diariser's scores.

The constants are collected from the modules that use them in Python, so the two cannot differ.
"""

import zlib
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.backend.diarisation.score import scores_of
from mwslc_tf.core.storage import write_document
from mwslc_tf.runtime.bundles.manifest import BODY_FOLDER, NETWORKS_FOLDER, Manifest

STREAM_FILE = "stream.json"
# Raise the version, also in export/c/src/bundle.c, when a stage of the stream changes in more than its constants.
_VERSION = 1
_LONGEST_LIST = 128
# The keys are the groups of export/c/src/constants.def.
_MODULES = {
    "geometry": "core.geometry",
    "sphere": "core.sphere",
    "stft": "core.stft",
    "corrections": "preprocessing.corrections",
    "cuts": "backend.locating.cuts",
    "detection": "backend.locating.detection",
    "maxima": "backend.locating.step_peaks",
    "peaks": "backend.locating.activity",
    "tracker": "backend.tracking.tracker",
    "segments": "backend.tracking.tracklet_segments",
    "paths": "backend.tracking.paths",
    "heading": "backend.tracking.heading",
    "bands": "backend.voices.bands",
    "beams": "backend.voices.beams",
    "voices": "backend.voices.features",
    "harmonicity": "backend.voices.harmonicity",
    "reflections": "backend.voices.reflections",
    "evidence": "backend.diarisation.evidence",
    "cues": "backend.diarisation.features",
    "clustering": "backend.diarisation.clustering",
    "speech": "backend.diarisation.speech",
    "online": "backend.beamforming.online",
    "recursive": "backend.beamforming.recursive",
    "rtf": "backend.beamforming.rtf",
    "mvdr": "backend.beamforming.mvdr",
    "refiner": "backend.refining.causal_features",
    "analysis": "pipeline.segment_analysis",
    "stand_in": "pipeline.stand_in",
    "microphones": "pipeline.streams.working_microphones",
    "sources": "pipeline.streams.tracking",
    "activity": "pipeline.streams.activity",
}


def write_stream_file(folder: Path, manifest: Manifest) -> None:
    """Write the constants, the scores, and the CRC-32 of the graphs and tables that are in the bundle's folder."""
    files = [*folder.glob("model.*"), *folder.glob(f"{NETWORKS_FOLDER}/*/model.*"), *folder.glob(f"{BODY_FOLDER}/*")]
    content = {
        "constants": {group: _constants_of(f"mwslc_tf.{module}") for group, module in _MODULES.items()},
        "diariser": scores_of(manifest.thresholds).to_json(),
        "crc32": {path.relative_to(folder).as_posix(): zlib.crc32(path.read_bytes()) for path in sorted(files)},
    }
    write_document(folder / STREAM_FILE, "stream-constants", _VERSION, content)


def _constants_of(module: str) -> dict[str, Any]:
    """Return the module's numbers and short lists of numbers, by name. A range is its start, stop and step."""
    constants = {}
    for name, value in vars(import_module(module)).items():
        numbers = (value.start, value.stop, value.step or 1) if isinstance(value, slice | range) else value
        if name.isupper() and isinstance(numbers, int | float | tuple | np.ndarray):
            values = np.asarray(numbers)
            if values.dtype.kind in "if" and values.size <= _LONGEST_LIST:
                constants[name.lstrip("_").lower()] = values.tolist()
    return constants
