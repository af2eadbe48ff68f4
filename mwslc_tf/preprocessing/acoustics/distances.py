"""Measure the distance between two microphones from the coherence of the reverberation.

In a diffuse field, microphones at a distance d have the coherence j0(k d) = sin(k d) / (k d) (Cook et al., "Measurement
of correlation coefficients in reverberant sound fields", 1955). Real decays are not quite diffuse, so this project
fits a pair's decay coherence y[f] with a wider linear model of its own:

    y = (a0 + a1 k / k_max) g(k d) + a2 i j1(k d) + a3 j2(k d) + sum_w b_w[f] exp(-i k tdoa_w) + e.

- g = 3/4 j0 + 1/4 J0 adds the coherence J0 of horizontally travelling sound, since rooms are wider than they are high.
- The spherical Bessel functions j1 and j2 allow for more sound from some directions than from others.
- The sum is what is left of the talkers' wavefronts. Each b_w is a combination of three smooth spectral shapes.
  One more term, with the TDOA 0 and the shape of the noise floor, takes what is left of a buzz on all channels.
- The terms are scaled down where the noise floor dominates, since most of that floor is incoherent sensor noise.

The coefficients have Gaussian priors and e is white, so the best fit at each d is a ridge regression. Its penalised
squared error E(d) gives the cost 3 log(1 + (E(d) - min E) / (3 u)), where the unit u grows with the best fit's error.
The logarithm keeps one odd pair from dominating a sum over pairs. Complex values are handled as pairs of real ones.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.special

from mwslc_tf.preprocessing.acoustics.sound_field import WAVENUMBERS, SoundField
from mwslc_tf.preprocessing.acoustics.wavefronts import Wavefronts

DISTANCES_M = np.geomspace(0.004, 2.2, 140)
_LOG_STEP = np.log(DISTANCES_M[1] / DISTANCES_M[0])
_HORIZONTAL_SHARE = 0.25
_DIFFUSE_PRIOR_MEAN = 0.7  # This is the mean of a0. All other coefficients have a mean of 0.
_DIFFUSE_PRIOR_STDS = np.array([0.3, 0.25, 0.2, 0.15])  # These belong to a0, a1, a2 and a3.
_WAVEFRONT_PRIOR_STD, _ERROR_VARIANCE = 0.15, 0.16
_INCOHERENT_NOISE_SHARE, _NOISE_RELATIVE_STD = 0.75, 0.7
_MIN_COST_UNIT = 0.04  # No room follows the model more closely than this squared error.
_COST_KNEE, _MIN_INFORMATIVE_COST = 3.0, 3.0
_BAND_BINS = 16


@dataclass(frozen=True, eq=False)
class DistanceCosts:
    """The costs (pairs, distances) of `DISTANCES_M`. A pair's best is 0, and all are low without reverberation."""

    costs: np.ndarray

    @classmethod
    def of(cls, field: SoundField, wavefronts: Wavefronts) -> "DistanceCosts":
        """Fit the model to every pair's decay coherence at every distance, and return the costs."""
        first, second = field.pairs
        coherence = _as_real(field.decay_coherence[:, first, second].T)
        diffuse, noise = _diffuse_terms()[..., : coherence.shape[1]], field.noise_shares.repeat(2)
        noise_term = diffuse[:, :1] * (_NOISE_RELATIVE_STD * noise)
        diffuse = np.concatenate([diffuse * (1 - _INCOHERENT_NOISE_SHARE * noise), noise_term], axis=1)
        gram = diffuse @ diffuse.swapaxes(1, 2) + _ERROR_VARIANCE * np.eye(diffuse.shape[1])
        flat = diffuse.reshape(-1, diffuse.shape[-1])

        # The wavefronts' terms are the same at every distance, so a Schur complement eliminates them first.
        basis = wavefront_basis(field, wavefronts, field.pairs)
        residual = coherence - (basis @ coherence[..., None] * basis).sum(axis=1)
        error_without_diffuse = (coherence * residual).sum(axis=1, keepdims=True)
        overlap = (basis.reshape(-1, flat.shape[1]) @ flat.T).reshape(*basis.shape[:2], *diffuse.shape[:2])
        gram = gram - overlap.transpose(0, 2, 3, 1) @ overlap.transpose(0, 2, 1, 3)
        right_side = (residual @ flat.T).reshape(len(residual), *diffuse.shape[:2])
        prior_mean = _DIFFUSE_PRIOR_MEAN / _DIFFUSE_PRIOR_STDS[0]
        right_side[..., 0] += _ERROR_VARIANCE * prior_mean
        explained = (np.linalg.solve(gram, right_side[..., None])[..., 0] * right_side).sum(axis=-1)

        errors = error_without_diffuse - np.maximum(explained - _ERROR_VARIANCE * prior_mean**2, 0)
        least_errors = errors.min(axis=1, keepdims=True)
        unit = 3 * least_errors / len(field.wavenumbers) + _MIN_COST_UNIT
        return cls(_COST_KNEE * np.log1p((errors - least_errors) / unit / _COST_KNEE))

    @property
    def best_m(self) -> np.ndarray:
        """Return each pair's most likely distance, (pairs,)."""
        return DISTANCES_M[self.costs.argmin(axis=1)]

    @property
    def is_informative(self) -> np.ndarray:
        """Return whether each pair (pairs,) receives enough reverberation to rule some distances out."""
        return self.costs.max(axis=1) > _MIN_INFORMATIVE_COST

    @property
    def has_reverberation(self) -> bool:
        """Return whether the median pair is informative."""
        return bool(np.median(self.costs.max(axis=1)) > _MIN_INFORMATIVE_COST)

    def at(self, distances_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the costs of distances (..., pairs) and their derivatives per metre, from a quadratic B-spline."""
        distances_m = np.clip(distances_m, DISTANCES_M[0], DISTANCES_M[-1])
        position = np.log(distances_m / DISTANCES_M[0]) / _LOG_STEP
        index = np.clip(position.round().astype(int), 1, len(DISTANCES_M) - 2)
        before, middle, after = (self.costs[np.arange(len(self.costs)), index + step] for step in (-1, 0, 1))
        fraction, slope, curvature = position - index, (after - before) / 2, before + after - 2 * middle
        costs = middle + fraction * slope + (fraction**2 + 0.25) * curvature / 2
        return costs, (slope + fraction * curvature) / (_LOG_STEP * distances_m)


def diffuse_share(field: SoundField, wavefronts: Wavefronts) -> float:
    """Return the share of the decay coherence's energy that no mix of the wavefronts explains, band by band."""
    first, second = field.pairs
    bands, steering = len(field.wavenumbers) // _BAND_BINS, field.steering(wavefronts.tdoas_m.T)
    bins = bands * _BAND_BINS
    coherence = _as_real(field.decay_coherence[:bins, first, second].reshape(bands, 1, -1))
    terms = (steering[:bins, first] * steering[:bins, second].conj()).reshape(bands, coherence.shape[-1] // 2, -1)
    terms = _as_real(terms.swapaxes(1, 2))
    projections = terms @ coherence.swapaxes(1, 2)
    gains = np.linalg.solve(terms @ terms.swapaxes(1, 2) + 0.1 * np.eye(len(wavefronts)), projections)
    return 1 - float((projections * gains).sum() / (np.sum(coherence**2) + 1e-9))


def wavefront_basis(field: SoundField, wavefronts: Wavefronts, pairs: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return B (pairs, terms, 2 * bins), such that B^T B y is the ridge fit of the wavefronts to a pair's coherence y.

    With the wavefronts' terms as the rows of A, B = L^-1 A, where L L^T = A A^T + var(e) I.
    """
    first, second = pairs
    steering = field.steering(wavefronts.tdoas_m.T)
    cross_spectra = (steering[:, first] * steering[:, second].conj()).transpose(1, 2, 0)
    noise, tilt = field.noise_shares, np.linspace(-1, 1, len(field.wavenumbers), dtype=np.float32)
    shapes = [1 - noise, _NOISE_RELATIVE_STD * noise, 0.6 * tilt]
    terms = _WAVEFRONT_PRIOR_STD * _as_real(np.concatenate([shape * cross_spectra for shape in shapes], axis=1))
    common = field.common_share * _as_real(np.array([noise, noise * tilt]))
    terms = np.concatenate([terms, np.broadcast_to(common, (len(terms), *common.shape))], axis=1)
    root = np.linalg.cholesky(terms @ terms.swapaxes(1, 2) + _ERROR_VARIANCE * np.eye(terms.shape[1]))
    return np.linalg.inv(root).astype(np.float32) @ terms


@cache
def _diffuse_terms() -> np.ndarray:
    """Return the terms of a0 to a3, (distances, 4, 2 * bins), each times its prior's standard deviation."""
    phases = np.outer(DISTANCES_M, WAVENUMBERS)
    j0 = np.sin(phases) / phases
    j1 = (j0 - np.cos(phases)) / phases
    diffuse = j0 + _HORIZONTAL_SHARE * (scipy.special.j0(phases) - j0)
    terms = [diffuse, diffuse * WAVENUMBERS / WAVENUMBERS[-1], 1j * j1, 3 * j1 / phases - j0]
    return _as_real(np.stack(terms, axis=1) * _DIFFUSE_PRIOR_STDS[:, None])


def _as_real(values: np.ndarray) -> np.ndarray:
    """Return complex (..., n) as real (..., 2 n), with the real and imaginary parts interleaved."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)
