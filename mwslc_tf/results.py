"""What `Separator` returns."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Location:
    """Where and when someone speaks."""

    azimuth_deg: float  # counter-clockwise from +x, in [0, 360)
    segments: list[tuple[float, float]]  # (start, end) in seconds


@dataclass(frozen=True, eq=False)
class Speaker(Location):
    """A location with its track: float32 (samples,), aligned with the first microphone and at its level."""

    audio: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False)
class Separation:
    """A recording's speakers, by rising azimuth. Their tracks have the recording's rate and length."""

    speakers: list[Speaker]
    sample_rate: int
