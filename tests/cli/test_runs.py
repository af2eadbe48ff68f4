"""These tests cover runs that are interrupted, that meet another run, or whose machine fails."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import SQUARE, SQUARE_POSITIONS, conversation

if sys.platform == "win32":
    pytest.skip("needs POSIX signals and limits", allow_module_level=True)

import psutil
from processes import (
    Command,
    at_call,
    interrupt_twice,
    limit_files_to,
    lose_the_right_to_write,
    must_not_locate,
    print_to_a_full_disk,
    run,
    signal_after_calls,
    signal_at,
    signal_ffmpeg_alone,
)

from mwslc_tf.cli.main import main
from mwslc_tf.inputs.audio_file import AudioFile
from mwslc_tf.outputs.folder import claiming
from mwslc_tf.pipeline.files.pipeline import FilePipeline
from mwslc_tf.preprocessing.signals import MicrophoneSignals

EARLIER = {"result.json": b"{}", "speakers.rttm": b"earlier", "speaker_1.wav": b"earlier"}
RESULTS = set(EARLIER)
SAMPLES = 16000


@pytest.fixture
def recording(tmp_path, voices):
    (tmp_path / "in").mkdir()
    audio = conversation(SQUARE_POSITIONS, 1, [(voices[0][:SAMPLES], 0, 40)])[0]
    soundfile.write(tmp_path / "in" / "a.wav", audio, 16000)
    return tmp_path / "in" / "a.wav"


@pytest.fixture
def long_recording(recording):
    """Only a recording of over 33 s is read a third time, because a shorter one's spectrum is kept."""
    soundfile.write(recording, np.pad(soundfile.read(recording)[0], ((0, 33 * 16000), (0, 0))), 16000)
    return recording


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    for name, data in EARLIER.items():
        (tmp_path / "out" / name).write_bytes(data)
    return tmp_path / "out"


def arguments(command, source, out, *options):
    return list(
        map(str, [command, source, "-o", out, "--array", SQUARE, "--beamformer", "mvdr", "--overwrite", *options])
    )


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def converted(recording, suffix):
    path = recording.with_suffix(suffix)
    if suffix == ".flac":
        soundfile.write(path, *soundfile.read(recording))
    elif suffix == ".mka":
        if not shutil.which("ffmpeg"):
            pytest.skip("needs ffmpeg")
        subprocess.run(["ffmpeg", "-v", "error", "-i", recording, "-c:a", "flac", path], check=True)
    return path


def with_two_more(recording):
    """Return the folder of a batch."""
    for name in ("b.wav", "c.wav"):
        shutil.copy(recording, recording.with_name(name))
    return recording.parent


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("the processes never got there")


