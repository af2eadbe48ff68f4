import numpy as np
import pytest

from mwslc_tf.backend.voices.harmonicity import NOISE_HARMONICITY, VOICED_HARMONICITY, harmonicity
from mwslc_tf.core.stft import stft


def of(sound):
    return harmonicity(np.abs(stft(sound[:, None].astype(np.float32))).T).mean()


@pytest.mark.parametrize("pitch_hz", [90, 140, 330])
def test_harmonics_are_voiced_at_any_pitch(rng, pitch_hz):
    phase = 2 * np.pi * pitch_hz * np.arange(8000) / 16000
    assert of(sum(np.sin(k * phase + rng.uniform(0, 6)) / k for k in range(1, 20))) > VOICED_HARMONICITY


def test_noise_stays_under_the_level_of_chance_and_silence_at_zero(rng):
    assert 0 < of(rng.standard_normal(16000)) < NOISE_HARMONICITY
    assert of(np.zeros(4000)) == 0
