"""The examples are compared with NumPy. This file runs under either Keras backend."""

from dataclasses import replace
from functools import partial

import keras
import numpy as np
import pytest

from mwslc_tf.core import coding, steering
from mwslc_tf.core.geometry import normalised
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import stft
from mwslc_tf.data import Corpus, LifelikeSceneSampler, RoomMixtures, SceneSampler
from mwslc_tf.data.examples.coding import CodingBatches
from mwslc_tf.data.examples.on_device import coding_example, steered_example, without_padding
from mwslc_tf.data.examples.steered import SteeredBatches
from mwslc_tf.data.examples.targets import is_speaking
from mwslc_tf.data.scenes import render

SAMPLES = 4800


def with_xla(function, batch):
    if keras.config.backend() == "jax":
        compiled = pytest.importorskip("jax").jit(function)
    else:
        compiled = pytest.importorskip("tensorflow").function(function, jit_compile=True)
    return keras.tree.map_structure(np.asarray, compiled(batch))


class ChosenScenes:
    """This sampler gives, in turn, the first scene of another sampler that meets each condition."""

    def __init__(self, sampler, *conditions):
        self.distribution, self.needs_sphere = sampler.distribution, sampler.needs_sphere
        self.most_microphones = sampler.most_microphones
        self.scenes = [None] * len(conditions)
        for seed in range(1000):
            scene = sampler.draw(np.random.default_rng(seed), SAMPLES)
            self.scenes = [old or (meets(scene) and scene) for old, meets in zip(self.scenes, conditions, strict=True)]
            if all(self.scenes):
                break

    def draw(self, rng, samples):
        return self.scenes[rng.bit_generator.seed_seq.entropy[1]]


@pytest.fixture(scope="module", params=steering.GRIDS)
def case(request, speech_folder):
    """Return a grid, scenes that cover its special cases, their batch, and the example that XLA makes of it."""
    conditions = [
        lambda scene: not scene.speakers,
        lambda scene: scene.array.is_line and len(scene.speakers) > 2,
        lambda scene: len(scene.array) < 8 and not scene.array.is_line and len(scene.speakers) == 4,
    ]
    if request.param == "sphere":
        conditions += [
            lambda scene: len(scene.speakers) > 4 and np.ptp(render(scene).paths, axis=1).max() > 0.01,
            lambda scene: scene.speakers and steering.pair_weights(scene.array) is not None,
            lambda scene: scene.speakers and not (scene.array.is_line or Sphere(scene.array).is_flat),
        ]
    kind = LifelikeSceneSampler if request.param == "sphere" else SceneSampler
    chosen = ChosenScenes(kind(None, Corpus(speech_folder)), *conditions)
    batch = SteeredBatches(chosen, SAMPLES / 16000, len(conditions), 0, request.param)(0)
    example = with_xla(partial(steered_example, grid=request.param, activity=request.param == "sphere"), batch)
    return request.param, chosen.scenes, batch, example


def padded(table, microphones):
    """Return a table (..., microphones^2, directions) with zeros for the rest of 8 microphones."""
    square = table.reshape(*table.shape[:-2], microphones, microphones, -1)
    square = np.pad(square, [(0, 0)] * (square.ndim - 3) + [(0, 8 - microphones)] * 2 + [(0, 0)])
    return square.reshape(*table.shape[:-2], 64, -1)


def test_the_spectrum_and_the_arrays_table_equal_numpys(case):
    grid, scenes, _, (inputs, _) = case
    for row, scene in enumerate(scenes):
        spectrum = np.pad(stft(render(scene).audio), [(0, 0), (0, 0), (0, 8 - len(scene.array))])
        np.testing.assert_allclose(inputs["spectrum"][row] @ [1, 1j], spectrum, atol=1e-4)
        expected = steering.array_inputs(scene.array, grid == "sphere")
        table = padded(expected["grid_steering"], len(scene.array))
        assert np.abs(inputs["grid_steering"][row] - table).max() < 1e-4
        np.testing.assert_array_equal(inputs["geometry"][row], expected["geometry"])


def test_each_slot_has_a_table_towards_its_speaker_and_that_speakers_masks(case):
    _, scenes, batch, (inputs, targets) = case
    for row, scene in enumerate(map(render, scenes)):
        array, used = scene.array, int(batch["slot_is_used"][row].sum())
        assert max(1, min(len(scene.paths) - 1, 4)) <= used <= len(scene.paths) + 1
        tables = inputs["speaker_steering"][row].reshape(-1, 256, 64, 4)
        assert not tables[..., used:].any()
        assert (targets["masks"][row, used:] == -1).all()

        baselines_s = (array.positions - array.positions[0]) / 343
        towards = batch["slot_lead_s"][row, :, :used, : len(array)] @ np.linalg.pinv(baselines_s, 1e-6).T
        assert np.abs(tables[..., :used] - padded(steering.path_steering(array, towards), len(array))).max() < 1e-4

        direct, mixture = stft(scene.direct), stft(scene.audio[:, :1])
        ratio_masks = coding.ratio_masks(direct, stft(scene.noise))
        for slot, is_speaker in enumerate(batch["slot_speaker"][row, :used]):
            if not is_speaker.any():
                assert not targets["masks"][row, slot].any()
                continue
            speaker = is_speaker.argmax()
            direct_mask = coding.ratio_masks(direct[..., [speaker]], mixture[..., 0] - direct[..., speaker])
            expected = np.concatenate([ratio_masks[..., [speaker]], direct_mask], axis=-1)[:, 1:]
            assert np.abs(targets["masks"][row, slot] - expected).mean() < 1e-4
            error_s = (towards[0, slot] - normalised(scene.paths[speaker, :16].mean(axis=0))) @ baselines_s.T
            assert np.abs(error_s).max() < np.radians(20) * array.aperture_m / 343


