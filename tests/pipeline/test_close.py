import json
import logging
import tracemalloc

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve, resample_poly
from support import SQUARE, SQUARE_POSITIONS, conversation, plain_si_sdr, stream_tracks, streamed

from mwslc_tf import InputError, Separator, Stream
from mwslc_tf.cli.main import main
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.pipeline.close.signals import open_close, seems_close
from mwslc_tf.preprocessing.synchronisation.recorders import synchronise

STARTS_S, TURN_S = (0.4, 2.0), 2.0


def images(voices, owners, gains, bleed=0.15):
    """Each person's sound at every microphone, (people, samples, channels). `owners` has each channel's person."""
    rng, result = np.random.default_rng(0), np.zeros((2, 72000, len(owners)))
    for person, (start_s, level) in enumerate(zip(STARTS_S, (1, 0.4), strict=True)):
        dry = np.zeros(72000)
        dry[round(16000 * start_s) :][:32000] = level * voices[person][:32000]
        for channel, owner in enumerate(owners):
            response = np.r_[np.zeros(200), rng.standard_normal(3000) * np.exp(-np.arange(3000) / 700)]
            response *= bleed / np.linalg.norm(response)
            response[8 if owner == person else 60 + 25 * channel] += 1 if owner == person else bleed
            result[person, :, channel] = gains[channel] * fftconvolve(dry, response)[:72000]
    return result


def mixed(parts):
    return (parts.sum(axis=0) + np.random.default_rng(1).normal(0, 1e-4, parts.shape[1:])).astype(np.float32)


@pytest.fixture(scope="module")
def interview(voices):
    """The second person is 8 dB quieter, and their microphone, which is channel 0, has 8 dB less gain."""
    parts = images(voices, [1, 0], [0.4, 1])
    return mixed(parts), np.c_[parts[1, :, 0], parts[0, :, 1]]


def test_an_interview_is_recognised_and_loses_its_bleed(interview):
    audio, references = interview
    result = Separator().separate(audio, 16000)
    assert result.rig.is_close
    assert [speaker.channel for speaker in result.speakers] == [0, 1]
    tracks = np.transpose([speaker.audio for speaker in result.speakers])
    assert np.mean(plain_si_sdr(tracks, references) - plain_si_sdr(audio, references)) > 10
    assert tracks.std(axis=0) == pytest.approx(references.std(axis=0), rel=0.08)
    for speaker, start_s in zip(result.speakers, STARTS_S[::-1], strict=True):
        assert np.isnan(speaker.azimuth_deg)
        assert start_s - 0.1 < speaker.segments[0][0] < speaker.segments[-1][1] < start_s + TURN_S + 0.2
        assert sum(end - start for start, end in speaker.segments) > 0.6 * TURN_S
        assert len(speaker.segment_confidences) == len(speaker.segments)


def test_an_unused_microphone_gives_no_track_and_two_on_one_person_give_one(voices):
    audio = mixed(images(voices, [None, 0, 1, 0], [2, 1, 0.5, 0.6]))
    assert [one.channel for one in Separator().locate(audio, 16000)] in ([1, 2], [2, 3])


def test_a_monologue_has_one_track_although_the_unused_microphone_has_more_gain(voices):
    audio = mixed(images(voices, [1, 0], [4, 1])[:1])
    assert [one.channel for one in Separator().locate(audio, 16000)] == [1]


def test_tracks_without_bleed_are_copies_in_the_full_band(voices):
    audio = resample_poly(images(voices, [0, 1], [1, 1], bleed=0).sum(axis=0), 441, 160).astype(np.float32)
    audio *= 1 + 0.2 * (-1) ** np.arange(len(audio))[:, None]  # This mirrors the speech up to the Nyquist frequency.
    tracks = [speaker.audio for speaker in Separator().separate(audio, 44100).speakers]
    np.testing.assert_allclose(np.transpose(tracks), audio, atol=1e-6)