@pytest.mark.parametrize(
    ("suffix", "function", "nth", "number"),
    [
        (".wav", "vio_get_filelen", 1, signal.SIGINT),  # These are soundfile's callbacks.
        (".wav", "vio_read", 40, signal.SIGINT),
        (".wav", "SoundFile.__del__", 2, signal.SIGINT),
        (".wav", "tqdm.__del__", 1, signal.SIGINT),
        (".wav", "_acquire", 1, signal.SIGTERM),
        (".wav", "WavWriter.write", 1, signal.SIGTERM),
        (".wav", "write_documents", 1, signal.SIGHUP),
        (".flac", "vio_read", 8, signal.SIGINT),
        (".flac", "vio_read", 20, signal.SIGTERM),
        (".flac", "vio_write", 3, signal.SIGINT),
        (".mka", "Popen.__del__", 1, signal.SIGINT),
        (".mka", "read_wav_header", 2, signal.SIGINT),
        (".mka", "read_wav_header", 4, signal.SIGTERM),
    ],
)
def test_a_signal_at_any_moment_keeps_the_earlier_results(recording, out, suffix, function, nth, number):
    command = arguments("separate", converted(recording, suffix), out, "--track-format", "flac")
    assert run(command, signal_at(function, nth, number)) == (130, "mwslc: error: interrupted\n")
    assert contents(out) == EARLIER


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".mka"])
def test_signals_throughout_a_run_leave_either_the_earlier_or_the_whole_new_results(recording, out, tmp_path, suffix):
    """Each run gets its signal a little later than the one before, until a run is over before its signal is due."""
    source, numbers = converted(recording, suffix), itertools.cycle([signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
    assert run(arguments("separate", source, tmp_path / "whole"))[0] == 0
    for runs in itertools.count():
        outcome = run(arguments("separate", source, out), partial(signal_after_calls, 1 + 2003 * runs, next(numbers)))
        (out / ".mwslc-lock").unlink(missing_ok=True)  # A signal just before its removal leaves it, which is harmless.
        if contents(out) != EARLIER:
            break
        assert outcome == (130, "mwslc: error: interrupted\n")
    assert runs >= 8
    assert contents(out) == contents(tmp_path / "whole")


def test_a_second_ctrl_c_changes_nothing(recording, out):
    assert run(arguments("separate", recording, out), interrupt_twice) == (130, "")
    assert contents(out) == EARLIER


@pytest.mark.parametrize(("nth_pass", "number"), [(1, signal.SIGKILL), (2, signal.SIGINT), (3, signal.SIGTERM)])
def test_an_ffmpeg_that_is_ended_alone_is_the_machines_failure(long_recording, out, nth_pass, number):
    prepare = partial(signal_ffmpeg_alone, "read_wav_header", 1 + nth_pass, number)  # The first call only probes.
    status, errors = run(arguments("separate", converted(long_recording, ".mka"), out), prepare)
    assert (status, errors.count("\n")) == (1, 1)
    assert "ffmpeg was ended by" in errors
    assert "cannot write" not in errors
    assert contents(out) == EARLIER


def test_a_signal_cannot_cut_the_exchange_of_results_short(recording, out):
    assert run(arguments("separate", recording, out), signal_at("Path.replace", 3, signal.SIGINT))[0] == 130
    assert set(contents(out)) == RESULTS
    assert soundfile.info(out / "speaker_1.wav").frames == SAMPLES


def test_a_track_of_another_length_is_not_put_in_place(recording, out, monkeypatch, capsys):
    tracks = MicrophoneSignals.tracks
    monkeypatch.setattr(MicrophoneSignals, "tracks", lambda *arguments: (block[1:] for block in tracks(*arguments)))
    assert main(arguments("separate", recording, out)) == 1
    assert f"instead of the recording's {SAMPLES}" in capsys.readouterr().err
    assert contents(out) == EARLIER


@pytest.mark.parametrize("bad_pass", [1, 2, 3])
def test_a_pass_that_reads_other_samples_from_an_unchanged_file_is_noticed(
    long_recording, out, monkeypatch, capsys, bad_pass
):
    """The three passes check the channels, locate the speakers and separate them."""
    blocks, passes = AudioFile.blocks, itertools.count(1)

    def unreliable(file, samples):
        shift = int(next(passes) == bad_pass)
        return (np.roll(block, shift, axis=0) for block in blocks(file, samples))

    monkeypatch.setattr(AudioFile, "blocks", unreliable)
    assert main(arguments("separate", long_recording, out)) == 1
    assert "gave different samples" in capsys.readouterr().err
    assert contents(out) == EARLIER


@pytest.mark.parametrize("command", ["separate", "locate"])
@pytest.mark.parametrize("change", ["grown", "cut", "overwritten", "removed"])
def test_a_recording_that_changes_between_passes_is_refused(recording, out, monkeypatch, refused, command, change):
    data, locate_in = recording.read_bytes(), FilePipeline.locate_in
    changed = {"grown": data + data[-800:], "cut": data[:-8000], "overwritten": data[:-800] + bytes(800)}

    def change_and_locate(*arguments):
        recording.unlink() if change == "removed" else recording.write_bytes(changed[change])
        return locate_in(*arguments)

    monkeypatch.setattr(FilePipeline, "locate_in", change_and_locate)
    line = arguments(command, recording, out) if command == "separate" else [command, recording, "--array", SQUARE]
    assert "changed while it was being read" in refused(*line)
    assert contents(out) == EARLIER


@pytest.mark.parametrize(("first", "function"), [("separate", "write_documents"), ("stream", "WavWriter.write")])
def test_a_second_run_is_refused_and_the_first_is_intact(recording, out, refused, first, function):
    with Command(arguments(first, recording, out), signal_at(function, 1, signal.SIGSTOP)) as running:
        wait_until(lambda: psutil.Process(running.pid).status() == psutil.STATUS_STOPPED)
        before = contents(out)
        for command, source in (("separate", recording), ("stream", recording), ("separate", with_two_more(recording))):
            assert "another run is writing" in refused(*arguments(command, source, out))
        assert "another run is writing" in refused("demo", "-o", out)
        assert contents(out) == before
        os.kill(running.pid, signal.SIGCONT)
        assert running.wait()[0] == 0
    assert set(contents(out)) == RESULTS
    assert soundfile.info(out / "speaker_1.wav").frames == SAMPLES


def test_a_killed_run_does_not_block_the_next_which_clears_its_files_away(recording, out):
    command = arguments("separate", recording, out)
    assert run(command, signal_at("write_documents", 1, signal.SIGKILL))[0] == -signal.SIGKILL
    assert EARLIER.items() < contents(out).items()
    assert main(command) == 0
    assert set(contents(out)) == RESULTS


def test_a_shard_works_beside_another_and_leaves_a_running_exchange_alone(recording, tmp_path, capsys):
    command, out = arguments("separate", with_two_more(recording), tmp_path / "out"), tmp_path / "out"
    command.remove("--overwrite")
    with claiming(out, (2, 2)), claiming(out / "a"):
        (out / "a" / ".earlier-results").mkdir()
        assert main([*command, "--shard", "1/2"]) == 2
        assert (out / "a" / ".earlier-results").is_dir()
    assert "a.wav: another run is writing" in capsys.readouterr().err
    assert set(contents(out / "c")) == RESULTS


def test_a_file_system_without_locks_works(recording, out, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert main(arguments("separate", recording, out)) == 0
    assert set(contents(out)) == RESULTS


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [
        ("all", signal.SIGINT, 130),
        ("parent", signal.SIGTERM, 130),
        ("parent", signal.SIGKILL, -signal.SIGKILL),
        ("worker", signal.SIGKILL, 1),
    ],
)
def test_a_batchs_workers_end_with_it(recording, tmp_path, victim, number, status):
    audio, out = soundfile.read(recording, dtype="int16")[0], tmp_path / "out"
    soundfile.write(recording, audio[list(range(SAMPLES)) * 120], 16000)
    with Command(arguments("separate", with_two_more(recording), out, "--jobs", 2)) as batch:
        wait_until(lambda: len(list(out.glob("*/.partial-results"))) == 2)
        children = psutil.Process(batch.pid).children(recursive=True)
        workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
        assert len(workers) == 2
        os.kill({"all": -batch.pid, "parent": batch.pid, "worker": workers[0].pid}[victim], number)
        ended, errors = batch.wait()
        wait_until(lambda: not any(map(is_alive, children)))
    assert ended == status
    assert "Traceback" not in errors
    assert ("a worker process was killed" in errors) == (victim == "worker")
    assert not list(out.rglob("result.json"))
    if status == 130:
        assert not out.exists()


@pytest.mark.parametrize(
    ("function", "options"),
    [("WavWriter.write", []), ("_write_flac", ["--track-format", "flac"]), ("write_report", ["--report"])],
)
def test_a_disk_that_fills_up_is_named_and_loses_nothing(recording, out, function, options):
    prepare = partial(at_call, function, 1, partial(limit_files_to, 1000))
    status, errors = run(arguments("separate", recording, out, *options), prepare)
    assert (status, errors.count("\n")) == (1, 1)
    assert f"cannot write to {out} (File too large)" in errors
    assert contents(out) == EARLIER


@pytest.mark.parametrize("command", ["demo", "simulate", "librimix", "evaluate"])
def test_a_full_disk_is_the_machines_failure_in_the_other_commands(tmp_path, librimix_source, command):
    out = tmp_path / "out"
    options = {
        "demo": ["-o", out],
        "simulate": ["-o", out, "--rooms", 1, "--style", "librimix"],
        "librimix": [librimix_source, "-o", out, "--limit", 1, "--jobs", 1],
        "evaluate": [librimix_source, "--json", out, "--limit", 1, "--no-pesq", "--beamformer", "mvdr"],
    }
    status, errors = run([command, *options[command]], partial(limit_files_to, 1000))
    assert (status, errors.count("\n")) == (1, 1)
    assert f"cannot write to {out} (File too large)" in errors


@pytest.mark.parametrize("is_batch", [False, True])
def test_a_full_disk_is_noticed_before_locating(recording, tmp_path, is_batch):
    command = arguments("separate", with_two_more(recording) if is_batch else recording, tmp_path / "new" / "deep")
    status, errors = run(command, partial(must_not_locate, partial(limit_files_to, 10_000)))
    assert status == 1
    assert "File too large" in errors
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("command", ["separate", "stream"])
def test_a_read_only_folder_is_noticed_first(recording, out, command):
    out.chmod(0o555)
    status, errors = run(arguments(command, recording, "."), partial(lose_the_right_to_write, out))
    out.chmod(0o755)
    assert (status, errors.count("\n")) == (1, 1)
    assert "cannot write to . (Permission denied)" in errors
    assert contents(out) == EARLIER


def test_a_stream_saves_what_fits(recording, out):
    status, errors = run(arguments("stream", recording, out), partial(limit_files_to, 50_001))
    assert status == 1
    assert "File too large" in errors
    assert set(contents(out)) == RESULTS
    track = soundfile.info(out / "speaker_1.wav")
    assert 12_500 - 512 < track.frames < 12_500
    data = (out / "speaker_1.wav").read_bytes()
    assert len(data) == data.index(b"data") + 8 + 4 * track.frames
    (speaker,) = json.loads((out / "result.json").read_text())["speakers"]
    assert speaker["segments"][-1][1] <= track.duration
    assert "speaker_1" in (out / "speakers.rttm").read_text()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_output_that_cannot_be_printed_is_the_machines_failure(recording):
    status, errors = run(["locate", recording, "--array", SQUARE], print_to_a_full_disk)
    assert (status, errors.count("\n")) == (1, 1)
    assert "No space left" in errors


def test_a_name_that_is_too_long_is_bad_input(recording, tmp_path, refused):
    assert "too long" in refused(*arguments("separate", recording, tmp_path / ("x" * 300)))
