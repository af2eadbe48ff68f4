"""Give a clip to a recogniser, and place its words on the recording's clock."""

import re
import reprlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.outputs.transcript import TimedWord, TranscriptTurn
from mwslc_tf.outputs.transcript_text import one_line
from mwslc_tf.transcription.clips import SpeechClip

# It maps float32 (samples,) at 16 kHz to a text, or to a text and its words with their start and end in the clip.
Recogniser = Callable[[np.ndarray], str | tuple[str, Sequence[tuple[str, float, float]]]]

_LEAST_OVERLAP_S = 0.3  # Segments outlast their speech a little, so turns that merely follow each other can touch.
# Chinese and Japanese put no spaces between words, so each of their characters stands for one.
_WORD = re.compile(r"[\u3040-\u30ff\u3400-\u9fff][\u3001\u3002\uff01\uff0c\uff1f]*|[^\s\u3040-\u30ff\u3400-\u9fff]+")


def recognised_turn(clip: SpeechClip, recogniser: Recogniser) -> TranscriptTurn | None:
    """Return what is said in a clip, or None if nothing is. The turn has words only if the recogniser times them."""
    audio = clip.audio()
    if not audio.any():
        return None
    text, words = checked_answer(recogniser(audio))
    if not text:
        return None
    # A recogniser's times are rough, so they are kept in order and within the speech.
    times_s = clip.first_s + np.reshape([word[1:] for word in words], -1)
    times_s = np.maximum.accumulate(times_s.clip(clip.start_s, clip.end_s)).round(3).reshape(-1, 2).tolist()
    placed = [TimedWord(word.text, *span) for word, span in zip(words, times_s, strict=True)]
    return TranscriptTurn(clip.track.speaker, round(clip.start_s, 3), round(clip.end_s, 3), text, placed)


def with_estimated_words(turn: TranscriptTurn) -> TranscriptTurn:
    """Return the turn with its time shared among its words in proportion to their letters."""
    texts = _WORD.findall(turn.text)
    letters = np.cumsum([0, *map(len, texts)])
    times_s = (turn.start_s + (turn.end_s - turn.start_s) * letters / letters[-1]).round(3).tolist()
    return replace(turn, words=list(map(TimedWord, texts, times_s, times_s[1:])))


def with_overlaps(turns: Sequence[TranscriptTurn]) -> list[TranscriptTurn]:
    """Return the turns in the order of their starts, each with the other speakers who speak during it."""
    turns = sorted(turns, key=lambda turn: (turn.start_s, turn.speaker))
    others: list[set[int]] = [set() for _ in turns]
    ongoing: list[int] = []
    for index, turn in enumerate(turns):
        ongoing = [earlier for earlier in ongoing if turns[earlier].end_s > turn.start_s]
        for earlier in ongoing:
            other = turns[earlier]
            is_shared = other.end_s >= min(turn.end_s, turn.start_s + _LEAST_OVERLAP_S)
            if is_shared and other.speaker != turn.speaker:
                others[index].add(other.speaker)
                others[earlier].add(turn.speaker)
        ongoing.append(index)
    return [replace(turn, overlaps=sorted(speakers)) for turn, speakers in zip(turns, others, strict=True)]


def checked_answer(answer: Any) -> tuple[str, list[TimedWord]]:
    """Return a recogniser's answer as one line of text and its words, or raise InputError if it has another form."""
    match answer:
        case str():
            return one_line(answer), []
        case (str() as text, [*words]):
            with suppress(TypeError, ValueError):
                timed = [TimedWord(one_line(word), float(start_s), float(end_s)) for word, start_s, end_s in words]
                if np.isfinite([word[1:] for word in timed]).all():
                    return one_line(text), [word for word in timed if word.text]
    raise InputError(
        f"the recogniser returned {reprlib.repr(answer)}; it must return a text, "
        "or a text and a list of (word, start, end) in seconds"
    )
