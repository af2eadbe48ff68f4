"""Steering vectors that survive a real array.

A beamformer cancels a speaker whose true response differs from its steering vector, and the anechoic far-field
vector is never quite right: microphones differ, talkers stand near, and early reflections add to the direct path.
"""

from functools import cache

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import distortionless_weights, loaded

_POWER_ITERATIONS = 3
_LOADING = 1e-6
_MAX_ANECHOIC_SHARE = 0.6
_ERROR_SMOOTHING_BINS = 24  # 500 Hz in the frames of `wpd`
_TRUST_SMOOTHING_BINS = 6
_LOWEST_FIRST_LEVEL = 0.5  # relative to the array's mean, so that a dead first microphone does not mute the tracks


def estimate_steering(
    anechoic: np.ndarray, speech: np.ndarray, interference: np.ndarray, minimised: np.ndarray
) -> np.ndarray:
    """Blend the anechoic vector (bins, microphones) with one measured from the recording.

    The covariances (bins, microphones, microphones) are of the speaker, of all else, and the one that the beamformer
    will minimise. The anechoic vector rejects early reflections, so it keeps a share wherever a beamformer built on
    it would let the measured speaker through.
    """
    measured = _aligned(_principal_response(speech, interference, anechoic), anechoic)
    passed = np.abs(np.sum(distortionless_weights(minimised, anechoic).conj() * measured, axis=-1, keepdims=True))
    share = _MAX_ANECHOIC_SHARE * _smoothed(np.minimum(passed, 1), _TRUST_SMOOTHING_BINS) ** 2
    return share * anechoic + (1 - share) * measured


def _principal_response(speech: np.ndarray, interference: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The principal eigenvector of speech @ inverse(interference), by power iteration, with the norm of `start`."""
    operator = loaded(speech, 0) @ np.linalg.inv(loaded(interference, _LOADING))
    vector = start
    for _ in range(_POWER_ITERATIONS):
        vector = (operator @ vector[..., None])[..., 0]
        vector *= np.sqrt(start.shape[-1]) / np.linalg.norm(vector, axis=-1, keepdims=True)
    return vector


def _aligned(vector: np.ndarray, anechoic: np.ndarray) -> np.ndarray:
    """Set each bin's arbitrary phase and level so that the output is the direct path at the first microphone.

    The array's errors change slowly with frequency, and those from reflections quickly. So the anechoic vector
    plus the smoothed error stands for the true direct path.
    """
    error = vector * anechoic.conj()
    direct = anechoic * np.exp(1j * np.angle(_smoothed(error * error[:, :1].conj(), _ERROR_SMOOTHING_BINS)))
    phase = np.angle(np.sum(vector.conj() * direct, axis=-1, keepdims=True))
    first_level = np.sqrt(_smoothed(np.abs(vector[:, :1]) ** 2, _ERROR_SMOOTHING_BINS))
    return vector * np.exp(1j * phase) / np.maximum(first_level, _LOWEST_FIRST_LEVEL)


def _smoothed(values: np.ndarray, deviation_bins: float) -> np.ndarray:
    """A Gaussian average over the first axis of float64 or complex128 (bins, columns)."""
    return (_smoothing_matrix(len(values), deviation_bins) @ np.ascontiguousarray(values).view(float)).view(
        values.dtype
    )


@cache
def _smoothing_matrix(count: int, deviation_bins: float) -> np.ndarray:
    bins = np.arange(count)
    kernel = np.exp(-0.5 * np.minimum(((bins[:, None] - bins) / deviation_bins) ** 2, 100))
    return kernel / kernel.sum(axis=1, keepdims=True)
