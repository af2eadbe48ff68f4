"""Measure the drift between two channels from one-second clips, and tell it from talkers who move or take turns.

Each clip's GCC-PHAT shows the direct sound as a peak, and the room's response as long tails around it. Two clips'
GCC-PHATs are correlated with each other, and the peak of that lies at the drift times the time between them (Chinaev,
Thuene and Enzner, "Double-cross-correlation processing for blind sampling-rate and time-offset estimation", 2021).

A new talker, or a moving one, also shifts the direct sound's peak. But only a drift shifts the tails unchanged, since a
few centimetres of movement give the room another response. So the evidence is taken from the tails alone. That test is
our own. The whole GCC-PHAT counts only if it shifts farther than any movement could explain.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from mwslc_tf.preprocessing.synchronisation.clock import Clock
from mwslc_tf.preprocessing.synchronisation.fingerprints import MAX_DRIFT

RATE = 8000  # Clips are analysed at this rate. Their bins are 1 Hz apart.
MIN_SHIFT_S = 1e-4  # A smaller shift could come from a movement that leaves the tails alike.
_BAND = slice(100, 3600)
_HALF_WINDOW, _DIRECT_LAGS = 512, 52  # The direct sound can cross an array of 2 m within the latter.
_SIZE, _OVERSAMPLING = 4 * _HALF_WINDOW, 2
_LAG_S = 1 / (RATE * _OVERSAMPLING)
_CHANCE = 800**-0.5  # This is the standard deviation of the correlation of two unrelated windows.
_LEAST_NORM = 10.0  # Noise alone has about 20. Far less is the rounding error of a recording without a room.
_CLEAR_PEAK = 6.5
_GAPS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32, 45, 64, 90)  # A clip is paired with those this many places later.
_KNOT_SPACING_S, _MAX_WANDER = 60.0, 1e-6
_PAIR_ERROR_S, _BEND_S = 1e-5, 1e-5  # These are the expected errors of a pair's shift and of three knots' straightness.
_CLEAR_PAIR = 4.5


@cache
def _taper() -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(np.minimum(np.arange(RATE), np.arange(RATE)[::-1]) / (RATE / 8), 0, 1)) ** 2


def clip_spectra(clips: np.ndarray) -> np.ndarray:
    """Return the spectra (clips, RATE / 2 + 1) of tapered one-second clips (clips, samples) at any rate."""
    samples = clips.shape[-1]
    taper = _taper()[np.arange(samples) * RATE // samples].astype(np.float32)
    clips = clips / (np.abs(clips).max(axis=-1, keepdims=True) + np.float32(1e-30))
    return scipy.fft.rfft(clips * taper)[..., : RATE // 2 + 1]


def advanced(spectra: np.ndarray, late_s: np.ndarray) -> np.ndarray:
    """Return the spectra of clips that are each shifted earlier by their time in `late_s` (clips,)."""
    return spectra * np.exp(2j * np.pi * np.outer(late_s, np.arange(spectra.shape[-1]))).astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Correlograms:
    """The GCC-PHAT of two channels within 64 ms of lag 0, as z-scores (clips, lags), and the clips' middles."""

    values: np.ndarray
    times_s: np.ndarray

    @classmethod
    def of(cls, anchor: np.ndarray, other: np.ndarray, times_s: np.ndarray) -> "Correlograms":
        """Return those of two `clip_spectra`, without the clips in which one is silent. A late `other` has lags > 0."""
        cross = np.zeros_like(anchor)
        cross[:, _BAND] = other[:, _BAND] * anchor[:, _BAND].conj()
        has_sound = cross.any(axis=1)
        cross = cross[has_sound] * (1 / (np.abs(cross[has_sound]) + np.float32(1e-20)))
        values = scipy.fft.irfft(cross, RATE)[:, np.arange(-_HALF_WINDOW, _HALF_WINDOW)]
        return cls(values * np.float32(RATE / np.sqrt(2 * (_BAND.stop - _BAND.start))), times_s[has_sound])

    def clear_peaks_s(self) -> np.ndarray:
        """Return the lag of the peak of each clip that has a clear one, (up to clips,)."""
        heights = np.abs(self.values)
        return (heights.argmax(axis=1)[heights.max(axis=1, initial=0) > _CLEAR_PEAK] - _HALF_WINDOW) / RATE

    def wholes(self) -> "ClipPairs":
        """Return the correlations of the whole correlograms."""
        return ClipPairs(self.values, self.times_s)

    def tails(self) -> "ClipPairs":
        """Return the correlations without all that moves with the direct sound.

        That is its peak, the part that is symmetric about the peak, which comes from the voice's spectrum, and single
        strong reflections, which are clipped.
        """
        spectra, size = scipy.fft.rfft(self.values), 2 * _HALF_WINDOW
        peaks = np.abs(scipy.fft.irfft(spectra, 8 * size)).argmax(axis=1)[:, None] / 8
        delays = np.exp(-2j * np.pi * peaks * scipy.fft.rfftfreq(size)).astype(np.complex64)
        odd = scipy.fft.irfft(1j * (spectra * delays.conj()).imag * delays)
        tails = np.clip(odd, -1.5, 1.5) * (np.abs(np.arange(size) - peaks) > _DIRECT_LAGS)
        return ClipPairs(tails, self.times_s, _CHANCE * 2**0.5)


