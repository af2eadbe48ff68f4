"""Work out which microphones work in which of a recording's frames, and replace the dead ones."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.estimator import per_frame
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.stft import FRAME_RATE
from mwslc_tf.pipeline.files.frames import spans
from mwslc_tf.pipeline.stand_in import StandIn
from mwslc_tf.preprocessing.diagnosis.channel_roles import working_subarray
from mwslc_tf.preprocessing.signals import MicrophoneSignals


class Period(NamedTuple):
    """Describes the frames from `start` up to `stop`, in which the microphones `is_live` (microphones,) work.

    `array` has only those microphones, or is None if they are too few to find a direction.
    """

    start: int
    stop: int
    is_live: np.ndarray
    array: MicrophoneArray | None


class WorkingMicrophones:
    """Divides a recording into periods at the edges of its dropouts. A fault-free recording is one period."""

    def __init__(self, signals: MicrophoneSignals, frames: int) -> None:
        self._array = signals.array
        dead = [
            (signals.channels.index(dropout.channel), *_frame_range(dropout.start_s, dropout.end_s, frames))
            for dropout in signals.dropouts
            if dropout.channel in signals.channels
        ]
        self.periods = []
        for start, stop in pairwise(sorted({0, frames, *(edge for _, *edges in dead for edge in edges)})):
            is_live = np.ones(len(signals.array), bool)
            is_live[[microphone for microphone, first, end in dead if first <= start < end]] = False
            rest = working_subarray(signals.array, signals.channels, ~is_live)
            self.periods.append(Period(start, stop, is_live, rest and rest[0]))

    def spans(self, length: int, shortest: int) -> list[Period]:
        """Return the periods cut into parts of about `length` frames, as `frames.spans` cuts them."""
        return [
            period._replace(start=period.start + start, stop=period.start + stop)
            for period in self.periods
            for start, stop in spans(period.stop - period.start, length, shortest)
        ]

    def completed(self, spectrum: np.ndarray, first: int, known: Sequence[np.ndarray]) -> np.ndarray:
        """Return (frames, bins, microphones) from frame `first` on, with stand-ins for the dead microphones.

        `known` has the unit vectors towards the speakers found so far. Frames with too few microphones become zero.
        """
        for period in self.periods:
            frames = slice(max(period.start - first, 0), max(period.stop - first, 0))
            if not period.is_live.all() and len(spectrum[frames]):
                spectrum = spectrum.copy()
                if period.array is None:
                    spectrum[frames] = 0
                else:
                    spectrum[frames] = StandIn(self._array, period.is_live)(spectrum[frames], known)
        return spectrum


def at_first_microphone(
    outputs: np.ndarray,
    frequencies: np.ndarray,
    array: MicrophoneArray,
    is_live: np.ndarray,
    angles_deg: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Return outputs (frames, bins, paths) of the working microphones, referred to the array's first microphone.

    A beamformer refers to its own first microphone r. A plane wave from the unit vector u reaches microphone 0 earlier
    by the TDOA tau of r, so each bin is multiplied by exp(2 pi j f tau). Tracks then do not jump in time.
    """
    if is_live[0]:
        return outputs
    towards = unit_vectors(*(per_frame(angles, len(outputs)) for angles in angles_deg))
    lead_s = array.tdoas_s(towards.reshape(-1, 3))[is_live.argmax()].reshape(towards.shape[:-1])
    return outputs * np.exp(2j * np.pi * frequencies[:, None] * lead_s[:, None]).astype(np.complex64)


def _frame_range(start_s: float, end_s: float, frames: int) -> tuple[int, int]:
    """Return the frames that cover this time, in whole steps of the tracker."""
    first, stop = np.floor(start_s * FRAME_RATE / STEP_FRAMES), np.ceil(end_s * FRAME_RATE / STEP_FRAMES)
    return int(min(STEP_FRAMES * first, frames)), int(min(STEP_FRAMES * stop, frames))
