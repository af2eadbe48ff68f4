from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import fftconvolve, resample, resample_poly
from support import DEMO_ARRAY, plain_si_sdr, room_recording

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.geometry import MicrophoneArray, circular_positions, linear_positions, unit_vectors
from mwslc_tf.core.rigid_sphere import RigidSphere
from mwslc_tf.data.rooms.diffuse import diffuse_field
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.pipeline.streams.input import StreamInput
from mwslc_tf.preprocessing.corrections import Corrections, Corrector
from mwslc_tf.preprocessing.rig import with_given_array


def diagnosed(audio, array=DEMO_ARRAY, rate=16000):
    signals = with_given_array(MemorySource(audio, rate, 2), parse_array(array))
    return signals.rig.faults, np.concatenate(list(signals.blocks()))


def delayed(audio, samples):
    cycles = np.outer(np.fft.rfftfreq(len(audio)), samples)
    return np.fft.irfft(np.fft.rfft(audio, axis=0) * np.exp(-2j * np.pi * cycles), len(audio), axis=0)


def test_a_fault_free_array_is_left_alone(demo_audio):
    faults, corrected = diagnosed(demo_audio)
    assert faults == []
    np.testing.assert_allclose(corrected, demo_audio - demo_audio.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("signs", "late", "words"),
    [
        ([1, 1, -1, 1, 1, 1], [0] * 6, ["channel 2 is inverted"]),
        ([-1, 1, 1, 1, -1, 1], [0] * 6, ["channels 0, 4 are inverted"]),
        ([1] * 6, [0, 0, 0, 16, 16, 16], ["channels 3, 4, 5 are 1.00 ms (16 samples) late"]),
        ([1] * 6, [0, -5.5, 0, 0, 0, 0], ["channel 1 is 0.3"]),
        ([1, 1, 1, -1, 1, 1], [0, 0, 0, 0, 1200, 1200], ["channel 3 is inverted", "(1200 samples) late"]),
    ],
)
def test_polarity_and_offsets_are_undone(demo_audio, signs, late, words):
    faults, corrected = diagnosed(delayed(demo_audio, late) * signs)
    assert len(faults) == len(words)
    assert all(word in fault for word, fault in zip(words, faults, strict=True))
    assert corrected.shape == demo_audio.shape
    assert ((corrected - demo_audio)[:-1200].std(axis=0) < 0.04 * demo_audio.std()).all()


