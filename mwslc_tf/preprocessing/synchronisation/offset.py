"""Estimate the constant offset between two channels whose drift is removed.

A talker's TDOA adds to the offset, and sound alone cannot tell the two apart. Reverberation, however, comes from all
sides, so between nearby microphones its coherence is real: sinc(2 f d / c) at the distance d. The offset is the delay
that makes the coherence of decaying sound fit this best. For distant microphones, or in a dry room, it is the middle of
the talkers' TDOAs.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from mwslc_tf.core.geometry import SPEED_OF_SOUND
from mwslc_tf.preprocessing.synchronisation.drift import RATE, Correlograms, advanced

_FRAME, _HOP, _OVERSAMPLING = 256, 128, 32
_BINS = slice(3, 116)
_DECAYED = 0.3  # A bin counts as reverberation below this share of its power in the frames before.
_DISTANCES_M = np.geomspace(0.015, 0.7, 48)
_PHASOR_COHERENCE = 0.8  # The mean of unit phasors is about this share of the coherence.
_MIN_EXPLAINED = 0.4  # The diffuse model must explain this share of the coherence's power.


@dataclass(frozen=True)
class Offset:
    """How late the other channel is, and the error that the sound leaves open."""

    late_s: float
    error_s: float


def constant_offset(anchor: np.ndarray, other: np.ndarray, times_s: np.ndarray) -> Offset | None:
    """Return the offset between two channels' `clip_spectra`, or None if no clip shows a delay."""
    correlograms = Correlograms.of(anchor, other, times_s)
    if not len(peaks_s := correlograms.clear_peaks_s()):
        return None
    earliest_s, latest_s = np.percentile(peaks_s, [10, 90], method="nearest")
    middle_s, spread_s = float(earliest_s + latest_s) / 2, float(latest_s - earliest_s) / 2
    coherence = _decay_coherence(anchor, advanced(other, np.full(len(other), middle_s)))
    frequencies = scipy.fft.rfftfreq(_FRAME, 1 / RATE)
    models = np.zeros((len(_DISTANCES_M), len(frequencies)))
    models[:, _BINS] = _PHASOR_COHERENCE * np.sinc(2 * np.outer(_DISTANCES_M, frequencies[_BINS]) / SPEED_OF_SOUND)
    size = _FRAME * _OVERSAMPLING
    reach = int(_DISTANCES_M[-1] / SPEED_OF_SOUND * RATE * _OVERSAMPLING)
    lags = np.arange(-reach, reach + 1)
    products = scipy.fft.irfft(models * coherence, size)[:, lags] * size / 2
    explained = 2 * np.abs(products) - np.sum(models**2, axis=1, keepdims=True)  # A microphone can be inverted.
    distance, lag = np.unravel_index(explained.argmax(), explained.shape)
    if explained.max() < _MIN_EXPLAINED * np.sum(np.abs(coherence[_BINS]) ** 2):
        return Offset(middle_s, max(spread_s, _DISTANCES_M[-1] / SPEED_OF_SOUND))
    return Offset(middle_s + float(lags[lag]) / (RATE * _OVERSAMPLING), float(_DISTANCES_M[distance]) / SPEED_OF_SOUND)


def _decay_coherence(anchor: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the mean unit phasor (bins,) of other conj(anchor), over the STFT bins in which the sound decays."""
    clips = scipy.fft.irfft([anchor, other], RATE)
    frames = np.lib.stride_tricks.sliding_window_view(clips, _FRAME, axis=-1)[..., ::_HOP, :]
    first, second = scipy.fft.rfft(frames * np.hanning(_FRAME).astype(np.float32))
    cross = second * first.conj()
    power = np.abs(cross)
    earlier = np.maximum.reduce([power[:, start : start - 4] for start in range(3)])
    has_decayed = power[:, 4:] < _DECAYED * earlier
    phasors = cross[:, 4:] / (power[:, 4:] + np.float32(1e-30))
    return np.sum(phasors * has_decayed, axis=(0, 1)) / np.maximum(has_decayed.sum(axis=(0, 1)), 1)
