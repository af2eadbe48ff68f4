import numpy as np
import pytest
import tensorflow as tf
from support import complex_noise

from mwslc_tf.core import coding, steering
from mwslc_tf.core.stft import FREQUENCIES, stft
from mwslc_tf.data import targets
from mwslc_tf.data.cases import spatialise
from mwslc_tf.data.mixing import mix
from mwslc_tf.data.pipeline import scene_dataset


def scene_with(sampler, condition, samples=16000):
    return next(filter(condition, (sampler.draw(np.random.default_rng(seed), samples) for seed in range(200))))


@pytest.mark.parametrize("azimuths", [[], [90], [355, 10, 27, 200]])
def test_targets_equal_the_numpy_reference(rng, azimuths):
    direct = complex_noise(rng, 9, 257, len(azimuths)) * 10 ** rng.uniform(-3, 0, (9, 257, len(azimuths)))
    noise, azimuths, grid = 0.01 * complex_noise(rng, 9, 257), np.float32(azimuths), np.arange(360, dtype=np.float32)
    expected_masks = coding.ratio_masks(direct, noise)
    expected = coding.mw_slc(expected_masks, azimuths, grid)

    masks = targets.ratio_masks(tf.constant(direct, tf.complex64), tf.constant(noise))
    curves = targets.gaussians(tf.constant(azimuths), tf.constant(grid))
    np.testing.assert_allclose(masks, expected_masks, atol=1e-5)
    np.testing.assert_allclose(targets.weighted_coding(masks, curves), expected, atol=1e-5)
    np.testing.assert_allclose(targets.averaged_coding(masks, curves), expected.mean(axis=1), atol=1e-4)


def test_mixing_equals_scipys_convolution(sampler):
    scene = scene_with(sampler, lambda scene: len(scene.ingredients["dry"]) > len(scene.azimuth_deg) > 1)
    quiet = {name: 0 * scene.ingredients[name] for name in ("ambience", "sensor_rms", "silent_samples")}
    spectra = mix({**scene.ingredients, **quiet, "band": np.ones(257, np.float32)}, 16000)
    dry, responses, direct = (scene.ingredients[name] for name in ("dry", "responses", "direct"))
    speech, references = spatialise(dry[:-1], responses[:-1], direct)
    noise, _ = spatialise(dry[-1:], responses[-1:], direct[:1])
    np.testing.assert_allclose(spectra["mixture"], stft(speech + noise), atol=1e-4)
    np.testing.assert_allclose(spectra["direct"], stft(references), atol=1e-4)
    np.testing.assert_allclose(spectra["noise"], stft(noise[:, 0]), atol=1e-4)


def test_ambience_keeps_its_level_and_has_a_diffuse_fields_coherence(sampler, rng):
    scene = scene_with(sampler, lambda scene: len(scene.azimuth_deg) == 0, 160000)
    quiet = {name: 0 * scene.ingredients[name] for name in ("dry", "sensor_rms", "silent_samples")}
    changes = {"band": np.ones(257, np.float32), "ambience": rng.standard_normal(160000, np.float32)}
    spectrum = mix({**scene.ingredients, **quiet, **changes}, 160000)["mixture"].numpy()
    power = np.mean(np.abs(spectrum[..., :2]) ** 2, axis=(0, 2))
    coherence = np.mean(spectrum[..., 0] * spectrum[..., 1].conj(), axis=0) / power
    assert power.mean() == pytest.approx(256, rel=0.05)
    assert np.abs(coherence - np.sinc(2 * FREQUENCIES * scene.array.distances[0, 1] / 343)).mean() < 0.06


def test_scenes_have_zero_to_four_speakers_who_pause(sampler):
    scenes = [sampler.draw(np.random.default_rng(seed), 8000) for seed in range(120)]
    assert {len(scene.azimuth_deg) for scene in scenes} == {0, 1, 2, 3, 4}
    silent = [np.mean(voice == 0) for scene in scenes for voice in scene.ingredients["dry"][: len(scene.azimuth_deg)]]
    assert 0.15 < np.mean(np.array(silent) > 0.1) < 0.5


def test_the_dataset_yields_each_scenes_own_coding(sampler):
    for index, (inputs, labels) in enumerate(
        scene_dataset(sampler, seconds=1, batch_size=1, seed=5, start=7, scenes=6)
    ):
        scene = sampler.draw(np.random.default_rng([5, 7 + index]), 16000)
        spectra = {name: value.numpy() for name, value in mix(scene.ingredients, 16000).items()}
        masks = coding.ratio_masks(spectra["direct"], spectra["noise"])
        grid = scene.array.apparent_direction(steering.network_azimuths(scene.array))[0]
        np.testing.assert_allclose(inputs["spectrum"][0].numpy() @ [1, 1j], spectra["mixture"], atol=1e-4)
        expected = coding.mw_slc(masks, scene.azimuth_deg, grid).mean(axis=1)
        np.testing.assert_allclose(labels["coding"][0, ..., 0], expected, atol=1e-3)
        for asked in labels["masks"][0, ..., 0].numpy():
            candidates = [*np.moveaxis(masks[:, 1:], -1, 0), np.zeros_like(asked)]
            assert min(np.abs(asked - candidate).mean() for candidate in candidates) < 1e-4
    assert index == 5
