"""Put a transcript and the speakers' names into a finished report, without encoding its audio again."""

import re
from itertools import islice
from pathlib import Path

from mwslc_tf.core.storage import replacing
from mwslc_tf.outputs.report.markup import GENERATOR, NAME_TAG, clock, name_tag, one_line
from mwslc_tf.outputs.transcript import Transcript, TranscriptTurn

_SECTION = '<section id="transcript"'  # The section takes exactly one line of the page.
_HEAD_LINES = 10
_ADVICE = "It was recognised automatically, and can have errors. Click a line to go there."


def add_transcript(page: Path, transcript: Transcript, target: Path | None = None) -> bool:
    """Give the report `page` this transcript in place of any other, and its speakers' names.

    With a `target`, the renewed page is written there instead. The result is False, and nothing is written, if `page`
    is missing or is not a report of this version.
    """
    if not _is_report(page):
        return False
    target = target or page

    def renamed(tag: re.Match[str]) -> str:
        number = int(tag[1])
        return name_tag(number, transcript.names[number]) if number in transcript.names else tag[0]

    with (
        replacing(target) as temporary,
        page.open(encoding="utf-8", errors="replace") as old,
        temporary.open("w", encoding="utf-8", errors="replace") as new,
    ):
        for row in old:
            if row.startswith(_SECTION):
                new.write(_section(transcript))
            else:
                new.write(NAME_TAG.sub(renamed, row))
    return True


def _is_report(page: Path) -> bool:
    if not page.is_file():
        return False
    with page.open(encoding="utf-8", errors="replace") as file:
        return any(row.strip() == GENERATOR for row in islice(file, _HEAD_LINES))


def _section(transcript: Transcript) -> str:
    turns = sorted(transcript.turns, key=lambda turn: turn.start_s)
    items = "".join(_item(turn, transcript) for turn in turns)
    content = f"<p>{_ADVICE}</p><ol>{items}</ol>" if items else "<p>No words were recognised.</p>"
    return f'{_SECTION} class="card"><h2>Transcript</h2>{content}</section>\n'


def _item(turn: TranscriptTurn, transcript: Transcript) -> str:
    name = name_tag(turn.speaker, transcript.names.get(turn.speaker))
    words = f'<span dir="auto" lang="{one_line(transcript.language or "")}">{one_line(turn.text)}</span>'
    return (
        f'<li data-track="{turn.speaker}" data-start="{turn.start_s:.2f}" data-end="{turn.end_s:.2f}">'
        f'<button tabindex="-1"><time>{clock(turn.start_s)}</time> <b>{name}</b> {words}</button></li>'
    )
