"""Read a `recordings.json`, which lists recordings with their directions, references or RTTM files."""

import os
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.arrays.descriptions import parse_array_beside
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.storage import read_json
from mwslc_tf.evaluation.diarisation import Turns, read_rttm
from mwslc_tf.evaluation.labelled import LabelledRecording, LabelledSets, Loader, counted_samples, turns_within
from mwslc_tf.evaluation.localisation import TOLERANCE_DEG
from mwslc_tf.inputs.audio import read_audio
from mwslc_tf.inputs.sources import open_source
from mwslc_tf.pipeline.request import MAX_SPEAKERS


def listed_sets(listing: Path, array: MicrophoneArray | None = None) -> LabelledSets:
    """Return the sets of a `recordings.json`. `array` serves the entries that name none.

    Unless an entry names its "set", each folder of recordings is one. It has the folder's name, or the folder's path
    where several have the same name.
    """
    entries = read_json(listing)
    if not isinstance(entries, list):
        raise InputError(f"{listing} is not a list; write one entry per recording between [ and ]")
    for number, entry in enumerate(entries, 1):
        if problem := _problem_of(entry, has_default_array=array is not None):
            raise InputError(f"entry {number} of {listing} {problem}")
    folders = [Path(os.path.normpath(_files(entry)[0])).parent for entry in entries]
    names = {folder: folder.name or listing.resolve().parent.name for folder in folders}
    name_uses, rttm_uses = Counter(names.values()), Counter(entry.get("rttm") for entry in entries)
    read_once = cache(read_rttm)  # One file can hold the turns of a whole corpus.
    sets: dict[str, list[Loader]] = {}
    for entry, folder in zip(entries, folders, strict=True):
        name = entry.get("set") or (names[folder] if name_uses[names[folder]] == 1 else folder.as_posix())
        turns = partial(_true_turns, listing, entry, read_once, is_shared=rttm_uses[entry.get("rttm")] > 1)
        sets.setdefault(str(name), []).append(partial(_open_entry, listing, entry, array, turns))
    return sets


def _problem_of(entry: Any, has_default_array: bool) -> str | None:
    """Return what is wrong with the form of an entry and how to correct it, or None."""
    if not (isinstance(entry, dict) and entry.get("file")) or not (
        "azimuths_deg" in entry or entry.get("references") or entry.get("rttm")
    ):
        return 'is incomplete; give "file", and at least one of "azimuths_deg", "references" and "rttm"'
    if not _is_list_of_text(_files(entry)):
        return 'has a "file" that is not a path; give one path, or a list with a path for each microphone'
    if not _is_list_of_text(entry.get("references") or []):
        return 'has "references" that are not a list of paths; give a list with a path for each speaker'
    if not isinstance(entry.get("rttm"), str | None):
        return 'has an "rttm" that is not a path; give the path of one RTTM file'
    if "azimuths_deg" in entry and entry.get("array") is None and not has_default_array:
        return 'is incomplete, as directions mean nothing without the array; give its "array", or add --array'
    return None


def _is_list_of_text(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def _files(entry: dict[str, Any]) -> list[str]:
    return entry["file"] if isinstance(entry["file"], list) else [entry["file"]]


def _open_entry(
    listing: Path, entry: dict[str, Any], array: MicrophoneArray | None, read_turns: Callable[[], list[Turns]]
) -> LabelledRecording:
    name = _files(entry)[0]
    source = open_source([listing.parent / file for file in _files(entry)])
    if entry.get("array") is not None:
        array = parse_array_beside(entry["array"], listing)
    azimuth_deg = references = None
    if "azimuths_deg" in entry and array is not None:
        azimuth_deg = array.apparent_direction(*_true_directions(name, entry))[0]
    turns = read_turns() if entry.get("rttm") else None
    samples = counted_samples(name, source)
    if entry.get("references"):
        tracks = [read_audio(listing.parent / file) for file in entry["references"]]
        count = len(tracks if azimuth_deg is None else azimuth_deg)
        if [(len(track), rate) for track, rate in tracks] != [(samples, source.sample_rate)] * count:
            raise InputError(
                f'the "references" of {name} do not fit it; give one file per '
                f"{'speaker' if azimuth_deg is None else 'azimuth'}, each with the recording's sample rate and length"
            )
        references = np.stack([track[:, 0] for track, _ in tracks], axis=-1)
    if turns is not None:
        turns = turns_within(name, turns, samples / source.sample_rate)
    return LabelledRecording(name, source, array, azimuth_deg, references, turns)


def _true_turns(
    listing: Path, entry: dict[str, Any], read: Callable[[Path], dict[str, list[Turns]]], is_shared: bool
) -> list[Turns]:
    """Return the turns under the entry's file ID. An RTTM file with one ID that serves one entry needs no match."""
    path = listing.parent / entry["rttm"]
    recordings, file_id = read(path), str(entry.get("id", Path(_files(entry)[0]).stem))
    if file_id in recordings:
        return recordings[file_id]
    if not recordings or (len(recordings) == 1 and not is_shared and "id" not in entry):
        return next(iter(recordings.values()), [])
    raise InputError(
        f"{path} has no turns for the file ID {file_id!r}; "
        f'give the entry of {_files(entry)[0]} an "id" from that file, such as {next(iter(recordings))!r}'
    )


def _true_directions(name: str, entry: dict[str, Any]) -> np.ndarray:
    """Return an entry's azimuths and elevations in degrees, (2, speakers), or raise InputError for a trajectory.

    Directions with one reference each are speakers. Others are a trajectory if they come in nested lists, outnumber
    the speakers that can be found, or hold three in a row that lie within the scoring tolerance of their neighbours.
    """
    advice = 'give "azimuths_deg", and "elevations_deg" if you use it, as lists with one number for each speaker'
    try:
        angles = np.array(np.broadcast_arrays(entry["azimuths_deg"], entry.get("elevations_deg", 0.0)), float)
    except (TypeError, ValueError):
        angles = np.array(np.nan)
    if not np.isfinite(angles).all():
        raise InputError(f"the directions of {name} are not lists of numbers of one length; {advice}")
    is_nested, angles = angles.ndim > 2 and angles[0, :1].size > 1, angles.reshape(2, -1)
    towards = unit_vectors(*angles)
    is_small_step = np.sum(towards[1:] * towards[:-1], axis=-1) > np.cos(np.radians(TOLERANCE_DEG + 1e-6))
    is_trajectory = is_nested or len(towards) > MAX_SPEAKERS or (is_small_step[1:] & is_small_step[:-1]).any()
    if is_trajectory and len(entry.get("references") or ()) != len(towards):
        raise InputError(
            f"the {len(towards)} directions of {name} look like a trajectory, "
            f"but only speakers who stay in place can be scored; {advice}"
        )
    return angles
