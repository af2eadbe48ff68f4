"""Random stretches of stored tracks, as the refiner and its loss take them."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from mwslc_tf.backend.refining.features import bin_features
from mwslc_tf.backend.refining.profile import Profile, profile_of
from mwslc_tf.core.errors import InputError
from mwslc_tf.data.track_store import read_track
from mwslc_tf.fitting.refiner_loss import error_floors


def refiner_batches(
    paths: Sequence[Path], batch_size: int, frames: int, seed: int
) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
    """The model's inputs and the loss's `truth`, without end. Every track comes once before any comes again."""
    rng, summary = np.random.default_rng(seed), cache(_summary)

    def example(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        profile, floors, length = summary(path)
        if length < frames:
            raise InputError(f"{path} has only {length} frames; lower data.frames from {frames}")
        start = rng.integers(-frames // 4, length - frames + frames // 4 + 1).clip(0, length - frames)
        estimates, target = read_track(path, slice(start, start + frames))
        features, reference = bin_features(estimates, profile.usual)
        truth = reference.real, reference.imag, target.real[:, 1:], target.imag[:, 1:], *floors
        return features, profile.features[None], np.stack(np.broadcast_arrays(*truth), axis=-1)

    while True:
        order = rng.permutation(np.resize(np.arange(len(paths)), max(len(paths), batch_size)))
        for batch in order[: len(order) // batch_size * batch_size].reshape(-1, batch_size):
            examples = [example(paths[index]) for index in batch]
            bins, profiles, truth = (np.array(part, np.float32) for part in zip(*examples, strict=True))
            yield {"bins": bins, "profile": profiles}, truth


def _summary(path: Path) -> tuple[Profile, tuple[float, float], int]:
    """A whole track's profile, the floors of its two errors, and its length in frames."""
    estimates, target = read_track(path)
    return profile_of(estimates), error_floors(estimates.wpd, target), len(target)
