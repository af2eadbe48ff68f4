import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import firwin, resample_poly

from mwslc_tf.core.block_stft import BlockIstft, BlockStft
from mwslc_tf.core.resampling import Resampler, resample
from mwslc_tf.core.stft import stft

CUTS = st.lists(st.integers(0, 3000), max_size=5).map(sorted)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)


@pytest.mark.parametrize(("rate", "up", "down"), [(48000, 1, 3), (44100, 160, 441), (8000, 2, 1), (44056, 2000, 5507)])
def test_resampling_matches_scipy_with_the_same_filter(rng, rate, up, down):
    audio, period = rng.standard_normal((2001, 2)), max(up, down)
    taps = firwin(32 * period + 1, 1 / period, window=("kaiser", 8.0))
    np.testing.assert_allclose(resample(audio, rate, 16000), resample_poly(audio, up, down, window=taps), atol=1e-9)


@pytest.mark.parametrize(("from_rate", "to_rate"), [(8001, 16000), (16001, 16000), (16000, 22051), (44101, 16000)])
def test_awkward_rates_get_the_same_filter(rng, from_rate, to_rate):
    audio, period = rng.standard_normal((2001, 2)), max(from_rate, to_rate)
    expected = resample_poly(
        audio, to_rate, from_rate, window=firwin(32 * period + 1, 1 / period, window=("kaiser", 8))
    )
    np.testing.assert_allclose(resample(audio, from_rate, to_rate), expected, atol=1e-4)


@pytest.mark.parametrize(("from_rate", "to_rate"), [(383_999, 16000), (16000, 383_999)])
def test_a_tone_at_an_awkward_rate_keeps_its_length_and_phase(from_rate, to_rate):
    tone, expected = (np.sin(2 * np.pi * 3000 * np.arange(3 * rate) / rate) for rate in (from_rate, to_rate))
    np.testing.assert_allclose(resample(tone, from_rate, to_rate)[500:-500], expected[500:-500], atol=1e-3)


@seeded
@given(st.sampled_from([8000, 8001, 22050, 48000, 383_999]), st.integers(1, 3000), CUTS)
def test_resampling_does_not_depend_on_the_block_boundaries(rate, samples, cuts):
    audio = np.random.default_rng(samples).standard_normal((samples, 2), np.float32)
    resampler = Resampler(rate, 16000, (2,))
    parts = [resampler.push(part) for part in np.split(audio, cuts)]
    np.testing.assert_array_equal(np.concatenate([*parts, resampler.flush()]), resample(audio, rate, 16000))


@seeded
@given(st.integers(1, 3000), st.integers(1, 3), CUTS)
def test_any_blocks_give_the_whole_transform_and_the_audio_back(samples, channels, cuts):
    audio = np.random.default_rng(samples).standard_normal((samples, channels), np.float32)
    analyser, synthesiser = BlockStft(16000, channels), BlockIstft(16000, channels)
    spectra = [*(analyser.push(part) for part in np.split(audio, cuts)), analyser.flush()]
    np.testing.assert_allclose(np.concatenate(spectra), stft(audio), atol=1e-4)
    np.testing.assert_allclose(
        np.concatenate([synthesiser.push(spectrum) for spectrum in spectra])[:samples], audio, atol=1e-5
    )
