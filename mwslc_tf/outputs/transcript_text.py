"""Write a transcript as plain text."""

import re

from mwslc_tf.outputs.transcript import Transcript

_BREAKS = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")
_SURROGATES = re.compile(r"[\ud800-\udfff]")


def one_line(text: str) -> str:
    """Return a text with single spaces for its line breaks and control characters, and fit to be stored as UTF-8."""
    return _SURROGATES.sub("\N{REPLACEMENT CHARACTER}", _BREAKS.sub(" ", text)).strip()


def timestamp(seconds: float) -> str:
    """Return a time in the form 01:02:05.250."""
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}.{milliseconds:03}"


def plain_text(transcript: Transcript) -> str:
    """Return a line for each turn, with its start, its speaker, and anyone who speaks at the same time."""
    lines = []
    for turn in transcript.turns:
        others = ", ".join(transcript.names[speaker] for speaker in turn.overlaps)
        speaker = transcript.names[turn.speaker] + (f" (overlapping {others})" if others else "")
        lines.append(f"[{timestamp(turn.start_s).partition('.')[0]}] {speaker}: {turn.text}\n")
    return "".join(lines)
