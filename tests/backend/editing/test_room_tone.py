import numpy as np
import pytest
from scipy.signal import lfilter, resample_poly, welch

from mwslc_tf.backend.editing.room_tone import measure_room_tone, synthesise_room_tone


def room_tone(audio, rate, speech):
    periods = np.array_split(audio[:, None].astype(np.float32), max(1, len(audio) // (8 * rate)))
    return np.concatenate(list(synthesise_room_tone(measure_room_tone(periods, rate, speech), rate, len(audio))))


def level_db(audio):
    return 10 * np.log10(np.mean(np.square(audio), axis=-1))


def octaves_db(audio, rate):
    frequencies, power = welch(audio, rate, nperseg=4096)
    return 10 * np.log10(np.add.reduceat(power, np.searchsorted(frequencies, 62.5 * 2 ** np.arange(7))))


@pytest.mark.parametrize("rate", [16000, 44100])
@pytest.mark.parametrize("speech", [[(1, 7)], [(1, 4)]], ids=["known", "partly missed"])
def test_the_stem_has_the_noises_spectrum_throughout_and_none_of_the_speech(rng, voices, rate, speech):
    noise = lfilter([1e-3], [1, -0.8], rng.standard_normal(9 * rate))
    talk = resample_poly(np.r_[np.zeros(16000), voices[0], voices[1], np.zeros(32000)], rate, 16000)
    tone = room_tone(noise + talk, rate, speech)
    assert len(tone) == len(noise)
    np.testing.assert_allclose(octaves_db(tone, rate), octaves_db(noise, rate), atol=1.5)
    np.testing.assert_allclose(level_db(tone.reshape(90, -1)), level_db(noise), atol=1.5)


def test_the_stem_follows_a_fan_that_starts_and_ignores_padding(rng):
    noise = rng.standard_normal((4, 128000)) * [[1e-3], [1e-3], [1e-2], [1e-2]]
    noise[0, :40000] = 0
    assert level_db(room_tone(noise.ravel(), 16000, []).reshape(4, -1))[[0, 3]] == pytest.approx([-60, -40], abs=0.3)


def test_without_a_pause_the_quietest_moments_give_the_level(rng, voices):
    noise = rng.normal(0, 3e-3, 96000)
    tone = room_tone(noise + np.r_[voices[0], voices[1]], 16000, [(0, 6)])
    assert level_db(tone) == pytest.approx(level_db(noise), abs=1)


@pytest.mark.parametrize("samples", [1, 500, 20000])
def test_digital_silence_has_no_room_tone(samples):
    np.testing.assert_array_equal(room_tone(np.zeros(samples), 16000, []), np.zeros(samples))
