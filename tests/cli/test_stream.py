import io
import json
import runpy
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from support import ROOT, SQUARE, SQUARE_POSITIONS, conversation, plain_si_sdr

from mwslc_tf import InputError, StreamBlock, StreamSpeaker
from mwslc_tf.cli.main import main
from mwslc_tf.inputs.sound_cards import find_sound_card
from mwslc_tf.outputs.display import Display
from mwslc_tf.outputs.recorder import Recorder

OPTIONS = ["--array", SQUARE, "--beamformer", "mvdr"]


@pytest.fixture(scope="module")
def samples(voices):
    return (32767 * conversation(SQUARE_POSITIONS, 0.8, [(voices[0][:12800], 0, 40)])[0]).astype("<i2")


def feed(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(data), isatty=lambda: False))


def test_a_file_piped_wav_and_raw_samples_give_the_same(tmp_path, samples, monkeypatch, capsys):
    soundfile.write(tmp_path / "a.wav", samples, 16000)
    outputs = []
    sources = [
        ([str(tmp_path / "a.wav")], b""),
        (["-"], (tmp_path / "a.wav").read_bytes()),
        (["-", "--rate", "16000"], samples.tobytes() + b"\0"),
    ]
    for arguments, data in sources:
        feed(monkeypatch, data)
        assert main(["stream", *arguments, *OPTIONS, "-o", str(tmp_path / "out"), "--overwrite"]) == 0
        outputs.append((capsys.readouterr().out, (tmp_path / "out" / "speaker_1.wav").read_bytes()))
    assert outputs[0] == outputs[1] == outputs[2]
    first, *_, before, last = map(json.loads, outputs[0][0].splitlines())
    assert first == {"format": "mwslc-stream", "version": 1, "sample_rate": 16000, "latency_s": 0.032}
    track, _ = soundfile.read(tmp_path / "out" / "speaker_1.wav")
    assert len(track) == len(samples)
    since_last_line = track[round(16000 * before["time_s"]) + 256 : round(16000 * last["time_s"]) + 256]
    assert last["speakers"] == [
        {
            "id": 1,
            "azimuth_deg": pytest.approx(40, abs=3),
            "active": True,
            "level_db": pytest.approx(10 * np.log10(np.mean(since_last_line**2)), abs=0.06),
            "confidence": pytest.approx(0.8, abs=0.2),
        }
    ]


def test_a_delay_is_in_the_header_and_puts_the_first_word_into_the_track(tmp_path, samples, capsys, refused):
    soundfile.write(tmp_path / "a.wav", samples, 16000)
    assert main(["stream", str(tmp_path / "a.wav"), *OPTIONS, "--delay", "0.8", "-o", str(tmp_path / "out")]) == 0
    assert json.loads(capsys.readouterr().out.splitlines()[0])["latency_s"] == 0.832
    track, _ = soundfile.read(tmp_path / "out" / "speaker_1.wav")
    assert plain_si_sdr(track[:4000], samples[:4000, 0] / 32767) > 10
    assert "0 to 30 seconds" in refused("stream", tmp_path / "a.wav", *OPTIONS, "--delay", "-1")


def test_the_mix_goes_to_standard_output_and_the_lines_to_standard_error(tmp_path, samples, monkeypatch, capsysbinary):
    feed(monkeypatch, samples.tobytes())
    options = ["--stdout", "--direction", "200", "--direction", "40", "-o", str(tmp_path)]
    assert main(["stream", "-", "--rate", "16000", *OPTIONS, *options]) == 0
    audio, text = capsysbinary.readouterr()
    tracks = [soundfile.read(tmp_path / f"speaker_{number}.wav")[0] for number in (1, 2)]
    np.testing.assert_allclose(np.frombuffer(audio, "<i2"), 32768 * sum(tracks), atol=0.51)
    _, first, *_, last = map(json.loads, text.splitlines())
    assert first["speakers"][0] == {"id": 1, "azimuth_deg": 200, "active": False, "level_db": -120, "confidence": 0}
    assert [one["active"] for one in last["speakers"]] == [False, True]


