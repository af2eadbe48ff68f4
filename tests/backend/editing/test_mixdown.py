import numpy as np
import pyloudnorm
import pytest
from scipy.signal import resample_poly

from mwslc_tf.backend.editing.loudness import integrated_lufs, k_weighting, step_powers
from mwslc_tf.backend.editing.mixdown import CEILING, levelled_mix, limited


def lufs(audio, rate):
    return integrated_lufs(step_powers(np.array_split(audio[:, None], 7), rate, 1)[:, 0])


def test_the_filters_and_a_full_scale_sine_are_those_of_the_standard():
    shelf = [1.53512485958697, -2.69169618940638, 1.19839281085285, 1, -1.69065929318241, 0.73248077421585]
    np.testing.assert_allclose(k_weighting(48000), [shelf, [1, -2, 1, 1, -1.99004745483398, 0.99007225036621]], 1e-5)
    assert lufs(np.sin(2 * np.pi * 997 * np.arange(48000) / 48000), 48000) == pytest.approx(-3.01, abs=0.01)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_loudness_matches_pyloudnorm(voices, rate):
    audio = resample_poly(np.r_[voices[0], np.zeros(16000), 0.1 * voices[1], voices[2]], rate, 16000)
    assert lufs(audio, rate) == pytest.approx(pyloudnorm.Meter(rate).integrated_loudness(audio), abs=0.2)


@pytest.mark.parametrize("level", [1, 1e-5])
def test_speakers_come_out_equally_loud_and_a_silent_track_does_no_harm(voices, level):
    tracks, meter = np.zeros((96000, 3)), pyloudnorm.Meter(16000)
    tracks[:48000, 0], tracks[48000:, 1] = level * voices[0], level * 0.1 * voices[1]
    blocks = levelled_mix(lambda: np.array_split(tracks, 9), 16000, [[(0, 3)], [(3, 6)], []])
    mix = np.concatenate(list(blocks))
    assert len(mix) == 96000
    assert meter.integrated_loudness(mix) == pytest.approx(-23, abs=0.2)
    assert [meter.integrated_loudness(half) for half in np.split(mix, 2)] == pytest.approx([-23, -23], abs=0.5)


@pytest.mark.parametrize("blocks", [1, 50])
def test_the_limiter_is_smooth_and_touches_only_the_peak(blocks):
    signal = np.full(16000, 0.1)
    signal[8000] = 5
    gain = np.concatenate(list(limited(np.array_split(signal, blocks), 16000))) / signal
    assert 5 * gain[8000] == pytest.approx(CEILING)
    assert np.abs(np.diff(gain)).max() < 0.002
    np.testing.assert_allclose(np.delete(gain, range(6500, 9500)), 1, 1e-6)