def test_people_who_speak_at_once_without_bleed_are_not_harmed(voices):
    audio = mixed(np.transpose([voices[0][:48000], 0.3 * voices[1][:48000], voices[2][:48000]])[None])
    tracks = [speaker.audio for speaker in Separator().separate(audio, 16000).speakers]
    np.testing.assert_allclose(np.transpose(tracks), audio, atol=1e-6)


def test_bleed_without_a_delay_is_removed_on_request_and_without_a_warning(voices, caplog):
    caplog.set_level(logging.WARNING, "mwslc_tf")
    dry = images(voices, [0, 1], [1, 1], bleed=0).sum(axis=0)
    speakers = Separator("close").separate(mixed((dry + 0.1 * dry[:, ::-1])[None]), 16000).speakers
    assert plain_si_sdr(np.transpose([speaker.audio for speaker in speakers]), dry).min() > 20
    assert speakers[0].segments[-1][1] < STARTS_S[0] + TURN_S + 0.2
    assert "say little" not in caplog.text


@pytest.mark.parametrize("hiss", [0, 1e-6])
def test_a_microphone_that_is_muted_or_ends_early_loses_nobody(voices, hiss):
    audio = mixed(images(voices, [0, 1, None], [1, 1, 1]))
    audio[44000:, 0] = np.random.default_rng(2).normal(0, hiss, 28000)
    assert [one.channel for one in Separator().locate(audio, 16000)] == [0, 1]


def test_a_mixers_sum_and_a_silent_channel_give_no_track(interview):
    audio = np.c_[interview[0].sum(axis=1), np.zeros(72000), interview[0]]
    assert [one.channel for one in Separator().locate(audio, 16000)] == [2, 3]


@pytest.mark.parametrize("oddity", ["gains", "playback", "dies", "late", "directional"])
def test_an_array_is_not_taken_for_close_microphones(voices, oddity):
    turns = [(voices[0][:32000], 0.4, 10), (voices[1][:32000], 2.4, 170)]
    first, second = (conversation(SQUARE_POSITIONS[::2], 4.5, [turn])[0] for turn in turns)
    audio, played = first + second, np.resize(voices[2], len(first)) * (np.arange(len(first)) % 32000 < 16000)
    audio = {
        "gains": audio * [1, 0.1],
        "playback": np.c_[audio + 0.3 * np.roll(played, 200)[:, None], played],
        "dies": np.c_[audio[:, 0], audio[:, 1] * (np.arange(len(audio)) < 36000)],
        "late": np.c_[audio[:, 0], np.roll(audio[:, 1], 5000)],
        "directional": first * [1, 0.2] + second * [0.2, 1],
    }[oddity]
    assert not seems_close(MemorySource(audio, 16000, 2))


def test_a_given_count_leaves_someone_out_and_impossible_requests_are_refused(interview, caplog):
    audio, separator = interview[0], Separator("close")
    with caplog.at_level(logging.WARNING, "mwslc_tf"):
        result = separator.separate(audio, 16000, 1)
    (speaker,), (other,) = result.speakers, result.left_out
    assert ({speaker.channel, other.channel}, other.reason) == ({0, 1}, "beyond the given count")
    assert "give --speakers 2" in caplog.text
    with pytest.raises(InputError, match="only 2 close microphones"):
        separator.locate(audio, 16000, 3)
    with pytest.raises(InputError, match="--direction needs an array"):
        Separator().locate(audio, 16000, directions=[40])
    with pytest.raises(InputError, match="at most 16"):
        separator.locate(np.zeros((4000, 17)), 16000)
    with pytest.raises(InputError, match="NaN"):
        separator.locate(np.full((4000, 2), np.nan), 16000)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("samples", "level"), [(3, 1), (9000, 0), (9000, 1e-25), (9000, 1e25)])
