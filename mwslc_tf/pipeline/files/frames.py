"""Walk through a recording's frames in overlapping blocks, without holding all of them."""

from collections.abc import Iterator

import numpy as np


class FrameReader:
    """Reads ranges of frames from consecutive blocks (frames, ...). No range can start before the previous one."""

    def __init__(self, blocks: Iterator[np.ndarray]) -> None:
        self._blocks, self._held, self._first = blocks, next(blocks), 0

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return these frames, or fewer at the recording's end, and forget all earlier ones."""
        while self._first + len(self._held) < start:
            self._held, self._first = next(self._blocks), self._first + len(self._held)
        self._held, self._first = self._held[start - self._first :], start
        if len(self._held) < stop - start:
            self._held = self._held.copy()  # This frees the earlier frames before more are read.
            parts = [self._held]
            while start + sum(map(len, parts)) < stop and (block := next(self._blocks, None)) is not None:
                parts.append(block)
            self._held = np.concatenate(parts)
        return self._held[: stop - start]


def spans(frames: int, length: int, shortest: int) -> list[tuple[int, int]]:
    """Return consecutive (start, stop) of that length. A remainder of fewer than `shortest` frames joins the last."""
    starts = list(range(0, max(frames - shortest, 0) + 1, length))
    return list(zip(starts, [*starts[1:], frames], strict=True))
