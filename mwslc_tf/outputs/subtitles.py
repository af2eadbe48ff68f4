"""Write a transcript as SRT or WebVTT subtitles. People who speak at once get cues that overlap in time."""

import math
import re
import textwrap
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from html import escape
from itertools import accumulate, pairwise
from typing import NamedTuple

from mwslc_tf.outputs.transcript import TimedWord, Transcript, TranscriptTurn
from mwslc_tf.outputs.transcript_text import timestamp

_LINE_CHARACTERS = 42  # Two such lines, shown for one to seven seconds, are the custom in broadcasting.
_SHORTEST_S, _LONGEST_S = 1.0, 7.0
_LEAST_S = 0.1  # A cue must end after it starts, even if another one follows at once.
# A cut after a sentence or a clause may lie this share of the text further from its middle than any other cut.
_CUT_BONUS = dict.fromkeys(".?!\u3002\uff01\uff1f", 0.35) | dict.fromkeys(",;:\u3001\uff0c", 0.2)
# SRT has no escapes. Players read these as the start of a tag, a style, a line break, an entity or a cue's times.
_SRT_MARKUP = re.compile(r"[<{\\]|&(?=[\w#]+;)|--(?=>)")


class _SubtitleCue(NamedTuple):
    start_s: float
    end_s: float
    name: str
    text: str  # It starts with the name, and is broken into lines.


def srt(transcript: Transcript) -> str:
    """Return SubRip subtitles. An invisible word joiner follows whatever a player could take for markup."""
    blocks = []
    for number, cue in enumerate(_cues(transcript), 1):
        text = _SRT_MARKUP.sub("\\g<0>\N{WORD JOINER}", cue.text)
        blocks.append(f"{number}\n{_times(cue).replace('.', ',')}\n{text}\n\n")
    return "".join(blocks)


def webvtt(transcript: Transcript) -> str:
    """Return WebVTT subtitles. Browsers do not show a voice tag, so each cue also starts with the speaker's name."""
    blocks = ["WEBVTT\n\n"]
    for cue in _cues(transcript):
        # ffmpeg shows a tag that holds an entity, and two dashes at the tag's end would form a timing line's arrow.
        voice = " ".join(re.sub("[<>&]", " ", cue.name).split()).rstrip("- ") or "?"
        blocks.append(f"{_times(cue)}\n<v {voice}>{escape(cue.text, quote=False)}</v>\n\n")
    return "".join(blocks)


def _times(cue: _SubtitleCue) -> str:
    return f"{timestamp(cue.start_s)} --> {timestamp(cue.end_s)}"


def _cues(transcript: Transcript) -> Iterator[_SubtitleCue]:
    """Yield all cues in the order of their starts. A brief one stays longer, as far as that makes no new overlap."""
    cues = [
        cue for turn in transcript.turns for cue in _cues_of(transcript.names[turn.speaker], turn.words, _pieces(turn))
    ]
    cues.sort(key=lambda cue: cue.start_s)
    starts_s = [*(cue.start_s for cue in cues), math.inf]
    for index, cue in enumerate(cues, 1):
        readable_s = min(cue.start_s + _SHORTEST_S, starts_s[bisect_left(starts_s, cue.end_s, index)])
        yield cue._replace(end_s=max(cue.end_s, readable_s, cue.start_s + _LEAST_S))


def _cues_of(name: str, words: Sequence[TimedWord], pieces: Sequence[str]) -> Iterator[_SubtitleCue]:
    """Yield cues for the words' pieces of text. What exceeds one cue is halved, at punctuation if any is near."""
    text, start_s, end_s = "".join(pieces).strip(), words[0].start_s, words[-1].end_s
    if not text:
        return
    lines = _lines(name, text)
    fits = len(lines) <= 2 and len(text) <= 2 * _LINE_CHARACTERS and end_s - start_s <= _LONGEST_S
    if fits or len(words) == 1:
        yield _SubtitleCue(start_s, end_s, name, "\n".join(lines))
        return
    letters = list(accumulate(map(len, pieces)))

    def awkwardness(cut: int) -> float:
        return abs(letters[cut - 1] / letters[-1] - 0.5) - _CUT_BONUS.get(pieces[cut - 1].rstrip()[-1:], 0)

    cut = min(range(1, len(words)), key=awkwardness)
    yield from _cues_of(name, words[:cut], pieces[:cut])
    yield from _cues_of(name, words[cut:], pieces[cut:])


def _pieces(turn: TranscriptTurn) -> list[str]:
    """Return the turn's text cut before each of its words, so that the pieces keep their spaces and punctuation."""
    starts, position = [], 0
    for word in turn.words:
        found = re.compile(re.escape(word.text), re.IGNORECASE).search(turn.text, position)
        start, position = found.span() if found else (position, position)
        starts.append(start)
    return [turn.text[start:stop] for start, stop in pairwise([0, *starts[1:], len(turn.text)])]


def _lines(name: str, text: str) -> list[str]:
    """Return the name and the text as lines. They break only at spaces, and a long name gets a line to itself."""
    if len(name) > _LINE_CHARACTERS / 2:
        return [f"{name}:", *_wrapped(text)]
    return _wrapped(f"{name}: {text}")


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_CHARACTERS, break_long_words=False, break_on_hyphens=False)
