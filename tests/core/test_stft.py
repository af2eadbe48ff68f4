import numpy as np
import pytest
from scipy.signal import ShortTimeFFT, get_window

from mwslc_tf.core.stft import istft, stft


def test_equals_scipys_unnormalised_transform(rng):
    audio = rng.standard_normal((4000, 2))
    reference = ShortTimeFFT(np.sqrt(get_window("hann", 512)), 256, 16000, phase_shift=None).stft(audio.T)
    np.testing.assert_allclose(stft(audio), reference.transpose(2, 1, 0), atol=1e-4)


@pytest.mark.parametrize("shape", [(1,), (255, 2), (256, 3), (257, 1), (5000, 4)])
def test_round_trip_restores_every_sample(rng, shape):
    audio = rng.standard_normal(shape).astype(np.float32)
    restored = istft(stft(audio), len(audio))
    assert restored.dtype == np.float32
    np.testing.assert_allclose(restored, audio, atol=1e-5)
