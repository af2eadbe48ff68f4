import numpy as np
import pytest

from mwslc_tf.fitting.whitening import fit_whitening


def test_whitening_centres_and_shrinks_the_direction_in_which_one_person_varies(rng):
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    variances = np.array([10, 1, 1])
    people = 5 + rng.standard_normal((20000, 3))
    clips = (people + np.sqrt(variances) * rng.standard_normal((2, 20000, 3))) @ turn
    mean, matrix = fit_whitening(*clips)
    whitened = (clips - mean) @ matrix
    np.testing.assert_allclose(whitened.mean(axis=(0, 1)), 0, atol=1e-9)
    assert np.mean(np.sum(whitened**2, axis=-1)) == pytest.approx(1)
    gains, expected = np.linalg.norm(turn @ matrix, axis=1), (variances + variances.mean()) ** -0.5
    np.testing.assert_allclose(gains / gains.sum(), expected / expected.sum(), rtol=0.02)
