"""Strategies that damage a good file, for the property tests of the parsers."""

import copy
import os
import warnings
from contextlib import contextmanager

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from mwslc_tf import InputError

seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("MWSLC_FUZZ_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
_SIZES = [bytes(4), b"\xff" * 4, b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\1\0\0\0", b"\0\0\0\x10", b"\xff" * 8]
_VALUES = [
    None,
    True,
    0,
    -1,
    3,
    1.5,
    10**12,
    10**400,
    1e308,
    float("nan"),
    "",
    "1",
    "x",
    [],
    [0],
    [[]],
    ["x"],
    {},
    {"x": 1},
]


@contextmanager
def read_or_refused():
    """Let only an `InputError` of one short line out of the block, and no warning."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            yield
    except InputError as error:
        message = str(error)
    else:
        return
    assert len(message) < 1000


@st.composite
def changed_bytes(draw, original):
    """With a few places near the start overwritten or removed, and perhaps cut short."""
    data = bytearray(original)
    for _ in range(draw(st.integers(1, 3))):
        place, new = draw(st.integers(0, 130)), draw(st.sampled_from(_SIZES) | st.binary(max_size=2))
        data[place : place + max(1, len(new))] = new
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


@st.composite
def changed_json(draw, original):
    """With one value, at any depth, of another type or gone."""
    document = parent = copy.deepcopy(original)
    while True:
        key = draw(st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent))))
        if not (parent[key] and isinstance(parent[key], dict | list) and draw(st.integers(0, 4))):
            break
        parent = parent[key]
    if draw(st.integers(0, 9)):
        parent[key] = draw(st.sampled_from(_VALUES))
    else:
        del parent[key]
    return document