class ClipPairs:
    """The correlations, as z-scores at every shift, between pairs of two or more clips' windows (clips, lags)."""

    def __init__(self, windows: np.ndarray, times_s: np.ndarray, chance: float = _CHANCE) -> None:
        first = np.concatenate([np.arange(len(times_s) - gap) for gap in _GAPS])
        second = np.concatenate([np.arange(gap, len(times_s)) for gap in _GAPS])
        self._times_s, self._first_s, self._second_s = times_s, times_s[first], times_s[second]
        self._gaps_s = self._second_s - self._first_s
        norms = np.linalg.norm(windows, axis=1, keepdims=True).clip(_LEAST_NORM)
        spectra = scipy.fft.rfft(windows / norms * np.float32(np.sqrt(_OVERSAMPLING / chance)), _SIZE)
        self._scores = scipy.fft.irfft(spectra[second] * spectra[first].conj(), _SIZE * _OVERSAMPLING)

    def score(self, drift: float) -> float:
        """Return the z-score of all pairs at this drift."""
        return float(self._along(drift).sum() / np.sqrt(len(self._gaps_s)))

    def best_drift(self) -> float:
        """Return the drift with the highest score."""
        longest_s = self._gaps_s.max()
        reach = int(min(MAX_DRIFT * longest_s, _HALF_WINDOW / RATE) / _LAG_S)
        steps = np.arange(-reach, reach + 1)
        totals = np.zeros(len(steps), np.float32)
        for scores, share in zip(self._scores, self._gaps_s / longest_s, strict=True):
            totals += scores[np.rint(share * steps).astype(np.intp)]
        return float(steps[totals.argmax()] * _LAG_S / longest_s)

    def evidence(self, drift: float, applied: float = 0.0, least_shift_s: float = MIN_SHIFT_S) -> float:
        """Return the z-score by which this drift beats one clock for both channels.

        The clips were read with the `applied` drift already removed. Only the pairs count that the sum of both drifts
        shifts by `least_shift_s`.
        """
        is_shifted = np.abs((drift + applied) * self._gaps_s) >= least_shift_s
        with_drift, without = (self._along(rate)[is_shifted].sum() for rate in (drift, -applied))
        return float((with_drift - max(without, 0)) / np.sqrt(max(is_shifted.sum(), 1)))

    def is_steady(self, drift: float, applied: float) -> bool:
        """Return whether most pairs with a clear peak have it where this drift puts it, as a real clock's would."""
        size = self._scores.shape[1]
        shifts_s = ((self._scores.argmax(axis=1) + size // 2) % size - size // 2) * _LAG_S
        tolerance_s = 0.7 * _LAG_S + (_MAX_WANDER + 0.1 * abs(drift + applied)) * self._gaps_s
        is_clear, is_off = self._scores.max(axis=1) > _CLEAR_PAIR, abs(shifts_s - drift * self._gaps_s) > tolerance_s
        return bool(np.sum(is_clear & is_off) <= is_clear.sum() / 4)

    def fitted_clock(self, drift: float) -> Clock:
        """Return the clock near this drift that fits the pairs' peaks best. It is 0 in the middle of the clips.

        A crystal's rate wanders with its temperature, so the clock has a knot about every minute. It is fitted by
        iteratively reweighted least squares, with a penalty on bends.
        """
        first_s, last_s = self._times_s[[0, -1]]
        knots_s = np.linspace(first_s, last_s, 2 + int((last_s - first_s) / _KNOT_SPACING_S))
        shifts_s, heights = self._peaks_near(drift)
        hats = [np.interp([self._first_s, self._second_s], knots_s, unit) for unit in np.eye(len(knots_s))]
        design = np.diff(hats, axis=1)[:, 0].T / _PAIR_ERROR_S
        targets, bends = (shifts_s - drift * self._gaps_s) / _PAIR_ERROR_S, np.diff(np.eye(len(knots_s)), 2, axis=0)
        prior = bends.T @ bends / _BEND_S**2 + np.eye(len(knots_s)) / 0.01**2
        trust = weights = np.clip(heights / _CLEAR_PAIR - 1, 0, 1)
        for tolerance in (16, 8, 4, 2, 1, 1):
            wander_s = np.linalg.solve(design.T * weights @ design + prior, design.T @ (weights * targets))
            weights = trust / (1 + ((design @ wander_s - targets) / tolerance) ** 2)
        return Clock(knots_s, drift * (knots_s - knots_s.mean()) + wander_s)

    def _along(self, drift: float) -> np.ndarray:
        """Return each pair's score at this drift, (pairs,). It is 0 where the windows no longer overlap."""
        lags, size = np.rint(drift * self._gaps_s / _LAG_S).astype(int), self._scores.shape[1]
        return self._scores[np.arange(len(lags)), lags % size] * (np.abs(lags) < size // 2)

    def _peaks_near(self, drift: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the shift and the height of each pair's peak within the reach of wander, both (pairs,)."""
        size, pairs = self._scores.shape[1], np.arange(len(self._gaps_s))
        reach = np.minimum((MIN_SHIFT_S + _MAX_WANDER * self._gaps_s) / _LAG_S, _HALF_WINDOW)
        offsets = np.arange(-int(reach.max()), int(reach.max()) + 1)
        lags = np.rint(drift * self._gaps_s / _LAG_S).astype(int)[:, None] + offsets
        near = self._scores[pairs[:, None], lags % size] * (np.abs(offsets) <= reach[:, None])
        peaks = lags[pairs, near.argmax(axis=1)]
        before, height, after = (self._scores[pairs, (peaks + side) % size] for side in (-1, 0, 1))
        fractions = (after - before) / (2 * np.maximum(2 * height - before - after, 1e-6))
        return (peaks + fractions.clip(-0.5, 0.5)) * _LAG_S, height
