"""A distortionless beamformer that follows a moving speaker. Signals here are (bins, microphones, frames)."""

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import distortionless_weights, hermitian, loaded
from mwslc_tf.core.threads import map_in_threads

BLOCK_FRAMES = 6  # that share a filter
_MEMORY_BLOCKS = 6.0  # on each side
_LOADING = 1e-3  # the anechoic vector is used as it is, so the filter must not rely on it too closely
_BAND_BINS = 48


def block_directions(towards: np.ndarray, frames: int, frames_per_row: float) -> np.ndarray:
    """Vectors (rows, 3), each for that many frames, interpolated to the middle of each block."""
    middles = (np.arange(0, frames, BLOCK_FRAMES) + BLOCK_FRAMES / 2) / frames_per_row - 0.5
    return np.transpose([np.interp(middles, np.arange(len(towards)), axis) for axis in towards.T])


def follow_speaker(signals: np.ndarray, weights: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """The output (bins, frames) that has the least power near each block, weighted by `weights` (bins, frames).

    `steering` is (bins, microphones, blocks).
    """
    frames, blocks = signals.shape[-1], np.arange(steering.shape[-1])
    nearness = np.exp(-np.abs(blocks[:, None] - blocks) / _MEMORY_BLOCKS).astype(np.float32) + np.float32(1e-3)

    def in_blocks(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((0, 0), (0, 0), (0, len(blocks) * BLOCK_FRAMES - frames)))
        return padded.reshape(*values.shape[:2], len(blocks), BLOCK_FRAMES).swapaxes(1, 2)

    def in_band(start: int) -> np.ndarray:
        band = slice(start, start + _BAND_BINS)
        parts = in_blocks(signals[band].astype(np.complex64))  # (bins, blocks, microphones, frames)
        products = (parts * in_blocks(weights[band, None].astype(np.float32))) @ hermitian(parts)
        covariance = (nearness @ products.reshape(len(parts), len(blocks), -1).view(np.float32)).view(np.complex64)
        covariance = loaded(covariance.reshape(products.shape).astype(np.complex128), _LOADING)
        filters = distortionless_weights(covariance, steering[band].swapaxes(1, 2)).astype(np.complex64)
        return (filters.conj()[:, :, None] @ parts).reshape(len(parts), -1)[:, :frames]

    return np.concatenate(map_in_threads(in_band, range(0, len(signals), _BAND_BINS)))
