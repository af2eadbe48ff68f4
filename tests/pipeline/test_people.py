import json

import numpy as np
import pytest
import soundfile
from scipy.spatial.transform import Rotation
from support import SQUARE, SQUARE_POSITIONS, conversation, moving_wave, pinned, plain_si_sdr, plane_wave

from mwslc_tf import Separator, Stream
from mwslc_tf.cli.main import main
from mwslc_tf.core.geometry import angular_distance, unit_vectors


@pytest.fixture(scope="module")
def walk(voices):
    walker = np.tile(voices[0], 2)
    audio, seated = conversation(SQUARE_POSITIONS, 6, [(voices[1], 2, 200)])
    audio = audio + moving_wave(walker, SQUARE_POSITIONS, 330 + 22 * np.arange(len(walker)) / 16000)
    return audio, np.stack([walker, seated[:, 0]], axis=-1)


@pytest.mark.parametrize(("beamformer", "si_sdr_db"), [("wpd", 26.0), ("mvdr", 23.5)])
def test_a_walker_is_one_speaker_whose_path_and_track_follow_them(walk, beamformer, si_sdr_db):
    audio, references = walk
    speakers = Separator(SQUARE, beamformer=beamformer).separate(audio, 16000).speakers
    walker, seated = sorted(speakers, key=lambda one: -angular_distance(one.azimuth_deg, 200))
    time_s, azimuth_deg, _ = walker.path.T
    assert np.ptp(time_s) > 5.8
    assert (np.diff(time_s) > 0).all()
    assert np.median(angular_distance(azimuth_deg, 330 + 22 * time_s)) < 1
    assert angular_distance(seated.path[:, 1], 200).max() < 1
    assert plain_si_sdr(walker.audio, references[:, 0]) == pinned(si_sdr_db)


def test_a_stream_follows_the_walker_too(walk):
    walker, seated = Stream(SQUARE, beamformer="mvdr").push(walk[0])[-1].speakers
    assert [walker.azimuth_deg, seated.azimuth_deg] == pytest.approx([102, 200], abs=3)


def test_cutting_a_recording_at_29_or_31_s_changes_nobody(voices):
    turns = [(voices[0], 1, 40), (voices[1], 3, 200), (voices[2][8000:17600], 15, 290), (voices[0], 25, 43)]
    audio, _ = conversation(SQUARE_POSITIONS, 31, turns)
    shorter, longer = (Separator(SQUARE).locate(audio[: 16000 * seconds], 16000) for seconds in (29, 31))
    assert [one.azimuth_deg for one in longer] == pytest.approx([41.5, 200, 290], abs=1)
    assert [one.azimuth_deg for one in shorter] == pytest.approx([one.azimuth_deg for one in longer], abs=0.1)
    assert [one.segments for one in shorter] == [one.segments for one in longer]


@pytest.mark.parametrize(
    ("order", "azimuths", "count"), [((0, 0), (40, 200), 1), ((0, 1), (40, 200), 2), ((0, 1), (40, 40), 2)]
)
def test_voices_tell_a_change_of_seats_from_two_people(voices, order, azimuths, count):
    turns = zip([np.tile(voices[voice], 2) for voice in order], (0, 10), azimuths, strict=True)
    audio, references = conversation(SQUARE_POSITIONS, 16, list(turns))
    speakers = Separator(SQUARE, beamformer="mvdr").separate(audio, 16000).speakers
    assert len(speakers) == count
    tracks = np.transpose([one.audio for one in sorted(speakers, key=lambda one: one.segments[0])])
    assert np.corrcoef(tracks[:, -1], references[:, 1] if count == 2 else references.sum(axis=1))[0, 1] > 0.98


def test_a_strong_reflection_is_no_second_speaker(voices):
    audio, _ = conversation(SQUARE_POSITIONS, 3.1, [(voices[0], 0, 40), (0.8 * voices[0], 0.005, 150)])
    result = Separator(SQUARE).separate(audio, 16000)
    assert ([one.azimuth_deg for one in result.speakers], result.left_out) == (pytest.approx([40], abs=1), [])


@pytest.mark.parametrize(
    ("tilt_deg", "truth"), [(0, [(60, 66), (220, 78)]), (55, [(250, 10), (320, 30)]), (90, [(85, 5), (140, -20)])]
)
def test_talkers_are_found_anywhere_around_an_array_however_it_stands(rng, voices, tilt_deg, truth):
    positions = Rotation.from_euler("x", tilt_deg, degrees=True).apply(SQUARE_POSITIONS)
    audio = np.concatenate(
        [plane_wave(voice, positions, *angles) for voice, angles in zip(voices, truth, strict=False)]
    )
    found = Separator(positions).locate(audio + rng.normal(0, 1e-3, audio.shape), 16000)
    towards = unit_vectors(*np.transpose([(one.azimuth_deg, one.elevation_deg) for one in found]))
    assert np.sum(towards * unit_vectors(*np.transpose(truth)), axis=-1).min() > np.cos(np.radians(2))


@pytest.mark.parametrize(("level", "reason"), [(0, None), (0.1, "steady")])
def test_no_speakers_has_a_reason_unless_the_file_is_silent(tmp_path, rng, capsys, level, reason):
    soundfile.write(tmp_path / "a.wav", level * rng.standard_normal((32000, 4)), 16000)
    assert main(["separate", str(tmp_path / "a.wav"), "--array", SQUARE, "-o", str(tmp_path / "out"), "--report"]) == 0
    result, warnings = json.loads((tmp_path / "out/result.json").read_text()), capsys.readouterr().err
    assert (result["speakers"], result["left_out"]) == ([], [])
    if reason is None:
        assert (result["why_no_speakers"], warnings) == (None, "")
    else:
        assert reason in result["why_no_speakers"]
        assert reason in warnings


def test_the_result_and_the_report_hold_paths_and_what_is_left_out(walk, tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", walk[0], 16000)
    arguments = ["--array", SQUARE, "-o", str(tmp_path / "out"), "--report", "--speakers", "1", "--beamformer", "mvdr"]
    assert main(["separate", str(tmp_path / "a.wav"), *arguments]) == 0
    result = json.loads((tmp_path / "out/result.json").read_text())
    (speaker,), (other,) = result["speakers"], result["left_out"]
    assert np.shape(speaker["path"])[1] == 3
    assert other["reason"] == "beyond the given count"
    assert other["segments"]
    assert "because --speakers is 1" in capsys.readouterr().err
    assert 'aria-label="Paths"' in (tmp_path / "out/report.html").read_text()
