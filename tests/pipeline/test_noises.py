import numpy as np
import pytest
from scipy.signal import lfilter
from support import SQUARE, SQUARE_POSITIONS, conversation

from mwslc_tf import Separator, Stream


def yelps(samples=48000):
    """Short falling cries through one resonance, like a small dog's."""
    place = np.arange(samples) % 7000 / 2600
    phase = 2 * np.pi * np.cumsum(620 - 180 * place) / 16000
    wave = sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 11)) * np.sin(np.pi * place.clip(0, 1))
    sound = lfilter([1], [1, -1.5, 0.8], wave + 0.2 * np.random.default_rng(0).standard_normal(samples) * (place < 1))
    return 0.04 * sound / sound.std()


@pytest.mark.parametrize("seconds", [4, 31])
def test_yelps_are_left_out_with_a_warning_unless_the_count_asks_for_them(voices, caplog, seconds):
    audio, _ = conversation(SQUARE_POSITIONS, seconds, [(voices[0], 0, 40), (yelps(), 1, 200)])
    separator = Separator(SQUARE)
    assert [one.azimuth_deg for one in separator.locate(audio, 16000, 2)] == pytest.approx([40, 200], abs=4)
    assert not caplog.text
    for count in (1, None):
        assert [one.azimuth_deg for one in separator.locate(audio, 16000, count)] == pytest.approx([40], abs=4)
    assert caplog.text.count("does not seem to be speech") == 2


def test_sound_that_is_left_out_is_listed_with_its_time_and_reason(voices):
    audio, _ = conversation(SQUARE_POSITIONS, 5, [(voices[0], 0, 40), (yelps(), 2, 200)])
    (dog,) = Separator(SQUARE).separate(audio, 16000).left_out
    assert (dog.reason, dog.azimuth_deg, dog.segments[0][0]) == (
        "not speech",
        pytest.approx(200, abs=4),
        pytest.approx(2, abs=0.6),
    )


def test_a_stream_passes_over_yelps(voices):
    audio, _ = conversation(SQUARE_POSITIONS, 3, [(voices[0], 0, 40), (yelps(), 0, 200)])
    speakers = Stream(SQUARE, beamformer="mvdr").push(audio)[-1].speakers
    assert [one.azimuth_deg for one in speakers] == pytest.approx([40], abs=4)