def test_raw_audio_is_not_written_to_a_terminal(monkeypatch, refused):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "pipe it into a program" in refused("stream", "-", *OPTIONS, "--stdout")


def test_utterances_become_files_and_live_captions(tmp_path, samples, monkeypatch, capsys, refused):
    def recognise(audio, sample_rate):
        is_whole = sample_rate == 16000 and plain_si_sdr(audio[-12000:], samples[-12000:, 0] / 32767) > 10
        return "Good morning." if is_whole else "", []

    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", samples, 16000)
    Path("said").mkdir()
    for name in ("utterance_000007_speaker_3.wav", "mine.wav"):
        Path("said", name).write_text("earlier")
    command = ["stream", "a.wav", "--array", SQUARE, "--utterances", "said"]
    assert "add --overwrite, or change --utterances" in refused(*command)
    assert "give --utterances a folder" in refused(*command[:-1], "a.wav")
    assert main([*command, "--overwrite"]) == 0
    lines, file = capsys.readouterr().out, Path.cwd() / "said" / "utterance_000001_speaker_1.wav"
    assert sorted(path.name for path in file.parent.iterdir()) == ["mine.wav", file.name]
    assert json.loads(lines.splitlines()[-1]) == {
        "utterance": {"id": 1, "start_s": 0, "end_s": 0.8, "azimuth_deg": pytest.approx(40, abs=3), "file": str(file)}
    }
    monkeypatch.setattr(sys, "stdin", io.StringIO(lines))
    monkeypatch.setattr("mwslc_tf.transcription.WhisperRecogniser", lambda *_, **__: recognise)
    runpy.run_path(ROOT / "docs" / "live_captions.py")["main"]()
    assert capsys.readouterr().out == "    0.0 s  Speaker 1: Good morning.\n"


def test_the_result_says_which_ids_are_one_person(tmp_path):
    with Recorder(tmp_path, "a", 16000, {}) as recorder:
        for start, same_as in ((0, None), (256, 1)):
            speakers = [
                StreamSpeaker(id=1, azimuth_deg=40, active=True, audio=np.zeros(256, np.float32)),
                StreamSpeaker(
                    id=2, azimuth_deg=90, active=not same_as, audio=np.ones(256, np.float32), same_as=same_as
                ),
            ]
            recorder.write(StreamBlock(start, 256, speakers))
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["same_as"], [one["file"] for one in result["speakers"]]) == (
        {"2": 1},
        ["speaker_1.wav", "speaker_2.wav"],
    )


def test_raw_samples_need_a_rate(samples, monkeypatch, refused):
    feed(monkeypatch, samples.tobytes())
    assert "--rate" in refused("stream", "-", *OPTIONS)


def test_an_input_without_samples_is_warned_of_and_keeps_earlier_results(tmp_path, samples, monkeypatch, capsys):
    soundfile.write(header := io.BytesIO(), samples[:0], 16000, format="WAV")
    feed(monkeypatch, header.getvalue())
    (tmp_path / "speaker_1.wav").write_text("earlier")
    assert main(["stream", "-", *OPTIONS, "-o", str(tmp_path), "--overwrite"]) == 0
    assert "standard input ended before any audio came" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(("ending", "status"), [("SIGINT", 130), ("SIGHUP", 130), ("closed pipe", 1)])
def test_an_early_end_leaves_playable_files(tmp_path, samples, ending, status):
    command = [sys.executable, "-m", "mwslc_tf", "stream", "-", "--rate", "16000", *OPTIONS, "-o", tmp_path]
    command += ["--utterances", tmp_path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    number = getattr(signal, ending, signal.SIGINT)
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL), **pipes) as process:
        process.stdin.write(samples.tobytes())
        assert any(b'"id": 1' in line for line in process.stdout)
        if ending != "closed pipe":
            process.send_signal(number)
            assert "utterance" in json.loads(process.stdout.readlines()[-1])
        else:
            process.stdout.close()
            with pytest.raises(BrokenPipeError):
                process.stdin.writelines([samples.tobytes()] * 20)
        assert process.wait(60) == status
        assert b"Traceback" not in process.stderr.read()
    assert len(soundfile.read(tmp_path / "speaker_1.wav")[0]) > 0
    assert json.loads((tmp_path / "result.json").read_text())["speakers"][0]["file"] == "speaker_1.wav"
    assert len(soundfile.read(tmp_path / "utterance_000001_speaker_1.wav")[0]) > 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can shrink a pipe")
