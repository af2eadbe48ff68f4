"""Shrink a recording's likelihoods and masks to the width of the report's pictures, in constant memory."""

from collections import defaultdict

import numpy as np

from mwslc_tf.core.stft import BINS, FRAME_RATE

_MOST_COLUMNS = 1200


class Overview:
    """Pools frames into columns. `likelihood` (columns, directions) has each column's maximum."""

    def __init__(self, seconds: float) -> None:
        self._frames = round(seconds * FRAME_RATE) + 1
        self._columns = min(self._frames, _MOST_COLUMNS)
        self.likelihood = np.zeros((self._columns, 1), np.float32)
        self._mask_sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((self._columns, BINS), np.float32))
        self._mask_counts: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((self._columns, 1), np.float32))

    def add_likelihood(self, first_frame: int, likelihood: np.ndarray) -> None:
        """Take the likelihood (frames, directions) from `first_frame` on."""
        if first_frame == 0:
            self.likelihood = np.zeros((self._columns, likelihood.shape[1]), np.float32)
        columns, rows, _ = self._spans(first_frame, len(likelihood))
        self.likelihood[columns] = np.maximum(self.likelihood[columns], likelihood[rows].max(axis=0))

    def add_masks(self, first_frame: int, masks: np.ndarray) -> None:
        """Take the masks (frames, bins, speakers) from `first_frame` on. A frame can come more than once."""
        columns, rows, is_new = self._spans(first_frame, len(masks))
        for speaker, mask in enumerate(np.moveaxis(masks, -1, 0)):
            self._mask_sums[speaker][columns] += np.einsum("rc,rck->ck", is_new.astype(np.float32), mask[rows])
            self._mask_counts[speaker][columns, 0] += is_new.sum(axis=0)

    def mask(self, speaker: int) -> np.ndarray:
        """Return the speaker's mean mask (columns, bins), from 0 to 1."""
        return self._mask_sums[speaker] / np.maximum(self._mask_counts[speaker], 1)

    def _spans(self, first_frame: int, frames: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the columns that these frames fall into, and the indices (n, columns) of each one's frames.

        A column with fewer than n frames repeats its last, where the third result (n, columns) is false.
        """
        columns = np.minimum((first_frame + np.arange(frames)) * self._columns // self._frames, self._columns - 1)
        columns, starts, counts = np.unique(columns, return_index=True, return_counts=True)
        offsets = np.arange(counts.max(initial=1))[:, None]
        return columns, starts + np.minimum(offsets, counts - 1), offsets < counts
