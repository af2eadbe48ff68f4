"""Recordings listed with their arrays and directions in a `recordings.json`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.storage import read_json
from mwslc_tf.data.cases import Case, CaseSets
from mwslc_tf.inputs.array_spec import parse_array
from mwslc_tf.inputs.audio import read_audio


def recording_sets(listing: Path) -> CaseSets:
    """One set per subfolder. docs/evaluation.md describes an entry."""
    entries = read_json(listing)
    if not isinstance(entries, list):
        raise InputError(f"{listing} is not a list; write one entry per recording between [ and ]")
    sets: dict[str, list[Callable[[], Case]]] = {}
    for number, entry in enumerate(entries, 1):
        if not (isinstance(entry, dict) and {"file", "array", "azimuths_deg"} <= entry.keys()):
            raise InputError(f'entry {number} of {listing} is incomplete; give "file", "array" and "azimuths_deg"')
        name = Path(str(entry["file"])).parent.name or listing.resolve().parent.name
        sets.setdefault(name, []).append(partial(_read, listing.parent, entry))
    return dict(sets)


def _read(root: Path, entry: dict[str, Any]) -> Case:
    name = str(entry["file"])
    audio, sample_rate = read_audio(root / name)
    array = parse_array(entry["array"])
    try:
        azimuth_deg = array.apparent_direction(entry["azimuths_deg"], entry.get("elevations_deg", 0.0))[0].reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"the directions of {name} are not lists of numbers of one length; mend them") from None
    references = None
    if entry.get("references"):
        tracks = [read_audio(root / file) for file in entry["references"]]
        if [(len(track), rate) for track, rate in tracks] != [(len(audio), sample_rate)] * len(azimuth_deg):
            raise InputError(f"the references of {name} do not fit; give one per azimuth, with its rate and length")
        references = np.stack([track[:, 0] for track, _ in tracks], axis=-1)
    return Case(name, audio, sample_rate, array, azimuth_deg, references)
