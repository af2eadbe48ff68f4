"""Remove a device's own sound from the treble. Only files have a treble, so a whole window is fitted at once."""

import numpy as np

from mwslc_tf.inputs.echo import TAP_FRAMES

_BAND_BINS = 16  # that share the frames' weights
_ROUNDS = 3
_ERROR_FLOOR = 0.003  # of a band's mean power, in the weights
_LOADING = 1e-3
_FRAMES_PER_TAP = 4  # with fewer, the filter learns the talkers too


def without_echo(spectrum: np.ndarray, microphones: int) -> np.ndarray:
    """(frames, bins, microphones + references) to (frames, bins, microphones).

    As in `EchoCanceller`, each bin has a filter over the references' last frames, and the fit weights frames by the
    inverse of their error's power, so that talkers hardly disturb it.
    """
    cleaned, played = spectrum[..., :microphones], spectrum[..., microphones:]
    lags = min(TAP_FRAMES, len(spectrum) // (_FRAMES_PER_TAP * max(played.shape[2], 1)))
    if not (lags and played.any()):
        return cleaned
    cleaned, played = cleaned.copy(), np.pad(played, ((lags - 1, 0), (0, 0), (0, 0)))
    for start in range(0, spectrum.shape[1], _BAND_BINS):
        band = slice(start, start + _BAND_BINS)
        taps = np.concatenate([played[lag : lag + len(spectrum), band] for lag in range(lags)], axis=-1)
        cleaned[:, band] = _residual(cleaned[:, band].swapaxes(0, 1), taps.swapaxes(0, 1)).swapaxes(0, 1)
    return cleaned


def _residual(heard: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """What the taps (bins, frames, taps) cannot predict of `heard` (bins, frames, microphones)."""
    error, usual = heard, np.mean(np.abs(heard) ** 2) + 1e-20
    for _ in range(_ROUNDS):
        weights = 1 / (np.mean(np.abs(error) ** 2, axis=(0, 2)) / usual + _ERROR_FLOOR)
        weighted = taps.conj().swapaxes(1, 2) * weights
        covariance = (weighted @ taps).astype(np.complex128)
        loading = _LOADING * np.einsum("kii->k", covariance).real / taps.shape[2] + 1e-20
        filters = np.linalg.solve(covariance + loading[:, None, None] * np.eye(taps.shape[2]), weighted @ heard)
        error = heard - taps @ filters.astype(np.complex64)
    return error
