"""Delays between channels by GCC-PHAT, without any knowledge of the geometry. Delays are in metres of path."""

import numpy as np
import scipy.fft

from mwslc_tf.core.geometry import SPEED_OF_SOUND
from mwslc_tf.core.stft import SAMPLE_RATE

_FRAME, _HOP = 1024, 512
_WINDOW_FRAMES = 6
_MOST_WINDOWS, _MOST_VALUES = 60, 2e7
_LOWEST_HZ, _HIGHEST_HZ = 300, 7000
_LAG_STEP_M = 0.002
_LEAST_AGREEMENT = 0.85  # of the pairs' own peaks, which one wavefront must collect in every channel
_LEAST_STRENGTH = 0.12
SHORTEST_SAMPLES = _FRAME + (_WINDOW_FRAMES - 1) * _HOP


class Delays:
    """The correlations of all pairs of channels, in a recording's loudest fifths of a second."""

    def __init__(self, audio: np.ndarray, highest_hz: float, reach_m: float) -> None:
        """Search up to +-`reach_m` in (samples, channels) at the processing rate."""
        frames = np.lib.stride_tricks.sliding_window_view(audio, _FRAME, axis=0)[::_HOP]
        windows = [
            frames[start : start + _WINDOW_FRAMES]
            for start in range(0, len(frames) - _WINDOW_FRAMES + 1, _WINDOW_FRAMES)
        ]
        windows.sort(key=lambda window: -float(np.median(np.diff(window).std(axis=(0, 2)))))
        frequencies = scipy.fft.rfftfreq(_FRAME, 1 / SAMPLE_RATE)
        band = (frequencies >= _LOWEST_HZ) & (frequencies <= min(highest_hz, _HIGHEST_HZ))
        self._reach, self._channels = round(reach_m / _LAG_STEP_M), audio.shape[1]
        lags_m = _LAG_STEP_M * np.arange(-self._reach, self._reach + 1)
        basis = (np.exp(2j * np.pi * np.outer(frequencies[band], lags_m) / SPEED_OF_SOUND) / band.sum()).astype(
            np.complex64
        )
        self._pairs = np.triu_indices(self._channels, 1)
        affordable = int(_MOST_VALUES / len(self._pairs[0]) / len(lags_m))
        self._correlations = []  # each (pairs, lags)
        for window in windows[: max(3, min(_MOST_WINDOWS, len(windows) * 3 // 4, affordable))]:
            spectra = scipy.fft.rfft(window * np.hanning(_FRAME).astype(np.float32))[..., band]
            spectra /= np.abs(spectra) + 1e-30
            cross = (spectra[:, self._pairs[0]] * spectra[:, self._pairs[1]].conj()).mean(axis=0)
            self._correlations.append((cross @ basis).real.copy())

    def strength(self) -> np.ndarray:
        """(channels, channels): each pair's highest correlation in a good window, up to 1."""
        strength = np.zeros((self._channels, self._channels))
        strength[self._pairs] = np.percentile([one.max(axis=-1) for one in self._correlations], 80, axis=0)
        return strength + strength.T

    def arrivals(self, channels: list[int]) -> np.ndarray:
        """(windows, channels): the centred lengths of the paths, for the windows in which one wavefront dominates."""
        pair_of = np.zeros((self._channels, self._channels), int)
        pair_of[self._pairs] = np.arange(len(self._pairs[0]))
        pair_of, is_forward = (pair_of + pair_of.T)[np.ix_(channels, channels)], np.less.outer(channels, channels)
        found = []
        for correlations in self._correlations:
            table = np.where(is_forward[..., None], correlations[pair_of], correlations[pair_of][..., ::-1])
            table[np.diag_indices(len(channels))] = 0
            collected, lags = max(
                (self._climb(table, first) for first in range(min(3, len(channels)))), key=lambda pair: pair[0].sum()
            )
            is_clear = collected.mean() >= _LEAST_STRENGTH * (len(channels) - 1)
            if is_clear and (collected >= _LEAST_AGREEMENT * table.max(axis=-1).sum(axis=1)).all():
                found.append(_LAG_STEP_M * (lags - lags.mean()))
        return np.reshape(found, (-1, len(channels)))

    def _climb(self, table: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        """From the peaks against one channel, move each channel to where it agrees best with all the others.

        `table[i, j, reach + lag]` is the correlation if sound reaches i that many steps after j. Returns each
        channel's summed correlation, and its lag.
        """
        steps, others = np.arange(-self._reach, self._reach + 1), np.arange(len(table))[:, None]
        lags, collected = steps[table[:, first].argmax(axis=-1)], np.zeros(len(table))
        lags[first] = 0
        for channel in list(range(len(table))) * 2:
            sums = table[channel][others, np.clip(steps - lags[:, None] + self._reach, 0, 2 * self._reach)].sum(axis=0)
            lags[channel], collected[channel] = steps[sums.argmax()], sums.max()
        return collected, lags
