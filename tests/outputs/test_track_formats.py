import json
import shutil
import struct
import subprocess
import wave

import numpy as np
import pytest
import soundfile
from support import SQUARE, SQUARE_POSITIONS, conversation

from mwslc_tf.cli.main import main
from mwslc_tf.outputs.track_formats import convert_tracks
from mwslc_tf.outputs.wav import WavWriter, wav_header

TIME_REFERENCE = 2**32 + 57_600_000


@pytest.mark.parametrize(("track_format", "bits"), [("wav16", 16), ("wav24", 24), ("flac", 24)])
@pytest.mark.parametrize(("peak", "gain"), [(0.5, 1), (1.0, 0.9), (3.0, 0.3), (1e-4, 9000)])
def test_one_gain_serves_all_tracks_and_none_clips(tmp_path, rng, track_format, bits, peak, gain):
    tracks = (rng.uniform(-1, 1, (2, 1001)) * [[0.2], [1]] * peak).astype(np.float32)
    tracks[1, 5] = peak
    paths = [tmp_path / "a.wav", tmp_path / "b.wav"]
    for path, track in zip(paths, tracks, strict=True):
        with WavWriter(path, 8000) as writer:
            writer.write(track)
    assert convert_tracks(paths, track_format) == gain
    for path, track in zip(sorted(tmp_path.iterdir()), tracks, strict=True):
        np.testing.assert_allclose(soundfile.read(path)[0], gain * track.astype(float), rtol=0, atol=2.0**-bits)
        if track_format != "flac":
            with wave.open(str(path)) as file:
                assert file.getparams()[:4] == (1, bits // 8, 8000, 1001)


def test_integer_tracks_pass_four_gigabytes_too(tmp_path):
    with (tmp_path / "a.wav").open("wb") as file:  # a sparse file
        file.truncate(file.write(wav_header(48000, 2, 2**31 + 5, None)) + 2**32 + 10)
    assert soundfile.info(tmp_path / "a.wav").frames == 2**31 + 5
    (tmp_path / "a.wav").unlink()


@pytest.fixture
def separate(tmp_path, voices):
    """From a Broadcast WAV whose `bext` follows the samples."""
    soundfile.write(
        path := tmp_path / "a.wav", conversation(SQUARE_POSITIONS, 0.8, [(voices[0][:12800], 0, 9)])[0], 16000
    )
    bext = bytes(320) + b"2024-05-0610:00:00" + struct.pack("<Q", TIME_REFERENCE) + bytes(256)
    data = path.read_bytes() + b"bext" + struct.pack("<I", len(bext)) + bext
    path.write_bytes(b"RIFF" + struct.pack("<I", len(data) - 8) + data[8:])

    def run(*options):
        arguments = [str(path), "--array", SQUARE, "-o", str(tmp_path / "out"), "--beamformer", "mvdr", "--overwrite"]
        assert main(["separate", *arguments, *options]) == 0
        return json.loads((tmp_path / "out" / "result.json").read_text())

    return run


@pytest.mark.skipif(shutil.which("ffprobe") is None, reason="needs ffprobe on the PATH")
@pytest.mark.parametrize("track_format", ["float", "wav16", "flac"])
def test_tracks_keep_the_time_reference(tmp_path, separate, track_format):
    result = separate("--track-format", track_format)
    assert (result["time_reference"], result["track_format"], result["track_gain"]) == (TIME_REFERENCE, track_format, 1)
    command = [
        "ffprobe",
        "-v",
        "error",
        "-show_format",
        "-of",
        "json",
        tmp_path / "out" / result["speakers"][0]["file"],
    ]
    assert json.loads(subprocess.check_output(command))["format"]["tags"]["time_reference"] == str(TIME_REFERENCE)


def test_flac_tracks_are_replaced_but_the_users_own_stay(tmp_path, separate):
    separate("--track-format", "flac", "--report")
    separate()
    assert [path.name for path in (tmp_path / "out").glob("speaker_*")] == ["speaker_1.wav"]
    (tmp_path / "out" / "speaker_1.flac").write_text("mine")
    separate()
    assert (tmp_path / "out" / "speaker_1.flac").read_text() == "mine"
