"""Move spectra and masks between frame lengths. Frames are always two hops long."""

from functools import cache

import numpy as np

from mwslc_tf.core.stft import HOP, istft, stft


def with_hop(spectrum: np.ndarray, hop: int, samples: int) -> np.ndarray:
    """The first `samples` of the signals in (frames, bins, channels), transformed with another hop."""
    return stft(istft(spectrum, samples), hop)


def mask_with_hop(mask: np.ndarray, frames: int, hop: int) -> np.ndarray:
    """A mask (frames, bins, speakers) for that many frames of a longer hop, as (speakers, bins, frames)."""
    centres = np.arange(frames) * (hop / HOP)
    reach = -(-hop // HOP)
    sources = centres.astype(int) + np.arange(1 - reach, reach + 1)[:, None]
    weights = np.maximum(1 - np.abs(sources - centres) * (HOP / hop), 0).astype(np.float32)
    weights /= weights.sum(axis=0)
    by_speaker = np.ascontiguousarray(np.moveaxis(mask, -1, 0), np.float32)
    parts = zip(np.clip(sources, 0, len(mask) - 1), weights, strict=True)
    averaged = np.sum([by_speaker[:, source] * weight[:, None] for source, weight in parts], axis=0)
    return np.minimum(_bin_interpolation(hop) @ averaged.swapaxes(1, 2), 1)


@cache
def _bin_interpolation(hop: int) -> np.ndarray:
    return np.maximum(1 - np.abs(np.arange(HOP + 1) - np.linspace(0, HOP, hop + 1)[:, None]), 0).astype(np.float32)
