from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit
from support import SQUARE, SQUARE_POSITIONS, conversation

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.backend.diarisation.score import pretrained_scores
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.fitting.diariser.fit import DiariserFit, blank_scores
from mwslc_tf.fitting.diariser.regression import Examples, fit_classifier
from mwslc_tf.fitting.diariser.scenes import HeardScene, SceneTruth, steps_in
from mwslc_tf.fitting.diariser.trials import count_errors, file_errors, file_sources
from mwslc_tf.runtime.model import load_model


def test_a_classifier_finds_the_true_probabilities(rng):
    cues = rng.normal(0, 1, (20_000, 2)) * [1, 50] + [0, 300]
    truth = expit(2 * np.abs(cues[:, 0]) - 1 + (cues[:, 1] - 300) / 50)
    classifier = fit_classifier(Examples.binary(cues, rng.random(len(cues)) < truth), 6, stiffness=1.0)
    assert np.abs(classifier.probability(cues) - truth).mean() < 0.02


def test_a_few_examples_hardly_move_an_anchored_classifier(rng):
    shipped = pretrained_scores().peak
    cues = rng.normal(-1, 0.5, (5, len(shipped.hidden) - 1))
    moved = fit_classifier(Examples.binary(cues, np.ones(5, bool)), shipped, 60.0)
    assert 0 < np.mean(moved.probability(cues) - shipped.probability(cues)) < 0.3


def test_errors_are_counted_after_pairing_tracks_with_people():
    turns = [[(0, 1.28), (3.2, 3.84)], [(1.28, 3.2)]]
    scene = SimpleNamespace(truth=SceneTruth(turns, turns, np.zeros((2, 80, 3)), None), people=2)
    found = np.zeros((2, 80), bool)
    found[1, :20] = found[0, 20:50] = found[0, 70:75] = True
    counts = count_errors(scene, found)
    assert (counts.miscounts, counts.lost, counts.phantoms, counts.turns) == (0, 1, 1, 3)
    assert counts.wrong_s == pytest.approx(15 * 0.064)


def test_a_fit_from_nothing_learns_to_tell_seats_apart(voices, monkeypatch):
    monkeypatch.setattr(
        "mwslc_tf.fitting.diariser.fit._STIFFNESS", dict.fromkeys(("peak", "pair", "source", "segment"), 0.05)
    )
    model, azimuths_deg, turns = load_model("steered"), [40, 200], [[(0, 3), (6.4, 9.4)], [(3.2, 6.2)]]
    audio, _ = conversation(SQUARE_POSITIONS, 9.5, [(voices[0], 0, 40), (voices[1], 3.2, 200), (voices[0], 6.4, 40)])
    towards = unit_vectors(azimuths_deg)[:, None].repeat(steps_in(len(audio)), axis=1)
    scene = HeardScene.of("table", model, parse_array(SQUARE), audio, SceneTruth(turns, turns, towards, None))
    start = replace(blank_scores(), peak=pretrained_scores().peak)
    scores = DiariserFit(model, [scene], [scene], start, is_anchored=False).run([False, False, True])
    before, after = (file_errors(scene, file_sources(scene, one), one) for one in (start, scores))
    assert (before.miscounts, after.miscounts, after.lost, after.phantoms) == (1, 0, 0, 0)
