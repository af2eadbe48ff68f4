"""Separate recorders are put on one clock, and synchronous recordings are left alone."""

import json
import tracemalloc

import numpy as np
import pytest
import soundfile
from scipy.linalg import block_diag
from scipy.signal import resample_poly
from support import babble, moving_wave, room_recording

from mwslc_tf import Separator
from mwslc_tf.cli.main import main
from mwslc_tf.core.geometry import linear_positions
from mwslc_tf.inputs.formats.wav_header import BroadcastTime
from mwslc_tf.inputs.hints import InputHints
from mwslc_tf.inputs.listing import recording_or_none
from mwslc_tf.inputs.sources import MemorySource, open_source
from mwslc_tf.outputs.wav import WavWriter
from mwslc_tf.pipeline.files.pipeline import FilePipeline
from mwslc_tf.preprocessing.synchronisation.clock import Clock
from mwslc_tf.preprocessing.synchronisation.recorders import synchronise
from mwslc_tf.preprocessing.synchronisation.resampled import ClockedColumns, SynchronisedSource

RATE, LINE = 16000, linear_positions(4, 0.05)


@pytest.fixture(scope="module")
def turns():
    """Two talkers on opposite sides of a line, one after the other, for 12 s."""
    return np.vstack([room_recording(LINE, [[x, 1, 0]], 6, seed=seed) for seed, x in enumerate((-1, 1))])


def drifting(audio, ppm):
    """The audio from a recorder that takes this many more samples. `ppm` must divide a million."""
    down = 10**6 // abs(ppm)
    return resample_poly(audio, down + np.sign(ppm), down, axis=0, window=("kaiser", 6))


def one_file(audio):
    return MemorySource(audio, RATE, audio.shape[1])


def written(folder, *parts, time_reference=None):
    paths = [folder / f"recorder-{letter}.wav" for letter in "abc"[: len(parts)]]
    origin = None if time_reference is None else BroadcastTime(b"2020-01-0112:00:00", time_reference)
    for path, part in zip(paths, parts, strict=True):
        if origin is None:
            soundfile.write(path, part, RATE, "FLOAT")
        else:
            with WavWriter(path, RATE, 0, origin) as writer:
                writer.write(part.astype(np.float32))
    return paths


def samples_of(source, block=50000):
    return np.concatenate(list(source.blocks(block)))


