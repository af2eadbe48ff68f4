"""Short scenes in which one decision of the tracking settles who speaks where and when.

The tests demand only what the script says, so they hold for any method. Known faults are expected failures.
"""

import numpy as np
import pytest
from staging import DOG, Script, Turn, file_activity, mistakes, render
from support import (
    SQUARE,
    SQUARE_POSITIONS,
    conversation,
    pinned,
    plain_si_sdr,
    stream_activity,
    stream_tracks,
    streamed,
)

from mwslc_tf import Separator, Stream

FILES = {
    "neighbours take turns in noise": Script(
        [Turn("C", 0.3, 1.7, 60), Turn("A", 1.2, 1.8, 78), Turn("A", 2.2, 3.0, 78), Turn("C", 2.8, 4.5, 60)], 1, 0.3
    ),
    "two walkers cross while both speak": Script([Turn("C", 0.3, 3.9, 0, 15), Turn("B", 0.8, 3.9, 32, -15)], 0.5),
    "someone leans aside": Script([Turn("A", 0.3, 2.4, 290), Turn("A", 2.5, 3.6, 300)], 0.5),
    "someone changes seats after a short turn": Script([Turn("A", 0.3, 3.3, 260), Turn("A", 7.3, 10.3, 50)], 0.5),
    "a walker goes on in another voice": Script(
        [Turn("B", 0.3, 3.4, 40, -20), Turn("B", 4.5, 6.0, 316, -20, voice="H")], 0, 0.1
    ),
    "a fast walker goes on in another voice": Script(
        [Turn("C", 0.3, 3.6, 150, 40), Turn("C", 4.6, 6.2, 322, 40, voice="G")], 0.5
    ),
    "a wall reflects a talker": Script([Turn("B", 0.3, 3.2, 55, reflection=0.9)], 1, 0.1),
    "a wall reflects all of a talker's sound": Script([Turn("C", 0.3, 3.5, 30, reflection=1)], 1.4),
}
FILES_WITH_A_COUNT = {
    "two people share a seat for a few words each": Script([Turn("C", 0.3, 1.6, 200), Turn("B", 2.6, 3.9, 200)]),
    "someone changes seats and lowers their voice": Script(
        [Turn("C", 0.3, 2.5, 310), Turn("C", 4, 6.4, 50, voice="F"), Turn("B", 0.5, 2, 180), Turn("B", 5, 6.5, 180)]
    ),
}
STREAMS = {
    "someone leans aside": Script([Turn("B", 0.3, 2.5, 70), Turn("B", 2.8, 4.1, 80)], 1, 0.1),
    "a neighbour answers after a pause": Script([Turn("A", 0.3, 1.9, 220), Turn("B", 4.3, 6.0, 245)], 0.5),
    "someone changes seats while another speaks": Script(
        [Turn("C", 0.3, 2.5, 10), Turn("B", 3.5, 6.2, 130), Turn("C", 6.5, 9.1, 280)], 1.4
    ),
    "someone takes over a seat": Script([Turn("B", 0.3, 3.9, 0), Turn("A", 5.1, 8.7, 0)]),
    "a newcomer sounds like someone else at first": Script(
        [
            Turn("C", 0.3, 2.6, 30),
            Turn("A", 3.6, 5.5, 150, voice="C"),
            Turn("A", 5.5, 8.5, 150),
            Turn("C", 8.8, 11.8, 30),
        ]
    ),
    "the fifth at a table sounds like the first": Script(
        [
            Turn("A", 0.3, 1.8, 320),
            Turn("B", 2.0, 3.2, 30),
            Turn("C", 3.4, 5.0, 100),
            Turn("I", 5.2, 7.2, 170),
            Turn("D", 7.4, 9.2, 240, voice="A"),
        ],
        0.5,
    ),
    "a walker goes on after a pause": Script([Turn("A", 0.3, 3.0, 210, 20), Turn("A", 4.5, 5.6, 319, 20)], 0.5),
    "a walker goes on in another voice": Script([Turn("B", 0.3, 3.3, 290, 20), Turn("B", 4.2, 5.7, 8, 20, voice="G")]),
    "a dog yelps": Script(
        [
            Turn("C", 0.3, 3, 160),
            Turn(DOG, 2.1, 4.2, 280),
            Turn(DOG, 5.2, 6.1, 280),
            Turn(DOG, 7.5, 8.2, 280, gain_db=6),
        ]
    ),
}

