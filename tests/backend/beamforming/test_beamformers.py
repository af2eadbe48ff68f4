from functools import partial

import numpy as np
import pytest
from support import DEMO_ARRAY, DEMO_AZIMUTHS, babble, complex_noise, plain_si_sdr

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.backend.beamforming.linear_algebra import weighted_covariance
from mwslc_tf.backend.beamforming.moving import moving_beamformer
from mwslc_tf.backend.beamforming.mvdr import mvdr
from mwslc_tf.backend.beamforming.wpd import change_hop, resample_mask
from mwslc_tf.backend.beamforming.wpe import prediction_taps, wpe
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.coding import ratio_masks
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import istft, stft
from mwslc_tf.data.cases import spatialise
from mwslc_tf.data.rooms.acoustics import Shoebox
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.runtime.model import load_model


def test_mvdr_is_the_papers_formula(rng):
    spectrum, steering, masks = complex_noise(rng, 50, 3, 4), complex_noise(rng, 3, 4, 2), rng.random((50, 3, 2))
    outputs = mvdr(spectrum, masks, steering.transpose(2, 0, 1)[..., None])
    for k, i in np.ndindex(3, 2):
        covariance = sum((1 - masks[t, k, i]) * np.outer(spectrum[t, k], spectrum[t, k].conj()) for t in range(50)) / 50
        row = steering[k, :, i].conj() @ np.linalg.inv(covariance)
        np.testing.assert_allclose(outputs[:, k, i], spectrum[:, k] @ row / (row @ steering[k, :, i]), atol=1e-5)


def test_the_moving_beamformer_is_its_documented_formula(rng):
    signals, steering, weights = complex_noise(rng, 1, 3, 28), complex_noise(rng, 1, 3, 5), rng.random((1, 28))
    outputs, y, blocks = moving_beamformer(signals, weights, steering)[0], signals[0], np.arange(28) // 6
    for block, a in enumerate(steering[0].T):
        covariance = (y * weights * (np.exp(-np.abs(blocks - block) / 6) + 0.001)) @ y.conj().T
        row = a.conj() @ np.linalg.inv(covariance + 0.01 * np.trace(covariance) / 3 * np.eye(3))
        np.testing.assert_allclose(outputs[blocks == block], row @ y[:, blocks == block] / (row @ a), atol=1e-4)


def test_wpe_is_weighted_least_squares(rng):
    signals, weights = complex_noise(rng, 2, 3, 80), rng.uniform(0.1, 1, (2, 80)).astype(np.float32)
    residual = wpe(signals, weights, taps=np.array([2, 1]))
    for k, lags in enumerate([(1, 2), (1,)]):
        past = np.vstack([np.pad(signals[k], ((0, 0), (lag, 0)))[:, :80] for lag in lags]).T
        root = np.sqrt(weights[k])[:, None]
        filters = np.linalg.lstsq(root * past, root * signals[k].T)[0]
        np.testing.assert_allclose(residual[k].T, signals[k].T - past @ filters, atol=1e-4)


def test_the_prediction_filter_shrinks_with_the_data():
    taps = [prediction_taps(100, *size)[[0, 20, -1]].tolist() for size in [(4, 400), (7, 400), (4, 43), (8, 20)]]
    assert taps == [[8, 5, 3], [6, 4, 2], [2, 2, 2], [0, 0, 0]]


def test_a_longer_hop_and_back_changes_nothing(rng):
    spectrum = stft(rng.standard_normal((2560, 2)))
    np.testing.assert_allclose(change_hop(change_hop(spectrum, 384, 2560), 256, 2560), spectrum, atol=1e-4)


def test_a_mask_keeps_its_time_and_frequency_at_a_longer_hop():
    def plane(frames, hop):
        return np.arange(frames)[:, None] * hop / 16000 + 0.3 * np.linspace(0, 1, hop + 1)

    moved = resample_mask(plane(31, 256)[..., None], 21, 384)
    np.testing.assert_allclose(moved[0].T[1:-1], plane(21, 384)[1:-1], atol=1e-5)


