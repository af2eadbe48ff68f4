import numpy as np
import pytest

from mwslc_tf import InputError
from mwslc_tf.core.sphere import AZIMUTHS, RINGS
from mwslc_tf.data import LifelikeSceneSampler
from mwslc_tf.data.pipeline import scene_dataset
from mwslc_tf.fitting.regridding import for_grid_of
from mwslc_tf.networks import build_steered, steered_losses


@pytest.fixture
def lifelike(sampler):
    return LifelikeSceneSampler(sampler.rooms, sampler.speech, sampler.noise)


def test_a_network_on_the_sphere_learns_from_them_and_the_other_is_refused(lifelike):
    scenes = scene_dataset(lifelike, seconds=0.5, batch_size=1, seed=0, scenes=2, grid="sphere", activity=True)
    model = build_steered(4, 4, 4, grid="sphere")
    model.compile("adam", **steered_losses("sphere", activity=True), run_eagerly=True)
    inputs, targets = next(iter(scenes))
    assert targets["activity"].shape == targets["coding"].shape == (1, 33, AZIMUTHS, RINGS)
    first, *_, last = (model.train_on_batch(inputs, targets)[0] for _ in range(3))
    assert last < first
    with pytest.raises(InputError, match="whole sphere"):
        scene_dataset(lifelike, seconds=0.5, batch_size=1, seed=0)


def test_weights_survive_a_change_of_grid_and_back():
    flat, on_sphere, back = (build_steered(4, 4, 4, grid=grid) for grid in ("azimuth", "sphere", "azimuth"))
    on_sphere.set_weights(for_grid_of(on_sphere, flat))
    back.set_weights(for_grid_of(back, on_sphere))
    for before, after in zip(flat.layers, back.layers, strict=True):
        if before.weights and before.name != "rise":
            np.testing.assert_allclose(after.get_weights()[0], before.get_weights()[0], atol=1e-6)
