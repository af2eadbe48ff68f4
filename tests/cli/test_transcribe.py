import io
import json
import sys

import numpy as np
import pytest
import soundfile
from scipy.signal import correlate
from support import SQUARE, SQUARE_POSITIONS, conversation
from tones import hear_words, write_results

from mwslc_tf.cli.main import main

TALK = [{"said": [("one", 0.1), ("two", 0.6)]}, {"said": [("three", 2)], "name": "Guest"}]


@pytest.fixture
def results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_results(tmp_path / "results", 3, TALK)


@pytest.fixture
def use_recogniser(monkeypatch):
    return lambda function: monkeypatch.setattr("mwslc_tf.cli.transcribe.WhisperRecogniser", lambda *_: function)


@pytest.fixture
def meeting(tmp_path, monkeypatch, voices, use_recogniser):
    def recognise(clip):
        return ["Good morning.", "Hello."][np.argmax([correlate(clip, voice[:24000]).max() for voice in voices[:2]])]

    monkeypatch.chdir(tmp_path)
    use_recogniser(recognise)
    audio, _ = conversation(SQUARE_POSITIONS, 3, [(voices[0][:24000], 0, 200), (voices[1][:24000], 1.5, 40)])
    soundfile.write("meeting.wav", audio, 16000)
    return ["meeting.wav", "--array", SQUARE, "-o", "out"]


def lines(folder):
    turns = json.loads((folder / "transcript.json").read_text())["turns"]
    return [(turn["speaker"], turn["text"]) for turn in turns]


def test_a_folder_gets_its_transcript_and_keeps_it(results, use_recogniser, refused, capsys):
    use_recogniser(hear_words)
    assert main(["transcribe", "results", "--name", "1=A=B"]) == 0
    assert capsys.readouterr().out.startswith("A=B: 2 words\nGuest: 1 word\nThe transcript is in results")
    assert (results / "transcript.txt").read_text() == "[00:00:00] A=B: one two\n[00:00:02] Guest: three\n"
    assert "already holds transcript.txt; add --overwrite" in refused("transcribe", "results")
    assert main(["transcribe", "results", "--overwrite"]) == 0
    assert main(["transcribe", "results/result.json", "-o", "copy"]) == 0
    assert lines(results) == lines(results.with_name("copy")) == [(1, "one two"), (2, "three")]


def test_a_terminal_shows_progress(results, use_recogniser, monkeypatch):
    use_recogniser(hear_words)
    monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
    terminal.isatty = lambda: True
    assert main(["transcribe", "results"]) == 0
    assert "0 of 1 s of speech" in terminal.getvalue()


def test_a_recording_is_separated_and_transcribed(meeting, tmp_path, capsys, refused):
    command = ["transcribe", *meeting, "--speakers", "2", "--report", "--name", "1=<b>Host", "--name", "3=Nobody"]
    assert main(command) == 0
    assert "no speaker 3 was found" in capsys.readouterr().err
    folder = tmp_path / "out"
    assert lines(folder) == [(2, "Good morning."), (1, "Hello.")]
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "Good morning." in page
    assert "&lt;b&gt;Host" in page

    for path in folder.glob("transcript.*"):  # An interrupted run leaves the folder like this.
        path.unlink()
    assert "run `mwslc transcribe out`, or add --overwrite" in refused(*command)
    assert main(["transcribe", "out"]) == 0
    assert main(["transcribe", "out", "-o", "copy"]) == 0
    assert "Good morning." in (tmp_path / "copy" / "report.html").read_text(encoding="utf-8")

    assert main(["separate", *meeting, "--overwrite", "--no-post-filter"]) == 0
    assert not list(folder.glob("transcript.*"))


def test_a_streams_folder_is_transcribed(meeting, tmp_path):
    assert main(["stream", *meeting]) == 0
    assert main(["transcribe", "out"]) == 0
    assert lines(tmp_path / "out") == [(1, "Good morning."), (2, "Hello.")]


def test_new_results_spare_someone_elses_transcript(meeting, tmp_path, refused):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "transcript.json").write_text("{}")
    assert "already holds transcript.json" in refused("transcribe", *meeting)
    assert main(["separate", *meeting, "--overwrite", "--no-post-filter"]) == 0
    assert (tmp_path / "out" / "transcript.json").read_text() == "{}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("results --name 3=Ann", "there is no speaker 3 to name 'Ann'; the speakers are 1, 2"),
        ("results --name Ann", "as in 1=Chair"),
        ("results --speakers 2", "--speakers applies to a recording"),
        ("results --report", "--report applies to a recording"),
        ("empty", "empty holds no result.json"),
        ("missing.wav -o out", "missing.wav does not exist"),
        ("results/speaker_1.wav results/speaker_2.wav", "give -o a folder"),
    ],
)
def test_mistakes_are_named_before_a_model_is_loaded(results, monkeypatch, refused, arguments, message):
    monkeypatch.setattr("mwslc_tf.cli.transcribe.WhisperRecogniser", None)
    results.with_name("empty").mkdir()
    assert message in refused("transcribe", *arguments.split())


def test_one_line_says_how_to_get_the_extra(results, monkeypatch, refused):
    monkeypatch.setitem(sys.modules, "ctranslate2", None)
    assert "run pip install faster-whisper safetensors" in refused("transcribe", "results")