def gains_db(rng, array, distance_m, faulty):
    """WPD's and MVDR's mean SI-SDR gain for two sources in a room, with oracle masks and nominal steering."""
    array, centre, towards = parse_array(array), np.array([3.1, 2.3, 1.4]), unit_vectors([60.0, 125.0])
    microphones = centre + array.positions + faulty * rng.normal(0, 0.003, array.positions.shape)
    room, sources = Shoebox.from_t60(np.array([6.0, 5.0, 3.0]), 0.35), centre + distance_m * towards
    responses = room.responses(sources, microphones)
    responses[:, 1:] *= 10 ** (faulty * rng.normal(0, 0.1, (len(array) - 1, 1)))
    voices = np.array([babble(rng, 80000) for _ in sources])
    audio, references = spatialise(voices, responses, room.direct_paths(sources, microphones[0]))
    spectrum, direct = stft(audio), stft(references)
    power = np.abs(direct) ** 2
    masks = Masks(ratio_masks(direct), power / (power + np.abs(spectrum[..., :1] - direct) ** 2 + 1e-12))
    linear = (BeamformerSettings("wpd", post_filter=False), BeamformerSettings("mvdr"))
    outputs = [istft(run(array, spectrum, masks, np.array([60.0, 125.0]), np.zeros(2)), len(audio)) for run in linear]
    assert np.abs(20 * np.log10(outputs[0].std(axis=0) / references.std(axis=0))).max() < 2  # the direct path's level
    return [np.mean(plain_si_sdr(output, references) - plain_si_sdr(audio[:, :1], references)) for output in outputs]


def test_wpd_beats_mvdr_in_a_reverberant_room(rng):
    by_wpd, by_mvdr = gains_db(rng, "linear:4:0.05", 1.5, False)
    assert by_mvdr > 4
    assert by_wpd > by_mvdr + 2


@pytest.mark.parametrize("array", ["linear:8:0.05", "circular:8:0.1"])
def test_wpd_survives_the_mismatch_that_makes_mvdr_cancel_the_speaker(rng, array):
    by_wpd, by_mvdr = gains_db(rng, array, 0.8, True)
    assert by_wpd > max(10, by_mvdr + 4)


@pytest.mark.parametrize("post_filter", [False, True])
def test_a_speaker_who_is_not_wanted_is_skipped_without_harm_to_another(demo_audio, post_filter):
    array, spectrum = parse_array(DEMO_ARRAY), stft(demo_audio[16000:48000].astype(np.float32))
    angles_deg = np.array(DEMO_AZIMUTHS, float), np.zeros(3)
    masks = load_model("steered").estimator(array).masks(spectrum, *angles_deg)
    run = partial(BeamformerSettings(post_filter=post_filter), array, spectrum, masks, *angles_deg)
    both, second = run(), run(np.tile([False, True, False], (len(spectrum), 1)))
    if post_filter:
        assert not second[..., 0].any()
        assert np.linalg.norm(second[..., 1] - both[..., 1]) < 0.15 * np.linalg.norm(both[..., 1])
    else:
        np.testing.assert_array_equal(second[..., 1], both[..., 1])
    assert not run(np.zeros((len(spectrum), 3), bool)).any()


@pytest.mark.parametrize("step_deg", [0, 0.5])
def test_a_speaker_is_separated_only_around_their_speech(demo_audio, step_deg):
    array, spectrum = parse_array(DEMO_ARRAY), stft(demo_audio.astype(np.float32))
    frames = np.arange(len(spectrum))[:, None]
    is_speaking, is_far = (frames < 70) | (frames >= len(frames) - 70), abs(frames[:, 0] - len(frames) / 2) < 60
    masks = Masks(*np.ones((2, *spectrum.shape[:2], 1), np.float32) / 2)
    azimuths_deg = DEMO_AZIMUTHS[0] + step_deg * np.arange(-(-len(frames) // 16))[:, None]
    for post_filter in (False, True):
        run = BeamformerSettings(post_filter=post_filter)
        output = run(array, spectrum, masks, azimuths_deg, 0 * azimuths_deg, is_speaking, is_speaking)[..., 0]
        assert not output[is_far].any()
        ratios = np.linalg.norm(output, axis=1) / np.linalg.norm(spectrum[..., 0], axis=1)
        assert all(0.02 < np.median(part) < 1 for part in (ratios[:70], ratios[-70:]))


@pytest.mark.parametrize("groups", [1, 3])
def test_a_covariance_is_the_weighted_mean_of_outer_products(rng, groups):
    signals, weights = complex_noise(rng, 40, 6, 5).T, rng.random((2, 5, 40))
    expected = np.einsum("wkt,kmt,knt->wkmn", weights, signals, signals.conj()) / 40
    np.testing.assert_allclose(weighted_covariance(signals, weights, groups), expected, atol=1e-5)


def test_a_covariance_that_is_computed_in_bands_is_the_same(rng):
    signals, weights = complex_noise(rng, 70, 2, 1000), rng.random((70, 1000))
    expected = np.einsum("kt,kmt,knt->kmn", weights, signals, signals.conj()) / 1000
    np.testing.assert_allclose(weighted_covariance(signals, weights), expected, atol=1e-5)
