"""Causal removal of a constant offset."""

import numpy as np

_STEP_S = 0.016
_MEMORY_STEPS = 64


class OffsetRemover:
    """Subtracts the running mean of the steps before. Digital silence stays zero."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._step = np.zeros((round(_STEP_S * sample_rate), channels), np.float32)
        self._filled = self._steps = 0
        self._offset = np.zeros(channels, np.float32)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """(samples, channels) to the same."""
        parts = []
        while len(block):
            part, block = np.split(block, [len(self._step) - self._filled])
            parts.append(part - self._offset * part.any(axis=1, keepdims=True))
            self._step[self._filled : self._filled + len(part)] = part
            self._filled = (self._filled + len(part)) % len(self._step)
            if self._filled == 0 and (is_sound := self._step.any(axis=1)).any():
                self._steps = min(self._steps + 1, _MEMORY_STEPS)
                self._offset += (self._step[is_sound].mean(axis=0) - self._offset) / self._steps
        return np.concatenate(parts)
