import base64
import io
import re
import tracemalloc
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread
from scipy.signal import resample_poly
from support import SQUARE, SQUARE_POSITIONS, conversation, plain_si_sdr

from mwslc_tf.cli.main import main
from mwslc_tf.core.threads import using_threads
from mwslc_tf.outputs.report.audio import MARGIN_S, ReportAudio
from mwslc_tf.outputs.report.transcript import add_transcript
from mwslc_tf.outputs.transcript import Transcript, TranscriptTurn
from mwslc_tf.outputs.wav import WavWriter
from mwslc_tf.pipeline.files.pipeline import FilePipeline


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def reported(tmp_path, voices):
    def run(name, *options):
        soundfile.write(tmp_path / name, conversation(SQUARE_POSITIONS, 1, [(voices[0][:16000], 0, 90)])[0], 16000)
        arguments = ["--array", SQUARE, "-o", str(tmp_path / "out"), "--report", "--beamformer", "mvdr"]
        assert main(["separate", str(tmp_path / name), *arguments, *options]) == 0
        return Page(tmp_path / "out" / "report.html")

    return run


def test_the_report_is_one_file_without_a_local_path_and_its_title_stays_text(reported, tmp_path):
    name = '<marquee>$lanes & "é".wav'
    page = reported(name)
    assert name in page.text
    assert "marquee" not in dict(page.tags)
    assert tmp_path.name not in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert [path.name for path in (tmp_path / "out").glob("report*")] == ["report.html"]
    assert [one["data-track"] for _, one in page.tags if one.get("type") == "audio/mpeg"] == ["0", "1"]
    pictures = (base64.b64decode(one["src"].partition("base64,")[2]) for tag, one in page.tags if tag == "img")
    likelihood, mask = (imread(io.BytesIO(picture)) for picture in pictures)
    assert 359 - likelihood[..., 0].mean(axis=1).argmin() == pytest.approx(90, abs=3)
    assert len(mask) == 257


def test_the_report_names_sound_without_a_track_and_a_track_without_speech(reported):
    text = reported("a.wav", "--direction", "270").text
    assert "No speech was found for speaker 1" in text
    assert re.search(r"The sound from (89|90|91)° at .* \(not in a given direction\) is in no track", text)


@pytest.mark.parametrize(
    ("errors_m", "ending"),
    [((0.001, 0.002), ", and fit it well."), ((0.001, 0.02), ", and fit it only roughly;"), ((None, 0.0), ".")],
)
def test_the_report_says_how_well_estimated_positions_fit(reported, monkeypatch, errors_m, ending):
    """The array is 10 cm across. The error of a pair of microphones is zero by construction, and so proves nothing."""

    def as_estimated(*arguments, open_signals=FilePipeline.open):
        signals, errors = (
            open_signals(*arguments),
            dict(zip(["delay_error_m", "distance_error_m"], errors_m, strict=True)),
        )
        return replace(signals, rig=replace(signals.rig, is_estimated=True, notes=["a <b> note"], **errors))

    monkeypatch.setattr(FilePipeline, "open", as_estimated)
    text = reported("a.wav").text
    assert f"positions were estimated from the recording{ending}" in text
    assert "A <b> note." in text
    assert "channel 1 at (0, 50, 0)" in text


