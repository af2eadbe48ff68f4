"""Subtitles are read back by two libraries of other authors, and by ffmpeg."""

import html
import re
import shutil
import subprocess

import pytest
import srt as srt_library
import webvtt as webvtt_library

from mwslc_tf.outputs.subtitles import srt, webvtt
from mwslc_tf.outputs.transcript import TimedWord, Transcript, TranscriptTurn

MARKUP = r"<i>a</i> & &amp; {\an8} {y:i} \N 00:00:01,000 --> 00:00:02,000 <v Boss> 42"
STORY = "It was late, and the well-known committee had still not agreed on anything at all, not even on lunch. " * 3


def turn(speaker, start_s, text, word_s=0.3):
    words = [TimedWord(word, start_s + i * word_s, start_s + (i + 1) * word_s) for i, word in enumerate(text.split())]
    return TranscriptTurn(speaker, start_s, words[-1].end_s, text.strip(), words)


def srt_cues(transcript):
    cues = srt_library.parse(srt(transcript))
    return [(cue.start.total_seconds(), cue.end.total_seconds(), cue.content) for cue in cues]


def test_both_formats_hold_every_word_once_in_readable_cues():
    turns = [turn(1, 3599, STORY), turn(2, 3600, "No."), turn(2, 3700, "so very slowly spoken", 2.5)]
    transcript = Transcript({1: "Chair", 2: "Guest"}, turns)
    cues, captions = srt_cues(transcript), webvtt_library.from_string(webvtt(transcript))
    assert [(one.start_in_seconds, one.text) for one in captions] == [(int(start), text) for start, _, text in cues]
    assert [one.voice for one in captions] == [text.partition(":")[0] for *_, text in cues]
    assert cues[1] == (3600, 3601, "Guest: No.")
    assert cues[0][1] > 3601
    assert [word for *_, text in cues if "Chair:" in text for word in text.split()[1:]] == STORY.split()
    assert [text for *_, text in cues[-2:]] == ["Guest: so very", "Guest: slowly spoken"]
    assert sorted(cues) == cues
    for start_s, end_s, text in cues:
        assert 1 <= end_s - start_s <= 7
        assert len(text.splitlines()) <= 2
        assert max(map(len, text.splitlines())) <= 42


def test_cues_break_at_punctuation_and_leave_no_word_alone():
    first, second = "Tomorrow will be bright and windy,", "with a few showers in the northern hills."
    cues = srt_cues(Transcript({1: "Speaker 1"}, [turn(1, 0, f"{first} {second}")]))
    assert [" ".join(text.split()[2:]) for *_, text in cues] == [first, second]


def test_a_text_is_kept_whole_whatever_its_words():
    chinese = "今天天气很好" * 20
    words = [TimedWord(character, 0, 0) for character in chinese]
    turns = [
        TranscriptTurn(1, 0, 1, chinese, words),
        TranscriptTurn(1, 2, 3, "At 4, Ann.", turn(1, 2, "at four x").words),
    ]
    *cues, last = srt_cues(Transcript({1: "A"}, turns))
    assert "".join(text[2:].strip() for *_, text in cues) == chinese
    assert len(cues) > 1
    assert all(start_s < end_s for start_s, end_s, _ in cues)
    assert last[2] == "A: At 4, Ann."


def test_markup_stays_text_for_the_libraries():
    transcript = Transcript({1: "<b>R&D</b> -->"}, [turn(1, 0, MARKUP)])
    captions = webvtt_library.from_string(webvtt(transcript))
    from_srt = [text.replace("\N{WORD JOINER}", "") for *_, text in srt_cues(transcript)]
    assert [html.unescape(caption.text) for caption in captions] == from_srt
    assert " ".join(text.removeprefix("<b>R&D</b> -->:") for text in from_srt).split() == MARKUP.split()


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize(("write", "kind"), [(srt, "srt"), (webvtt, "webvtt")])
def test_markup_stays_text_for_ffmpeg(write, kind):
    subtitles = write(Transcript({1: "<b>Zoë"}, [turn(1, 0, MARKUP), turn(1, 10, "end")]))
    command = ["ffmpeg", "-v", "error", "-f", kind, "-i", "-", "-f", "ass", "-"]
    styled = subprocess.run(command, input=subtitles, capture_output=True, encoding="utf-8", check=True).stdout
    shown = " ".join(line.split(",", 9)[-1] for line in styled.splitlines() if line.startswith("Dialogue:"))
    assert not re.search(r"(?<!\\){\\[a-z]", shown)  # This would be a style in ffmpeg's own format.
    words = shown.replace(r"\N", " ").replace("\N{WORD JOINER}", "").replace("<b>Zoë:", "").split()
    expected = [*MARKUP.split(), "end"]
    assert [word for word in words if "\\" not in word and "{" not in word] == [
        word for word in expected if "\\" not in word and "{" not in word
    ]