KNOWN_FAULTS = {
    "neighbours take turns in noise": "the end of the first turn is lost under the second",
    "a fast walker goes on in another voice": "a clear voice outweighs the walk",
    "a newcomer sounds like someone else at first": "an identical voice counts as a change of seats",
    "the fifth at a table sounds like the first": "an identical voice counts as a change of seats",
}


def cases(scripts):
    """Return the scripts as test parameters, of which the known faults must fail."""
    faults = {
        name: [pytest.mark.xfail(reason=why, raises=AssertionError, strict=True)] for name, why in KNOWN_FAULTS.items()
    }
    return [pytest.param(script, id=name, marks=faults.get(name, [])) for name, script in scripts.items()]


@pytest.fixture(scope="module")
def separator():
    return Separator(SQUARE)


@pytest.mark.parametrize("script", cases(FILES))
def test_a_file_follows_the_script(separator, voices, script):
    assert mistakes(script, file_activity(separator.locate(render(script, voices), 16000))) == []


@pytest.mark.parametrize("script", FILES_WITH_A_COUNT.values(), ids=FILES_WITH_A_COUNT)
def test_a_given_count_settles_a_doubtful_script(separator, voices, script):
    count = len({turn.person for turn in script.turns})
    assert mistakes(script, file_activity(separator.locate(render(script, voices), 16000, count))) == []


@pytest.mark.parametrize("script", cases(STREAMS))
def test_a_stream_follows_the_script(voices, script):
    blocks = streamed(Stream(SQUARE, beamformer="mvdr"), render(script, voices))
    rows_by_person = {}
    for speaker, rows in zip(blocks[-1].speakers, stream_activity(blocks), strict=True):
        rows_by_person.setdefault(speaker.same_as or speaker.id, []).extend(rows)
    assert mistakes(script, [np.array(rows) for rows in rows_by_person.values()]) == []


def test_segments_bridge_a_breath_and_end_with_the_speech(separator, voices):
    with_breath = voices[0].copy()
    with_breath[20000:23200] = 0
    audio, _ = conversation(SQUARE_POSITIONS, 8, [(with_breath, 0.5, 40), (voices[0][8000:24000], 6, 40)])
    (speaker,) = separator.locate(audio, 16000)
    assert speaker.segments == [pytest.approx((0.5, 3.5), abs=0.2), pytest.approx((6, 7), abs=0.15)]


def test_a_hum_from_one_direction_is_no_speaker(separator, rng):
    phase = 2 * np.pi * 120 * np.arange(32000) / 16000
    hum = sum(0.02 * np.sin(k * phase + k**2) / k for k in range(1, 30)) + rng.normal(0, 0.01, 32000)
    assert separator.locate(conversation(SQUARE_POSITIONS, 2, [(hum, 0, 70)])[0], 16000) == []


def direct_sound(turn, voices):
    """Return the turn alone at the first microphone, (samples, 1)."""
    return render(Script([turn], noise=0), voices)[:, :1]


def test_a_walker_who_passes_someone_keeps_their_own_track(separator, voices):
    turns = [Turn("A", 0.3, 3.5, 40, 25), Turn("B", 0.3, 3.5, 80)]
    result = separator.separate(render(Script(turns), voices), 16000)
    assert (len(result.speakers), result.left_out) == (2, [])
    tracks = np.transpose([speaker.audio for speaker in result.speakers])
    assert [plain_si_sdr(tracks, direct_sound(turn, voices)).max() for turn in turns] == pinned([6.6, 7.7])


def test_a_stream_separates_a_seventh_speaker(voices):
    """The network estimates masks for six speakers at a time."""
    six = [Turn(person, 0.3 + 0.8 * seat, 1 + 0.8 * seat, 50 * seat) for seat, person in enumerate("ABCDEF")]
    seventh, both_speak = Turn("I", 5.1, 7.5, 300), slice(96000, 120000)
    audio = render(Script([*six, seventh, Turn("F", 5.8, 7.5, 250)], 0.5), voices)
    tracks = stream_tracks(streamed(Stream(SQUARE), audio))
    assert tracks.shape[1] == 7
    assert plain_si_sdr(tracks[both_speak, 6], direct_sound(seventh, voices)[both_speak, 0]) == pinned(8.1)
