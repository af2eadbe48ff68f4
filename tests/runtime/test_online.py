import numpy as np
import pytest

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.core.stft import stft
from mwslc_tf.runtime.model import PRETRAINED, load_model
from mwslc_tf.runtime.online import OnlineNetwork


@pytest.mark.parametrize("name", ["steered", "steered-azimuth"])
def test_single_frames_give_a_files_masks_at_once_and_its_likelihoods_with_each_step(demo_audio, name):
    model, array = load_model(PRETRAINED / name), parse_array("circular:4:0.05")
    spectrum, network = stft(demo_audio[20000:24000, :4])[:12], OnlineNetwork(model, array, 1)
    likelihoods, _, masks = zip(*(network.step(frame[None], {7: (40.0, 10.0)}) for frame in spectrum), strict=True)
    assert [len(one.likelihood) for one in likelihoods] == [0, 0, 0, 4] * 3
    whole = model.estimator(array)
    joined, at_once = LikelihoodMap.joined(likelihoods).part(slice(2, 9)), whole.likelihoods(spectrum)
    np.testing.assert_allclose(joined.likelihood, at_once.likelihood[2:9], atol=1e-4)
    if name == "steered":
        np.testing.assert_allclose(joined.activity, at_once.activity[2:9], atol=1e-4)
        np.testing.assert_allclose(joined.activity_on_sphere, at_once.activity_on_sphere[2:9], atol=1e-4)
    else:
        assert joined.activity is joined.activity_on_sphere is at_once.activity is None
    expected = whole.masks(spectrum, np.array([40.0]), np.array([10.0])).ratio
    np.testing.assert_allclose(np.concatenate([one.ratio for one in masks]), expected, atol=1e-4)
