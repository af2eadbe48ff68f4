"""Causal beamformers. Covariances fade exponentially, and the filters are renewed from them every few frames.

A frame is (bins, microphones) and a mask (bins,). Each frame meets filters that were made before it came.
"""

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import distortionless_weights, hermitian, loaded, weighted_covariance
from mwslc_tf.backend.beamforming.steering_estimate import estimate_steering
from mwslc_tf.core.stft import BINS, FRAME_RATE

RENEWAL_FRAMES = 8
_MEMORY_FRAMES = 4.0 * FRAME_RATE
_DECAY = float(np.exp(-RENEWAL_FRAMES / _MEMORY_FRAMES))
_MOST_TAPS, _MOST_UNKNOWNS = 5, 24
_MASK_OFFSET = 0.05
_POWER_FLOOR = 0.02  # of a bin's mean power
_PREDICTION_LOADING = 1e-4
_LOADING = 1e-4
_LEAST_MASK = 0.02  # a speaker with a lower mean is taken as silent, and keeps their statistics as they are
_EVIDENCE_FRAMES = 2.0  # the summed squared mask at which the measured steering vector gets half its say


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


class FrameWeighting:
    """Weights that are inverse to a power, which is floored relative to its running mean in each bin."""

    def __init__(self) -> None:
        self._mean, self._frames = np.zeros((BINS, 1)), 0

    def __call__(self, power: np.ndarray) -> np.ndarray:
        """(bins, frames) to float32 (bins, frames)."""
        self._frames += power.shape[1]
        self._mean += (
            (power.mean(axis=1, keepdims=True) - self._mean) * power.shape[1] / min(self._frames, _MEMORY_FRAMES)
        )
        return (1 / np.maximum(power, _POWER_FLOOR * self._mean + 1e-25)).astype(np.float32)


class RecursiveDereverberation:
    """Weighted prediction error, with one filter for all speakers."""

    def __init__(self, microphones: int) -> None:
        unknowns = microphones * min(_MOST_TAPS, _MOST_UNKNOWNS // microphones)
        self._stacked = np.zeros((RENEWAL_FRAMES, BINS, microphones + unknowns), np.complex64)
        self._power = np.zeros((RENEWAL_FRAMES, BINS), np.float32)
        self._covariance = np.zeros((BINS, microphones + unknowns, microphones + unknowns), np.complex128)
        self._filters = np.zeros((BINS, microphones, unknowns), np.complex64)
        self._weighting, self._frames = FrameWeighting(), 0

    def step(self, frame: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """The frame less what the frames before it predict. `direct` is all direct paths' share of each bin."""
        microphones, unknowns = self._filters.shape[1:]
        if unknowns == 0:
            return frame
        row, self._frames = self._frames % RENEWAL_FRAMES, self._frames + 1
        past = self._stacked[row - 1, :, :unknowns]
        self._stacked[row, :, :microphones], self._stacked[row, :, microphones:] = frame, past
        self._power[row] = _power(frame).mean(axis=1) * (direct + _MASK_OFFSET)
        dry = frame - (self._filters @ past[..., None])[..., 0]
        if row == RENEWAL_FRAMES - 1 and self._power.any():
            self._renew(microphones, unknowns)
        return dry

    def _renew(self, microphones: int, unknowns: int) -> None:
        self._covariance *= _DECAY
        self._covariance += weighted_covariance(
            np.ascontiguousarray(self._stacked.transpose(1, 2, 0)), self._weighting(self._power.T)
        )
        if self._frames % (2 * RENEWAL_FRAMES) == 0:  # the room changes more slowly than the speakers
            past = self._covariance[:, microphones:]
            loading = _PREDICTION_LOADING * (1 + (4 * unknowns / self._frames) ** 4)  # few frames would be overfitted
            filters = np.linalg.solve(loaded(past[..., microphones:], loading), past[..., :microphones])
            self._filters = hermitian(filters).astype(np.complex64)


class RecursiveBeamformer:
    """One speaker's distortionless filter.

    `adaptive` weights frames by the inverse of the speaker's power and measures the steering vector, as `wpd` does.
    Otherwise this is the paper's MVDR.
    """

    def __init__(self, steering: np.ndarray, adaptive: bool) -> None:
        """`steering` (bins, microphones) is the anechoic vector; set it again as the speaker moves."""
        self.steering, self._adaptive = steering, adaptive
        microphones = steering.shape[1]
        self._weights = steering / microphones
        self._pending: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._covariances = np.zeros((3, BINS, microphones, microphones), np.complex128)
        self._evidence = np.zeros((BINS, 1))
        self._weighting, self._levelling, self._frames = FrameWeighting(), FrameWeighting(), 0

    def step(self, frame: np.ndarray, ratio: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """The speaker's (bins,), given their two masks."""
        output = np.einsum("km,km->k", self._weights.conj(), frame)
        self._pending.append((frame, ratio, direct))
        if len(self._pending) == RENEWAL_FRAMES:
            signals, ratios, directs = (np.stack(part, axis=-1) for part in zip(*self._pending, strict=True))
            self._pending = []
            if ratios.mean() >= _LEAST_MASK and signals.any():
                self._renew(signals.astype(np.complex128), ratios, directs)
        return output

    def _renew(self, signals: np.ndarray, ratio: np.ndarray, direct: np.ndarray) -> None:
        self._frames += RENEWAL_FRAMES
        self._covariances *= _DECAY
        minimised, speech, interference = self._covariances
        loading = _LOADING * (1 + (8 * signals.shape[1] / self._frames) ** 3)
        vector = self.steering.astype(np.complex128)
        if self._adaptive:
            power = _power(signals).mean(axis=1)
            levelling = np.sqrt(self._levelling(power))
            minimised += weighted_covariance(signals, self._weighting(power * direct * (direct + _MASK_OFFSET)))
            speech += weighted_covariance(signals, levelling * direct**2)
            interference += weighted_covariance(signals, levelling * (1 - ratio) ** 2)
            self._evidence = _DECAY * self._evidence + np.sum(direct**2, axis=1, keepdims=True)
            measured = estimate_steering(vector, speech, loaded(interference, loading), loaded(minimised, loading))
            vector += (measured - vector) * self._evidence / (self._evidence + _EVIDENCE_FRAMES)
        else:
            minimised += weighted_covariance(signals, 1 - ratio)
        self._weights = distortionless_weights(loaded(minimised, loading), vector).astype(np.complex64)
