"""Batched covariances and solves for the beamformers. Signals here are (..., channels, frames)."""

import numpy as np


def power_of(values: np.ndarray) -> np.ndarray:
    """The squared magnitudes."""
    return np.square(np.abs(values))


def hermitian(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def weighted_covariance(signals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean over frames of weights (..., frames) times y y^H, as complex128 (..., channels, channels)."""
    weighted = signals.conj()
    weighted *= weights[..., None, :]
    products = signals @ weighted.swapaxes(-1, -2)
    return products.astype(np.complex128, copy=False) / signals.shape[-1]


def loaded(covariance: np.ndarray, loading: float) -> np.ndarray:
    """Add `loading` times the mean diagonal value to the diagonal, and a trifle so that silence stays invertible."""
    result = covariance.astype(np.result_type(covariance, float), order="C")
    diagonal = np.einsum("...ii->...i", result)
    diagonal += (loading / result.shape[-1] * np.einsum("...i->...", diagonal.real) + 1e-30)[..., None]
    return result


def distortionless_weights(covariance: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """The w (..., channels) that minimises w^H R w subject to w^H d = 1."""
    solved = np.linalg.solve(covariance, steering[..., None])[..., 0]
    return solved / np.einsum("...m,...m->...", steering.conj(), solved)[..., None]


def apply_weights(weights: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """w^H y for every frame, (..., frames), in the signals' precision."""
    return (weights.conj().astype(signals.dtype)[..., None, :] @ signals)[..., 0, :]
