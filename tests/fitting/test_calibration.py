import numpy as np

from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.detection import detect_speakers
from mwslc_tf.fitting.calibration import ThresholdSearch


def test_the_search_separates_a_weak_speaker_from_a_ghost():
    likelihood, speaking = np.zeros((250, 360)), np.zeros((250, 2), bool)
    likelihood[:, 200] = 0.03  # the ghost
    likelihood[:, 40], speaking[:125, 0] = np.repeat([0.6, 0.08], 125), True
    likelihood[:100, 120], speaking[:100, 1] = 0.12, True
    likelihoods, grid = LikelihoodMap(likelihood, 0 * likelihood), np.arange(360.0)
    search = ThresholdSearch()
    search.add(likelihoods, grid, np.array([41.0, 118.0]), speaking)
    thresholds, f1 = search.best()
    assert f1 == 1
    assert [cluster.azimuth_deg for cluster in detect_speakers(likelihoods.likelihood, grid, thresholds)] == [40, 120]
    assert 0.08 <= thresholds.activity < 0.12


def test_a_loud_noise_that_the_voice_check_drops_does_not_cost_a_weak_speaker():
    likelihood, speaking = np.zeros((250, 360)), np.ones((250, 1), bool)
    likelihood[:, 200], likelihood[:, 40] = 0.9, 0.2
    likelihoods, grid, true_deg = LikelihoodMap(likelihood, 0 * likelihood), np.arange(360.0), np.array([40.0])
    unchecked, checked = ThresholdSearch(), ThresholdSearch()
    unchecked.add(likelihoods, grid, true_deg, speaking)
    checked.add(likelihoods, grid, true_deg, speaking, noise_deg=[202.0])
    assert unchecked.best()[1] < 1
    assert checked.best()[1] == 1
