"""Tell close microphones from an array by their level contrast, which does not depend on the channels' gains.

A pair's contrast is the range of its level difference, which is large where levels tell who speaks. Directional or
shaded capsules have some too. Their TDOAs show that they are at one place, so they are not compared with each other.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from mwslc_tf.backend.close.levels import HOP_S, TINY, BandLevels, LevelMeter, NativeStft

LEAST_CONTRAST_DB = 8.6  # tools/fit_close_microphones.py fits this.
CLIP_S, _MOST_CLIPS = 6, 24
_NEAR_S = 0.0009  # Sound travels 31 cm in this time.
_NEAR_SHARE = 0.75  # Two channels are at one place if this share of their sound arrives within that time.
_TDOA_HZ, _TDOA_FRAMES = 4000, 32
_COPY_CORRELATION = 0.9995
_SMOOTHING_FRAMES, _FEWEST_FRAMES, _FEWEST_BANDS, _EXTREME_PERCENT = 3, 8, 3, 5
_AUDIBLE, _STRONG = 2.5, 30.0  # These are multiples of the noise.
_NO_BLEED_DB = 60.0
_LONGEST_LAG_S, _LAG_CORRELATION = 2.0, 0.6


class _ClipLevels(NamedTuple):
    """Holds a clip's levels, and sums (channels, channels) over each pair.

    `peaks` sums the squared peaks of their GCC-PHAT, and `near_peaks` those within `_NEAR_S`. `gram` has the inner
    products of their first differences.
    """

    levels: BandLevels
    peaks: np.ndarray
    near_peaks: np.ndarray
    gram: np.ndarray


class RigRecogniser:
    """Takes a recording in clips of `CLIP_S`, and measures an evenly spread and bounded choice of them."""

    def __init__(self, sample_rate: int) -> None:
        self._sample_rate, self._clips, self._count, self._stride = sample_rate, list[_ClipLevels](), 0, 1

    def add(self, clip: np.ndarray) -> None:
        """Take the next clip (samples, channels)."""
        if self._count % self._stride == 0:
            if not (clip := np.nan_to_num(clip, posinf=0, neginf=0)).any() or len(clip) < self._sample_rate / 2:
                return
            self._clips.append(_measured(clip, self._sample_rate))
            if len(self._clips) > _MOST_CLIPS:
                self._clips, self._stride = self._clips[::2], 2 * self._stride
        self._count += 1

    def contrast_db(self, can_be_array: bool = True) -> float:
        """Return the largest contrast that a channel has with all those at other places, or 0 if there are none.

        Copies and channels with only steady noise do not count. Nor does one that hears no other, such as a playback
        channel, if two are left without it. If half of the channels each share their place with two more, they are an
        array. Unless they `can_be_array`, each channel counts as a place of its own.
        """
        if not self._clips:
            return 0.0
        levels = BandLevels(*map(np.concatenate, zip(*(clip.levels for clip in self._clips), strict=True)))
        peaks, near_peaks, gram = np.sum([clip[1:] for clip in self._clips], axis=0)
        norms = np.sqrt(gram.diagonal())
        is_copy = np.triu(np.abs(gram) > _COPY_CORRELATION * np.outer(norms, norms), 1).any(axis=0)
        is_heard = levels.is_loud.sum(axis=1) >= _FEWEST_BANDS
        live = np.flatnonzero((is_heard.sum(axis=0) >= _FEWEST_FRAMES) & ~is_copy)
        if len(live) < 2:
            return 0.0
        is_near = (near_peaks > _NEAR_SHARE * peaks)[np.ix_(live, live)] & can_be_array | np.eye(len(live), dtype=bool)
        if np.mean(is_near.sum(axis=1) >= 3) >= 0.5:
            return 0.0
        contrasts_db, is_unheard = _pair_contrasts_db(_aligned(BandLevels(*(one[..., live] for one in levels))))
        hears = ~(is_unheard | np.eye(len(live), dtype=bool)).all(axis=0)
        is_counted = hears if hears.sum() >= 2 else np.ones_like(hears)
        lowest_db = np.where(~is_near & is_counted & is_counted[:, None], contrasts_db, np.inf).min(axis=1)
        return float(lowest_db[np.isfinite(lowest_db)].max(initial=0))


def _measured(clip: np.ndarray, sample_rate: int) -> _ClipLevels:
    """Return the measurements of a clip (samples, channels).

    GCC-PHAT (Knapp and Carter, 1976) is taken over each second, from the bins that are above both channels' noise. It
    thus ignores rumble and a common buzz.
    """
    peak, stft = float(np.abs(clip).max()), NativeStft(sample_rate, clip.shape[1])
    clip = clip / np.float32(peak)
    spectrum = stft.push(clip - clip.mean(axis=0) * (clip != 0))[1:]
    power, noise, levels = LevelMeter(stft.band_starts)(spectrum)
    bins = min(int(np.searchsorted(stft.frequencies, _TDOA_HZ)), stft.hop)
    power, size = power[:, :bins], scipy.fft.next_fast_len(4 * bins, real=True)
    phases = (spectrum[:, :bins] * ((power > 4 * noise[:bins]) / np.sqrt(power + TINY))).swapaxes(0, 1)
    is_near = np.abs(scipy.fft.fftfreq(size, stft.frequencies[1])) <= _NEAR_S
    peaks, near_peaks = np.zeros((2, clip.shape[1], clip.shape[1]))
    for start in range(0, len(spectrum), _TDOA_FRAMES):
        part = phases[:, start : start + _TDOA_FRAMES]
        cross = part.conj().swapaxes(1, 2) @ part
        correlation = scipy.fft.irfft(cross / np.sqrt(np.abs(cross) + 1), size, axis=0) ** 2
        peaks += correlation.max(axis=0)
        near_peaks += correlation.max(axis=0) * is_near[correlation.argmax(axis=0)]
    scaled = BandLevels(*(values.astype(float) * peak**2 for values in levels.speech_bands()))
    steps = np.diff(clip, axis=0).astype(float)
    return _ClipLevels(scaled, peaks, near_peaks, steps.T @ steps)


def _aligned(levels: BandLevels) -> BandLevels:
    """Return the levels with each channel that is a late or early likeness of the busiest one moved into step."""
    levels_db = 10 * np.log10(levels.power + 3 * levels.noise + 1e-5 * levels.power.max(axis=0) + TINY)
    changes = (levels_db[2:] - levels_db[:-2]).astype(np.float32)
    changes /= np.sqrt(np.sum(changes**2, axis=(0, 1))) + TINY
    size, reach = scipy.fft.next_fast_len(2 * len(changes)), min(round(_LONGEST_LAG_S / HOP_S), len(changes) // 3)
    spectra, candidates = scipy.fft.rfft(changes, size, axis=0), np.arange(-reach, reach + 1)
    reference = levels.is_loud.sum(axis=(0, 1)).argmax()
    correlation = scipy.fft.irfft(np.sum(spectra * spectra[..., [reference]].conj(), axis=1), size, axis=0)[candidates]
    lags = candidates[correlation.argmax(axis=0)] * (correlation.max(axis=0) > _LAG_CORRELATION)
    frames = np.arange(-lags.min(), len(levels_db) - lags.max())[:, None, None] + lags
    return BandLevels(*(np.take_along_axis(values, frames, axis=0) for values in levels))


def _pair_contrasts_db(levels: BandLevels) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's contrast, and whether the first has sound that the second misses, both (channels, channels).

    Levels are compared where both channels hear the sound, so that a microphone that dies makes no contrast. Two
    channels that each miss some of the other's sound have no bleed.
    """
    levels = levels._replace(power=np.maximum(uniform_filter1d(levels.power, _SMOOTHING_FRAMES, axis=0), 0))
    floor = levels.noise + 1e-9 * levels.power.max(axis=(0, 1))
    snr, levels_db = levels.power / (floor + TINY), 10 * np.log10(levels.power + TINY).astype(np.float32)
    is_audible, is_loud, channels = snr > _AUDIBLE, levels.is_loud, snr.shape[2]
    highest_db, is_unheard = np.full((channels, channels), -np.inf), np.zeros((channels, channels), bool)
    for channel in range(channels):
        is_strong = np.sum(snr[..., channel] > _STRONG, axis=1) >= _FEWEST_BANDS
        is_shared = is_audible & (is_loud & is_audible)[..., [channel]]
        bands = is_shared.sum(axis=1)
        is_unheard[channel] = np.sum(bands[is_strong] < 2, axis=0) >= max(_FEWEST_FRAMES, 0.1 * is_strong.sum())
        differences_db = np.sum((levels_db[..., [channel]] - levels_db) * is_shared, axis=1) / np.maximum(bands, 1)
        for other in np.flatnonzero(np.sum(bands >= _FEWEST_BANDS, axis=0) >= _FEWEST_FRAMES):
            shared_db = differences_db[bands[:, other] >= _FEWEST_BANDS, other]
            highest_db[channel, other] = np.percentile(shared_db, 100 - _EXTREME_PERCENT)
    return np.where(is_unheard & is_unheard.T, _NO_BLEED_DB, np.maximum(highest_db + highest_db.T, 0)), is_unheard
