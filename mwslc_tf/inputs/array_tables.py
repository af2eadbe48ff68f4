"""Microphone positions in CSV or plain text, as people and spreadsheets save them."""

import csv
import re
from typing import Any, NamedTuple

from mwslc_tf.core.errors import InputError

_METRES_PER_UNIT = {
    "m|met(er|re)s?": 1.0,
    "cm|centimet(er|re)s?": 0.01,
    "mm|millimet(er|re)s?": 0.001,
    "inch(es)?": 0.0254,
}
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?(m|cm|mm)?", re.IGNORECASE)
_CHANNEL_WORDS = {"channel", "channels", "ch", "chan"}
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "\x1a": ""}
)


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Column(NamedTuple):
    place: int
    metres_per_unit: float = 1.0


def read_table(text: str) -> dict[str, Any]:
    """The JSON form of a table with one microphone per row.

    A header may name the columns x, y, z and channel, in any order, among others and with units. Without one, a row
    is x, y and perhaps z, after an optional name.
    """
    lines = [line.rstrip() for line in text.translate(_TYPOGRAPHY).splitlines()]
    delimiter = _delimiter([line for line in lines if re.search(r"\d", line) and not line.lstrip().startswith("#")])
    rows = [_Row(number, _cells(line, delimiter)) for number, line in enumerate(lines, 1)]
    rows = [row for row in rows if any(row.cells)]
    header = next((row for row in rows if {"x", "y"} <= _columns(row).keys()), None)
    rows = [row for row in rows if not re.match(r"#(?!\d)", row.cells[0])]
    for row in rows:
        if re.match(r"(grand |sub)?(total|sum|mean|average)\b", row.cells[0], re.IGNORECASE):
            raise InputError(f"line {row.line} is a {row.cells[0][:20]!r} row and no microphone; remove it")
    if header is None:
        return {"microphones": _without_header(rows)}
    columns, rows = _columns(header), [row for row in rows if row.line > header.line and row.cells != header.cells]
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise InputError(
                f"line {row.line} has more cells than the header; name every column, and write decimals with a point"
            )
    content: dict[str, Any] = {
        "microphones": [[_value(row, columns[axis]) if axis in columns else 0.0 for axis in "xyz"] for row in rows]
    }
    if "channel" in columns:
        channels = [_value(row, columns["channel"]) for row in rows]
        content["channels"] = [int(channel) if channel.is_integer() else channel for channel in channels]
    return content


def _delimiter(lines: list[str]) -> str | None:
    """What most lines are divided by; None for spaces. A comma comes last, since it may be the decimal sign."""
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line.strip() for line in lines) > len(lines):
            return delimiter
    spaced = sum(sum(bool(_NUMBER.fullmatch(cell)) for cell in line.split()) >= 2 for line in lines)
    return None if 2 * spaced > len(lines) else ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = re.sub(r"^\s*#\s*(?=[xy]\b)|(?<=\d)\s+#\s.*", "", line, flags=re.IGNORECASE)  # NumPy's header, or a remark
    if delimiter is None:
        return re.sub(r"\s+(?=[(\[])", "", line).split()
    return [
        cell.strip().strip("\"'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _columns(header: _Row) -> dict[str, _Column]:
    columns: dict[str, _Column] = {}
    for place, cell in enumerate(header.cells):
        words = re.findall(r"[a-z]+", cell.lower())
        units = [metres for unit, metres in _METRES_PER_UNIT.items() if any(re.fullmatch(unit, word) for word in words)]
        axes = {"x", "y", "z"}.intersection(words)
        if name := axes.pop() if len(axes) == 1 else "channel" if _CHANNEL_WORDS.intersection(words) else None:
            if name in columns and name != "channel":
                raise InputError(f"line {header.line} names two columns {name}; keep one")
            columns[name] = _Column(place, *units[:1])
    return columns


def _value(row: _Row, column: _Column) -> float:
    cell = row.cells[column.place] if column.place < len(row.cells) else ""
    if (match := _NUMBER.fullmatch(cell)) is None:
        raise InputError(
            f"line {row.line} has {cell[:40]!r} in column {column.place + 1}; give a number, or remove the line"
        )
    return (
        float(match[1].replace(",", "."))
        * {"m": 1, "cm": 0.01, "mm": 0.001, "": column.metres_per_unit}[(match[2] or "").lower()]
    )


def _without_header(rows: list[_Row]) -> list[list[float]]:
    numeric = [[place for place, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell)] for row in rows]
    first = next((index for index, places in enumerate(numeric) if len(places) >= 2), None)  # after any title
    if first is None:
        raise InputError("found no positions; write one row of x, y, z in metres for each microphone")
    places = numeric[first]
    for row, found in zip(rows[first:], numeric[first:], strict=True):
        if len(found) > 3 or len(found) > len(places):
            raise InputError(
                f"line {row.line} has {len(found)} numbers; write one row of x, y, z for each microphone, "
                "or name the columns in a header such as `name,x,y,z,channel`"
            )
    return [[_value(row, _Column(place)) for place in places] + [0.0] * (3 - len(places)) for row in rows[first:]]
