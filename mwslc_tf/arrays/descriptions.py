"""Convert between a `MicrophoneArray` and its descriptions: a shape, a device's name, a file, or positions."""

import difflib
import os
import re
import reprlib
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.arrays.bodies import body_text, describe_body, read_body
from mwslc_tf.arrays.devices import DEVICES, find_device
from mwslc_tf.arrays.files import read_array_file
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MAX_MICROPHONES, MicrophoneArray, circular_positions, linear_positions
from mwslc_tf.core.shapes import MAX_CHANNELS
from mwslc_tf.core.storage import check_version

ArraySpec: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | MicrophoneArray | ArrayLike

ARRAY_FILE_VERSION = 1
_MAX_COORDINATE_M = 1e12  # This is beyond any map's coordinates, yet safe to square.
_CHANNEL_KEYS = ("channels", "playback", "inverted")
_SHAPES = {"linear": (linear_positions, "SPACING"), "circular": (circular_positions, "RADIUS")}


def parse_array(spec: ArraySpec) -> MicrophoneArray:
    """Return the array that `spec` describes, or raise InputError.

    `spec` is a shape such as `linear:4:0.05` (count and spacing) or `circular:6:0.0463` (count and radius), a device's
    name, the path of an array file, a mapping like that of `describe_array`, or positions (microphones, 3). Lengths are
    in metres.
    """
    if isinstance(spec, MicrophoneArray):
        return spec
    if isinstance(spec, str) and spec.partition(":")[0].strip().lower() in _SHAPES:
        return _from_shape(spec)
    if isinstance(spec, str) and not Path(spec).is_file() and (device := find_device(spec)):
        return device.array()
    if isinstance(spec, str | os.PathLike):
        return _from_file(Path(spec))
    if isinstance(spec, Mapping):
        return _from_mapping(spec)
    return MicrophoneArray(_as_positions(spec))


def parse_array_beside(spec: ArraySpec, listing: Path) -> MicrophoneArray:
    """Return the array that a listing file gives. An array file is sought beside it, then in the working directory."""
    is_beside = isinstance(spec, str) and (listing.parent / spec).is_file()
    return parse_array(listing.parent / str(spec) if is_beside else spec)


def describe_array(array: MicrophoneArray) -> dict[str, Any]:
    """Return the content of the array's JSON file, which `parse_array` reads back."""
    lists = {key: list(getattr(array, key)) for key in _CHANNEL_KEYS if getattr(array, key)}
    body = {} if array.body is None else {"body": describe_body(array.body)}
    return {"microphones": array.positions.tolist(), **lists, **body}


def _from_shape(spec: str) -> MicrophoneArray:
    shape, *fields = spec.strip().lower().split(":")
    make_positions, size_name = _SHAPES[shape.strip()]
    refusal = InputError(
        f"cannot read the array {spec!r}; write {shape}:COUNT:{size_name} with 2 to {MAX_MICROPHONES} microphones "
        f"and a positive {size_name.lower()} in metres, as in {shape}:4:0.05"
    )
    try:
        count_text, size_text = fields
        count, size_m = int(count_text), float(size_text)
    except ValueError:
        raise refusal from None
    if not (2 <= count <= MAX_MICROPHONES and 0 < size_m < _MAX_COORDINATE_M):
        raise refusal
    return MicrophoneArray(make_positions(count, size_m))


