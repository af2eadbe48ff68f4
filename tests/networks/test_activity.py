"""The output `activity` is optional, in a model, in its targets and in its stored weights."""

import keras
import numpy as np
import pytest
from backend_training import steered

from mwslc_tf import InputError
from mwslc_tf.data import Corpus, SceneSampler
from mwslc_tf.data.pipeline import scene_dataset
from mwslc_tf.exporting.keras_model import KerasModel
from mwslc_tf.fitting.own_parts import OwnParts
from mwslc_tf.fitting.recipe import load_recipe
from mwslc_tf.fitting.regridding import for_grid_of
from mwslc_tf.fitting.tasks import SteeredTask
from mwslc_tf.networks import build_steered, steered_losses
from mwslc_tf.networks.activity import without_activity


@pytest.fixture(scope="module")
def earlier():
    """A network without the output, whose weights all differ."""
    model, rng = without_activity(build_steered(4, 4, 4, grid="sphere")), np.random.default_rng(0)
    model.set_weights([weight + rng.normal(0, 0.05, weight.shape) for weight in model.get_weights()])
    return model


@pytest.mark.filterwarnings("ignore:Gradients do not exist")
def test_a_model_trains_without_the_target_and_uses_the_output_only_once_it_has_learnt_it(rng):
    model, inputs, targets, losses = steered(rng, "sphere")
    fewer = {name: target for name, target in targets.items() if name != "activity"}
    optimizer = keras.optimizers.SGD(0.1, weight_decay=0.1)
    model.compile(optimizer, **losses, metrics={"presence": "mae"}, run_eagerly=True)
    error = np.abs(model(inputs)["presence"] - targets["presence"]).mean()
    logs = model.train_on_batch(inputs, fewer, return_dict=True)
    assert (logs["presence_mae"], logs["activity_loss"]) == pytest.approx((error, 0), abs=1e-5)
    assert "activity" not in KerasModel.of(model).graph.outputs
    model.train_on_batch(inputs, targets)
    assert "activity" in KerasModel.of(model).graph.outputs


def test_the_default_data_and_losses_fit_a_model_without_the_output(earlier, speech_folder):
    sampler, options = SceneSampler(None, Corpus(speech_folder)), {"seconds": 0.25, "batch_size": 1, "seed": 0}
    targets = scene_dataset(sampler, **options, grid="sphere").element_spec[1]
    assert targets.keys() == steered_losses("sphere")["loss"].keys() == earlier.output.keys()
    with pytest.raises(InputError, match='give grid="sphere"'):
        scene_dataset(sampler, **options, activity=True)


@pytest.mark.parametrize("way", ["file", "list", "initial model"])
def test_weights_without_the_output_still_load(earlier, tmp_path, way):
    model = build_steered(4, 4, 4, grid="sphere")
    head = model.get_layer("activity").get_weights()
    if way == "file":
        earlier.save_weights(tmp_path / "earlier.weights.h5")
        model.load_weights(tmp_path / "earlier.weights.h5")
    elif way == "list":
        model.set_weights(earlier.get_weights())
    else:
        model.set_weights(for_grid_of(model, earlier))
        head = earlier.get_layer("presence").get_weights()
        np.testing.assert_equal(for_grid_of(earlier, model), earlier.get_weights())
    np.testing.assert_equal(without_activity(model).get_weights(), earlier.get_weights())
    np.testing.assert_equal(model.get_layer("activity").get_weights(), head)


def test_a_new_run_trains_the_output_unless_its_own_network_lacks_it(earlier, speech_folder):
    data = dict.fromkeys(["speech", "valid_speech"], str(speech_folder))
    recipe = load_recipe({"model": {"grid": "sphere"}, "data": data})
    later = build_steered(4, 4, 4, grid="sphere")
    for model, loss_version, has_activity in ((later, 3, True), (later, 2, False), (earlier, 3, False)):
        own = OwnParts(build=lambda model=model: model)
        built, losses = SteeredTask(recipe, (None, None), own, loss_version).build()
        assert ("activity" in built.output) == ("activity" in losses["loss"]) == has_activity
