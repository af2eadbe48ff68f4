"""Say what `Separator` and the writers of results need of a recording, whether of an array or of close microphones."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from mwslc_tf.core.results import LeftOut, Location
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.overview import Overview
from mwslc_tf.preprocessing.signals import MicrophoneSignals

Signals = MicrophoneSignals | CloseSignals


class Located(Protocol):
    """A recording whose speakers have been found."""

    locations: list[Location]
    left_out: list[LeftOut]
    overview: Overview

    @property
    def signals(self) -> Signals:
        """Return the opened recording."""

    @property
    def why_no_speakers(self) -> str | None:
        """Return why no speaker was found, or None if there is a speaker or the recording is digital silence."""

    def tracks(self, beamformer: BeamformerSettings) -> Iterator[np.ndarray]:
        """Return the tracks as consecutive float32 blocks (samples, speakers). There must be a speaker."""
