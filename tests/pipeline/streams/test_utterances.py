import numpy as np
import pytest
from scipy.signal import resample_poly
from support import SQUARE, SQUARE_POSITIONS, conversation, plain_si_sdr, stream_tracks, streamed

from mwslc_tf import InputError, Separator, Stream
from mwslc_tf.pipeline.utterances import GrowingUtterance


@pytest.fixture(scope="module")
def scene(voices):
    """The second person begins while the first speaks, and is still speaking at the end."""
    return conversation(SQUARE_POSITIONS, 3, [(voices[0][:24000], 0.3, 40), (voices[1][:32000], 1, 200)])


def utterances_of(blocks):
    return [utterance for block in blocks for utterance in block.utterances]


def in_place(utterances, samples, rate=16000):
    """Return the utterances at their times, (samples, ids)."""
    tracks = np.zeros((samples, max(one.id for one in utterances)))
    for one in utterances:
        tracks[round(one.start_s * rate) : round(one.end_s * rate), one.id - 1] += one.audio
    return tracks


def test_utterances_are_as_clean_as_a_files_tracks_from_their_first_word_and_come_soon(scene):
    audio, references = scene
    blocks = streamed(Stream(SQUARE, utterances=True), audio)
    first, second = utterances_of(blocks)
    assert [(one.id, one.azimuth_deg) for one in (first, second)] == [
        (1, pytest.approx(40, abs=2)),
        (2, pytest.approx(200, abs=2)),
    ]
    assert (first.start_s < 0.3, second.start_s < 1, second.end_s) == (True, True, 3)
    assert next(block.start for block in blocks if block.utterances) / 16000 < 1.8 + 0.75
    tracks = in_place([first, second], len(audio))
    file_tracks = np.transpose([one.audio for one in Separator(SQUARE).separate(audio, 16000).speakers])
    for span in (slice(None), slice(16000, 24000)):
        ours_db, file_db = (plain_si_sdr(made[span], references[span]) for made in (tracks, file_tracks))
        assert (ours_db > file_db - 2).all()


def test_utterances_neither_delay_nor_change_the_blocks_and_do_not_depend_on_the_cuts(scene, rng):
    audio = resample_poly(scene[0][:24000], 441, 160)
    plain, whole = (streamed(Stream(SQUARE, 44100, post_filter=False, utterances=on), audio) for on in (False, True))
    assert not utterances_of(plain)
    np.testing.assert_array_equal(stream_tracks(plain), stream_tracks(whole))
    cut = streamed(
        Stream(SQUARE, 44100, post_filter=False, utterances=True), audio, np.sort(rng.integers(len(audio), size=20))
    )
    tracks = [in_place(utterances_of(blocks), len(audio), 44100) for blocks in (whole, cut)]
    np.testing.assert_array_equal(*tracks)
    assert plain_si_sdr(tracks[0][:, 0], resample_poly(scene[1][:24000, 0], 441, 160)) > 10


def test_a_monologue_is_cut_without_losing_a_sample_even_with_a_dead_microphone(voices, monkeypatch):
    audio, references = conversation(SQUARE_POSITIONS, 3, [(voices[0][:48000], 0, 40)])
    audio[20000:, 0] = 0
    monkeypatch.setattr("mwslc_tf.pipeline.utterances._LONGEST_S", 1.2)
    pieces = utterances_of(streamed(Stream(SQUARE, delay_s=0.3, utterances=True), audio))
    assert len(pieces) >= 3
    assert max(one.end_s - one.start_s for one in pieces) < 1.3
    assert [one.start_s for one in pieces[1:]] == [one.end_s for one in pieces[:-1]]
    assert plain_si_sdr(in_place(pieces, len(audio))[24000:], references[24000:]) > 15


def test_a_cut_falls_in_a_quiet_moment(rng):
    audio = rng.standard_normal(25 * 16000).astype(np.float32)
    audio[-7000:-6400] *= 0.01
    growing = GrowingUtterance(100, 16000)
    growing.extend(audio.copy())
    before = growing.cut()
    assert -7000 < len(before) - len(audio) < -6400
    assert growing.start == 100 + len(before)
    np.testing.assert_array_equal(np.r_[before, growing.finish(10**9)][160:-160], audio[160:-160])


def test_given_directions_are_the_only_speakers_in_their_order_and_keep_the_first_word(scene):
    audio, references = scene[0][:32000], scene[1][:32000]
    blocks = streamed(Stream(SQUARE, directions=[-60, 204], utterances=True), audio)
    assert {tuple((one.id, one.azimuth_deg) for one in block.speakers) for block in blocks} == {((1, 300), (2, 204))}
    assert [(one.id, one.azimuth_deg) for one in utterances_of(blocks)] == [(2, 204)]
    assert not any(block.speakers[0].active for block in blocks)
    nobody, second = stream_tracks(blocks).T
    assert nobody.std() < 0.1 * second.std()
    assert plain_si_sdr(second[16000:24000], references[16000:24000, 1]) > 5


@pytest.mark.parametrize(
    ("array", "directions", "cause"),
    [(SQUARE, [10, 370], "cannot tell"), (SQUARE, [], "1 to 12"), ("close", [10], "needs an array")],
)
def test_bad_directions_are_refused(array, directions, cause):
    with pytest.raises(InputError, match=cause):
        Stream(array, directions=directions)
