"""Read who speaks when from an RTTM file, a file of Audacity labels, or a mapping in Python."""

import json
import logging
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, cast
from unicodedata import normalize

from numpy.typing import ArrayLike

from mwslc_tf.core.errors import InputError, read_failure
from mwslc_tf.core.shapes import checked_array
from mwslc_tf.inputs.listing import ListedRecording, rttm_token

TurnsSpec = str | os.PathLike[str] | Mapping[str, Iterable[Sequence[float]]]

_LARGEST_MB = 100
# These lines hold no turn: a comment, the frequencies of an Audacity label, and RTTM's other types of object.
_OTHER_LINE = re.compile(
    r";|#(?![A-Z/0]+[!?]\t|N/A\t)|\\|"  # A spreadsheet's error, such as #VALUE!, is no comment.
    r"(SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|LEXEME|NON-LEX|NON-SPEECH|FILLER|EDIT|IP|SU|CB|A/P)\s"
)
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
# A name can hold spaces. It ends before the two optional fields, which are a confidence and a look-ahead time.
_RTTM_LINE = re.compile(
    rf"SPEAKER\s+(?P<id>\S+)\s+\S+\s+(?P<start>{_NUMBER})\s+(?P<duration>{_NUMBER})(?:\s+(?!{_NUMBER}\s)\S+){{2}}"
    r"\s+(?P<name>(?!<NA>)\S(?:(?!<NA>).)*?)(?:\s+(?:<NA>|\d+[.,]\d+)){0,2}"
)
_LABEL_LINE = re.compile(rf"(?P<start>{_NUMBER})\s+(?P<end>{_NUMBER})(?:\s+(?P<name>\S[^\t]*)(?:\t.*)?)?")
_BLANKS = re.compile(r"[\s\0-\x1f\x7f-\x9f]+")
_RTTM_FORM = "SPEAKER FILE-ID 1 START DURATION <NA> <NA> NAME <NA> <NA>"
_LABEL_FORM = "START, END and NAME with tabs between them"
_logger = logging.getLogger(__name__)


class GivenTurn(NamedTuple):
    """Says that the person with this name speaks. Messages call the turn by its `origin`, such as a line of a file."""

    name: str
    start_s: float
    end_s: float
    origin: str


@dataclass(frozen=True)
class TurnsFile:
    """Reads an RTTM file or a file of Audacity labels when it is first used. An `InputError` names a bad line."""

    path: Path

    @cached_property
    def turns(self) -> dict[str | None, list[GivenTurn]]:
        """The turns under each RTTM file ID. Audacity labels have no ID, and are under None."""
        return _read(self.path)

    def read(self) -> None:
        """Read the file now, so that a batch reports its mistakes once."""
        _ = self.turns

    @property
    def has_labels(self) -> bool:
        """Return whether the file holds Audacity labels."""
        return None in self.turns

    def of(self, recording: ListedRecording | None, is_alone: bool = True) -> list[GivenTurn]:
        """Return a recording's turns. Its ID need not match if it `is_alone`, and the file has no other."""
        if is_alone and len(self.turns) == 1:
            return next(iter(self.turns.values()))
        if self.has_labels:
            raise InputError(f"the labels in {self.path} name no recording; give one recording, or an RTTM file")
        ids = ", ".join(map(str, list(self.turns)[:5])) + (", ..." if len(self.turns) > 5 else "")
        if recording is None:
            raise InputError(f"{self.path} has the turns of several recordings ({ids}); keep those of one")
        for file_id in (recording.id, rttm_token(recording.title)):
            if file_id in self.turns:
                if is_alone:
                    _logger.info("of the file IDs in %s (%s), only the turns of %s are used", self.path, ids, file_id)
                return self.turns[file_id]
        raise InputError(f"{self.path} has no turns for the file ID {recording.id}, only for {ids}; correct the ID")