def test_a_missing_encoder_is_named_before_any_work(monkeypatch, tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", np.zeros((1600, 4)), 16000)
    monkeypatch.setattr(soundfile, "check_format", lambda *_: False)
    monkeypatch.delattr(FilePipeline, "open")
    assert main(["separate", str(tmp_path / "a.wav"), "--array", SQUARE, "-o", str(tmp_path / "out"), "--report"]) == 1
    assert "needs MP3" in capsys.readouterr().err


def test_a_transcript_replaces_the_earlier_one_and_leaves_the_audio(tone_report, tmp_path):
    copy = tmp_path / "report.html"
    first = Transcript({1: "Chair"}, [TranscriptTurn(1, 0, 1, 'First\n<section id="transcript">')])
    assert add_transcript(tone_report, first, copy)
    assert add_transcript(copy, Transcript({1: r"Guest \1"}, [TranscriptTurn(1, 0, 1, "Second")]))
    text = Page(copy).text
    assert ("Chair" in text, "First" in text, "Second" in text) == (False, False, True)
    assert text.count(r"Guest \1") == 4  # beside the lane, in the transcript, in the table and above the mask
    assert copy.read_bytes().partition(b"</main>")[2] == tone_report.read_bytes().partition(b"</main>")[2]


def test_a_page_of_another_version_is_left_alone(tmp_path):
    old = '<meta name="generator" content="mwslc-tf report, version 1">\n'
    (tmp_path / "report.html").write_text(old)
    assert not add_transcript(tmp_path / "report.html", Transcript({}, []))
    assert not add_transcript(tmp_path / "missing.html", Transcript({}, []))
    assert [path.read_text() for path in tmp_path.iterdir()] == [old]


def audio_of(folder, tracks, rate=16000, segments=None):
    paths = [folder / f"{index}.wav" for index in range(len(tracks))]
    for path, track in zip(paths, tracks, strict=True):
        with WavWriter(path, rate) as writer:
            writer.write(track)
    return ReportAudio(paths[0], paths[1:], segments or [[]] * (len(tracks) - 1))


def decoded(audio, track, samples):
    """Return a track at 16 kHz, put together from its clips."""
    whole, margin = np.zeros(samples + 16000), round(MARGIN_S * 16000)
    for clip in (clip for clip in audio.clips() if clip.track == track):
        start, end = round(clip.start_s * 16000), round(clip.end_s * 16000)
        whole[start:end] = soundfile.read(io.BytesIO(clip.data))[0][margin:][: end - start]
    return whole[:samples]


@pytest.mark.parametrize(("rate", "level"), [(16000, 1e-6), (44100, 1e4)])
def test_the_clips_hold_the_speech_on_time_and_no_silence(tmp_path, voices, rate, level):
    track = np.r_[np.zeros(32000), voices[0], np.zeros(48000), voices[1]]
    audio = audio_of(tmp_path, [resample_poly(level * gain * track, rate, 16000) for gain in (1, 0.5)], rate)
    recording, speaker = (decoded(audio, number, len(track)) for number in (0, 1))
    assert plain_si_sdr(speaker, track) > 15
    assert 0.6 < np.abs(recording).max() < 1
    assert speaker.std() / recording.std() == pytest.approx(0.5, abs=0.02)
    assert sum(clip.end_s - clip.start_s for clip in audio.clips() if clip.track == 1) < 6.2


@pytest.mark.parametrize(("budget_kbit", "has_only_segments"), [(600, False), (250, True)])
def test_the_audio_keeps_within_its_budget(tmp_path, voices, monkeypatch, budget_kbit, has_only_segments):
    monkeypatch.setattr("mwslc_tf.outputs.report.audio._BUDGET_KBIT", budget_kbit)
    audio = audio_of(tmp_path, [np.concatenate(voices)] * 3, segments=[[(0, 2)], [(6, 7)]])
    clips = list(audio.clips())
    assert sum(len(clip.data) for clip in clips) * 8 / 1000 == pytest.approx(budget_kbit, rel=0.15)
    assert audio.has_only_segments == has_only_segments
    assert clips[-1][1:3] == pytest.approx((5.7, 7.3) if has_only_segments else (0, 9), abs=0.1)


def test_threads_encode_the_same_clips(tmp_path, voices, three_threads):
    audio = audio_of(tmp_path, voices)
    with using_threads():
        clips = list(audio.clips())
    assert clips == list(audio.clips())


def test_an_hour_takes_little_memory(tmp_path, voices):
    with WavWriter(tmp_path / "a.wav", 8000, silence=3600 * 8000) as writer:  # a sparse file of 115 MB
        writer.write(voices[0])
    tracemalloc.start()
    (clip,) = ReportAudio(tmp_path / "a.wav", [], []).clips()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert clip.start_s == pytest.approx(3600, abs=0.5)
    assert peak_bytes < 10e6
