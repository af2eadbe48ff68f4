"""Diffuse noise for an array."""

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.data import Corpus
from mwslc_tf.data.scenes import diffuse_field


def diffuse_noise(rng: np.random.Generator, noises: Corpus, array: MicrophoneArray, samples: int) -> np.ndarray:
    """(samples, microphones) at unit RMS: distant stretches of one recording, mixed to a spherically diffuse field."""
    (clip,) = noises.draw(rng, 1)
    starts = rng.integers(len(clip)) + np.arange(len(array)) * len(clip) // len(array)
    stretches = clip[(starts + np.arange(samples)[:, None]) % len(clip)].astype(np.float32)
    return diffuse_field(stretches, array)