def checked_turns(spec: TurnsSpec) -> list[GivenTurn]:
    """Return the turns in a file of one recording, or in a mapping from names to (start, end) in seconds."""
    if isinstance(spec, str | os.PathLike):
        return TurnsFile(Path(spec)).of(None)
    if not isinstance(spec, Mapping) or not spec:
        raise InputError('turns must be the path of a file, or a mapping such as {"Chair": [(0.5, 3.0)]}')
    turns = []
    for name, spans in spec.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"turns has the name {name!r}; give each speaker a text as their name")
        for start_s, end_s in checked_array(f"turns[{name!r}]", cast(ArrayLike, spans), ("turns", 2)).tolist():
            turns.append(GivenTurn(name, start_s, end_s, f"the turn {(start_s, end_s)} of {name!r}"))
            if not 0 <= start_s < end_s:
                raise InputError(f"{turns[-1].origin} is impossible; give a start from 0 on, and a later end")
    return turns


def turns_within(turns: Sequence[GivenTurn], seconds: float) -> list[GivenTurn]:
    """Return the turns cut off at the recording's end, and warn of those that start after it."""
    late = [turn for turn in turns if turn.start_s >= seconds]
    cause = f"it starts after the recording's end at {seconds:.1f} s"
    if len(late) == len(turns):
        raise InputError(f"{late[0].origin} is unusable, as {cause}, like all turns; give times in seconds from 0")
    _warn_of_skipped(late, cause)
    return [turn._replace(end_s=min(turn.end_s, seconds)) for turn in turns if turn.start_s < seconds]


def _read(path: Path) -> dict[str | None, list[GivenTurn]]:
    turns: dict[str | None, list[GivenTurn]] = {}
    points: list[GivenTurn] = []
    for number, line in enumerate(_lines(path), 1):
        if not line or _OTHER_LINE.match(line):
            continue
        file_id, turn = _parsed(line, f"line {number} of {path}", has_labels=(None in turns) if turns else None)
        turns.setdefault(file_id, [])
        (turns[file_id] if turn.end_s > turn.start_s else points).append(turn)
    if not any(turns.values()):
        raise InputError(f"{path} has no turns that last any time; add some, or leave out --turns")
    _warn_of_skipped(points, "it marks only a point in time")
    return {file_id: own for file_id, own in turns.items() if own}


def _lines(path: Path) -> list[str]:
    """Return the stripped lines of a file in UTF-8, or in UTF-16 as PowerShell writes it."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_MB * 2**20 + 1)
        if len(data) > _LARGEST_MB * 2**20:
            raise InputError(f"{path} is over {_LARGEST_MB} MB; give --turns an RTTM file or Audacity labels")
        text = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise read_failure(path, error) from error
    except UnicodeDecodeError as error:
        number = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {number} of {path} is not UTF-8 text; save the turns as UTF-8") from None
    return [line.strip().lstrip("\ufeff") for line in re.split(r"\r\n?|\n", text)]  # Joined files have inner BOMs.


def _parsed(line: str, origin: str, has_labels: bool | None) -> tuple[str | None, GivenTurn]:
    """Return a line's file ID and turn. `has_labels` gives the file's format, once an earlier line has shown it."""
    if not has_labels and (fields := _RTTM_LINE.fullmatch(line)):
        file_id, start_s = rttm_token(fields["id"]), _seconds(fields["start"])
        end_s = start_s + _seconds(fields["duration"])
    elif has_labels is not False and (fields := _LABEL_LINE.fullmatch(line)):
        file_id, start_s, end_s = None, _seconds(fields["start"]), _seconds(fields["end"])
    else:
        form = {None: f"{_RTTM_FORM}, or {_LABEL_FORM}", False: _RTTM_FORM, True: _LABEL_FORM}[has_labels]
        raise InputError(f"{origin} is not a turn ({line[:70]!r}); write {form}, and give the times in seconds")
    if not 0 <= start_s <= end_s < math.inf:
        raise InputError(f"{origin} runs from {start_s:g} to {end_s:g} s; give a start from 0 on, and a later end")
    name = normalize("NFC", _BLANKS.sub(" ", fields["name"] or "").strip())  # Names that look alike are one name.
    if end_s > start_s and not name:
        raise InputError(f"{origin} has no name; write who speaks in that label, or delete it")
    return file_id, GivenTurn(name, round(start_s, 6), round(end_s, 6), origin)


def _seconds(text: str) -> float:
    return float(text.replace(",", "."))


def _warn_of_skipped(turns: Sequence[GivenTurn], cause: str) -> None:
    if turns:
        more = f", and so are {len(turns) - 1} more like it" if len(turns) > 1 else ""
        _logger.warning("%s is skipped, as %s%s", turns[0].origin, cause, more)