def test_the_direction_targets_equal_numpys(case):
    grid, scenes, _, (_, targets) = case
    for row, scene in enumerate(scenes):
        rendered = render(scene)
        masks = coding.ratio_masks(stft(rendered.direct), stft(rendered.noise))
        has_spoken = np.minimum(masks.mean(axis=1).cumsum(axis=0), 1)
        if grid == "sphere":
            curves = Sphere(scene.array).gaussians(rendered.paths)
            power = np.mean(np.abs(stft(rendered.direct)) ** 2, axis=1)
            sounds = power > np.maximum(power.max(axis=0) / 1000, 1e-5)  # The scene is shorter than a second.
            speaks = np.array([sounds[max(frame - 11, 0) : frame + 1].any(axis=0) for frame in range(len(sounds))])
            expected = {
                name: (weights.T[..., None, None] * curves).max(axis=0, initial=0)
                for name, weights in (("coding", masks.mean(axis=1)), ("presence", has_spoken), ("activity", speaks))
            }
        else:
            grid_deg = scene.array.apparent_direction(steering.network_azimuths(scene.array))[0]
            expected = {
                "coding": coding.mw_slc(masks, scene.azimuth_deg, grid_deg).mean(axis=1)[..., None],
                "presence": coding.mw_slc(has_spoken, scene.azimuth_deg, grid_deg)[..., None],
            }
            np.testing.assert_array_equal(targets["rise"][row, ..., 1:], targets["presence"][row])
            for speaker in np.flatnonzero(has_spoken[-1] > 0.5):
                nearest = coding.nearest_directions(scene.azimuth_deg[speaker], grid_deg)
                rise = 1 - np.cos(np.radians(scene.elevation_deg[speaker]))
                assert targets["rise"][row, -1, nearest, 0] == pytest.approx(rise, abs=0.01)
        for name, value in expected.items():
            np.testing.assert_allclose(targets[name][row], value, atol=2e-4)
    assert targets["coding"].max() > 0.1


def test_a_voice_that_trails_off_still_speaks_and_a_breath_does_not():
    level_db = np.full(400, -np.inf)
    level_db[20:320] = np.linspace(0, -35, 300)
    level_db[50:90] -= 40
    magnitudes = np.broadcast_to(0.5 * 10 ** (level_db[:, None] / 20), (1, 1, 400, 257)).astype(np.float32)
    speaks = np.asarray(is_speaking((magnitudes, 0 * magnitudes)))[0, 0]
    assert np.flatnonzero(np.diff(speaks)).tolist() == [19, 49 + 11, 89, 319 + 11]


@pytest.mark.skipif(keras.config.backend() != "tensorflow", reason="only TensorFlow traces shapes that depend on data")
def test_dropping_the_padding_changes_nothing_else(case):
    grid, scenes, batch, (inputs, targets) = case
    trace = pytest.importorskip("tensorflow").function(lambda fields: steered_example(without_padding(fields), grid))
    for row in range(3):
        small_inputs, small_targets = trace({name: value[row : row + 1] for name, value in batch.items()})
        microphones, slots = len(scenes[row].array), int(batch["slot_is_used"][row].sum())
        np.testing.assert_allclose(small_inputs["spectrum"][0], inputs["spectrum"][row, :, :, :microphones], atol=1e-4)
        table = padded(small_inputs["speaker_steering"][0].numpy(), microphones)
        assert np.abs(table - inputs["speaker_steering"][row, ..., :slots]).max() < 1e-4
        assert np.abs(small_targets.pop("masks")[0] - targets["masks"][row, :slots]).mean() < 1e-4
        for name, value in small_targets.items():
            np.testing.assert_allclose(value[0], targets[name][row], atol=2e-4)


def test_batches_have_the_smallest_fixed_shape_and_number_their_scenes_on(speech_folder):
    sampler = SceneSampler(None, Corpus(speech_folder))
    counts = {counts: share for counts, share in sampler.distribution.counts.items() if counts.speakers <= 1}
    counts = {key: share / sum(counts.values()) for key, share in counts.items()}
    sampler.distribution = replace(sampler.distribution, counts=counts)
    pair, single = (SteeredBatches(sampler, 0.1, size, 3, "azimuth") for size in (2, 1))
    batch = pair(2)
    assert batch["slot_speaker"].shape == (2, 2, 1)
    for row in range(2):
        np.testing.assert_equal(single(4 + row), {name: value[row : row + 1] for name, value in batch.items()})


def test_xla_computes_the_papers_coding_at_the_sampled_directions(speech_folder):
    source = RoomMixtures(None, Corpus(speech_folder))
    batch = CodingBatches(source, 0.25, 2, 4, "mw-slc", "mse+mask", direction_stride=6)(1)
    inputs, target, weights = with_xla(partial(coding_example, coding="mw-slc"), batch)
    assert weights.shape == inputs["directions"].shape == (2, 33)
    for row in range(2):
        mixture = source.draw(4, 2 + row, 4000)
        masks = coding.ratio_masks(stft(mixture.references))[:, 1:]
        np.testing.assert_array_equal(inputs["audio"][row], mixture.audio)
        expected = coding.mw_slc(masks, mixture.azimuth_deg, inputs["directions"][row])
        np.testing.assert_allclose(target[row], expected, atol=1e-4)
