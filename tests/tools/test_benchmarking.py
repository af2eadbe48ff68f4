import pickle

import numpy as np
import pytest
from support import SQUARE, SQUARE_POSITIONS, conversation

from benchmarking.comparison import Scorer, breakdown_table, lead, set_table, stored_runs
from benchmarking.diarisation import error_rate, identity_switches
from benchmarking.peers import LOCALISERS, Settings
from benchmarking.sets import Trial
from benchmarking.systems import run_isolated, run_peer
from mwslc_tf.data.cases import Case
from mwslc_tf.evaluation.summary import summarise
from mwslc_tf.inputs.array_spec import parse_array

QUICK = Settings(frame=256, iterations=20, components=2, wpe_taps=1, wpe_delay=6)


def scorer_of(voices):
    audio, references = conversation(SQUARE_POSITIONS, 1.5, [(voices[0][:24000], 0, 40), (voices[1][:24000], 0, 200)])
    return Scorer(
        Trial(Case("pair", audio, 16000, parse_array(SQUARE), np.array([40.0, 200.0]), references), 0.2),
        with_estoi=False,
    )


@pytest.mark.parametrize("peer", ["AuxIVA", "ILRMA", "WPE + FastMNMF2", *LOCALISERS])
def test_every_peer_solves_an_easy_scene(rng, peer):
    scorer = scorer_of(0.1 * rng.standard_normal((2, 24000)) * np.repeat(rng.random((2, 30)) ** 3, 800, axis=1))
    summary = summarise([scorer(run_peer(peer, scorer.task, QUICK))])
    score, needed = ("recall_percent", 99) if peer in LOCALISERS else ("si_sdr_gain_db", 3)
    assert summary[score] > needed


def test_the_product_runs_in_its_own_process_and_is_tabled(voices, tmp_path):
    scorer = scorer_of(voices)
    (tmp_path / "0.task").write_bytes(pickle.dumps(scorer.task))
    memory_mb = run_isolated("mwslc", [tmp_path / "0.task"], "steered", None)
    results = [scorer(pickle.loads((tmp_path / "0.out").read_bytes()))]
    assert "| 100.0 | 100.0 | 100.0 |" in set_table({"mwslc": {"results": results, "memory_mb": memory_mb}})
    assert breakdown_table({"mwslc": results}, "t60_s").endswith("(1) | - | - |")


def results_with(scores_db, estoi=50):
    def speaker(score_db):
        return {"si_sdr_db": score_db, "estoi": estoi, "pesq": None}

    return [{"name": "pair", "speakers": [{"input": speaker(0), "output": speaker(one)}]} for one in scores_db]


def test_the_lead_is_paired_and_over_the_best_peer_in_that_measure(rng):
    difficulty, margin = rng.normal(0, 10, 400), rng.normal(2, 1, 400)
    ours = results_with(difficulty + margin, 80)
    peers = {"clear": results_with(difficulty - 1, 70), "loud": results_with(difficulty, 60)}
    peer, mean, interval = lead(ours, peers, "si_sdr_db")
    assert (peer, mean) == ("loud", pytest.approx(margin.mean()))
    assert interval == pytest.approx(margin.mean() + np.array([-1.96, 1.96]) * margin.std() / 20, abs=0.02)
    assert lead(ours, peers, "estoi") == ("clear", 10, [10, 10])


def test_stored_scores_are_used_only_for_the_same_mixtures(voices):
    scorers = [scorer_of(voices)] * 2
    runs = {name: {"results": results_with(range(count))} for name, count in (("more", 3), ("fewer", 1), ("own", 2))}
    runs["others"] = {"results": [{"name": "another"}] * 2}
    assert stored_runs(runs, scorers, skipped=["own"]) == {"more": {"results": results_with(range(2))}}


def test_the_error_rate_adds_misses_false_alarms_and_confusion():
    true, found = [[(0, 10)], [(8, 20)]], [[(10, 18)], [(0, 10), (18, 23)]]
    assert error_rate(found, true, 30, collar_s=0) == pytest.approx((2 + 3 + 2) / 22)
    assert error_rate([[(0.2, 9.8)]], true[:1], 30) == 0
    assert error_rate([], true, 30) == 1


def test_a_switch_is_a_change_of_track_between_segments():
    true = [[(0, 2), (4, 6), (8, 10)]]
    assert identity_switches([[(0, 2), (8, 10)], [(4, 6)]], true, 10) == 2
    assert identity_switches([[(0, 2), (8, 10)]], true, 10) == 0
