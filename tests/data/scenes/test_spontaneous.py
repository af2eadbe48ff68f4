from itertools import pairwise
from typing import get_args

import numpy as np
import pytest
from scipy.signal import iirpeak, lfilter, welch

from mwslc_tf.data.scenes.phrases import Phrases
from mwslc_tf.data.scenes.spontaneous import Character, Turn, plan_turns, speak, through_loudspeaker
from mwslc_tf.data.scenes.turns import TurnStyle
from mwslc_tf.data.scenes.voice_effects import filler, warped, whispered


def vowel(samples):
    """A pitch of 125 Hz, with a formant at 1.5 kHz."""
    return lfilter(*iirpeak(1500, 4, 16000), np.arange(samples) % 128 == 0).astype(np.float32)


def pitch_and_periodicity(sound):
    correlation = np.fft.irfft(np.abs(np.fft.rfft(sound, 2 * len(sound))) ** 2)
    lag = 60 + correlation[60:200].argmax()
    return 16000 / lag, correlation[lag] / correlation[0]


def formant_hz(sound):
    frequencies, power = welch(sound, 16000, nperseg=128)
    return np.average(frequencies, weights=power**2)


@pytest.mark.parametrize("seconds", [1, 6, 60])
def test_everyone_gets_turns_that_lie_in_the_scene_and_do_not_overlap(rng, seconds):
    for people in range(9):
        plan = plan_turns(rng, people, seconds)
        assert len(plan) == people
        for turns in plan:
            assert 0 <= turns[0].start_s < turns[-1].end_s <= seconds
            assert all(first.end_s < second.start_s for first, second in pairwise(turns))


def test_two_turns_in_five_are_replies_and_half_of_those_are_backchannels(rng):
    turns = [turn for person in plan_turns(rng, 4, 2000) for turn in person]
    replies = [turn for turn in turns if turn.style in ("reply", "filler", "laugh")]
    inside = [any(other.start_s < reply.start_s < other.end_s for other in turns) for reply in replies]
    assert len(replies) / len(turns) == pytest.approx(0.4, abs=0.08)
    assert np.mean(inside) == pytest.approx(0.55, abs=0.15)


def test_phrases_end_between_words_and_none_is_repeated_early(rng):
    time_s = np.arange(4000) / 16000
    words = [np.pad(np.sin(2 * np.pi * 200 * number * time_s), (0, 800)) for number in range(1, 21)]
    phrases, heard = Phrases(rng, [np.concatenate(words[:10]), np.concatenate(words[10:])]), []
    for _ in range(10):
        phrase = phrases.take(11000)
        power = np.abs(np.fft.rfft(phrase, 16000))[200:4001:200]
        assert np.sort(power)[-2] > 0.9 * power.max() > 20 * np.sort(power)[-3]
        heard += np.argsort(power)[-2:].tolist()
    assert sorted(heard) == list(range(20))


@pytest.mark.parametrize("style", get_args(TurnStyle))
def test_the_times_are_tight_around_the_sound(rng, style):
    clip = vowel(48000) * np.abs(np.sin(np.arange(48000) / 1000))
    planned = [Turn(0.5, 1.1, style), Turn(2, 5, style)]
    spoken = speak(rng, [clip], planned, 5.5, Character())
    assert (spoken.dry.shape, spoken.dry.dtype) == ((88000,), np.float32)
    for (start_s, end_s), turn in zip(spoken.turns, planned, strict=True):
        assert turn.start_s <= start_s < end_s <= turn.end_s
    pieces = [spoken.dry[round(16000 * start_s) : round(16000 * end_s)] for start_s, end_s in spoken.segments]
    assert np.sum(np.concatenate(pieces) ** 2) > 0.995 * np.sum(spoken.dry**2)
    assert all(piece[:160].any() and piece[-160:].any() for piece in pieces)
    assert 0.1 < np.concatenate(pieces).std() < 6


def test_pitch_moves_without_the_formants_and_speed_moves_both():
    higher, faster = warped(vowel(16000), 1.0, 1.25), warped(vowel(16000), 1.25)
    assert [pitch_and_periodicity(sound)[0] for sound in (higher, faster)] == pytest.approx([156, 156], abs=2)
    assert [formant_hz(higher), formant_hz(faster)] == pytest.approx([1500, 1875], abs=90)


def test_a_whisper_keeps_the_formant_and_a_filler_keeps_about_the_pitch(rng):
    whisper = whispered(rng, vowel(16000))
    assert pitch_and_periodicity(whisper)[1] < 0.2
    assert 125 * welch(whisper, nperseg=128)[1].argmax() == pytest.approx(1500, abs=125)
    pitches_hz = [pitch_and_periodicity(filler(rng, vowel(5000), 8000)[1000:2000])[0] for _ in range(7)]
    assert 100 < np.median(pitches_hz) < 130


def test_a_loudspeaker_loses_the_bass_and_keeps_the_power(rng):
    noise = rng.standard_normal(16000, np.float32)
    played = through_loudspeaker(rng, noise)
    power = welch(played, nperseg=512)[1]
    assert power[1] < 0.05 * power[32]
    assert played.std() == pytest.approx(noise.std(), rel=1e-3)
