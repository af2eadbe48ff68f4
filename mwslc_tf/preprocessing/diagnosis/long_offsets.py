"""Find offsets that are longer than any TDOA, from the GCC-PHAT of whole one-second clips.

With a clip's spectra X and X_ref at a channel and at the reference, GCC-PHAT is the inverse transform of
X conj(X_ref) / |X X_ref| (Knapp and Carter, "The generalized correlation method for estimation of time delay", 1976).
An offset is a peak at the same lag in all clips.
"""

import numpy as np
import scipy.fft

from mwslc_tf.preprocessing.diagnosis.faults import Evidence
from mwslc_tf.preprocessing.excerpt import Excerpt
from mwslc_tf.preprocessing.thresholds import THRESHOLDS

MAX_TDOA_S = 0.0065  # Sound crosses the widest array within this time.
_BAND = slice(150, 3600)  # A clip's bins are 1 Hz apart.
_LAGS = 8000
_LAGS_S = scipy.fft.fftfreq(_LAGS)
_CHANCE_Z_SCORE = 4.0  # The highest of all lags reaches about this by chance.


def channel_lags(excerpt: Excerpt, reference: int, beyond_s: float = MAX_TDOA_S) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's score, and the lag of its highest peak within half a second either way.

    The score is the logarithm of the ratio of the highest peak beyond `beyond_s` to the highest within, or to chance.
    """
    heights, is_near = _gcc_phat(excerpt, reference), np.abs(_LAGS_S) <= beyond_s
    ratios = heights[:, ~is_near].max(axis=1) / np.maximum(heights[:, is_near].max(axis=1), _CHANCE_Z_SCORE)
    return np.log(ratios + 1e-9), _LAGS_S[heights.argmax(axis=1)]


def long_offsets(excerpt: Excerpt, reference: int) -> Evidence:
    """Return the offsets in seconds. Channels whose lags differ only by a TDOA share an offset."""
    scores, peaks_s = channel_lags(excerpt, reference)
    grouped_s = np.zeros(len(scores))
    for lag_s in peaks_s[scores > THRESHOLDS["long offset"]]:
        is_near = np.abs(peaks_s - lag_s) < min(MAX_TDOA_S, abs(lag_s) / 2)
        grouped_s[is_near & (grouped_s == 0)] = np.round(np.median(peaks_s[is_near]) * _LAGS) / _LAGS
    return Evidence(scores.max(), grouped_s)


def unwrapped_offsets_s(excerpt: Excerpt, late_s: np.ndarray) -> np.ndarray:
    """Return these offsets (channels,), each moved by a second if it is the alias of a longer one.

    A circular correlation of one-second clips cannot tell 0.7 s late from 0.3 s early. An alias owes its peak to the
    samples that wrap around the clip's end, so the peak vanishes once those are silenced.
    """
    with_wrapped, without_wrapped = (
        _gcc_phat(shifted, int(np.abs(late_s).argmin()))[:, np.abs(_LAGS_S) <= MAX_TDOA_S].max(axis=1)
        for shifted in (excerpt.advanced(late_s), excerpt.aligned(late_s))
    )
    return late_s - np.sign(late_s) * (without_wrapped < with_wrapped / 2)


def _gcc_phat(excerpt: Excerpt, reference: int) -> np.ndarray:
    """Return the magnitude of all clips' circular GCC-PHAT (channels, lags), as z-scores for unrelated signals."""
    # Rumble would make a click of each edge of the sound, on all channels at once. Its differences are too small.
    audio = excerpt.audio
    steps = np.diff(audio) * ((audio[..., 1:] != 0) & (audio[..., :-1] != 0))
    spectra = scipy.fft.rfft(steps, audio.shape[-1])[..., : _BAND.stop]
    spectra /= np.abs(spectra) + 1e-20
    spectra[..., : _BAND.start] = 0
    scale = _LAGS / np.sqrt(2 * (_BAND.stop - _BAND.start) * spectra.shape[1])
    return np.abs(scipy.fft.irfft((spectra * spectra[reference].conj()).sum(axis=1), _LAGS)) * scale
