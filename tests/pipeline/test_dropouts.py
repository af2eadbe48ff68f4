"""Microphones that die in mid-recording, and channels that are too late to align."""

import json

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly
from support import DEMO_ARRAY, DEMO_AZIMUTHS, conversation, pinned, plain_si_sdr

from mwslc_tf import InputError, Separator, Stream
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.cli.main import main
from mwslc_tf.preprocessing.envelopes import EnvelopeMeter

CIRCLE = parse_array(DEMO_ARRAY).positions
DEATH = 48000


@pytest.fixture(scope="module")
def scene(voices):
    return conversation(CIRCLE, 6.5, [(voices[0], 0.2, 40), (voices[1], 3.3, 155)])


def with_dead(audio, channels, value=0.0, span=slice(DEATH, None)):
    audio = audio.copy()
    audio[span, channels] = value
    return audio


def with_late(audio, channel, seconds):
    audio, samples = audio.copy(), round(16000 * seconds)
    audio[:, channel] = np.r_[np.zeros(samples), audio[:-samples, channel]]
    return audio


def dropouts_in(audio, block=10007):
    meter = EnvelopeMeter(16000, audio.shape[1])
    for start in range(0, len(audio), block):
        meter.add(audio[start : start + block].astype(np.float32))
    return [(one.channel, one.start_s, one.end_s) for one in meter.envelopes().dropouts(range(audio.shape[1]))]


@pytest.mark.parametrize("microphones", [2, 6])
@pytest.mark.parametrize("remains", ["zeros", "a constant", "hiss", "loud hiss", "hum", "crosstalk"])
def test_each_kind_of_death_is_found_at_its_time(demo_audio, rng, microphones, remains):
    audio, level = demo_audio[:, :microphones], demo_audio.std()
    value = {
        "zeros": 0,
        "a constant": 0.3,
        "hiss": rng.normal(0, 0.02 * level, DEATH),
        "loud hiss": rng.normal(0, 0.1 * level, DEATH),
        "hum": 0.1 * level * np.sin(2 * np.pi * 50 * np.arange(DEATH) / 16000),
        "crosstalk": 0.01 * audio[DEATH:, 0],
    }[remains]
    assert dropouts_in(with_dead(audio, 1, value)) == [(1, pytest.approx(3, abs=0.15), np.inf)]


def test_a_microphone_can_come_back_and_all_but_one_can_die(demo_audio):
    assert dropouts_in(with_dead(demo_audio, 2, span=slice(16000, 48000))) == [
        (2, pytest.approx(1, abs=0.15), pytest.approx(3, abs=0.15))
    ]
    assert [channel for channel, _, _ in dropouts_in(with_dead(demo_audio, slice(1, None)))] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("trouble", ["low gain", "late", "buzz", "clicks", "bump", "all silent"])
def test_other_troubles_are_no_dropout(voices, rng, trouble):
    audio = conversation(CIRCLE[:2], 12, [(voices[0], 1, 40), (voices[1], 8, 155)])[0].astype(float)
    audio[64000:128000] *= 0.03
    if trouble == "low gain":
        audio[:, 1] *= 0.05
    elif trouble == "late":
        audio = with_late(audio, 1, 0.5)
    elif trouble == "buzz":
        audio[:, 1] += rng.normal(0, 0.03, len(audio))
    elif trouble == "clicks":
        audio[::500, 1] = 1
    elif trouble == "bump":
        audio[80000:84000, 1] += rng.normal(0, 0.3, 4000) * np.hanning(4000)
    else:
        audio[64000:128000] = 0
    assert dropouts_in(audio) == []


