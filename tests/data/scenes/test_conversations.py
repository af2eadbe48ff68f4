import numpy as np
import pytest

from mwslc_tf import InputError
from mwslc_tf.core.geometry import normalised
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.data.corpus import Corpus, audio_files
from mwslc_tf.data.scenes import render, seating
from mwslc_tf.data.scenes.conversations import ConversationSampler
from mwslc_tf.data.scenes.situations import KINDS


@pytest.fixture(scope="module")
def two_speakers(speech_folder):
    return ConversationSampler(Corpus(speech_folder, audio_files(speech_folder)[:2]))


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_the_segments_tell_when_each_person_is_heard(two_speakers, seed, kind):
    conversation = two_speakers.draw(np.random.default_rng(seed), kind, 4.0)
    rendered = render(conversation.scene)
    assert len(rendered.audio) == 64000
    assert np.isfinite(rendered.audio).all()
    assert len(conversation.turns) in ((0,) if kind in ("noise only", "brief noise") else (1, 2))
    for direct, segments in zip(rendered.direct.T, conversation.segments, strict=True):
        heard = [direct[round(16000 * start_s) : round(16000 * (end_s + 0.02))] for start_s, end_s in segments]
        assert np.sum(np.concatenate(heard) ** 2) > 0.98 * np.sum(direct**2) > 0


def test_a_seed_fixes_a_conversation_with_recorded_noise(speech_folder):
    corpus = Corpus(speech_folder)
    sampler = ConversationSampler([corpus], [corpus], corpus)
    first, second = (sampler.draw(np.random.default_rng(1), "noise behind", 2.0) for _ in range(2))
    assert first.scene.noises
    np.testing.assert_array_equal(render(first.scene).audio, render(second.scene).audio)


def test_remote_voices_share_one_loudspeaker(two_speakers, rng):
    first, second = two_speakers.draw(rng, "speakerphone", 4.0).scene.speakers
    assert first.response is second.response


def test_a_shared_seat_changes_hands_after_a_pause(rng):
    first, second = KINDS["shared seat"].arrange(rng, 3, 40.0).roles[:2]
    assert second.turns[0].start_s - first.turns[-1].end_s >= 2
    assert np.linalg.norm(first.trajectory.positions[0] - second.trajectory.positions[0]) < 0.35


def test_close_seats_are_5_to_10_degrees_apart(rng):
    for _ in range(10):
        stage = seating.Stage.draw(rng, 1.0)
        sphere, places = Sphere(stage.array), seating.seats(rng, stage, 2, first_gap_deg=(5, 10))
        assert 4.5 < sphere.gap_deg(*sphere.points(normalised(np.array(places) - stage.room.centre))) < 10.5


def test_a_turn_of_the_array_moves_everyone_the_other_way(rng):
    stage = seating.Stage.draw(rng, 1.0, clear_m=1.2)
    heading_deg = np.linspace(0, 90, len(stage.times_s))
    for place in seating.seats(rng, stage, 3):
        seen = seating.turned(stage, seating.fixed(rng, stage, place), heading_deg).positions
        error_deg = stage.azimuth_deg(seen) + heading_deg - stage.azimuth_deg(place)
        np.testing.assert_allclose((error_deg + 180) % 360, 180)
        np.testing.assert_allclose(stage.inside(seen), seen)


@pytest.mark.parametrize(("kind", "seconds", "message"), [("party", 5, "choose from table"), ("table", 0, "too short")])
def test_an_impossible_conversation_is_refused(two_speakers, rng, kind, seconds, message):
    with pytest.raises(InputError, match=message):
        two_speakers.draw(rng, kind, seconds)
