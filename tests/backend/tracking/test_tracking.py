import numpy as np
import pytest

from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.tracking.diarisation import Diariser
from mwslc_tf.backend.tracking.tracker import Peak, Tracker

THRESHOLDS = Thresholds(peak=0.04, support_s=0.1, share=0.13, activity=0.1)


def numbers_heard(tracker, seconds, azimuths_at=lambda _: []):
    """The numbers of the speakers who got the last frame's peaks."""
    for _ in range(round(62.5 * seconds)):
        fed = tracker.step([Peak(0.5, azimuth % 360, 0.0) for azimuth in azimuths_at(tracker.frame / 62.5)])
    return [track.number for track, _ in fed]


def test_speakers_appear_and_return_under_their_number_after_a_shift():
    tracker = Tracker(THRESHOLDS)
    assert numbers_heard(tracker, 0.5, lambda _: [356]) == [1]
    assert numbers_heard(tracker, 0.5, lambda _: [356, 100]) == [1, 2]
    numbers_heard(tracker, 120)
    assert numbers_heard(tracker, 1, lambda _: [95, 4]) == [2, 1]
    assert numbers_heard(tracker, 1, lambda _: [30]) == [3]


def test_a_walker_is_followed_and_known_again_further_on():
    tracker = Tracker(THRESHOLDS)
    assert numbers_heard(tracker, 8, lambda time_s: [340 + 4 * time_s]) == [1]
    numbers_heard(tracker, 8)
    assert numbers_heard(tracker, 1, lambda time_s: [340 + 4 * time_s]) == [1]
    assert len(tracker.speakers) == 1


def test_a_side_lobe_is_no_second_speaker():
    tracker = Tracker(THRESHOLDS)
    assert numbers_heard(tracker, 5, lambda _: [50, 58]) == [1]
    assert len(tracker.speakers) == 1


def test_two_sentences_make_a_speaker_and_strays_and_an_echo_do_not():
    likelihood = np.zeros((20000, 360), np.float32)
    likelihood[:15000, 40], likelihood[:15000, 220] = 0.6, 0.15  # a speaker and their echo
    likelihood[::20, 300] = 0.5  # in sum, four times the sentences
    likelihood[16000:16125, 130] = likelihood[19000:19125, 130] = 0.5
    diariser = Diariser(THRESHOLDS, np.arange(360.0))
    for block in np.split(likelihood, 10):
        diariser.add(LikelihoodMap(block, np.zeros_like(block)))
    assert [history.direction()[0] for history in diariser.speakers(None)] == pytest.approx([40, 130])
    assert [len(diariser.speakers(count)) for count in (1, 6)] == [1, 6]


@pytest.mark.parametrize(("lingering_height", "people"), [(0.1, 1), (0.6, 2)])
def test_a_walkers_pieces_join_unless_both_are_clearly_heard_at_once(lingering_height, people):
    likelihood, frames = np.zeros((3000, 360), np.float32), np.arange(1000)
    likelihood[frames, 100 + frames // 20] = likelihood[2000 + frames, 300 - frames // 20] = 0.6
    likelihood[2000 + frames[:300], 150 + frames[:300] // 20] = lingering_height
    diariser = Diariser(THRESHOLDS, np.arange(360.0))
    diariser.add(LikelihoodMap(likelihood, np.zeros_like(likelihood)))
    assert len(diariser.speakers(None)) == people


@pytest.mark.parametrize(("pause_frames", "people"), [(0, 1), (100, 2)])
def test_a_piece_that_jumps_in_mid_turn_joins_a_walker_and_one_that_shifts_between_turns_does_not(pause_frames, people):
    likelihood, frames = np.zeros((3000, 360), np.float32), np.arange(1000)
    likelihood[frames, 100 + frames // 20] = 0.6
    likelihood[2000:2160, 250] = likelihood[2160 + pause_frames : 2320 + pause_frames, 256] = 0.6
    diariser = Diariser(THRESHOLDS, np.arange(360.0))
    diariser.add(LikelihoodMap(likelihood, np.zeros_like(likelihood)))
    assert len(diariser.speakers(None)) == people
