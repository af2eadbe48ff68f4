"""Signals and constants that several test files use."""

from pathlib import Path

import numpy as np
from scipy.signal import istft

ROOT = Path(__file__).parent.parent
DEMO_MIXTURE = ROOT / "mwslc_tf" / "demo" / "mixture.flac"
DEMO_ARRAY = "circular:6:0.0463"
DEMO_AZIMUTHS = [40.0, 155.0, 280.0]


def complex_noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def babble(rng, samples):
    """Noise that is sparse in time and frequency, as speech is."""
    frames = samples // 256 + 2
    envelope = np.kron(rng.random((33, frames // 5 + 1)) ** 8, np.ones((8, 5)))[:257, :frames]
    signal = istft(envelope * complex_noise(rng, 257, frames), nperseg=512)[1][:samples]
    return (0.035 * signal / signal.std()).astype(np.float32)


def plain_si_sdr(tracks, references):
    """SI-SDR in dB of each column, straight from its definition."""
    targets = references * (tracks * references).sum(0) / (references**2).sum(0)
    return 10 * np.log10((targets**2).sum(0) / ((tracks - targets) ** 2).sum(0))
