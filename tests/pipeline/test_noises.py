import numpy as np
import pytest
from support import SQUARE, SQUARE_POSITIONS, conversation, yelps

from mwslc_tf import Separator, Stream


@pytest.fixture(scope="module")
def with_notes(voices):
    """Plucked notes with vibrato, which the steered network takes for speech, and then a voice."""
    time_s = np.arange(32000) / 16000
    phase = 2 * np.pi * 220 * time_s + np.sin(2 * np.pi * 6 * time_s)
    notes = 0.1 * sum(np.sin(k * phase) / k for k in range(1, 30)) * np.exp(-8 * (time_s % 0.4))
    return conversation(SQUARE_POSITIONS, 5.5, [(voices[0], 2.5, 40), (notes, 0, 200)])[0]


def test_a_noise_is_left_out_with_a_warning_unless_the_count_asks_for_it(with_notes, caplog):
    separator = Separator(SQUARE)
    assert [one.azimuth_deg for one in separator.locate(with_notes, 16000, 2)] == pytest.approx([40, 200], abs=1)
    assert not caplog.text
    for count in (1, None):
        assert [one.azimuth_deg for one in separator.locate(with_notes, 16000, count)] == pytest.approx([40], abs=1)
    assert caplog.text.count("does not seem to be speech") == 2


def test_sound_that_is_left_out_is_listed_with_its_time_and_reason(with_notes):
    (notes,) = Separator(SQUARE).separate(with_notes, 16000).left_out
    assert notes.reason == "not speech"
    assert (notes.azimuth_deg, notes.segments[0][0]) == (pytest.approx(200, abs=1), pytest.approx(0, abs=0.15))


def test_files_and_streams_pass_over_yelps(voices):
    audio, _ = conversation(SQUARE_POSITIONS, 3, [(voices[0], 0, 40), (yelps(), 0, 200)])
    for speakers in (
        Separator(SQUARE).locate(audio, 16000),
        Stream(SQUARE, beamformer="mvdr").push(audio)[-1].speakers,
    ):
        assert [one.azimuth_deg for one in speakers] == pytest.approx([40], abs=1)
