"""Run the refiner on one speaker's estimates."""

from pathlib import Path

import numpy as np

from mwslc_tf.backend.refining.estimates import Estimates
from mwslc_tf.backend.refining.features import bin_features
from mwslc_tf.backend.refining.profile import profile_of
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.runtime.model import small_graph

REFINER_FOLDER = PRETRAINED / "refiner"
_BLOCK_FRAMES = 256
_CONTEXT_FRAMES = 16


def refine(estimates: Estimates, model: Path = REFINER_FOLDER) -> np.ndarray:
    """The speaker's spectrum (frames, bins)."""
    graph, profile, refined = small_graph(model), profile_of(estimates), np.zeros_like(estimates.wpd)
    for start in range(0, len(refined), _BLOCK_FRAMES):
        first = max(0, start - _CONTEXT_FRAMES)
        part = estimates.part(slice(first, start + _BLOCK_FRAMES + _CONTEXT_FRAMES))
        features, reference = bin_features(part, profile.usual)
        outputs, _ = graph.step({"bins": features[None], "profile": profile.features[None, None]}, ["gain"], {})
        block = outputs["gain"].view(np.complex64)[0, ..., 0] * reference
        refined[start : start + _BLOCK_FRAMES, 1:] = block[start - first :][:_BLOCK_FRAMES]
    return refined
