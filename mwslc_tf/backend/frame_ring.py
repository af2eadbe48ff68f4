"""The latest frames of a stream, addressed by their number."""

import numpy as np
from numpy.typing import DTypeLike


class FrameRing:
    """Holds `capacity` frames of one shape. Those that have not been written, as before the start, are `fill`."""

    def __init__(self, capacity: int, shape: tuple[int, ...], dtype: DTypeLike, fill: float = 0.0) -> None:
        self._frames = np.full((capacity, *shape), fill, dtype)

    def write(self, first: int, frames: np.ndarray) -> None:
        """Store (frames, ...) from the number `first` on."""
        self._frames[self._rows(first, first + len(frames))] = frames

    def read(self, first: int, stop: int) -> np.ndarray:
        """The frames from `first` up to `stop`. They may change with the next `write`."""
        return self._frames[self._rows(first, stop)]

    def _rows(self, first: int, stop: int) -> slice | np.ndarray:
        row = first % len(self._frames)
        if row + stop - first <= len(self._frames):
            return slice(row, row + stop - first)
        return np.arange(first, stop) % len(self._frames)
