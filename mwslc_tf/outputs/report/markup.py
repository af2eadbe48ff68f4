"""Format times and speakers' names for the page, and mark the page with its version."""

import re
from html import escape

GENERATOR = '<meta name="generator" content="mwslc-tf report, version 2">'
NAME_TAG = re.compile(r'<bdi data-name="(\d+)">[^<]*</bdi>')  # No text can imitate it, because all text is escaped.


def one_line(text: str) -> str:
    """Return a user's text as one line of HTML."""
    return escape(" ".join(text.split()))


def name_tag(number: int, name: str | None) -> str:
    """Return the name of the speaker with that number, in a tag by which a transcript can later change it."""
    return f'<bdi data-name="{number}">{one_line(name or "") or f"Speaker {number}"}</bdi>'


def clock(seconds: float) -> str:
    """Return a time in the form 0:04, 2:05 or 1:02:05."""
    hours, (minutes, rest) = int(seconds) // 3600, divmod(int(seconds) % 3600, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"


def duration(seconds: float) -> str:
    """Return a time in the form 4.5 s, 2:05 or 1:02:05."""
    return f"{round(seconds, 1):g} s" if seconds < 60 else clock(round(seconds))
