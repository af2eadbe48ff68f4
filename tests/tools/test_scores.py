import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import scores
from benchmarks.commands.conversations import elevation_rows
from benchmarks.scene import BenchmarkScene, TruePerson
from mwslc_tf.core.geometry import MicrophoneArray, circular_positions


def scene_with(segments, seconds):
    return BenchmarkScene(np.zeros((seconds, 2)), None, [TruePerson(segments=own) for own in segments], sample_rate=1)


def test_the_error_rate_adds_misses_false_alarms_and_confusion():
    scene, found = scene_with([[(0, 10)], [(8, 20)]], 30), [[(10, 18)], [(0, 10), (18, 23)]]
    assert scores.diarisation_error_rate(found, scene, collar_s=0) == pytest.approx((2 + 3 + 2) / 22)
    assert scores.diarisation_error_rate([[(0.2, 9.8)]], scene_with([[(0, 10)]], 30)) == 0
    assert scores.diarisation_error_rate([], scene) == 1


def test_a_switch_is_a_change_of_track_between_segments():
    scene = scene_with([[(0, 2), (4, 6), (8, 10)]], 10)
    assert scores.identity_switches([[(0, 2), (8, 10)], [(4, 6)]], scene) == 2
    assert scores.identity_switches([[(0, 2), (8, 10)]], scene) == 0


def test_people_are_joined_when_one_track_holds_both():
    scene = scene_with([[(0, 4), (5, 9)], [(4.2, 4.8)], [(10, 12)]], 12)
    assert scores.joined_pairs([[(0, 12)]], scene) == 3
    assert scores.joined_pairs([[(0, 9)], [(10, 12)]], scene) == 1
    assert scores.joined_pairs([[(0, 9)], [(4.3, 4.8)], [(10, 12)]], scene) == 0
    assert scores.joined_pairs(scene.segments[:1], scene) == scores.joined_pairs([], scene) == 0


def test_speech_is_lost_where_no_track_speaks():
    scene = scene_with([[(0, 6)], [(4, 8)]], 10)
    assert scores.lost_share([[(0, 5)]], scene) == pytest.approx(0.4)
    assert scores.lost_share([], scene) == 1


def table_with(turns, seconds, segments=None):
    people = [TruePerson(segments=spans, turns=own) for own, spans in zip(turns, segments or turns, strict=True)]
    return BenchmarkScene(np.zeros((seconds, 2)), None, people, sample_rate=1)


def test_a_turn_is_lost_if_under_30_percent_of_it_is_in_its_persons_track():
    scene = table_with([[(0, 10), (20, 30), (40, 41)], [(10, 20)], [(35, 36)]], 50)
    found = [[(10, 20), (40, 41)], [(7, 10), (20, 22.9), (35, 35.2)]]
    assert scores.lost_turns(found, scene) == [[False, True, True], [False], [True]]
    assert scores.lost_turns([[(0, 50)]], scene) == [[False] * 3, [True], [True]]
    assert scores.lost_turns([], scene) == [[True] * 3, [True], [True]]


def test_a_phantom_holds_nothing_of_its_person_or_is_in_a_surplus_track():
    scene = table_with([[(0, 10)], [(10, 20)]], 30, segments=[[(0, 4), (6, 10)], [(10, 20)]])
    found = [[(0, 1), (25, 26)], [(0, 4), (4.5, 5.5), (9.9, 12), (15, 16)], [(10, 20)]]
    assert scores.phantom_segments(found, scene) == [[True, True], [False, True, False, True], [False]]
    assert scores.phantom_segments([], scene) == []


def test_calibration_is_the_share_of_true_segments_in_each_bin():
    bins = scores.calibration([0.1, 0.3, 0.8, 0.9, 1, 1], [False, True, False, True, True, True], (0, 0.5, 0.8, 1))
    np.testing.assert_allclose(bins, [(2, 0.2, 0.5), (0, np.nan, np.nan), (4, 0.925, 0.75)])


def test_the_gain_is_over_the_first_microphone_wherever_its_channel_is(rng):
    first, second, other = rng.standard_normal((3, 50_000))
    array = MicrophoneArray(circular_positions(2, 0.05), channels=(1, 0))
    scene = BenchmarkScene(np.c_[other, first + second], array, [TruePerson(first), TruePerson(second)])
    assert scores.si_sdr_gains([second + 0.1 * first], scene) == pytest.approx([0, 20], abs=0.2)


def test_elevations_are_scored_for_stationary_people_around_a_flat_array():
    def scene(positions):
        paths = [[(359, -40), (1, -40)], [(2, 10), (2, 10)], [(90, 20), (150, 20)], [(200, 20), (200, 20)]]
        people = [TruePerson(path=[[time, *angles] for time, angles in enumerate(path)]) for path in paths]
        return BenchmarkScene(np.zeros((1, 3)), MicrophoneArray(positions), people)

    found_deg = [(1, 14), (358, 42), (120, 20)]
    pairs = scores.paired_elevations(found_deg, scene(np.eye(3) * [1, 1, 0]))
    assert pairs == [(40, 42), (10, 14)]
    assert scores.paired_elevations(found_deg, scene(np.eye(3))) == []
    rows = [list(row.values()) for row in elevation_rows(pairs)]
    assert rows == [["Over 25 degrees", 1, "2.0", "2.0"], ["Less", 1, "4.0", "4.0"]]


def test_the_position_error_ignores_the_frame_but_not_the_scale():
    positions = circular_positions(6, 0.0463)
    moved = Rotation.from_euler("xyz", [10, 70, 200], degrees=True).apply(positions * [1, -1, 1]) + 3
    assert scores.position_error_m(moved, positions) == pytest.approx(0, abs=1e-9)
    assert scores.position_error_m(1.1 * positions, positions) == pytest.approx(0.00463)
