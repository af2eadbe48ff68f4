"""The shipped scores on made-up tracklet segments. `tests/pipeline` tries them on sound."""

import numpy as np
import pytest
from tracklets import SPHERE, in_order, turn

from mwslc_tf.backend.diarisation.clustering import choose_speakers
from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.score import pretrained_scores
from mwslc_tf.backend.diarisation.speech import confident_runs


def diarised(turns, count=None):
    segments = in_order(turns)
    seconds = max(segment.end_s for segment in segments) + 0.5
    return choose_speakers(Clusters(SPHERE), segments, seconds, pretrained_scores(), count)


def grouping(turns, count=None):
    """Return the numbers of each speaker's turns."""
    speakers = [set(speaker.segments) for speaker in diarised(turns, count)[0]]
    return sorted([number for number, spoken in enumerate(turns) if spoken[0] in own] for own in speakers)


CASES = {
    "a walker": ([turn(0, 4, 0, 0, speed=22), turn(5, 4, 110, 0, speed=22)], [[0, 1]]),
    "two seats": ([turn(0, 4, 40, 0), turn(5, 4, 130, 1)], [[0], [1]]),
    "leaning": ([turn(0, 4, 40, 0), turn(5, 4, 47, 0)], [[0, 1]]),
    "a new seat": ([turn(0, 8, 40, 0), turn(13, 8, 200, 0)], [[0, 1]]),
    "a shared seat": ([turn(0, 6, 40, 0), turn(7, 6, 40, 1), turn(14, 6, 40, 0)], [[0, 2], [1]]),
    "an odd word in a kept seat": ([turn(0, 9, 40, 0), turn(10, 0.4, 40, 1), turn(11, 5, 40, 0)], [[0, 1, 2]]),
    "a whisper, which has no voice": ([turn(0, 5, 40, 0), turn(8, 5, 41)], [[0, 1]]),
    "twins at once": ([turn(0, 5, 40, 0, dominance=0.6), turn(2, 5, 200, 0, dominance=0.6)], [[0], [1]]),
    "twins in turn": ([turn(3.2 * n, 3, 40 + 150 * (n % 2), 0) for n in range(6)], [[0, 2, 4], [1, 3, 5]]),
    "one word": ([turn(0, 20, 40, 0), turn(21, 0.8, 130, 1)], [[0], [1]]),
}


@pytest.mark.parametrize(("turns", "expected"), CASES.values(), ids=CASES)
def test_turns_become_people(turns, expected):
    assert grouping(turns) == expected


def test_a_noise_is_listed_with_its_reason():
    speakers, (noise,) = diarised([turn(0, 6, 40, 0), turn(7, 4, 130, likelihood=0.25, speech=0.03)])
    assert (len(speakers), noise.reason) == (1, "not speech")


def test_a_given_count_joins_one_voice_or_lists_the_rest():
    assert grouping([turn(0, 3, 40, 0), turn(6, 3, 130, 0)], 1) == [[0, 1]]
    _, (rest,) = diarised([turn(0, 5, 40, 0, dominance=0.6), turn(0, 3, 130, 1, dominance=0.5)], 1)
    assert rest.reason == "beyond the given count"


def test_a_clear_turn_is_a_confident_segment_and_a_flicker_is_none():
    segments = in_order([turn(1, 3, 40, 0), turn(9, 0.07, 40, likelihood=0.08, dominance=0.1, speech=0.05)])
    (run,) = confident_runs(segments, 5.0, pretrained_scores())
    assert run.span_s(10) == pytest.approx((1, 4), abs=0.15)
    assert run.confidence > 0.95


def test_merged_evidence_does_not_depend_on_the_blocks_or_the_order():
    segments = in_order([turn(0, 3, 40, 0), turn(2, 3, 130, 1, speed=10), turn(5.2, 3, 44, 0)])
    seats = np.array([segment.embedding_sum.argmax() for segment in segments])

    def cues(clusters, order):
        firsts = [np.flatnonzero(seats == seat)[order][0] for seat in (0, 1)]
        for number, seat in enumerate(seats):
            if number not in firsts:
                clusters.merge(firsts[seat], number)
        both = clusters.taken(np.array(firsts))
        return np.append(both.pair_cues(np.array([0]), np.array([1])), both.source_cues())

    at_once = cues(Clusters(SPHERE).extended(segments, 9), slice(None))
    in_blocks = Clusters(SPHERE).extended(segments[:3], segments[3].start_s).extended(segments[3:], 9)
    np.testing.assert_allclose(cues(in_blocks, slice(None, None, -1)), at_once, atol=1e-6)


def test_a_long_meeting_keeps_its_people_and_its_work_is_linear(monkeypatch):
    pairs, pair_cues = [], Clusters.pair_cues
    monkeypatch.setattr(Clusters, "pair_cues", lambda *given: pairs.append(len(given[1])) or pair_cues(*given))
    turns = [turn(5 * number, 4, 40 + 90 * (number % 4), number % 4) for number in range(240)]
    strays = [turn(5 * n + 4.4, 0.13, 37 * n % 360, likelihood=0.08, speech=0.2) for n in range(240)]
    work = []
    for count in (80, 240):
        assert grouping(turns[:count] + strays[:count])[3][:3] == [3, 7, 11]
        assert len(diarised(turns[:count] + strays[:count])[0]) == 4
        work.append(sum(pairs))
        pairs.clear()
    assert work[1] < 4 * work[0]
