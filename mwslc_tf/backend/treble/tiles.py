"""Spectra cut into tiles of one frame by 500 Hz, across which the treble of speech changes little.

Signals here are (bands, blocks, frames, bins, microphones), values of tiles (bands, blocks, frames), and vectors
(bands, blocks, microphones). A block's frames share a filter.
"""

import numpy as np

from mwslc_tf.backend.beamforming.moving import BLOCK_FRAMES

BAND_BINS = 16


def tiled(spectrum: np.ndarray, frames: int = BLOCK_FRAMES) -> np.ndarray:
    """(frames, bins, microphones) as signals with so many frames in a block, filled up with zeros."""
    padded = np.pad(spectrum, ((0, -len(spectrum) % frames), (0, -spectrum.shape[1] % BAND_BINS), (0, 0)))
    parts = padded.reshape(len(padded) // frames, frames, -1, BAND_BINS, spectrum.shape[2])
    return np.ascontiguousarray(parts.transpose(2, 0, 1, 3, 4), np.complex64)


def untiled(signals: np.ndarray, frames: int, bins: int) -> np.ndarray:
    """The inverse of `tiled`."""
    return signals.transpose(1, 2, 0, 3, 4).reshape(-1, len(signals) * BAND_BINS, signals.shape[-1])[:frames, :bins]


def tile_power(signals: np.ndarray) -> np.ndarray:
    """Each tile's power, summed over its bins and microphones."""
    parts = np.ascontiguousarray(signals).view(np.float32).reshape(*signals.shape[:3], -1)
    return np.einsum("...i,...i->...", parts, parts)


def filtered(signals: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Signals with a channel for each column w of the filters (bands, blocks, microphones, columns): w^H y."""
    return (_by_block(signals) @ filters.conj().astype(np.complex64)).reshape(*signals.shape[:-1], -1)


def match(signals: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The share of each tile's power that lies along the vectors."""
    units = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-20)
    return np.minimum(tile_power(filtered(signals, units[..., None])) / (tile_power(signals) + 1e-30), 1)


def covariances(signals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of y y^H over each block's tiles with these weights, (bands, blocks, microphones, microphones)."""
    weighted = signals * weights[..., None, None].astype(np.float32)
    return _by_block(weighted).swapaxes(2, 3) @ _by_block(signals).conj()


def pooled(values: np.ndarray, bands: float, steps: float) -> np.ndarray:
    """Means over the first two axes of float32 or complex64 values, with weights that fall by e at these distances."""
    parts = np.ascontiguousarray(values).view(np.float32).reshape(*values.shape[:2], -1)
    parts = _fading_means(values.shape[1], steps) @ parts
    parts = _fading_means(len(values), bands) @ parts.reshape(len(values), -1)
    return parts.view(values.dtype).reshape(values.shape)


def _fading_means(count: int, reach: float) -> np.ndarray:
    distances = np.abs(np.arange(count, dtype=np.float32)[:, None] - np.arange(count, dtype=np.float32)) / reach
    kernel = np.exp(-np.minimum(distances, 20)) * (distances < 20)  # denormal numbers are slow
    return kernel / kernel.sum(axis=1, keepdims=True)


def _by_block(signals: np.ndarray) -> np.ndarray:
    return signals.reshape(*signals.shape[:2], -1, signals.shape[-1])
