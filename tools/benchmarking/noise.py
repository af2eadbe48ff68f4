"""Diffuse noise for an array."""

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import istft, stft
from mwslc_tf.data import Corpus
from mwslc_tf.data.scenes import diffuse_mixing


def diffuse_noise(rng: np.random.Generator, noises: Corpus, array: MicrophoneArray, samples: int) -> np.ndarray:
    """(samples, microphones) at unit RMS: distant stretches of one recording, mixed to a spherically diffuse field."""
    (clip,) = noises.draw(rng, 1)
    starts = rng.integers(len(clip)) + np.arange(len(array)) * len(clip) // len(array)
    stretches = clip[(starts + np.arange(samples)[:, None]) % len(clip)].astype(np.float32)
    mixed = stft(stretches).swapaxes(0, 1) @ diffuse_mixing(array).astype(np.complex64).swapaxes(1, 2)
    noise = istft(mixed.swapaxes(0, 1), samples)
    return noise / max(noise.std(), 1e-9)
