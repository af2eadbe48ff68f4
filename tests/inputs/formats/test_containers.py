"""Videos and other containers from the real ffmpeg: their clocks, timecodes, formats and channel orders."""

import errno
import os
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from mwslc_tf import InputError
from mwslc_tf.inputs.audio import read_audio
from mwslc_tf.inputs.audio_file import RECORDING_SUFFIXES, AudioFile
from mwslc_tf.inputs.live_sources import file_input

pytestmark = pytest.mark.skipif(shutil.which("ffmpeg") is None, reason="needs ffmpeg on the PATH")

RATE = 48000
VIDEO = "-f lavfi -i color=s=16x16:r=25:d=4"
FRAMES = "asetnsamples=1024"


def ffmpeg(arguments):
    command = ["ffmpeg", "-nostdin", "-y", "-v", "error", *shlex.split(arguments)]
    return subprocess.run(command, check=True, capture_output=True).stdout


@pytest.fixture(autouse=True)
def sound(tmp_path, monkeypatch):
    """Four seconds of stereo noise, which are also in `in.wav`."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", np.random.default_rng(0).uniform(-0.3, 0.3, (4 * RATE, 2)), RATE)
    return soundfile.read("in.wav", dtype="float32")[0]


def read(name):
    return read_audio(Path(name))[0]


def delay_s(audio, sound, at_s):
    """Return how much later than `at_s` the sound of that time comes."""
    excerpt, length = sound[round(at_s * RATE) :, 0][: RATE // 4], 2 * len(audio)
    correlation = np.fft.irfft(np.fft.rfft(audio[:, 0], length) * np.fft.rfft(excerpt, length).conj())
    return correlation.argmax() / RATE - at_s


def test_lost_packets_become_exactly_as_much_silence_in_files_and_streams(sound, caplog):
    lost = "between(n,50,99)+eq(n,130)"
    ffmpeg(f"{VIDEO} -i in.wav -af \"{FRAMES}:p=0,aselect='not({lost})'\" -c:v mpeg4 -c:a pcm_s16le a.mkv")
    sound[50 * 1024 : 100 * 1024] = sound[130 * 1024 : 131 * 1024] = 0
    np.testing.assert_array_equal(read("a.mkv"), sound)
    assert "no audio from 1.067 to 2.133 s, from 2.773 to 2.795 s" in caplog.text
    blocks = list(file_input(Path("a.mkv")).blocks)
    np.testing.assert_array_equal(np.concatenate(blocks), sound)
    assert len({len(block) for block in blocks[:-1]}) == 1


@pytest.mark.parametrize(
    "output",
    [
        "-c:v mpeg4 -c:a aac a.mp4",
        "-c:v mpeg4 -bf 2 -c:a alac a.mov",
        "-c:v mpeg4 -c:a libopus -output_ts_offset 5000 a.mkv",
        "-c:v mpeg2video -bf 2 -c:a ac3 -output_ts_offset 95441 a.ts",  # Its 33-bit clock wraps around.
        "-c:a aac a.flv",
    ],
)
def test_audio_that_starts_late_has_a_gap_and_ends_early_follows_the_video(sound, caplog, output):
    ffmpeg(f"{VIDEO} -i in.wav -af \"aselect='between(t,0.7,1.5)+between(t,2.2,3.2)'\" {output}")
    audio = read(output.split()[-1])
    assert len(audio) / RATE == pytest.approx(4, abs=0.03)
    assert [delay_s(audio, sound, at_s) for at_s in (0.9, 2.7)] == pytest.approx([0, 0], abs=0.01)
    assert caplog.text.count("from ") == 3


def test_audio_before_the_video_is_kept_and_the_timecode_allows_for_it(sound, caplog):
    ffmpeg(f"-itsoffset 1 {VIDEO} -i in.wav -t 4 -c:v mpeg4 -c:a pcm_s16le -timecode 00:00:10:00 a.mkv")
    np.testing.assert_array_equal(read("a.mkv"), sound)
    assert "from 1.00 s before its video" in caplog.text
    assert AudioFile(Path("a.mkv")).origin.time_reference == 9 * RATE


def test_overlapping_audio_is_dropped_only_to_stay_in_sync_with_a_video(sound, caplog):
    overlap = f"-af \"{FRAMES}:p=0,asetpts='PTS-gte(N,51200)*1000'\" -c:a pcm_s16le"
    ffmpeg(f"-i in.wav {overlap} a.nut")
    np.testing.assert_array_equal(read("a.nut"), sound)
    ffmpeg(f"{VIDEO} -i in.wav {overlap} -c:v mpeg4 b.nut")
    np.testing.assert_array_equal(read("b.nut"), np.delete(sound, np.s_[51200:52200], axis=0))
    assert "left out: 0.021 s at 1.1 s" in caplog.text


@pytest.mark.parametrize("video", ["", VIDEO])
def test_an_absurd_jump_makes_no_silence(sound, caplog, video):
    jump = "setpts='PTS+gte(T,2)*36000/TB'"
    ffmpeg(f'{video} -i in.wav -vf "{jump}" -af "a{jump}" -vsync passthrough -c:v ffv1 -c:a pcm_s16le a.mkv')
    np.testing.assert_array_equal(read("a.mkv"), sound)
    assert "jump ahead by 36000.0 s at 2.0 s" in caplog.text


def test_transport_streams_joined_end_to_end_lose_nothing(caplog):
    ffmpeg(f"{VIDEO} -i in.wav -c:a ac3 a.ts")
    Path("b.ts").write_bytes(2 * Path("a.ts").read_bytes())
    assert len(read("b.ts")) == 2 * len(read("a.ts"))
    assert "jump back" in caplog.text


@pytest.mark.parametrize(
    "output",
    [
        "-ar 44100 -c:a pcm_s16le a.mkv",
        "-ar 8000 -c:a aac a.mkv",
        "-ar 16000 -c:a libvorbis a.mkv",
        "-c:a libopus a.mkv",
        "-c:a libopus a.mp4",
        "-c:a aac a.mp4",
        "-r 12 -bf 2 -c:a aac -movflags frag_keyframe+empty_moov a.mp4",
        "-ar 16000 -c:a aac a.ts",
        "-c:a mp2 a.mpg",
        "-c:a wmav2 a.wmv",
        "-c:a libmp3lame a.avi",
        f"-af \"{FRAMES},asetpts='PTS+gt(N,0)*(random(0)-0.5)*1000'\" -c:a pcm_s16le a.mkv",  # This jitters by 10 ms.
        f"-af \"{FRAMES},asetpts='PTS*1.001'\" -c:a pcm_s16le a.mkv",
    ],
)
def test_rounding_priming_jitter_and_drift_alter_no_sample(caplog, output):
    ffmpeg(f"{VIDEO} -i in.wav -c:v mpeg2video {output}")
    name = output.split()[-1]
    np.testing.assert_array_equal(read(name).ravel(), np.frombuffer(ffmpeg(f"-i {name} -f f32le -"), "<f4"))
    assert not caplog.records


def test_a_video_that_was_cut_without_encoding_is_not_altered(caplog):
    ffmpeg(f"{VIDEO} -i in.wav -c:v mpeg4 -g 100 -c:a aac whole.mp4")
    ffmpeg("-ss 1.5 -i whole.mp4 -c copy a.mp4")
    np.testing.assert_array_equal(read("a.mp4").ravel(), np.frombuffer(ffmpeg("-i a.mp4 -f f32le -"), "<f4"))
    assert not caplog.records


@pytest.mark.parametrize(("name", "late"), [("a.mkv", 24000), ("a.mov", 24000), ("a.nut", 7), ("a.mkv", 0)])
def test_mono_streams_that_start_apart_are_aligned_to_the_sample(sound, caplog, name, late):
    graph = f"channelsplit[a][b];[a]asetnsamples=1000[left];[b]atrim=start_sample={late}[right]"
    ffmpeg(f"-i in.wav -filter_complex {graph} -map [left] -map [right] -c:a pcm_s16le {name}")
    sound[:late, 1] = 0
    np.testing.assert_array_equal(read(name), sound)
    assert ("no audio in stream 2 from 0.000" in caplog.text) == bool(late)


@pytest.mark.parametrize(
    ("rate", "timecode", "name", "seconds"),
    [
        ("25", "10:00:00:05", "a.mxf", 36000.2),
        ("50", "10:00:00:40", "a.mp4", 36000.8),
        ("24000/1001", "01:00:00:00", "a.mov", 3603.6),
        ("30000/1001", "01:00:00;00", "a.mxf", 107892 * 1001 / 30000),
        ("30000/1001", "00:01:00;02", "a.mov", 1800 * 1001 / 30000),
        ("60000/1001", "00:01:00;04", "a.mov", 3600 * 1001 / 60000),
    ],
)
def test_a_timecode_becomes_the_time_reference(rate, timecode, name, seconds):
    ffmpeg(f"-f lavfi -i color=s=32x32:r={rate} -i in.wav -t 1 -c:v mpeg2video -timecode '{timecode}' {name}")
    assert file_input(Path(name)).origin.time_reference == round(seconds * RATE)


@pytest.mark.parametrize("name", ["a.ts", "a.flv", "a.mpg", "a.vob", "a.eac3", "a.aac", "a.dts", "a.tta"])
def test_a_format_is_read_with_its_own_ending_a_wrong_one_or_none(sound, name):
    ffmpeg(f"-i in.wav -t 2 -strict -2 {'-c:a aac' if name == 'a.flv' else ''} {name}")
    assert Path(name).suffix in RECORDING_SUFFIXES
    audio = read(name)
    assert delay_s(audio, sound, 1) == pytest.approx(0, abs=0.03)
    for other in ("b.mp3", "b"):
        np.testing.assert_array_equal(read(shutil.copy(name, other)), audio)


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("-b:a 32k a.mp3", "is MP3 at 1"),
        ("-b:a 32k a.m4a", "is AAC at 1"),
        ("-b:a 24k a.opus", "is Opus at "),
        ("-b:a 64k a.mp3", ""),
        ("-b:a 32k -ac 1 a.mp3", ""),
    ],
)
def test_a_bit_rate_that_blurs_directions_is_warned_of(caplog, output, words):
    ffmpeg(f"-t 1 -i in.wav {output}")
    AudioFile(Path(output.split()[-1])).log_warnings()
    assert [words in message for message in caplog.messages] == [True] * bool(words)


def joined(first, second, ending):
    ffmpeg(f"-i in.wav -t 2 {first} -c:a aac a.{ending}")
    ffmpeg(f"-i in.wav -t 2 {second} -c:a aac -output_ts_offset 2.03 b.{ending}")
    Path(f"c.{ending}").write_bytes(Path(f"a.{ending}").read_bytes() + Path(f"b.{ending}").read_bytes())
    return f"c.{ending}"


@pytest.mark.parametrize("ending", ["aac", "ts"])
def test_a_change_of_channels_is_refused_with_its_time(ending):
    with pytest.raises(InputError, match=r"changes from 2 to 6 channels at 2\.0\d s"):
        file_input(Path(joined("-ac 2", "-ac 6", ending)))


@pytest.mark.parametrize("ending", ["aac", "ts"])
def test_a_change_of_rate_is_named_and_converted(caplog, ending):
    assert len(read(joined("", "-ar 32000", ending))) / RATE == pytest.approx(4.06, abs=0.04)
    assert "changes from 48000 to 32000 Hz at 2.0" in caplog.text


@pytest.mark.parametrize(
    ("channels", "layout"), [(3, "3.0"), (4, "4.0"), (5, "5.0"), (6, "5.1"), (7, "6.1"), (8, "7.1(wide)")]
)
def test_channels_come_in_the_order_that_ffmpeg_was_given(caplog, channels, layout):
    hertz = 40 + 10 * np.arange(channels)  # Even a codec's bass channel keeps these.
    soundfile.write("in.wav", 0.3 * np.sin(2 * np.pi * np.arange(RATE // 2)[:, None] / RATE * hertz), RATE)
    names = ["alac.m4a", "alac.caf", "aac.m4a", *["eac3.eac3"] * (channels <= 6)]
    label = f"-af channelmap={'|'.join(map(str, range(channels)))}:{layout}"
    ffmpeg("-i in.wav " + " ".join(f"{label} -c:a {Path(name).stem} {name}" for name in names))
    for name in names:
        np.testing.assert_allclose(np.abs(np.fft.rfft(read(name), RATE, axis=0)).argmax(axis=0), hertz, atol=2)
    assert caplog.text.count("does not say in which order") == 2 * (channels == 7)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_an_ffmpeg_that_is_ended_from_outside_is_a_machine_failure(monkeypatch, number):
    ffmpeg("-i in.wav a.mka")
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1])
    blocks = AudioFile(Path("a.mka")).blocks(100)
    next(blocks)
    processes[-1].send_signal(number)
    with pytest.raises(OSError, match=r"ffmpeg was ended by .*signal"):
        list(blocks)


@pytest.mark.parametrize(("code", "kind"), [(errno.EIO, OSError), (errno.EMFILE, OSError), (errno.EACCES, InputError)])
def test_a_failing_disk_is_a_machine_failure(monkeypatch, code, kind):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "open", fail)
    with pytest.raises(kind, match=r"in\.wav"):
        AudioFile(Path("in.wav"))