def test_ctrl_c_ends_a_stream_whose_reader_has_paused(tmp_path, samples):
    soundfile.write(tmp_path / "a.wav", samples, 16000)
    command = [sys.executable, "-m", "mwslc_tf", "stream", tmp_path / "a.wav", *OPTIONS, "--stdout"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "pipesize": 4096}
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **pipes) as process:
        assert any(json.loads(line).get("time_s", 0) > 0.09 for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130


def test_a_sound_cards_overrun_and_loss_are_reported(samples, monkeypatch, capsys):
    @contextmanager
    def input_stream(*, device, dtype, callback, samplerate, channels, blocksize):
        for index, block in enumerate(np.split(samples[: 4 * blocksize].astype(dtype) / 32768, 4)):
            callback(block, blocksize, None, SimpleNamespace(input_overflow=index == 2))
        yield

    card = {"name": "board", "default_samplerate": 16000.0, "max_input_channels": 4}
    library = SimpleNamespace(
        query_devices=lambda *_: card,
        check_input_settings=lambda *_, **__: None,
        InputStream=input_stream,
        PortAudioError=OSError,
    )
    monkeypatch.setitem(sys.modules, "sounddevice", library)
    monkeypatch.setattr("mwslc_tf.inputs.live_sources._STALL_S", 0.01)
    assert main(["stream", *OPTIONS]) == 1
    output = capsys.readouterr()
    assert output.out.count('"overrun": true') == 1
    assert "stopped delivering" in output.err
    assert main(["stream", "--array", "respeaker-usb-4"]) == 2
    assert "4 input channel(s), and 6 are needed" in capsys.readouterr().err


def test_a_card_that_windows_lists_once_per_host_api_is_one_card():
    def check(number, channels, dtype, samplerate):
        if number == 3 and samplerate != 16000:  # WASAPI does not resample
            raise OSError("Invalid sample rate")

    cards = [("Line (Realtek)", 0, 2), ("ReSpeaker 4 Mic Array (UAC1.0) ", 0, 6), ("ReSpeaker 4 Mic Array", 1, 0)]
    cards += [("ReSpeaker 4 Mic Array (UAC1.0) (In)", 1, 6), ("Line 2 (Realtek)", 0, 2)]
    keys = ("name", "hostapi", "max_input_channels")
    library = SimpleNamespace(
        query_devices=lambda: [{**dict(zip(keys, card, strict=True)), "default_samplerate": 16000} for card in cards],
        query_hostapis=lambda: [{"name": "MME"}, {"name": "Windows WASAPI"}],
        check_input_settings=check,
        PortAudioError=OSError,
    )
    assert find_sound_card(library, "respeaker", None, 6) == 3
    assert find_sound_card(library, "respeaker", 48000, 6) == 1
    assert find_sound_card(library, "respeaker mme", None, 6) == 1
    with pytest.raises(InputError, match=r"several.*0: Line.*4: Line 2"):
        find_sound_card(library, "realtek", None, 2)
    with pytest.raises(InputError, match="no sound card"):
        find_sound_card(library, "kinect", None, 4)


def test_the_display_marks_who_speaks_under_the_scale():
    terminal = io.StringIO()
    speakers = [
        StreamSpeaker(id=1, azimuth_deg=90, active=True, audio=None),
        StreamSpeaker(id=2, azimuth_deg=180, active=False, audio=None),
    ]
    Display(terminal, np.arange(360.0)).show(1.0, speakers)
    _, scale, line = terminal.getvalue().replace("\r", "").splitlines()
    assert line.index("[1]") == pytest.approx(scale.index("90"), abs=1)
    assert line.index(".2.") == pytest.approx(scale.index("180"), abs=1)
