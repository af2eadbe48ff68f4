"""The paper's section on conditioning, with gradients from automatic differentiation of the real loss."""

import numpy as np
import pytest
import tensorflow as tf

from mwslc_tf.core.coding import mw_sbc, mw_slc
from mwslc_tf.networks import coding_loss

MASKS, AZIMUTHS = np.array([[[0.55, 0.3, 0.1]]]), np.array([40.0, 95.0, 150.0])


def gradient_norm_at_zero(encode, directions, span_deg):
    target = encode(MASKS, AZIMUTHS, np.arange(directions) * span_deg / directions)[None]
    estimate = tf.Variable(np.zeros_like(target))
    with tf.GradientTape() as tape:
        loss = tf.reduce_mean(coding_loss("mse")(target, estimate))
    return np.abs(tape.gradient(loss, estimate)).sum()


@pytest.mark.parametrize("directions", [36, 360, 36_000])
def test_the_gradient_of_mw_sbc_vanishes_as_one_over_the_grid_size(directions):
    assert gradient_norm_at_zero(mw_sbc, directions, 360) == pytest.approx(2 * MASKS.sum() / directions)


@pytest.mark.parametrize("span_deg", [180, 360])
def test_the_gradient_of_mw_slc_tends_to_the_closed_form(span_deg):
    limit = np.sqrt(np.pi) * 2 * 6 / span_deg * MASKS.sum()
    gaps = [abs(gradient_norm_at_zero(mw_slc, directions, span_deg) / limit - 1) for directions in (12, 360, 36_000)]
    assert gaps[0] > 0.01
    assert max(gaps[1:]) < 1e-6