def delay_samples(signal, reference):
    """The small delay of a signal against its reference, from the phase below 2 kHz."""
    frequencies = np.fft.rfftfreq(len(signal))[1 : len(signal) // 8]
    cross = (np.fft.rfft(signal) * np.fft.rfft(reference).conj())[1 : len(signal) // 8]
    assert np.abs(cross.sum()) > 0.9 * np.abs(cross).sum()
    return -np.average(np.angle(cross) / (2 * np.pi * frequencies), weights=np.abs(cross) * frequencies**2)


@pytest.mark.parametrize("block", [999, 50000])
def test_the_resampler_follows_a_bent_clock_to_80_db(block):
    clock, times_s = Clock(np.array([0, 1, 2.0]), np.array([0.10003, 0.101, 0.1005])), np.arange(3 * RATE) / RATE
    hz = np.array([200, 7000])
    file = one_file(np.sin(2 * np.pi * np.outer(times_s, hz)))
    audio = samples_of(SynchronisedSource(file, [ClockedColumns(file, [0, 1], [0, 1], clock)], 0, 2 * RATE), block)
    own_s = times_s + np.interp(times_s, clock.times_s, clock.late_s)
    assert np.abs(audio - np.sin(2 * np.pi * np.outer(own_s[: 2 * RATE], hz))).max() < 1e-4


@pytest.mark.parametrize("ppm", [-1000, 100])
def test_drift_within_a_file_is_removed_from_all_channels_of_its_recorder(turns, ppm):
    other = np.pad(drifting(turns[:, 2:], ppm), ((0, 200), (0, 0)))[: len(turns)]
    source, _, (fault,) = synchronise(one_file(np.c_[turns[:, :2], other]))
    audio = samples_of(source)
    assert "channels 2, 3 drift against channel 0 by" in fault.text
    assert float(fault.text.split()[-2]) == pytest.approx(ppm, abs=1)
    assert np.array_equal(audio[:, :2], turns[:, :2])
    for channel in (2, 3):
        assert abs(delay_samples(audio[-RATE:-200, channel], turns[-RATE:-200, channel])) < 0.2


def test_a_clock_that_wanders_is_followed():
    audio = np.tile(room_recording(LINE[:2], [[1, 1, 0]], 5)[::2], (30, 1))  # These are 150 s at 8 kHz.
    samples = np.arange(len(audio))
    late = 20e-6 * samples + 0.3 * np.sin(np.pi * samples / len(audio))
    fine = resample_poly(audio[:, 1], 4, 1)
    recorded = np.c_[audio[:, 0], np.interp(4 * (samples - late), np.arange(len(fine)), fine)]
    clock = synchronise(MemorySource(recorded, 8000, 2)).source.parts[1].clock
    assert np.ptp(8000 * clock.late_at(samples[::8000] / 8000) - late[::8000]) < 0.12


def test_talkers_who_take_turns_or_walk_are_no_drift(turns, rng):
    walk = moving_wave(babble(rng, 6 * RATE), linear_positions(2, 0.5), np.linspace(70, 110, 6 * RATE))
    for audio in (turns, walk):
        source = one_file(audio)
        assert synchronise(source)[::2] == (source, [])


def test_without_repairs_a_drift_is_only_named(turns):
    source = one_file(np.c_[turns[:, 0], drifting(turns[:, 1], 500)[: len(turns)]])
    same, _, (fault,) = synchronise(source, repairs=False)
    assert (same, fault.kind, fault.remedy) == (source, "drift", "")


def test_files_that_start_and_end_apart_lose_no_sound(turns, tmp_path):
    paths = written(tmp_path, turns[2 * RATE :, :2], drifting(turns[: 11 * RATE, 2:], 250))
    assert recording_or_none(paths, InputHints(channels=4)).files == tuple(paths)
    source, _, (fault,) = synchronise(open_source(paths))
    audio = samples_of(source)
    assert "channels 2, 3 start 2.000 s before channel 0 and drift by +2" in fault.text
    assert "times start 2.000 s before" in fault.remedy
    assert "cannot tell an offset from a microphone's distance" in fault.remedy
    assert np.array_equal(audio[-10 * RATE :, :2], turns[2 * RATE :, :2])
    assert len(audio) == pytest.approx(len(turns), abs=1)
    assert abs(delay_samples(audio[-2 * RATE : -RATE, 3], turns[-2 * RATE : -RATE, 3])) < 0.6
    assert audio[:RATE, 2].std() == pytest.approx(turns[:RATE, 2].std(), rel=0.15)


def test_close_microphones_are_aligned_by_faint_bleed_and_left_alone_without_any(rng, tmp_path):
    is_first = np.arange(16 * RATE) // (2 * RATE) % 2
    voices = np.c_[babble(rng, 16 * RATE) * is_first, babble(rng, 16 * RATE) * (1 - is_first)]
    apart = voices + rng.normal(0, 2e-4, voices.shape)
    bleeding = apart + 0.01 * np.roll(voices[:, ::-1], 60, axis=0)
    source = synchronise(open_source(written(tmp_path, bleeding[:, 0], bleeding[3 * RATE :, 1]))).source
    assert source.parts[1].clock.late_at(8) == pytest.approx(-3, abs=0.001)
    for start, count in ((3 * RATE, 1), (0, 0)):
        source = open_source(written(tmp_path, apart[:, 0], apart[start:, 1]))
        same, _, faults = synchronise(source)
        assert same is source
        assert ["shares no sound" in fault.text for fault in faults] == [True] * count


def test_a_podcast_from_recorders_with_two_rates_that_start_minutes_apart(voices, rng, tmp_path):
    dry = block_diag(*(np.resize(voice, (4 * RATE, 1)) for voice in voices[:2]))
    heard = dry + 0.1 * np.roll(dry[:, ::-1], 60, axis=0)
    host = np.pad(resample_poly(heard[:, 0], 1, 2), (125 * 8000, 0))
    soundfile.write(tmp_path / "host.wav", host + rng.normal(0, 1e-4, len(host)), 8000, "FLOAT")
    soundfile.write(tmp_path / "guest.wav", resample_poly(heard[:, 1], 3, 4), 12000, "FLOAT")
    pipeline, recording = (
        FilePipeline(None, "steered"),
        recording_or_none([tmp_path / "host.wav", tmp_path / "guest.wav"]),
    )
    signals = pipeline.open(recording.open())
    assert signals.rig.is_close
    assert (signals.source.sample_rate, signals.seconds) == (12000, pytest.approx(133, abs=0.01))
    assert signals.source.parts[1].clock.late_at(130) == pytest.approx(-125, abs=0.004)
    assert " s after channel 0; the audio is resampled" in signals.rig.faults[0]


def test_a_recorder_that_is_off_does_not_turn_its_noise_into_speech(voices, rng, tmp_path):
    first, second = (np.resize(voice, 4 * RATE) for voice in voices[:2])
    dry = np.vstack([np.c_[first[::-1], 0 * first], block_diag(first[:, None], second[:, None])])
    heard = dry + 0.1 * np.roll(dry[:, ::-1], 60, axis=0) + rng.normal(0, 0.03 * dry.std(), dry.shape)
    pipeline, source = FilePipeline(None, "steered"), open_source(written(tmp_path, heard[:, 0], heard[3 * RATE :, 1]))
    _, late = pipeline.locate(source, pipeline.request(None, None)).locations
    assert late.segments[0][0] > 7.7


def test_two_real_recorders_give_their_two_speakers(reporting_data, caplog):
    assert len(Separator().locate(*soundfile.read(reporting_data / "people/two-recorders.flac"))) == 2
    assert "channel 1 drifts against channel 0 by -39" in caplog.text


def test_memory_does_not_grow_with_the_length_or_the_offset():
    peaks = []
    for seconds in (200, 600):
        file = MemorySource(np.zeros((8000 * seconds, 1), np.float32), 8000, 1)
        parts = [ClockedColumns(file, [0], [0], Clock.line(seconds - 2, 1e-4))]
        tracemalloc.start()
        assert sum(map(len, SynchronisedSource(file, parts, 0, 16000).blocks(4000))) == 16000
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_the_command_line_writes_longer_tracks_on_an_earlier_time_reference(demo_audio, tmp_path, capsys):
    paths = written(tmp_path, demo_audio[RATE // 2 :, 0], *demo_audio[:, [2, 4]].T, time_reference=100 * RATE)
    arguments = [*map(str, paths), "--array", "circular:3:0.0463"]
    assert main(["check", *arguments]) == 3
    assert "Channels 1, 2 start 500." in capsys.readouterr().out.replace("499.", "500.")
    assert main(["separate", *arguments, "-o", str(tmp_path / "out")]) == 0
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert "before channel 0" in result["array_fit"]["faults"][0]
    assert result["time_reference"] == pytest.approx(99.5 * RATE, abs=3)
    assert soundfile.info(tmp_path / "out/speaker_1.wav").frames == pytest.approx(len(demo_audio), abs=3)
