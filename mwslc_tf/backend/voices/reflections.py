"""Tell a talker's reflection from another talker: it has the same waveform a little later, and the same voice."""

import numpy as np
import scipy.fft

from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray
from mwslc_tf.core.stft import FRAME_LENGTH, FREQUENCIES, SAMPLE_RATE

# A logistic regression, on simulated talkers who face hard walls against simulated people who speak at once.
_ECHO_ODDS, _CHANGE_ODDS, _LEVEL_ODDS, _VOICE_ODDS, _WEAKNESS_ODDS, _PRIOR_ODDS = 0.9, 5.4, 1.3, 5.6, 2.8, -5.4
_CHANCE_STEPS = 6  # so few can rise and fall together by chance
_BAND = slice(10, 192)  # 300 to 6000 Hz
_MOST_FRAMES = 96
_LEAST_LAG_S = 0.0005  # beyond the array's own delays, within which every beam leaks the others
_CHANCE = 3.0  # standard deviations that the highest of all lags reaches by chance


def likeness(spectrum: np.ndarray, array: MicrophoneArray, towards: np.ndarray, heights: np.ndarray) -> float:
    """What one stretch adds to the log odds that the first of two sources is the second's reflection.

    A reflection repeats the waveform, and its likelihood rises and falls with the talker's, where two talkers take the
    bins from each other. `towards` is (2, 3), and `heights` (2, steps).
    """
    sounds = heights[0] > 0
    echo = echo_strength(spectrum, array, towards, np.repeat(heights[0] ** 2, STEP_FRAMES)[: len(spectrum)])
    changes = _correlation(*np.diff(heights)[:, sounds[1:] & sounds[:-1]])
    return _ECHO_ODDS * echo + _CHANGE_ODDS * changes + _LEVEL_ODDS * _correlation(*heights[:, sounds])


def reflection_log_odds(mean_likeness: float, voice_cosine: float, support_ratio: float) -> float:
    """For a source that is heard together with a speaker, and has that ratio to their support."""
    weakness = min(-np.log(support_ratio), 1.0)  # or every faint talker would be a reflection
    return mean_likeness + _VOICE_ODDS * voice_cosine + _WEAKNESS_ODDS * weakness + _PRIOR_ODDS


def echo_strength(spectrum: np.ndarray, array: MicrophoneArray, towards: np.ndarray, weights: np.ndarray) -> float:
    """How far the sound from two directions (2, 3) is one waveform, at lags of up to about 24 ms either way.

    It is the top of the phase-transformed cross-correlation of two beams, each with a null towards the other: 0 for
    unrelated sounds, and near 1 for a clean copy. Adaptive beams would cancel the very likeness that is looked for.
    `spectrum` is (frames, bins, microphones), and `weights` (frames,) says which frames to trust.
    """
    vectors = array.steering_vectors(towards, FREQUENCIES[_BAND]) / len(array)
    overlap = len(array) * np.sum(vectors[..., 0].conj() * vectors[..., 1], axis=1)
    first, second = (spectrum[:, _BAND].swapaxes(0, 1) @ vectors.conj()).T  # delay and sum, (frames, bins)
    own, other = (_phases(beam) for beam in (first - overlap * second, second - overlap.conj() * first))
    resolved = np.square(1 - np.abs(overlap) ** 2)  # where the two directions sound alike, the beams are mere noise
    frames = np.argsort(weights)[-_MOST_FRAMES:]
    shares, resolved = weights[frames] / weights[frames].sum(), resolved / (resolved.sum() + 1e-9)
    shifted = np.clip(frames + np.array([[0], [-1], [1]]), 0, len(spectrum) - 1)
    correlation = np.abs(scipy.fft.fft(shares @ (own[frames] * other[shifted].conj()) * resolved, FRAME_LENGTH))
    lags_s = np.abs(scipy.fft.fftfreq(FRAME_LENGTH)) * FRAME_LENGTH / SAMPLE_RATE
    correlation[:, lags_s < _LEAST_LAG_S + 2 * array.aperture_m / SPEED_OF_SOUND] = 0
    return max(0.0, float(correlation.max() - _CHANCE * np.linalg.norm(shares) * np.linalg.norm(resolved)))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if len(first) < 3 or first.std() == 0 or second.std() == 0:
        return 0.0
    return float(np.corrcoef(first, second)[0, 1]) * len(first) / (len(first) + _CHANCE_STEPS)


def _phases(beam: np.ndarray) -> np.ndarray:
    return beam / (np.abs(beam) + 1e-20)