def test_a_stated_polarity_is_corrected_without_a_word(demo_audio):
    array = {"microphones": parse_array(DEMO_ARRAY).positions, "inverted": [4]}
    faults, corrected = diagnosed(demo_audio * [1, 1, 1, 1, -1, 1], array)
    assert faults == []
    np.testing.assert_allclose(corrected, demo_audio - demo_audio.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("rate", [16000, 48000])
def test_clicks_are_replaced(demo_audio, rng, rate):
    clean = resample_poly(demo_audio, rate, 16000)
    audio = clean.copy()
    for start in rng.integers(len(audio) - 100, size=60):
        audio[start : start + rate // 1000, 4] += rng.normal(0, 0.5, rate // 1000)
    faults, corrected = diagnosed(audio, rate=rate)
    assert [fault[:18] for fault in faults] == ["channel 4 crackles"]
    assert plain_si_sdr(corrected, clean)[4] > max(15, plain_si_sdr(audio, clean)[4] + 15)


def test_a_few_faint_ticks_are_no_crackle(demo_audio):
    audio = demo_audio[20000:68000].copy()
    steps = np.abs(np.diff(audio, axis=0)).max(axis=1)
    for place in (8000, 20000, 27000, 40000):
        audio[place, 4] += 9 * steps[place - 150 : place + 150].max()
    assert diagnosed(audio)[0] == []
    audio[[8000, 14000, 20000, 27000, 33000, 40000], 4] = 30 * steps.max()
    assert [fault[:18] for fault in diagnosed(audio)[0]] == ["channel 4 crackles"]


def test_a_pair_needs_some_seconds_before_reverberation_alone_disproves_its_size():
    audio = room_recording(linear_positions(2, 0.1), [[0.3, 1, 0]], 8, reverberation=1)
    assert diagnosed(audio[:24000], "linear:2:0.2")[0] == []
    (fault,), _ = diagnosed(audio, "linear:2:0.2")
    assert "times as large as stated" in fault


def test_a_drift_within_a_wide_pairs_reach_is_told_from_a_walk():
    pair = linear_positions(2, 0.4)
    audio = np.tile(room_recording(pair, [[0.3, 2, 0]], 6), (5, 1))
    times = np.arange(len(audio))
    fine = resample_poly(audio[:, 1], 4, 1)

    def with_delays(samples):
        return np.c_[audio[:, 0], np.interp(4 * (times - samples), np.arange(len(fine)), fine)]

    (fault,), _ = diagnosed(with_delays(25e-6 * times), pair)
    assert "channel 1 drifts" in fault
    assert diagnosed(with_delays(25e-6 * np.clip(times, 160000, 320000)), pair)[0] == []


def test_drift_is_named_and_not_taken_for_an_offset_or_a_scale():
    line, seconds = linear_positions(3, 0.05), 24
    audio = np.tile(room_recording(line, [[1, 1, 0], [-1, 0.5, 0]], 6), (seconds // 6, 1))
    audio[:, 2] = resample(audio[:, 2], len(audio) + seconds * 4 // 5)[: len(audio)]  # This is 50 ppm.
    (fault,), _ = diagnosed(audio, line)
    assert "channel 2 drifts against channel 0" in fault
    assert 48 <= float(fault.split("by ")[1].split()[0]) <= 52


def test_a_rotated_line_is_named():
    line = linear_positions(5, 0.05)
    (fault,), _ = diagnosed(np.roll(room_recording(line, [[1, 1, 0]]), 1, axis=1), line)
    assert fault.startswith("the channels seem rotated")
    assert '"channels": [1, 2, 3, 4, 0]' in fault


def test_correcting_does_not_depend_on_the_blocks(rng):
    audio = rng.standard_normal((3000, 4)).astype(np.float32) ** 5
    corrections = Corrections(frozenset([1]), {2: 7.3, 3: -40}, {0: (1, 0.8)})
    whole, corrector = (
        Corrector(16000, [0, 1, 2], [3], corrections)(audio),
        Corrector(16000, [0, 1, 2], [3], corrections),
    )
    np.testing.assert_allclose(
        np.concatenate([corrector(part) for part in np.array_split(audio, 701)]), whole, atol=1e-4
    )


def test_a_stream_applies_a_declared_polarity_from_its_first_sample(demo_audio):
    positions, audio = parse_array(DEMO_ARRAY).positions, demo_audio[8000:12000].astype(np.float32)
    declared = StreamInput(parse_array({"microphones": positions, "inverted": [4]}), 16000)
    frames = declared.push(audio * np.float32([1, 1, 1, 1, -1, 1]))
    expected = StreamInput(parse_array(DEMO_ARRAY), 16000).push(audio)
    np.testing.assert_array_equal([frame.spectrum for frame in frames], [frame.spectrum for frame in expected])


def test_without_repairs_a_file_is_warned_of_and_left_as_it_is(demo_audio):
    audio = delayed(demo_audio, [0, 0, 0, 16, 16, 0]) * [1, -1, 1, 1, 1, 0]
    signals = with_given_array(MemorySource(audio, 16000, 2), parse_array(DEMO_ARRAY), repairs=False)
    assert [fault[:17] for fault in signals.rig.faults] == [
        "channel 1 is inve",
        "channels 3, 4 are",
        "channel 5 is dead",
    ]
    assert all("speakers can be missed" in fault for fault in signals.rig.faults)
    assert not signals.is_dead.any()
    np.testing.assert_allclose(np.concatenate(list(signals.blocks())), audio - audio.mean(axis=0), atol=1e-6)


def test_without_repairs_a_stream_is_warned_of_and_left_as_it_is(demo_audio, caplog):
    audio, signs = demo_audio[:66000].astype(np.float32), np.float32([1, -1, 1, 1, 1, 0])
    frames = StreamInput(parse_array(DEMO_ARRAY), 16000, repairs=False).push(audio * signs)
    assert [message[:17] for message in caplog.messages] == ["channel 5 is dead", "channel 1 is inve"]
    expected = StreamInput(parse_array(DEMO_ARRAY), 16000).push(audio)
    np.testing.assert_array_equal(frames[-1].spectrum, expected[-1].spectrum * signs)
    assert frames[-1].is_live.all()


def test_a_duplicated_channel_is_named(demo_audio):
    (fault,), _ = diagnosed(demo_audio[:32000, [0, 1, 2, 3, 4, 4]])
    assert fault.startswith("channel 5 is a copy of channel 4")


def test_talkers_at_their_own_microphones_are_neither_crackle_nor_dropouts(voices, rng):
    first, second = np.r_[voices[0], 0 * voices[1]], np.r_[0 * voices[0], 0.25 * voices[1]]
    audio = np.c_[first + 0.1 * np.roll(second, 45), second + 0.1 * np.roll(first, 45)]
    signals = with_given_array(
        MemorySource(audio + rng.normal(0, 1e-4, audio.shape), 16000, 2), parse_array("linear:2:1")
    )
    assert (signals.rig.faults, bool(signals.corrections), signals.dropouts) == ([], False, [])


@pytest.mark.parametrize("microphones", [2, 6])
def test_a_body_is_no_fault_and_is_suggested_unless_it_is_declared(voices, microphones):
    array = MicrophoneArray(circular_positions(microphones, 0.0875), body=RigidSphere(0.0875))
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(512, 1 / 16000) / 343
    pressures = array.body.pressures(array.positions, unit_vectors(np.array([10.0])), wavenumbers)[..., 0]
    response = np.roll(np.fft.irfft(pressures, axis=0), 40, axis=0)
    tail = diffuse_field(np.random.default_rng(0).standard_normal((3000, microphones)), array)
    response = np.r_[response, 0.02 * tail * np.exp(-np.arange(3000) / 800)[:, None]]
    source = MemorySource(fftconvolve(voices[0][:, None], response, axes=0), 16000, 2)
    declared, undeclared = (with_given_array(source, one).rig for one in (array, replace(array, body=None)))
    assert declared.faults == declared.notes == undeclared.faults == []
    if microphones == 2:  # A ring shows its seeming size only with talkers on several sides.
        assert '"body"' in undeclared.notes[0]


def test_a_stream_does_not_take_an_early_dropout_for_a_foreign_channel(demo_audio, caplog):
    audio = demo_audio[:66000].astype(np.float32)
    audio[6000:40000, 2] = 0
    StreamInput(parse_array(DEMO_ARRAY), 16000).push(audio)
    assert [message[:17] for message in caplog.messages] == ["channel 2 is dead", "channel 2 works a"]


@pytest.mark.parametrize("ppm", [100, 400])
def test_a_stream_names_a_pairs_drift_and_removes_no_offset(caplog, ppm):
    audio = room_recording(linear_positions(2, 0.06), [[0.4, 1, 0]], 8.1)
    audio[:, 1] = resample(audio[:, 1], round(len(audio) * (1 + 1e-6 * ppm)))[: len(audio)]
    StreamInput(parse_array("linear:2:0.06"), 16000).push(audio)
    (message,) = caplog.messages
    assert message.startswith("channel 1 drifts")
