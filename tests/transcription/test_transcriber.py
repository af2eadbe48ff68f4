import json
import tarfile
import tracemalloc

import numpy as np
import pytest
from support import ROOT
from tones import hear_text, hear_words, track, write_results

from mwslc_tf import InputError, Separation, Speaker
from mwslc_tf.outputs.transcript import read_transcript
from mwslc_tf.transcription import transcribe

TALK = [
    {"said": [("one", 0.1), ("two", 1.0), ("four", 5.0)], "name": "Chair"},
    {"said": [("three", 0.7), ("one", 3.0), ("two", 5.3)]},
]


def said(transcript):
    return [(turn.speaker, turn.text) for turn in transcript.turns]


@pytest.mark.parametrize(("rate", "suffix"), [(16000, "wav"), (44100, "flac"), (8000, "wav")])
def test_turns_have_their_speaker_times_and_overlaps(tmp_path, rate, suffix):
    transcript = transcribe(write_results(tmp_path, 5.7, TALK, rate, suffix), hear_words)
    assert said(transcript) == [(1, "one two"), (2, "three"), (2, "one"), (1, "four"), (2, "two")]
    assert [turn.overlaps for turn in transcript.turns] == [[2], [1], [], [], []]
    times_s = np.array([word[1:] for turn in transcript.turns for word in turn.words])
    assert times_s == pytest.approx(np.add.outer([0.1, 1.0, 0.7, 3.0, 5.0, 5.3], [0, 0.4]), abs=0.01)
    assert (transcript.names, transcript.estimated_word_times) == ({1: "Chair", 2: "Speaker 2"}, False)
    assert not list(tmp_path.glob("transcript*"))


def test_the_files_hold_the_transcript(tmp_path):
    output = tmp_path / "new" / "text"
    transcript = transcribe(write_results(tmp_path, 6, TALK), hear_words, output, names={2: "Zoë\n\udcff"})
    assert sorted(path.suffix for path in output.iterdir()) == [".json", ".srt", ".txt", ".vtt"]
    assert read_transcript(output / "transcript.json") == transcript
    stored = json.loads((output / "transcript.json").read_text())
    assert (stored["format"], stored["version"], stored["recording"]) == ("mwslc-transcript", 1, "talk.wav")
    assert stored["turns"][2]["words"] == [{"text": "one", "start_s": 3.0, "end_s": 3.4}]
    assert (output / "transcript.txt").read_text(encoding="utf-8").splitlines()[:3] == [
        "[00:00:00] Chair (overlapping Zoë \ufffd): one two",
        "[00:00:00] Zoë \ufffd (overlapping Chair): three",
        "[00:00:03] Zoë \ufffd: one",
    ]


def test_a_plain_function_gets_estimated_word_times():
    speaker = Speaker(0, [(1.0, 2.0)], track(3, [("one", 1.0), ("three", 1.6)]), name="Ann")
    transcript = transcribe(Separation([speaker], 16000), hear_text)
    assert (transcript.names, transcript.estimated_word_times) == ({1: "Ann"}, True)
    assert transcript.turns[0].words == [("one", 1.0, 1.375), ("three", 1.375, 2.0)]
    words = transcribe(Separation([speaker], 16000), lambda _: "你好。OK").turns[0].words
    assert [word.text for word in words] == ["你", "好。", "OK"]


def test_doubtful_and_silent_segments_reach_no_recogniser(tmp_path):
    speakers = [
        {"said": [("phantom", 0.5), ("one", 3), ("phantom", 4.1)], "segment_confidences": [0.49, 0.5, 0.1]},
        {"said": [], "segments": [[1, 2], [5.9, 7], [8, 9]], "segment_confidences": [1, 1, 1]},
        {"said": [("phantom", 1)], "segments": []},
    ]
    transcript = transcribe(write_results(tmp_path, 6, speakers), lambda audio: hear_text(audio) or "invented")
    assert said(transcript) == [(1, "one")]


def test_results_without_speakers_give_empty_files(tmp_path):
    assert not transcribe(write_results(tmp_path, 1, []), hear_text, tmp_path).turns
    assert [(tmp_path / f"transcript.{end}").read_text() for end in ("txt", "srt", "vtt")] == ["", "", "WEBVTT\n\n"]


def test_a_streams_later_ids_count_as_the_first(tmp_path):
    speakers = [{"said": [(word, 2 * index)]} for index, word in enumerate(["one", "two", "three", "four"])]
    transcript = transcribe(write_results(tmp_path, 7, speakers, same_as={"3": 1, "4": 3}), hear_text)
    assert said(transcript) == [(1, "one"), (2, "two"), (1, "three"), (1, "four")]
    assert list(transcript.names) == [1, 2]


@pytest.mark.parametrize(("archive", "folder"), [(".", "results/meeting"), ("c35243d", "estimated/meeting")])
def test_the_folders_of_earlier_releases_are_read(tmp_path, archive, folder):
    with tarfile.open(ROOT / "tests" / "released" / archive / "fixtures.tar.xz") as files:
        files.extractall(tmp_path, (one for one in files if one.name.startswith(folder)), filter="data")
    transcript = transcribe(tmp_path / folder, lambda _: "word", tmp_path / folder)
    assert {turn.speaker for turn in transcript.turns} == transcript.names.keys() != set()


def test_a_monologue_is_cut_between_words_in_flat_memory(tmp_path):
    peaks = []
    for seconds in (70, 700):
        words = [(("one", "two", "three")[index % 3], 0.8 * index) for index in range(int(seconds / 0.8))]
        folder = write_results(tmp_path / str(seconds), seconds, [{"said": words, "segments": [[0, seconds]]}])
        if seconds == 70:
            assert " ".join(turn.text for turn in transcribe(folder, hear_text).turns).split() == [w for w, _ in words]
        tracemalloc.start()
        turns = transcribe(folder, lambda _: "word").turns
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert [0, *(turn.end_s for turn in turns)] == [*(turn.start_s for turn in turns), seconds]
    assert peaks[1] < 1.1 * peaks[0]


def test_word_times_stay_in_order_and_within_the_turn(tmp_path):
    words = [("a", -5, 0.5), ("b", 0.4, 0.3), (" ", 0, 0), ("c", 0.6, 99)]
    (turn,) = transcribe(write_results(tmp_path, 3, [{"said": [("one", 1)]}]), lambda _: ("a b c", words)).turns
    assert turn.words == [("a", 1.0, 1.25), ("b", 1.25, 1.25), ("c", 1.35, 1.4)]


@pytest.mark.parametrize("answer", [None, {"text": "a"}, ("a", ["a"]), ("a", [("a", 0, np.nan)]), ("a", [(1, 2, 3)])])
def test_a_failing_recogniser_leaves_the_earlier_transcript(tmp_path, answer):
    transcribe(write_results(tmp_path, 6, TALK), hear_text, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="it must return a text"):
        transcribe(tmp_path, lambda _: answer, tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"file": "gone.wav"}, "gone.wav does not exist"),
        ({"file": None}, "result.json is damaged"),
        ({"segments": [[2, 1]]}, "from 2 to 1 s"),
        ({"segments": [["a", 1]]}, "result.json is damaged"),
        ({"segment_confidences": [1, 1]}, "result.json is damaged"),
    ],
)
def test_damaged_results_are_named(tmp_path, change, message):
    path = write_results(tmp_path, 1, [{"said": [("one", 0)]}]) / "result.json"
    result = json.loads(path.read_text())
    path.write_text(json.dumps(result | {"speakers": [result["speakers"][0] | change]}))
    with pytest.raises(InputError, match=message):
        transcribe(tmp_path, hear_text)