@pytest.mark.parametrize(
    ("channel", "value", "rate", "si_sdr_db"), [(0, 0.0, 16000, 29.7), (3, 0.4, 16000, 29.5), (0, 0.0, 48000, 29.6)]
)
def test_a_dead_microphone_is_named_and_costs_little(scene, caplog, channel, value, rate, si_sdr_db):
    audio, references = (resample_poly(part, rate // 16000, 1) for part in scene)
    result = Separator(DEMO_ARRAY).separate(with_dead(audio, channel, value, slice(3 * rate, None)), rate)
    assert caplog.messages == result.rig.faults
    assert [message.partition(";")[0] for message in caplog.messages] == [f"channel {channel} is dead from 2.9 s on"]
    assert [one.azimuth_deg for one in result.speakers] == pytest.approx([40, 155], abs=0.5)
    # The references are at the first microphone, also after its death.
    tracks = np.transpose([one.audio for one in result.speakers])
    assert plain_si_sdr(tracks, references).min() == pinned(si_sdr_db)
    assert tracks.std(axis=0) == pytest.approx(references.std(axis=0), rel=0.05)


def test_an_estimated_array_keeps_a_microphone_that_dies(demo_audio):
    result = Separator().separate(with_dead(demo_audio, 0), 16000)
    assert result.rig.channels == [0, 1, 2, 3, 4, 5]
    assert "channel 0 is dead from 2.9 s on" in result.rig.faults[0]
    assert [one.azimuth_deg for one in result.speakers] == pytest.approx(DEMO_AZIMUTHS, abs=2)


def test_one_remaining_microphone_is_said_and_its_time_is_listed(voices, tmp_path, capsys):
    audio, _ = conversation(parse_array("linear:2:0.1").positions, 6.5, [(voices[0], 0.2, 40), (voices[1], 3.3, 120)])
    soundfile.write(tmp_path / "a.wav", with_dead(audio, 0), 16000)
    arguments = [str(tmp_path / "a.wav"), "--array", "linear:2:0.1"]
    assert main(["separate", *arguments, "-o", str(tmp_path / "out"), "--report"]) == 0
    assert "only channel 1 works for 3.6 s, from 2.9 s on" in capsys.readouterr().err
    (entry,) = json.loads((tmp_path / "out/result.json").read_text())["left_out"]
    assert (entry["reason"], entry["azimuth_deg"]) == ("too few working microphones", None)
    assert entry["segments"] == [pytest.approx([3, 6.5], abs=0.15)]
    assert "too few working microphones" in (tmp_path / "out/report.html").read_text()
    assert main(["check", *arguments]) == 3
    assert "Channel 0 is dead from 2.9 s on." in capsys.readouterr().out


def test_a_model_for_one_array_does_without_a_dead_microphone(voices, caplog):
    audio, _ = conversation(parse_array("linear:4:0.05").positions, 3, [(voices[0], 0, 40), (voices[1], 0, 120)])
    found = Separator(model="mc-cruse").locate(audio * [1, 0, 1, 1], 16000)
    assert [one.azimuth_deg for one in found] == pytest.approx([40, 120], abs=1.5)
    assert "channel 1 is dead" in caplog.text


@pytest.mark.parametrize(("array", "channel", "seconds"), [(DEMO_ARRAY, 3, 0.7), (DEMO_ARRAY, 0, 1.3), (None, 3, 0.7)])
def test_a_channel_beyond_the_limit_is_named_and_left_out(demo_audio, caplog, array, channel, seconds):
    found = Separator(array).locate(with_late(demo_audio, channel, seconds), 16000)
    (warning,) = (record.message for record in caplog.records if record.levelname == "WARNING")
    assert warning.startswith(f"channel {channel} is about {seconds} s late, beyond the limit")
    assert [one.azimuth_deg for one in found] == pytest.approx(DEMO_AZIMUTHS, abs=1.5 if array else 6.5)


def test_a_pair_beyond_the_limit_is_refused(demo_audio):
    with pytest.raises(InputError, match=r"channel 1 is about 0\.7 s late"):
        Separator("linear:2:0.0926").locate(with_late(demo_audio[:, [3, 0]], 1, 0.7), 16000)


def test_a_stream_does_not_take_a_late_channel_for_an_early_one(demo_audio, caplog):
    stream = Stream(DEMO_ARRAY, beamformer="mvdr")
    stream.push(with_late(demo_audio, 3, 0.7))
    stream.flush()
    assert "channel 3 seems about 700" in caplog.text
    assert "early" not in caplog.text
