"""Block-online WPE and beamforming, for a stream.

The filters solve the same equations as in `wpe`, `wpd` and `mvdr`, in the network's STFT. Their SCMs are updated
recursively. For a block of n frames and a time constant of tau frames, the forgetting factor is exp(-n / tau):

    R <- exp(-n / tau) R + sum over the block of weights[t] y[t] y[t]^H

A filter is solved anew from R at each update, and `online` decides when. The weights, and the diagonal loading that
falls as frames accumulate, are our own design.
"""

import math
from itertools import pairwise

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import distortionless_weights, hermitian, loaded, power_of
from mwslc_tf.backend.beamforming.rtf import estimate_rtf
from mwslc_tf.backend.frame_ring import FrameRing
from mwslc_tf.core.stft import BINS, FRAME_RATE

_TIME_CONSTANT_FRAMES, _STATIONARY_TIME_CONSTANT_FRAMES = 4.0 * FRAME_RATE, 12.0 * FRAME_RATE
_RECENT_FRAMES, _RECENT_WEIGHT = 20, 3.0  # These are the recent SCM's time constant, and gamma below.
_MASK_OFFSET = 0.05  # This is epsilon below.
_POWER_FLOOR = 0.06  # The floor of lambda is this share of its running mean in each bin.
_BAND_EDGES = (0, 32, 80, 160)  # Above 5 kHz, WPE gains nothing.
_BAND_TAPS = (4, 3, 2)  # Low frequencies reverberate longest.
_MAX_UNKNOWNS = 28
_HISTORY_FRAMES = 64  # The history must cover the time between two updates of a band, and its taps.
_MIN_WPE_FRAMES = 16  # A filter fitted to an onset alone would predict far too much.
_WPE_LOADING, _EARLY_WPE_LOADING = 1e-5, 1e-4
_FRAMES_PER_UNKNOWN = 6  # With fewer, WPE's loading rises steeply to prevent overfitting.
_LOADING, _EARLY_LOADING = 1e-4, 1e-2
_HALF_CONFIDENCE_FRAMES = 0.2  # At this sum of D^2, the estimated RTF and the anechoic vector count equally.
_MAX_RTF_INTERVAL_FRAMES = 128


class RecursiveCovariances:
    """Holds the SCMs `sums` (bins, weightings, channels, channels), and counts the `frames` that went into them."""

    def __init__(self) -> None:
        self.sums: np.ndarray = np.zeros((), np.complex64)
        self.frames = 0

    def add(self, signals: np.ndarray, weights: np.ndarray, time_constant: float = _TIME_CONSTANT_FRAMES) -> np.ndarray:
        """Add complex64 signals (bins, channels, frames) with float32 weights (bins, weightings, frames).

        Return this block's own sums.
        """
        bins, channels, frames = signals.shape
        weighted = (signals[:, None] * weights[:, :, None]).reshape(bins, -1, frames)
        products = (weighted @ hermitian(signals)).reshape(bins, -1, channels, channels)
        self.sums, self.frames = products + math.exp(-frames / time_constant) * self.sums, self.frames + frames
        return products


class InversePower:
    """Turns a power lambda into the weights 1 / lambda, with a floor that follows its running mean in each bin."""

    def __init__(self) -> None:
        self._mean: np.ndarray = np.zeros((), np.float32)
        self._frames = 0

    def __call__(self, power: np.ndarray) -> np.ndarray:
        """Return the weights for the next block of float32 powers (..., frames), in the same shape."""
        frames = power.shape[-1]
        self._frames += frames
        excess = power @ np.ones((frames, 1), np.float32) - frames * self._mean
        self._mean = self._mean + excess / min(self._frames, _TIME_CONSTANT_FRAMES)
        return 1 / np.maximum(power, _POWER_FLOOR * self._mean + 1e-25)


class _WpeBand:
    """Holds the statistics of the bins whose prediction filters are updated together."""

    def __init__(self, bins: slice, taps: int) -> None:
        self.bins, self.taps, self.updated_at = bins, taps, 0
        self.covariances, self.inverse_power = RecursiveCovariances(), InversePower()


