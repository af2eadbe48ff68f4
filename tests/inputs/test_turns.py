from pathlib import Path

import pytest

from mwslc_tf import InputError
from mwslc_tf.inputs.listing import ListedRecording
from mwslc_tf.inputs.turns import TurnsFile, checked_turns, turns_within

RTTM = "SPEAKER a 1 0.5 1 <NA> <NA> Zoë Ng <NA> <NA>\nSPEAKER a 1 1.25 2 <NA> <NA> Guest 2 <NA> <NA>\n"
LABELS = "0.500000\t1.500000\tZoë Ng\n1.250000\t3.250000\tGuest 2\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "turns").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "turns"

    return save


@pytest.mark.parametrize(
    "content",
    [
        RTTM,
        RTTM.replace("\n", "\r\n").encode("utf-16"),
        RTTM.replace(" <NA>\n", "\n").replace(".", ","),
        RTTM.replace("<NA> <NA>\n", "0.93 <NA>\n").replace(" ", "\t"),
        ";; a comment\nSPKR-INFO a 1 <NA> <NA> <NA> unknown ann <NA>\n\n" + RTTM,
        LABELS,
        LABELS.replace("\n", "\r\n").replace(".", ",").encode("utf-8-sig"),
        LABELS.replace("\n", "\n\\\t100.000000\t-1.000000\n"),
        LABELS.replace("\t", " ").rstrip(),
        LABELS.replace("ë ", "e\u0308\xa0"),
    ],
)
def test_turns_are_read_as_people_save_them(saved, content):
    assert [turn[:3] for turn in checked_turns(saved(content))] == [("Zoë Ng", 0.5, 1.5), ("Guest 2", 1.25, 3.25)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (RTTM + "SPEAKR a 1 0 1 <NA> <NA> x <NA> <NA>", "line 3 of .* is not a turn"),
        (RTTM + "SPEAKER a 1 0 <NA> <NA> x <NA> <NA>", "line 3 of .* is not a turn"),
        (RTTM + "SPEAKER a 1 0 1 <NA> <NA> <NA> <NA>", "line 3 of .* is not a turn"),
        (RTTM + "SPEAKER my take 1 0 1 <NA> <NA> x <NA> <NA>", "line 3 of .* is not a turn"),
        (RTTM + "SPEAKER a 1 5 -1 <NA> <NA> x <NA> <NA>", "line 3 of .* runs from 5 to 4 s"),
        (RTTM + LABELS, "line 3 of .* write SPEAKER"),
        (LABELS + "0:04\t0:05\tx", "line 3 of .* write START"),
        (LABELS + "#N/A\t5\tx", "line 3 of .* is not a turn"),
        (LABELS + "4\t5\t", "line 3 of .* has no name"),
        (b"0\t1\tx\n" + LABELS.encode("cp1252"), "line 2 of .* is not UTF-8"),
        ("", "has no turns"),
        (RTTM + RTTM.replace(" a ", " b "), r"several recordings \(a, b\)"),
    ],
)
def test_a_bad_line_is_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        checked_turns(saved(content))


@pytest.mark.parametrize("turns", [{}, [(0, 1)], {1: [(0, 1)]}, {"a": (0, 1)}, {"a": [(2, 1)]}, {"a": [(0, None)]}])
def test_a_bad_mapping_is_refused(turns):
    with pytest.raises(InputError, match="turn"):
        checked_turns(turns)


def test_markers_and_turns_after_the_end_are_skipped_with_a_warning(saved, caplog):
    turns = checked_turns(saved(LABELS + "2\t2\t\n9\t10\tx\n"))
    assert [turn[1:3] for turn in turns_within(turns, 3.0)] == [(0.5, 1.5), (1.25, 3.0)]
    assert [message[:6] for message in caplog.messages] == ["line 3", "line 4"]
    with pytest.raises(InputError, match="like all turns"):
        turns_within(turns, 0.4)


def test_a_recording_takes_the_turns_under_its_file_id(saved):
    def listed(name):
        return ListedRecording((), Path(name), f"{name}.wav")

    assert len(TurnsFile(saved(RTTM)).of(listed("renamed"))) == 2
    with pytest.raises(InputError, match="no turns for the file ID renamed, only for a"):
        TurnsFile(saved(RTTM)).of(listed("renamed"), is_alone=False)
    several = TurnsFile(saved(RTTM + "SPEAKER my_take 1 0 1 <NA> <NA> x <NA> <NA>"))
    assert [turn.name for turn in several.of(listed("my take"))] == ["x"]