def _from_file(path: Path) -> MicrophoneArray:
    if not path.is_file():
        similar = difflib.get_close_matches(str(path).lower(), DEVICES, cutoff=0.5)
        raise InputError(
            f"the array {str(path)!r} is neither a file nor a known shape or device; give linear:COUNT:SPACING, "
            f"circular:COUNT:RADIUS, a file, or a device from `mwslc array`"
            + (f", such as {' or '.join(similar)}" if similar else "")
        )
    try:
        content = read_array_file(path)
        check_version(content.get("version", 1), ARRAY_FILE_VERSION, "this file")
        return _from_mapping(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _from_mapping(content: Mapping[str, Any]) -> MicrophoneArray:
    if "microphones" not in content:
        raise InputError('the array has no "microphones"; write {"microphones": [[x, y, z], ...]} in metres')
    for key, value in content.items():  # Other keys are the user's notes, unless they look like a misspelt list.
        meant = difflib.get_close_matches(str(key).lower(), _CHANNEL_KEYS, 1, 0.75)
        if key not in _CHANNEL_KEYS and meant and _looks_like_channels(value):
            raise InputError(
                f'the array has the unknown key {reprlib.repr(key)}; write "{meant[0]}", or rename it if it is a note'
            )
    positions = _as_positions(content["microphones"])
    channels, playback, inverted = (_channel_list(content, key) for key in _CHANNEL_KEYS)
    if playback and channels is None and positions.ndim:
        channels = tuple(channel for channel in range(MAX_CHANNELS) if channel not in playback)[: len(positions)]
    return MicrophoneArray(positions, channels, playback or (), inverted or (), read_body(content))


def _looks_like_channels(value: Any) -> bool:
    """Return whether a value holds channel numbers and nothing else, as 5, [1, 2] and "1-4" do."""
    try:
        numbers = np.array(re.split(r"[-,;\s]+", value) if isinstance(value, str) else value, float)
    except (TypeError, ValueError, OverflowError):
        return False
    return not isinstance(value, bool) and bool(np.isin(numbers, range(MAX_CHANNELS)).all())


def _channel_list(content: Mapping[str, Any], key: str) -> tuple[int, ...] | None:
    """Return the zero-based channels under a key, or None if there are none. Only "channels" must be a list."""
    values = content.get(key)
    is_note = values is False or (isinstance(values, str) and not re.search(r"\d", values))  # "none" is a note.
    if values is None or (key != "channels" and is_note):
        return None
    if key != "channels" and isinstance(values, Real):
        values = [values]
    if not isinstance(values, list | tuple):
        raise InputError(f'the array has "{key}": {reprlib.repr(values)}; give a list of zero-based channel numbers')
    for value in values:  # Spreadsheets, MATLAB and NumPy can write 1 as 1.0, which is accepted.
        if isinstance(value, bool) or not isinstance(value, Real) or value not in range(MAX_CHANNELS):
            raise InputError(
                f"the array has the channel {reprlib.repr(value)}; "
                f"give each microphone its own zero-based channel number, up to {MAX_CHANNELS - 1}"
            )
    if len(values) > MAX_MICROPHONES:
        raise InputError(f"the array lists {len(values)} channels; give one per microphone, at most {MAX_MICROPHONES}")
    return tuple(int(value) for value in values)


def _as_positions(values: Any) -> np.ndarray:
    refusal = InputError("the microphone positions are not a table of numbers; give [x, y, z] in metres for each")
    try:
        positions = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise refusal from None
    if positions.ndim == 2 and any(isinstance(value, bool) for value in np.array(values, dtype=object).flat):
        raise refusal
    if (np.isfinite(positions) & (np.abs(positions) > _MAX_COORDINATE_M)).any():
        raise InputError(f"a microphone coordinate is above {_MAX_COORDINATE_M:g}; give [x, y, z] in metres")
    return positions


def array_text(array: MicrophoneArray) -> str:
    """Return a short description for messages: a shape such as `linear:4:0.05` if one fits, or else the positions."""
    body = "" if array.body is None else f" on {body_text(array.body)}"
    count, spacing_m, radius_m = len(array), array.distances[0, 1], np.linalg.norm(array.centred[0])
    for text in (f"linear:{count}:{spacing_m:.4g}", f"circular:{count}:{radius_m:.4g}"):
        with suppress(InputError):
            if array.has_layout_of(parse_array(text)):
                return text + body
    return f"the microphones {array.centred.round(4).tolist()}{body}"
