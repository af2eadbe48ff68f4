"""A warning for faulty channels, which a stream cannot look for in advance."""

import logging
from collections.abc import Sequence

import numpy as np

from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.inputs.survey import Survey

_logger = logging.getLogger(__name__)


class ChannelWatch:
    """Examines the first second that is not digital silence."""

    def __init__(self, sample_rate: int) -> None:
        self._sample_rate, self._missing = sample_rate, sample_rate
        self._parts: list[np.ndarray] = []

    def add(self, signals: np.ndarray, channels: Sequence[int]) -> None:
        """Take (samples, microphones), which come from these channels."""
        if self._missing == 0 or not signals.any():
            return
        self._parts.append(signals[signals.any(axis=1)][: self._missing])
        self._missing -= len(self._parts[-1])
        if self._missing:
            return
        source, self._parts = MemorySource(np.concatenate(self._parts), self._sample_rate, len(channels)), []
        survey = Survey.of(source, range(len(channels)))
        for microphone in np.flatnonzero(survey.dead()).tolist():
            _logger.warning(
                "channel %d is dead; expect wrong results, or leave it out of the array", channels[microphone]
            )
        if survey.copies().all():
            _logger.warning(
                "every channel carries the same signal, which shows no direction; record the raw microphones"
            )