def test_silence_and_noise_have_no_speakers(samples, level):
    audio = level * np.random.default_rng(0).standard_normal((samples, 3))
    assert Separator("close").separate(audio, 8000).speakers == []
    blocks = streamed(Stream("close", 8000), audio)
    assert (sum(block.samples for block in blocks), blocks[-1].speakers) == (samples, [])


def test_memory_does_not_grow_with_the_length(interview):
    peaks = []
    for repeats in (4, 10):
        signals = open_close(
            synchronise(MemorySource(np.tile(interview[0][::2], (repeats, 1)), 8000, 2)), is_forced=True
        )
        tracemalloc.start()
        assert sum(len(block.spectrum) for block in signals.masked([0, 1])) > 140 * repeats
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_stream_separates_whatever_the_sizes_of_its_blocks(interview):
    audio, references = interview
    stream = Stream("close", delay_s=0.5)
    blocks = streamed(stream, audio)
    assert [(one.id, one.channel) for one in blocks[-1].speakers] == [(1, 1), (2, 0)]
    tracks = stream_tracks(blocks)
    assert np.mean(plain_si_sdr(tracks[:, ::-1], references) - plain_si_sdr(audio, references)) > 10
    cut = Stream("close", delay_s=0.5)
    early = cut.push(audio[:20011])
    assert 0 <= 20011 - sum(block.samples for block in early) <= 16000 * stream.latency_s
    with pytest.raises(InputError, match="began with 2"):
        cut.push(np.zeros((10, 3)))
    np.testing.assert_array_equal(stream_tracks(early + streamed(cut, audio[20011:], [5, 9000])), tracks)


def test_the_commands_name_channels_and_no_directions(interview, tmp_path, monkeypatch, capsys):
    def strict_json(text):
        return json.loads(text, parse_constant=pytest.fail)

    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", interview[0], 16000)
    assert main(["separate", "a.wav", "-o", "file", "--report"]) == 0
    assert "speaker 2: channel 1," in capsys.readouterr().out
    assert main(["stream", "a.wav", "-o", "live"]) == 0
    last = strict_json(capsys.readouterr().out.splitlines()[-1])
    assert [(one["channel"], one["azimuth_deg"]) for one in last["speakers"]] == [(1, None), (0, None)]
    for folder in ("file", "live"):
        result = strict_json((tmp_path / folder / "result.json").read_text())
        assert (result["array"], result["beamformer"]) == ("close", None)
        places = sorted((one["channel"], one["azimuth_deg"], one["path"]) for one in result["speakers"])
        assert places == [(0, None, []), (1, None, [])]
        assert "speaker_2" in (tmp_path / folder / "speakers.rttm").read_text()
    page = (tmp_path / "file/report.html").read_text()
    assert "channel 1</td>" in page
    assert "°" not in page
    assert main(["check", "a.wav"]) == 0
    assert capsys.readouterr().out.count("a person's microphone") == 2
    soundfile.write("b.wav", conversation(SQUARE_POSITIONS, 1, [])[0], 16000)
    assert main(["stream", "b.wav"]) == 2
    assert "--array close" in capsys.readouterr().err
    assert main(["locate", "b.wav", "--array", SQUARE, "--json", "--speakers", "1"]) == 0
    assert strict_json(capsys.readouterr().out)["speakers"][0]["channel"] is None


def test_a_streams_utterances_have_each_persons_first_word(interview):
    audio, references = interview
    utterances = [one for block in streamed(Stream("close", utterances=True), audio) for one in block.utterances]
    assert [(one.id, one.channel) for one in utterances] == [(1, 1), (2, 0)]
    for one, start_s in zip(utterances, STARTS_S, strict=True):
        assert one.start_s < start_s < start_s + TURN_S - 0.1 < one.end_s < start_s + TURN_S + 0.6
        reference = references[round(16000 * one.start_s) : round(16000 * one.end_s), one.channel]
        assert plain_si_sdr(one.audio, reference) > 10
        assert one.audio[:8000].std() > 0.7 * reference[:8000].std()
