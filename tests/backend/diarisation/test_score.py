from dataclasses import replace

import numpy as np
import pytest
from scipy.special import log_softmax

from mwslc_tf.backend.diarisation.score import Classifier, pretrained_scores, scores_of
from mwslc_tf.backend.locating.thresholds import Thresholds


def test_log_odds_are_those_of_the_first_class_under_a_softmax(rng):
    classifier, cues = Classifier(rng.normal(size=(4, 5)), rng.normal(size=(6, 3))), rng.normal(size=(7, 3))
    first = np.exp(log_softmax(classifier.logits(cues), axis=1)[:, 0])
    np.testing.assert_allclose(classifier.probability(cues), first)
    np.testing.assert_allclose(classifier.log_odds(cues), np.log(first / (1 - first)))


def test_a_model_has_its_own_scores_unless_they_are_of_another_version():
    shipped = pretrained_scores()
    stored = replace(shipped, thresholds=replace(shipped.thresholds, merge=1.25)).to_json()
    own = scores_of(Thresholds(diariser=stored))
    assert own.thresholds.merge == 1.25
    np.testing.assert_array_equal(own.pair.hidden, shipped.pair.hidden)
    assert scores_of(Thresholds(diariser=stored | {"version": 0})) is scores_of(Thresholds()) is shipped


def test_scores_of_the_wrong_shape_are_refused():
    stored = pretrained_scores().to_json()
    stored["pair"]["hidden"].pop()
    with pytest.raises(ValueError, match="pair classifier has the wrong shape"):
        scores_of(Thresholds(diariser=stored))
