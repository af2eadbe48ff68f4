"""The short-time Fourier transform that every stage shares.

Shape convention: audio is (samples, ...) and a spectrum is (frames, bins, ...), with channels or speakers last.
"""

import numpy as np
import scipy.fft

SAMPLE_RATE = 16_000
FRAME_LENGTH = 512
HOP = FRAME_LENGTH // 2
BINS = FRAME_LENGTH // 2 + 1
FRAME_RATE = SAMPLE_RATE / HOP
FREQUENCIES = np.arange(BINS) * (SAMPLE_RATE / FRAME_LENGTH)
WINDOW = np.sin(np.pi * np.arange(FRAME_LENGTH) / FRAME_LENGTH).astype(np.float32)  # the root of a periodic Hann


def frame_count(samples: int) -> int:
    """How many frames it takes to cover every sample twice."""
    return -(-samples // HOP) + 1


def stft(audio: np.ndarray) -> np.ndarray:
    """Unnormalised transform of (samples, ...) to (frames, bins, ...). Frame t is centred on sample t * HOP."""
    frames = frame_count(len(audio))
    padding = [(HOP, frames * HOP - len(audio))] + [(0, 0)] * (audio.ndim - 1)
    return transform_frames(np.pad(audio, padding))


def transform_frames(audio: np.ndarray) -> np.ndarray:
    """The spectra (frames, bins, ...) of the whole frames in (samples, ...), without padding."""
    windows = np.lib.stride_tricks.sliding_window_view(audio, FRAME_LENGTH, axis=0)[::HOP]
    return np.ascontiguousarray(np.moveaxis(scipy.fft.rfft(windows * WINDOW), -1, 1))


def istft(spectrum: np.ndarray, samples: int) -> np.ndarray:
    """Invert `stft`: (frames, bins, ...) to (samples, ...)."""
    windows = np.moveaxis(scipy.fft.irfft(np.moveaxis(spectrum, 1, -1)) * WINDOW, -1, 1)
    hops = windows[:-1, HOP:] + windows[1:, :HOP]
    return hops.reshape(len(hops) * HOP, *hops.shape[2:])[:samples]
