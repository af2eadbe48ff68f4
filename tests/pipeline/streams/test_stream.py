import numpy as np
import pytest
from scipy.signal import resample_poly
from support import SQUARE, SQUARE_POSITIONS, conversation, pinned, plain_si_sdr, plane_wave, stream_tracks, streamed

from mwslc_tf import InputError, Stream


@pytest.fixture(scope="module")
def scene(voices):
    return conversation(SQUARE_POSITIONS, 3, [(voices[0], 0, 40), (voices[1][:32000], 1, 200)])


def described(blocks):
    return [
        (
            block.start,
            block.samples,
            [(one.id, one.azimuth_deg, one.active, one.audio.tobytes()) for one in block.speakers],
        )
        for block in blocks
    ]


def test_speakers_are_reported_within_half_a_second_and_separated(scene):
    audio, references = scene
    blocks, linear = streamed(Stream(SQUARE), audio), streamed(Stream(SQUARE, post_filter=False), audio)
    assert [one.azimuth_deg for one in blocks[-1].speakers] == pytest.approx([40, 200], abs=1)
    assert 16000 < next(block.start for block in blocks if len(block.speakers) == 2) < 24000
    scores_db = [plain_si_sdr(stream_tracks(run)[32000:], references[32000:]).mean() for run in (linear, blocks)]
    assert scores_db == pinned([8.7, 13.9])


@pytest.mark.parametrize(("rate", "delay_s"), [(16000, 0), (44100, 0), (22050, 0.32), (16000, 1.008)])
def test_the_cuts_do_not_matter_and_the_future_does_not_either(scene, rng, rate, delay_s):
    audio = resample_poly(scene[0][: 14001 + round(16000 * delay_s)], rate, 16000)
    whole = streamed(Stream(SQUARE, rate, delay_s=delay_s), audio)
    assert whole[-1].speakers
    assert sum(block.samples for block in whole) == len(audio)
    stream, blocks, pushed = Stream(SQUARE, rate, delay_s=delay_s), [], 0
    for part in np.split(audio, np.sort([0, 1, 2, *rng.integers(len(audio), size=60)])):
        blocks, pushed = blocks + stream.push(part), pushed + len(part)
        assert pushed - sum(block.samples for block in blocks) <= stream.latency_s * rate + 1
    assert described(blocks + stream.flush()) == described(whole)
    assert stream.latency_s == pytest.approx(0.033 + delay_s, abs=0.0015)
    assert {block.samples for block in whole[2:-2]} <= {rate * 16 // 1000, rate * 16 // 1000 + 1}


def test_a_fixed_array_model_streams(voices):
    audio = conversation(np.outer(np.arange(4), [0.05, 0, 0]), 0.75, [(voices[0][:12000], 0, 60)])[0]
    speakers = streamed(Stream("linear:4:0.05", model="mc-cruse", beamformer="mvdr"), audio)[-1].speakers
    assert speakers[0].azimuth_deg == pytest.approx(60, abs=1)


def test_bad_input_is_refused_and_changes_nothing():
    stream = Stream(SQUARE)
    for block, cause in ((np.zeros((10, 6)), "6 channels"), (np.full((10, 4), np.nan), "NaN")):
        with pytest.raises(InputError, match=cause):
            stream.push(block)
    assert described(stream.push(np.zeros((300, 4))) + stream.flush()) == [(0, 256, []), (256, 44, [])]
    with pytest.raises(InputError, match="has ended"):
        stream.push(np.zeros((10, 4)))


@pytest.mark.parametrize("delay_s", [-0.1, 31, np.nan, "1", True])
def test_a_bad_delay_is_refused(delay_s):
    with pytest.raises(InputError, match="give 0 to 30 seconds"):
        Stream(SQUARE, delay_s=delay_s)


@pytest.mark.parametrize(("delay_s", "si_sdr_db"), [(0.9, 8.3), (1, 18.75)])
def test_a_delay_keeps_the_first_word(scene, delay_s, si_sdr_db):
    audio, references = scene[0][:40000], scene[1][:40000]
    word = slice(16000, next(block.start for block in streamed(Stream(SQUARE), audio) if len(block.speakers) == 2))
    blocks = streamed(Stream(SQUARE, delay_s=delay_s), audio)
    assert next(block.start for block in blocks if len(block.speakers) == 2) == pytest.approx(16000, abs=4000)
    second = stream_tracks(blocks)[:, 1]
    assert plain_si_sdr(second[word], references[word, 1]) == pinned(si_sdr_db)


def test_from_a_second_of_delay_on_tracks_are_cleaner(scene):
    audio, references = scene
    tracks = (stream_tracks(streamed(Stream(SQUARE, delay_s=delay_s), audio)) for delay_s in (0.9, 1, 10))
    assert [plain_si_sdr(track, references).mean() for track in tracks] == pinned([11.5, 19.75, 22.3])


def test_a_delayed_track_follows_a_walker_past_digital_silence(voices):
    parts = np.split(voices[0][:48000], 12)
    walker = np.concatenate([plane_wave(part, SQUARE_POSITIONS, 30 + 5 * step) for step, part in enumerate(parts)])
    audio = np.pad(walker + plane_wave(voices[1][:48000], SQUARE_POSITIONS, 220), ((0, 32000), (0, 0)))
    tracks = stream_tracks(streamed(Stream(SQUARE, delay_s=1), audio))
    assert plain_si_sdr(tracks[:48000], walker[:, :1]).max() == pinned(11.7)
    assert np.abs(tracks[64000:]).max() < 1e-6


@pytest.mark.parametrize(("delay_s", "gain_db"), [(0.3, 9.5), (1, 8.5)])
def test_a_microphone_is_left_out_while_it_is_dead(scene, rng, caplog, delay_s, gain_db):
    audio, references = scene[0].copy(), scene[1]
    audio[6000:36000, 0] = 1e-6 * rng.standard_normal(30000)
    blocks = streamed(Stream(SQUARE, delay_s=delay_s), audio, [100, 16500])
    assert caplog.messages == [
        "channel 0 is dead from 0.4 s on, so check its wiring; it is left out until it works again",
        "channel 0 works again at 2.5 s",
    ]
    assert [one.azimuth_deg for one in blocks[-1].speakers] == pytest.approx([40, 200], abs=1)
    dead, tracks = slice(24000, 36000), stream_tracks(blocks)
    before = plain_si_sdr(scene[0][dead, :1], references[dead])
    assert (plain_si_sdr(tracks[dead], references[dead]) - before).mean() == pinned(gain_db)


def test_the_rest_of_a_triangle_does_not_hear_a_mirror_image(voices, caplog):
    positions = np.array(SQUARE_POSITIONS)[:3]
    audio = conversation(positions, 2, [(voices[0][:32000], 0, 215)])[0]
    audio[12000:, 2] = 0
    (speaker,) = streamed(Stream(positions, beamformer="mvdr", delay_s=0.3), audio)[-1].speakers
    assert speaker.azimuth_deg == pytest.approx(215, abs=2)
    assert "the rest form a line" in caplog.text
