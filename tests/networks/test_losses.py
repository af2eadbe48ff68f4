import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import entropy

from mwslc_tf.networks.losses import weighted_divergence


@pytest.mark.parametrize(("value", "estimate"), [(0.0, 0.2), (0.3, 0.3), (0.5, 0.01), (1.0, 0.6)])
def test_the_divergence_equals_scipys(value, estimate):
    loss = weighted_divergence(tf.constant([[[value, 0.5]]]), tf.constant([[[estimate]]]))
    assert float(loss[0]) == pytest.approx(0.5 * entropy([value, 1 - value], [estimate, 1 - estimate]), abs=1e-4)


def test_a_nearly_saturated_estimate_is_still_pulled_to_the_mean_of_mostly_zero_targets():
    target, logit = tf.constant([[[0.0, 1.0]] * 3 + [[0.4, 1.0]]]), tf.Variable(-8.0)
    with tf.GradientTape() as tape:
        loss = weighted_divergence(target, tf.fill([1, 4, 1], tf.sigmoid(logit)))
    assert float(tape.gradient(loss, logit)) == pytest.approx(np.exp(-8) - 0.1, abs=1e-3)
