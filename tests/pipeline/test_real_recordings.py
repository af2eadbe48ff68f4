"""Real recordings as files and as streams. These tests need the third-party reporting data.

The counts and the labelled azimuths come with the recordings. Nobody has labelled when people speak in them, so the
seconds of speech are the product's own, and only guard against change.
"""

import json
from typing import NamedTuple

import numpy as np
import pytest
import soundfile
from support import BLOCK_S, stream_activity, streamed

from mwslc_tf import Separator, Stream


class Expected(NamedTuple):
    """The speakers of one recording. A stream's ids count them in this order."""

    azimuths_deg: list[float]
    within_deg: float
    file_speech_s: list[float]
    stream_speech_s: list[float] | None = None
    stream_starts_s: list[float] | None = None


# SRP-PHAT too reads the line's angles towards broadside. The takes in people/ have no measured angles: theirs are
# model-labelled, or else the product's own (walking and wide-pair).
RECORDINGS = {
    "real/line4/20d2m_218": Expected([20], 5, [1.0], [0.7], [0.29]),
    "real/line4/80d1m_020": Expected([80], 1.5, [1.0], [0.7], [0.29]),
    "real/line4/150d2m_123": Expected([150], 4.5, [1.0], [0.7], [0.29]),
    "real/respeaker4/two-talkers": Expected([315, 0], 4.5, [10.4, 9.6], [10.8, 9.3], [0.29, 1.38]),
    "real/triangle3/clean-2source": Expected([0, 120], 1.5, [15.0, 15.0]),
    "real/triangle3/clean-4source": Expected(
        [180, 90, 0, 270], 2, [14.9, 14.7, 15.0, 15.0], [14.7, 14.4, 14.4, 14.2], [0.29, 0.61, 0.61, 0.8]
    ),
    "real/triangle3/noisy-1source": Expected([90], 7, [15.0]),
    "real/triangle3/noisy-2source": Expected([0, 120], 3, [15.0, 14.6], [14.7, 12.7], [0.29, 2.27]),
    "real/triangle3/noisy-3source": Expected(
        [0, 120, 240], 6.5, [14.9, 13.1, 14.9], [14.6, 12.8, 14.4], [0.42, 0.42, 0.61]
    ),
    "people/burst": Expected([240], 3, [3.2]),
    "people/two-at-once": Expected([0, 275], 2, [18.0, 13.3], [18.4, 14.2], [0.74, 3.04]),
    "people/walking": Expected([303], 1, [24.6]),
    "people/wide-pair": Expected([44, 105, 81], 1, [9.3, 9.6, 7.8], [9.6, 8.2, 6.3], [0.22, 1.7, 3.68]),
}


def read(reporting_data, name):
    """Return a recording's array, its audio and its sample rate."""
    folder, _, file = f"{name}.flac".partition("/")
    listing = reporting_data / folder / ("recordings.json" if folder == "real" else "takes.json")
    (array,) = (entry["array"] for entry in json.loads(listing.read_text()) if entry["file"] == file)
    return array, *soundfile.read(reporting_data / folder / file, dtype="float32")


def stream_of(reporting_data, name, seconds=60):
    array, audio, rate = read(reporting_data, name)
    return streamed(Stream(array, rate, beamformer="mvdr"), audio[: seconds * rate])


def errors_deg(azimuths_deg, true_deg):
    return (np.subtract(azimuths_deg, true_deg) + 180) % 360 - 180


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_file_has_its_speakers_in_their_directions(reporting_data, name):
    array, audio, rate = read(reporting_data, name)
    expected, found = RECORDINGS[name], Separator(array).locate(audio, rate)
    assert len(found) == len(expected.azimuths_deg)
    for azimuth_deg, speech_s in zip(expected.azimuths_deg, expected.file_speech_s, strict=True):
        (speaker,) = (one for one in found if abs(errors_deg(one.azimuth_deg, azimuth_deg)) < expected.within_deg)
        assert np.diff(speaker.segments).sum() == pytest.approx(speech_s, abs=0.4)


@pytest.mark.parametrize("name", [name for name, expected in RECORDINGS.items() if expected.stream_speech_s])
def test_a_stream_gives_each_speaker_one_id_in_their_direction(reporting_data, name):
    expected, activity = RECORDINGS[name], stream_activity(stream_of(reporting_data, name))
    assert [BLOCK_S * len(rows) for rows in activity] == pytest.approx(expected.stream_speech_s, abs=0.4)
    assert [rows[0, 0] for rows in activity] == pytest.approx(expected.stream_starts_s, abs=0.1)
    for rows, azimuth_deg in zip(activity, expected.azimuths_deg, strict=True):
        assert np.median(np.abs(errors_deg(rows[:, 1], azimuth_deg))) <= expected.within_deg


@pytest.mark.xfail(reason="the burst counts against the speech from its direction", raises=AssertionError, strict=True)
def test_a_stream_finds_two_seconds_of_speech_after_a_burst(reporting_data):
    assert len(stream_of(reporting_data, "people/burst")[-1].speakers) == 1


@pytest.fixture(scope="module")
def walking(reporting_data):
    return stream_of(reporting_data, "people/walking")


def test_a_stream_follows_a_real_walker_along_the_files_path(reporting_data, walking):
    array, audio, rate = read(reporting_data, "people/walking")
    (walker,) = Separator(array).locate(audio, rate)
    times_s, azimuths_deg = np.concatenate(stream_activity(walking)).T
    on_path_deg = np.interp(times_s, walker.path[:, 0], np.unwrap(walker.path[:, 1], period=360))
    assert BLOCK_S * len(times_s) == pytest.approx(24.8, abs=0.4)
    assert np.percentile(np.abs(errors_deg(azimuths_deg, on_path_deg)), 90) < 8
    assert {one.same_as or one.id for one in walking[-1].speakers} == {1}


def test_a_real_walker_keeps_one_id_throughout(walking):
    assert len(walking[-1].speakers) == 1


def test_a_file_with_a_real_reflection_has_one_speaker(reporting_data):
    array, audio, rate = read(reporting_data, "people/reflection")
    assert len(Separator(array).locate(audio, rate)) == 1


@pytest.mark.parametrize(
    ("name", "count"),
    [("people/reflection", 1), ("real/triangle3/noisy-1source", 1), ("real/triangle3/clean-2source", 2)],
)
def test_a_stream_has_no_surplus_id(reporting_data, name, count):
    assert len(stream_of(reporting_data, name, seconds=4)[-1].speakers) == count
