import numpy as np
import pytest
from scipy.signal import resample_poly
from support import SQUARE, SQUARE_POSITIONS, conversation, plain_si_sdr

from mwslc_tf import InputError, Stream


@pytest.fixture(scope="module")
def scene(voices):
    return conversation(SQUARE_POSITIONS, 3, [(voices[0], 0, 40), (voices[1][:32000], 1, 200)])


def streamed(stream, audio, cuts):
    return [block for part in np.split(audio, cuts) for block in stream.push(part)] + stream.flush()


def described(blocks):
    return [
        (
            block.start,
            block.samples,
            [(one.id, one.azimuth_deg, one.active, one.audio.tobytes()) for one in block.speakers],
        )
        for block in blocks
    ]


def test_speakers_are_reported_within_a_second_and_separated(scene):
    audio, references = scene
    blocks = streamed(Stream(SQUARE), audio, [])
    assert [one.azimuth_deg for one in blocks[-1].speakers] == pytest.approx([40, 200], abs=3)
    assert 16000 < next(block.start for block in blocks if len(block.speakers) == 2) < 32000
    tracks = np.concatenate(
        [np.transpose([one.audio for one in block.speakers]) for block in blocks if block.start >= 32000]
    )
    before = plain_si_sdr(audio[32000:, :1], references[32000:])
    assert (plain_si_sdr(tracks, references[32000:]) - before).mean() > 6


@pytest.mark.parametrize("rate", [16000, 44100])
def test_the_cuts_do_not_matter_and_the_future_does_not_either(scene, rng, rate):
    audio = resample_poly(scene[0][:14001], rate, 16000)
    whole = streamed(Stream(SQUARE, rate), audio, [])
    assert whole[-1].speakers
    assert sum(block.samples for block in whole) == len(audio)
    stream, blocks, pushed = Stream(SQUARE, rate), [], 0
    for part in np.split(audio, np.sort([0, 1, 2, *rng.integers(len(audio), size=60)])):
        blocks, pushed = blocks + stream.push(part), pushed + len(part)
        assert pushed - sum(block.samples for block in blocks) <= stream.latency_s * rate + 1
    assert described(blocks + stream.flush()) == described(whole)
    assert stream.latency_s <= 0.048


def test_a_fixed_array_model_streams(voices):
    audio = conversation(np.outer(np.arange(4), [0.05, 0, 0]), 0.75, [(voices[0][:12000], 0, 60)])[0]
    speakers = streamed(Stream("linear:4:0.05", model="mc-cruse", beamformer="mvdr"), audio, [])[-1].speakers
    assert speakers[0].azimuth_deg == pytest.approx(60, abs=4)


def test_bad_input_is_refused_and_changes_nothing():
    stream = Stream(SQUARE)
    for block, cause in ((np.zeros((10, 6)), "6 channels"), (np.full((10, 4), np.nan), "NaN")):
        with pytest.raises(InputError, match=cause):
            stream.push(block)
    assert described(stream.push(np.zeros((300, 4))) + stream.flush()) == [(0, 256, []), (256, 44, [])]
    with pytest.raises(InputError, match="has ended"):
        stream.push(np.zeros((10, 4)))


def test_a_dead_microphone_gets_one_warning(scene, caplog):
    streamed(Stream(SQUARE, beamformer="mvdr"), scene[0][:17000] * [1, 1, 0, 1], [100, 16500])
    assert [record.getMessage()[:17] for record in caplog.records] == ["channel 2 is dead"]
