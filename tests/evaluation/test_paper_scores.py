import json

import numpy as np
import pytest
from scipy.stats import bootstrap
from support import plain_si_sdr

from mwslc_tf.cli.main import main
from mwslc_tf.core.stft import istft, stft
from mwslc_tf.evaluation.datasets import open_sets
from mwslc_tf.evaluation.frames import frame_detection_counts, frame_errors
from mwslc_tf.evaluation.localisation import DetectionCounts
from mwslc_tf.evaluation.scoring import Conditions, score_set
from mwslc_tf.evaluation.summary import intervals, summarise
from mwslc_tf.librimix import LibriMixSplit
from mwslc_tf.runtime.model import load_model

GRID = np.arange(181.0)


def evaluate(tmp_path, *arguments):
    assert main(["evaluate", *map(str, arguments), "--no-pesq", "--json", str(tmp_path / "scores.json")]) == 0
    return list(json.loads((tmp_path / "scores.json").read_text())["sets"].values())


def test_frames_are_scored_against_their_active_speakers():
    likelihood = np.zeros((3, 181))
    likelihood[0, [42, 100, 160]] = 0.9, 0.3, 0.6
    likelihood[1, 107], likelihood[2, 40] = 0.8, 0.7
    frames = (likelihood, GRID, np.array([40.0, 100.0]), np.array([[1, 1], [0, 1], [0, 0]], bool))
    assert frame_detection_counts(*frames, [0.1, 0.5, 0.85]) == {
        0.1: DetectionCounts(2, 5, 3),
        0.5: DetectionCounts(1, 4, 3),
        0.85: DetectionCounts(1, 1, 3),
    }
    assert frame_errors(*frames).tolist() == [2, 60, 7]


def test_one_peak_cannot_be_two_speakers():
    likelihood = np.zeros((1, 181))
    likelihood[0, 44] = 1
    assert frame_detection_counts(likelihood, GRID, np.array([40.0, 48.0]), np.ones((1, 2), bool), [0.5]) == {
        0.5: DetectionCounts(1, 1, 2)
    }


def test_intervals_equal_scipys_bootstrap_over_recordings(rng):
    errors = rng.exponential(2, (60, 1)) + rng.uniform(0, 0.1, (60, 3))
    found = intervals([{"errors_deg": row.tolist(), "speakers": []} for row in errors])
    expected = bootstrap((errors.mean(axis=1),), np.mean, method="percentile", random_state=rng).confidence_interval
    assert list(found) == ["mae_deg"]
    assert found["mae_deg"] == pytest.approx(list(expected), abs=0.05)


def test_the_oracle_row_follows_the_papers_equations(librimix_tree, tmp_path):
    folder = librimix_tree / "Libri2Mix/wav16k/min/dev"
    (entry,) = evaluate(tmp_path, folder, "--oracle-masks", "--oracle-directions", "--beamformer", "mvdr", "--limit", 1)
    mixture = LibriMixSplit(folder).read("0_1")
    y, power = stft(mixture.audio.astype(float)), np.abs(stft(mixture.references)) ** 2
    masks = np.where(power > 10**-3.5, power / power.sum(axis=-1, keepdims=True), 0)
    delays = np.outer(np.cos(np.radians(mixture.azimuth_deg)), np.arange(4) * 0.05 / 343)
    d = np.exp(2j * np.pi * np.arange(257)[:, None, None] * 31.25 * delays)
    w = np.linalg.solve(np.einsum("tki,tkm,tkn->kimn", 1 - masks, y, y.conj()), d[..., None])[..., 0]
    tracks = istft(np.einsum("kim,tkm->tki", w.conj(), y) / np.einsum("kim,kim->ki", w.conj(), d), len(mixture.audio))
    gains = plain_si_sdr(tracks, mixture.references) - plain_si_sdr(mixture.audio[:, :1], mixture.references)
    assert entry["summary"]["si_sdr_gain_db"] == pytest.approx(gains.mean(), abs=0.05)
    assert entry["summary"]["mae_deg"] is entry["summary"]["pesq"] is None


def test_each_oracle_can_stand_alone_and_frames_are_reported(librimix_tree, tmp_path, capsys):
    folder = librimix_tree / "Libri2Mix/wav16k/min/dev"
    (masks,) = evaluate(tmp_path, folder, "--oracle-masks", "--known-count", "--frames", "--intervals")
    (directions,) = evaluate(tmp_path, folder, "--oracle-directions", "--no-post-filter")
    assert min(masks["summary"]["si_sdr_gain_db"], directions["summary"]["si_sdr_gain_db"]) > 4
    assert masks["summary"]["mae_deg"] < masks["summary"]["frame_mae_deg"] < 15
    low, high = masks["intervals"]["frame_recall_percent"]
    assert 50 < low <= masks["summary"]["frame_recall_percent"] <= high
    assert f"[{low:.1f}, {high:.1f}]" in capsys.readouterr().out


def test_the_benchmarks_input_and_oracle_rows_are_near_the_papers(reporting_data):
    conditions = Conditions("mvdr", oracle_directions=True, oracle_masks=True, estoi=False, pesq=False)
    model, sets = load_model("steered"), open_sets(reporting_data / "benchmark")
    two, three = (summarise(score_set(name, cases[:12], model, conditions)) for name, cases in sets.items())
    assert [two["input_si_sdr_db"], three["input_si_sdr_db"]] == pytest.approx([-5.46, -8.14], abs=1.5)
    assert [two["si_sdr_gain_db"], three["si_sdr_gain_db"]] == pytest.approx([6.60, 7.33], abs=1.5)
