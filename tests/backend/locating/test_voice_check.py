import numpy as np
import pytest
from scipy.signal import lfilter
from support import SQUARE, SQUARE_POSITIONS, conversation

from mwslc_tf import Separator
from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating import voice_check
from mwslc_tf.backend.locating.detection import detect_speakers
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.tracking.diarisation import Diariser
from mwslc_tf.core.stft import stft
from mwslc_tf.inputs.array_spec import parse_array

GRID = np.arange(360.0)
THRESHOLDS = Thresholds(peak=0.04, support_s=0.1, share=0.2, speech=0.3)


def yelps(samples=48000):
    """Short falling cries through one resonance, like a small dog's."""
    place = np.arange(samples) % 7000 / 2600
    phase = 2 * np.pi * np.cumsum(620 - 180 * place) / 16000
    wave = sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 11)) * np.sin(np.pi * place.clip(0, 1))
    sound = lfilter([1], [1, -1.5, 0.8], wave + 0.2 * np.random.default_rng(0).standard_normal(samples) * (place < 1))
    return 0.04 * sound / sound.std()


def shares_of(audio, azimuths_deg):
    spectrum = stft(audio)
    likelihood = np.ones((len(spectrum), 360), np.float32)
    return voice_check.speech_shares(spectrum, parse_array(SQUARE), likelihood, azimuths_deg, [0.0] * len(azimuths_deg))


@pytest.mark.parametrize("level", [1e-3, 1, 100])
def test_a_voice_is_told_from_yelps_at_the_same_time_at_any_level(voices, level):
    audio, _ = conversation(SQUARE_POSITIONS, 3, [(voices[0], 0, 40), (yelps(), 0, 200)])
    voice, dog = shares_of(level * audio, [40, 200])
    assert voice > 0.7
    assert dog < 0.2


@pytest.mark.parametrize("samples", [1, 300, 4000])
def test_silence_of_any_length_has_a_share(samples):
    (share,) = shares_of(np.zeros((samples, 4), np.float32), [10])
    assert 0 <= share <= 1


@pytest.mark.parametrize("seconds", [3, 31])
def test_yelps_are_left_out_with_a_warning_unless_the_count_asks_for_them(voices, caplog, seconds):
    audio, _ = conversation(SQUARE_POSITIONS, seconds, [(voices[0], 0, 40), (yelps(), 0, 200)])
    separator = Separator(SQUARE)
    for count, expected in ((1, [40]), (2, [40, 200])):
        assert [one.azimuth_deg for one in separator.locate(audio, 16000, count)] == pytest.approx(expected, abs=4)
    assert not caplog.text
    assert [one.azimuth_deg for one in separator.locate(audio, 16000)] == pytest.approx([40], abs=4)
    assert "does not seem to be speech" in caplog.text


@pytest.mark.parametrize(("count", "expected"), [(None, [100]), (1, [100]), (2, [100, 20]), (3, [100, 20, 250])])
def test_a_loud_noise_hides_no_quiet_speaker_and_ranks_before_strays(count, expected):
    likelihood = np.zeros((250, 360))
    likelihood[:, 20], likelihood[:, 100], likelihood[:20, 250] = 0.9, 0.1, 0.05
    found = detect_speakers(likelihood, GRID, THRESHOLDS, count, lambda clusters: clusters[:1])
    assert [cluster.azimuth_deg for cluster in found] == expected


def test_a_long_recording_judges_whole_trails_and_keeps_unchecked_ones():
    likelihood, speech = np.zeros((2, 600, 360), np.float32)
    likelihood[:, [20, 100, 250]] = 0.5
    speech[:100, 20], speech[300:, 100], speech[:, 250] = 1, 1, np.nan
    diariser = Diariser(THRESHOLDS, GRID)
    diariser.add(LikelihoodMap(likelihood, 0 * likelihood), speech)
    assert sorted(history.direction()[0] % 360 for history in diariser.speakers(None)) == pytest.approx([100, 250])
