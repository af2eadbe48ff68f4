import numpy as np
import pytest
from scipy.signal import resample_poly
from support import SQUARE, SQUARE_POSITIONS, conversation

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.backend.voices.bands import step_count
from mwslc_tf.core.geometry import MicrophoneArray, linear_positions, normalised, unit_vectors
from mwslc_tf.core.stft import stft
from mwslc_tf.data.scenes.synthetic_sounds import calls, tones
from mwslc_tf.runtime.model import pretrained_names
from mwslc_tf.runtime.voices import DETECTOR_FOLDER, EMBEDDING_FOLDER, EMBEDDING_SIZE, compute_voice_features


def listen_at(audio, azimuths_deg, positions=SQUARE_POSITIONS):
    spectrum = stft(audio)
    weights = np.ones((len(azimuths_deg), step_count(len(spectrum))))
    towards = unit_vectors(np.reshape(azimuths_deg, (-1, 1)) * weights)
    return compute_voice_features(spectrum, MicrophoneArray(positions), towards, weights)


@pytest.mark.parametrize("level", [1e-3, 100])
@pytest.mark.parametrize("make_sound", [calls, tones])
def test_a_voice_is_told_from_another_sound_at_the_same_time_at_any_level(rng, voices, make_sound, level):
    sound = make_sound(rng, 48000)
    audio, _ = conversation(SQUARE_POSITIONS, 3, [(voices[0], 0, 40), (0.04 * sound / sound.std(), 0, 200)])
    voice, other = listen_at(level * audio, [40, 200]).speech.mean(axis=1)
    assert voice > 0.7
    assert other < 0.2


def test_a_talker_passes_after_a_burst_50_db_louder(rng, voices):
    audio, _ = conversation(SQUARE_POSITIONS, 4, [(15 * rng.standard_normal(3200), 0.3, 200), (voices[1], 1, 40)])
    assert listen_at(audio, [40]).speech[0, 16:].mean() > 0.7


def test_a_talker_passes_on_a_wide_line_that_is_steered_amiss(voices):
    positions = linear_positions(4, 0.63)
    audio, _ = conversation(positions, 3, [(voices[2], 0, 60)])
    assert listen_at(audio, [66], positions).speech.mean() > 0.7


@pytest.mark.parametrize(("spacing_m", "distance_m"), [(0.1, 0.3), (0.6, 1.5)])
def test_a_near_talker_passes(voices, spacing_m, distance_m):
    positions = linear_positions(4, spacing_m)
    paths_m = np.linalg.norm(positions - distance_m * unit_vectors(70), axis=-1)
    responses = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(48000, 1 / 16000), paths_m) / 343) / paths_m
    audio = np.fft.irfft(np.fft.rfft(voices[1])[:, None] * responses, axis=0)
    assert listen_at(audio, [70], positions).speech.mean() > 0.7


def test_a_talker_passes_in_a_recording_made_at_8_khz(voices):
    audio, _ = conversation(SQUARE_POSITIONS, 3, [(voices[0], 0, 40)])
    assert listen_at(resample_poly(resample_poly(audio, 1, 2), 2, 1), [40]).speech.mean() > 0.7


def test_each_voice_is_recognised_on_another_seat_with_other_words(voices):
    def embeddings(part, azimuths_deg):
        turns = [(voice[part], 0, azimuth) for voice, azimuth in zip(voices, azimuths_deg, strict=True)]
        heard = [listen_at(conversation(SQUARE_POSITIONS, 1.5, [turn])[0], [turn[2]]) for turn in turns]
        return normalised(np.array([one.embeddings[0].mean(axis=0) for one in heard]))

    cosines = embeddings(slice(24000), [10, 130, 250]) @ embeddings(slice(24000, None), [130, 250, 10]).T
    assert np.diag(cosines).min() > cosines[~np.eye(3, dtype=bool)].max()


@pytest.mark.parametrize(("samples", "sources"), [(1, 1), (1100, 2), (4000, 0)])
def test_silence_of_any_length_gives_finite_features(samples, sources):
    heard = listen_at(np.zeros((samples, 4), np.float32), [10, 90][:sources])
    frames = len(stft(np.zeros(samples)))
    assert heard.speech.shape == (sources, step_count(frames))
    assert heard.embeddings.shape == (sources, step_count(frames), EMBEDDING_SIZE)
    assert heard.harmonicity.shape == heard.speech.shape
    assert all(np.isfinite(values).all() for values in vars(heard).values())


def test_paths_of_the_wrong_length_are_refused():
    with pytest.raises(ValueError, match="9 frames are 3 steps"):
        compute_voice_features(
            np.zeros((9, 257, 4), np.complex64), parse_array(SQUARE), np.ones((1, 9, 3)), np.ones((1, 9))
        )


@pytest.mark.parametrize("folder", [DETECTOR_FOLDER, EMBEDDING_FOLDER])
def test_the_small_models_are_small_and_not_offered_for_locating(folder):
    assert sum(path.stat().st_size for path in folder.iterdir()) < 2e6
    assert folder.name not in pretrained_names()
