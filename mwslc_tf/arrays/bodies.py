"""Read and write the "body" of an array file, which is {"shape": "sphere", "radius": r, "centre": [x, y, z]}."""

import logging
import reprlib
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.rigid_sphere import RigidSphere

_EXAMPLE = '"body": {"shape": "sphere", "radius": 0.0875}'
_CENTRE_KEYS = ("centre", "center")
_KEYS = ("shape", "radius", *_CENTRE_KEYS)
_LARGEST_M = 1e12
_logger = logging.getLogger(__name__)


def read_body(content: Mapping[str, Any]) -> RigidSphere | None:
    """Return the body that an array file's content declares, or None.

    An array file can hold the user's notes under any key, so a "body" that has none of a declaration's keys is a note.
    """
    body = content.get("body")
    if not (isinstance(body, Mapping) and any(str(key).lower() in _KEYS for key in body)):
        if key := next((key for key, value in content.items() if _looks_like_a_body(key, value)), None):
            _logger.warning(
                "the array's %s is taken for a note; to declare a body, write %s", reprlib.repr(key), _EXAMPLE
            )
        return None
    if unknown := [key for key in body if key not in _KEYS]:
        raise InputError(
            f'the body has the unknown key {reprlib.repr(unknown[0])}; give only "shape", "radius" and "centre", '
            "with lengths in metres"
        )
    if str(body.get("shape")).lower() != "sphere":
        shape = f"the shape {reprlib.repr(body['shape'])}" if "shape" in body else 'no "shape"'
        raise InputError(f"the body has {shape}; only a sphere can be declared, as in {_EXAMPLE}")
    if not _is_length(body.get("radius")):
        raise InputError(f'the body has no number as its "radius"; give one in metres, as in {_EXAMPLE}')
    centre = next((body[key] for key in _CENTRE_KEYS if key in body), (0, 0, 0))
    centre = centre.tolist() if isinstance(centre, np.ndarray) else centre
    if not (isinstance(centre, list | tuple) and len(centre) == 3 and all(map(_is_length, centre))):
        raise InputError(f"the body's centre is {reprlib.repr(centre)}; give [x, y, z] in metres")
    x, y, z = map(float, centre)
    return RigidSphere(float(body["radius"]), (x, y, z))


def describe_body(body: RigidSphere) -> dict[str, Any]:
    """Return the value of "body" that `read_body` reads back."""
    return {"shape": "sphere", "radius": body.radius_m, "centre": list(body.centre_m)}


def body_text(body: RigidSphere) -> str:
    """Return the body in words, for messages."""
    centre = ", ".join(f"{value:g}" for value in body.centre_m)
    return f"a rigid sphere of radius {body.radius_m:g} m around ({centre})"


def _is_length(value: Any) -> bool:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and bool(abs(value) < _LARGEST_M)


def _looks_like_a_body(key: Any, value: Any) -> bool:
    """Return whether an entry seems meant as a declaration, as "body": "sphere" and "rigid_sphere": 0.09 do."""
    if key == "body":
        return isinstance(value, str) and any(word in value.lower() for word in ("spher", "head"))
    return "sphere" in str(key).lower() or (isinstance(value, Mapping) and value.get("shape") == "sphere")
