"""Spatial covariance matrices and distortionless filters, batched over bins. Signals are (..., channels, frames)."""

import numpy as np

_CACHED_VALUES = 2**16


def power_of(values: np.ndarray) -> np.ndarray:
    """Return the squared magnitudes."""
    return np.square(np.abs(values))


def hermitian(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def weighted_covariance(signals: np.ndarray, weights: np.ndarray, groups: int = 1) -> np.ndarray:
    """Return the SCM R = mean over t of weights[t] y[t] y[t]^H, as complex128 (..., channels, channels).

    `weights` is real (..., frames). Re R is symmetric and Im R antisymmetric, so Re R + Im R determines both. That sum
    is one real matrix product, which takes half the work of a complex one. For many channels, BLAS is quicker if the
    product is split into several `groups` of rows, whose number must divide that of the channels.
    """
    step = max(1, _CACHED_VALUES // max(1, signals.shape[-2] * signals.shape[-1]))
    if signals.ndim == 3 and weights.shape[:-1] == signals.shape[:1] and len(signals) > step:
        bands = [slice(start, start + step) for start in range(0, len(signals), step)]
        return np.concatenate([weighted_covariance(signals[band], weights[band], groups) for band in bands])
    signals = np.ascontiguousarray(signals, np.result_type(signals, np.complex64))
    (channels, frames), real = signals.shape[-2:], signals.real.dtype
    rotated = np.multiply(signals, (weights * ((0.5 - 0.5j) / frames))[..., None, :], dtype=signals.dtype, order="C")
    rows = rotated.view(real).reshape(*rotated.shape[:-2], groups, channels // groups, 2 * frames)
    halves = (rows @ signals.view(real).swapaxes(-1, -2)[..., None, :, :]).reshape(*rotated.shape[:-1], channels)
    covariance = np.empty(halves.shape, np.complex128)
    covariance.real, covariance.imag = halves + halves.swapaxes(-1, -2), halves - halves.swapaxes(-1, -2)
    return covariance


def loaded(covariance: np.ndarray, loading: float) -> np.ndarray:
    """Return R + (loading * trace(R) / channels + 1e-30) I, the SCM R with diagonal loading, in double precision.

    Loading makes a beamformer robust to errors in its steering vector (Cox, Zeskind and Owen, "Robust adaptive
    beamforming", 1987). The constant keeps the SCM of silence invertible.
    """
    result = covariance.astype(np.result_type(covariance, float), order="C")
    diagonal = np.einsum("...ii->...i", result)
    diagonal += (loading / result.shape[-1] * np.einsum("...i->...", diagonal.real) + 1e-30)[..., None]
    return result


def distortionless_weights(covariance: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """Return w = R^-1 a / (a^H R^-1 a), shaped (..., channels), which minimises w^H R w subject to w^H a = 1.

    This is an MVDR beamformer if R is the SCM of the interference. If R includes the speaker, it is a minimum power
    distortionless response (MPDR) beamformer.
    """
    solved = np.linalg.solve(covariance, steering[..., None])[..., 0]
    return solved / np.einsum("...m,...m->...", steering.conj(), solved)[..., None]


def apply_weights(weights: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Return w^H y[t], shaped (..., frames) and in the signals' precision, for a filter w (..., channels)."""
    return (weights.conj().astype(signals.dtype)[..., None, :] @ signals)[..., 0, :]


def apply_block_weights(weights: np.ndarray, signals: np.ndarray, block_frames: int) -> np.ndarray:
    """Return w^H y[t], shaped (..., frames), for filters (..., channels, blocks). A single block serves all frames."""
    if weights.shape[-1] == 1:
        return apply_weights(weights[..., 0], signals)
    by_frame = np.repeat(weights.conj().astype(signals.dtype), block_frames, axis=-1)[..., : signals.shape[-1]]
    return np.sum(by_frame * signals, axis=-2)