class RecursiveWpe:
    """Dereverberates with one WPE filter for all speakers, with lambda = |y|^2 (sum of all speakers' D + epsilon).

    Frames are numbered from the first that was added, and can be read until they are `lag_frames` old.
    """

    def __init__(self, microphones: int, lag_frames: int = 0) -> None:
        self._microphones, self._taps = microphones, min(max(_BAND_TAPS), _MAX_UNKNOWNS // microphones)
        self._bands = [
            _WpeBand(slice(*edges), min(taps, self._taps))
            for edges, taps in zip(pairwise(_BAND_EDGES), _BAND_TAPS, strict=True)
        ]
        self._reverberant = FrameRing(_HISTORY_FRAMES + lag_frames, (BINS, microphones), np.complex64)
        self._direct = FrameRing(_HISTORY_FRAMES, (BINS,), np.float32)
        self._filters = np.zeros((BINS, self._taps * microphones, microphones), np.complex64)  # Old taps come first.
        self._frames = 0

    def add(self, spectrum: np.ndarray, direct: np.ndarray) -> None:
        """Store the next (frames, bins, microphones), and the sum (frames, bins) of all direct-path masks."""
        self._reverberant.write(self._frames, spectrum)
        self._direct.write(self._frames, direct)
        self._frames += len(spectrum)

    def dereverberate(self, first: int, stop: int) -> np.ndarray:
        """Return the frames from `first` up to `stop` through the current filters, as (frames, bins, microphones)."""
        history = self._reverberant.read(first - self._taps, stop)
        by_bin = np.ascontiguousarray(history.swapaxes(0, 1))
        past = np.concatenate([by_bin[:, frame : frame + self._taps] for frame in range(stop - first)], axis=1)
        predicted = past.reshape(BINS, stop - first, self._filters.shape[1]) @ self._filters
        return history[self._taps :] - predicted.swapaxes(0, 1)

    def update(self) -> None:
        """Update the filters of the band that has waited longest, with all frames since its last update."""
        band = min(self._bands, key=lambda band: band.updated_at)
        first, band.updated_at = band.updated_at, self._frames
        history = self._reverberant.read(first - band.taps, self._frames)[:, band.bins].transpose(1, 2, 0)
        if not band.taps or not history.any():
            return
        frames, unknowns = self._frames - first, band.taps * self._microphones
        stacked = np.concatenate([history[..., tap : tap + frames] for tap in range(band.taps + 1)], axis=1)
        direct = self._direct.read(first, self._frames)[:, band.bins].T
        power = np.einsum("kmt->kt", power_of(stacked[:, unknowns:])) * (direct + _MASK_OFFSET)
        band.covariances.add(stacked, band.inverse_power(power)[:, None])
        if band.covariances.frames < _MIN_WPE_FRAMES:
            return
        loading = _WPE_LOADING + _EARLY_WPE_LOADING * (_FRAMES_PER_UNKNOWN * unknowns / band.covariances.frames) ** 4
        past = loaded(band.covariances.sums[:, 0], loading)[:, :unknowns]
        self._filters[band.bins, -unknowns:] = np.linalg.solve(past[..., :unknowns], past[..., unknowns:]).conj()


class RecursiveBeamformer:
    """Computes one speaker's filter: the paper's MVDR, or if `is_wpd`, the weighted MPDR beamformer that follows WPE.

    The latter has lambda = |x|^2 D (D + epsilon). The SCMs for its RTF h weight frames by D^2 / |x|^2 for the speech,
    and by (1 - M)^2 / |x|^2 for the interference. It steers by

        a + confidence * (h - a),  where confidence = N / (N + _HALF_CONFIDENCE_FRAMES)

    and N is the recursive sum of D^2. The RTF is estimated less often than the filter, and is kept as a factor on a, so
    that it follows a speaker who moves in between.

    A few microphones cannot cancel everyone who has spoken, and need only cancel those who speak now. So the MPDR
    beamformer minimises the power for R + gamma R_recent, where both are means, and the second forgets far sooner.
    """

    def __init__(self, is_wpd: bool) -> None:
        self._is_wpd, self.covariances, self._inverse_power = is_wpd, RecursiveCovariances(), InversePower()
        self._speech_frames: np.ndarray = np.zeros((BINS, 1), np.float32)
        self._correction: np.ndarray = np.ones(())
        self._recent: np.ndarray = np.zeros((), np.complex64)
        self._rtf_at = 0

    def update(
        self, spectrum: np.ndarray, ratio: np.ndarray, direct: np.ndarray, anechoic: np.ndarray, is_stationary: bool
    ) -> np.ndarray:
        """Add a block (frames, bins, microphones) with its masks (frames, bins), and return the new filter.

        The filter and `anechoic` are (bins, microphones). A stationary speaker's SCMs are forgotten more slowly.
        """
        signals, covariances = np.ascontiguousarray(spectrum.transpose(1, 2, 0)), self.covariances
        time_constant = _STATIONARY_TIME_CONSTANT_FRAMES if is_stationary else _TIME_CONSTANT_FRAMES
        if self._is_wpd:
            power = (power_of(spectrum) @ np.ones(spectrum.shape[-1], np.float32)).T
            share = direct.T * (direct.T + _MASK_OFFSET) + 1e-9  # A mask of zeros would make the weights overflow.
            inverse_lambda, inverse_power = self._inverse_power(np.array([power * share, power]))
            speech_mask, noise_mask = np.square(direct.T), np.square(1 - ratio.T)
            weights = np.stack([inverse_lambda, inverse_power * speech_mask, inverse_power * noise_mask], axis=1)
            self._speech_frames *= math.exp(-len(spectrum) / time_constant)
            self._speech_frames += speech_mask.sum(axis=1, keepdims=True)
        else:
            weights = 1 - ratio.T[:, None]
        block = covariances.add(signals, weights, time_constant)
        loading = _LOADING + _EARLY_LOADING * (8 * spectrum.shape[-1] / covariances.frames) ** 2
        if not self._is_wpd:
            return distortionless_weights(loaded(covariances.sums[:, 0], loading), anechoic)
        if covariances.frames - self._rtf_at >= min(self._rtf_at / 4, _MAX_RTF_INTERVAL_FRAMES):
            mpdr, interference = (loaded(covariances.sums[:, weighting], loading) for weighting in (0, 2))
            rtf = estimate_rtf(anechoic.astype(np.complex128), covariances.sums[:, 1], interference, mpdr)
            confidence = self._speech_frames / (self._speech_frames + _HALF_CONFIDENCE_FRAMES)
            self._correction, self._rtf_at = 1 + confidence * (rtf * anechoic.conj() - 1), covariances.frames
        self._recent = block[:, 0] + math.exp(-len(spectrum) / _RECENT_FRAMES) * self._recent
        recent_weight = _RECENT_WEIGHT * min(covariances.frames, time_constant) / _RECENT_FRAMES
        covariance = loaded(covariances.sums[:, 0] + recent_weight * self._recent, loading)
        return distortionless_weights(covariance, anechoic * self._correction)
