"""Tell sound that never changes, such as a hum or a fan, from sound that may hold speech."""

import numpy as np

from mwslc_tf.backend.locating.step_peaks import step_means

_SPAN_FRAMES, _BAND_BINS = 8, 16
_FEWEST_SPANS = 6
_SPEECH_RISE_DB = 4.0  # chance lifts a span of steady noise by up to about 3 dB
_FLOOR_RISE_DB = 0.15  # per step
_FIRST_MARGIN_DB = 12.0  # a recording may start in mid-speech
_FLOOR = 1e-8  # of the mean power


def is_steady(spectrum: np.ndarray) -> bool:
    """Whether no 500 Hz band of (frames, bins, microphones) rises above its median for an eighth of a second.

    Digital silence is left out. Under 0.8 s of sound is too short to tell, and does not count as steady.
    """
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=-1)[:, 1:]
    is_sound = power.any(axis=1)
    power = power[is_sound & np.append(False, is_sound[:-1]) & np.append(is_sound[1:], False)][1:-1]  # cuts splatter
    spans = len(power) // _SPAN_FRAMES
    if spans < _FEWEST_SPANS:
        return False
    level_db = 10 * np.log10(power[: spans * _SPAN_FRAMES] / power.mean() + _FLOOR)
    level_db = level_db.reshape(spans, _SPAN_FRAMES, -1, _BAND_BINS).mean(axis=(1, 3))
    return bool((level_db.max(axis=0) - np.median(level_db, axis=0)).max() < _SPEECH_RISE_DB)


class NoiseFloor:
    """Follows the lowest level of each band, causally. In a pause the network has nothing to go by, and goes on
    hearing the last speaker for a second or two; this tells such steps.
    """

    def __init__(self) -> None:
        self._floor_db: np.ndarray | None = None

    def is_above(self, spectrum: np.ndarray) -> np.ndarray:
        """For each step of the next (frames, bins, microphones): whether a band is above its floor."""
        power = step_means(np.einsum("tkm->tk", np.abs(spectrum[:, 1:]) ** 2) / spectrum.shape[-1])
        level_db = 10 * np.log10(power.reshape(len(power), -1, _BAND_BINS).sum(axis=-1) / _BAND_BINS + 1e-20)
        is_above = np.zeros(len(power), bool)
        for step in np.flatnonzero(power.any(axis=1)):
            before_db = level_db[step] - _FIRST_MARGIN_DB if self._floor_db is None else self._floor_db
            self._floor_db = np.minimum(before_db + _FLOOR_RISE_DB, level_db[step])
            is_above[step] = (level_db[step] - self._floor_db).max() > _SPEECH_RISE_DB
        return is_above
