"""From frames and masks to each speaker's spectrum, causally."""

from collections.abc import Mapping, Sequence

import numpy as np

from mwslc_tf.backend.beamforming.recursive import RecursiveBeamformer, RecursiveDereverberation
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.stft import BINS

_OPENING_SHARE = 0.25  # of a frame's power under a speaker's mask opens their gate before the tracker hears them
_HOLD_FRAMES, _FADE_FRAMES = 20, 8


class OnlineBeamformers:
    """A recursive beamformer and a gate for each speaker. Both wait unchanged while the speaker has no mask."""

    def __init__(self, array: MicrophoneArray, beamformer: str) -> None:
        self._array, self._adaptive = array, beamformer == "wpd"
        self._dereverberation = RecursiveDereverberation(len(array)) if self._adaptive else None
        self._beamformers: dict[int, RecursiveBeamformer] = {}
        self._quiet_frames: dict[int, int] = {}

    def steer(self, directions: Mapping[int, tuple[float, float]]) -> None:
        """Set each speaker's (azimuth, elevation), by id."""
        for speaker, direction in directions.items():
            steering = self._array.steering_vectors(unit_vectors(*direction)[None])[..., 0]
            if speaker not in self._beamformers:
                self._beamformers[speaker] = RecursiveBeamformer(steering, self._adaptive)
            self._beamformers[speaker].steering = steering

    def step(
        self, frame: np.ndarray, speakers: Sequence[int], ratio: np.ndarray, direct: np.ndarray, heard: Sequence[bool]
    ) -> np.ndarray:
        """(bins, speakers) from a frame (bins, microphones), masks (bins, speakers) and who the tracker hears now."""
        if self._dereverberation is not None:
            frame = self._dereverberation.step(
                frame, direct.sum(axis=1) if speakers else np.full(BINS, 0.3, np.float32)
            )
        power, output = np.abs(frame[:, 0]) ** 2, np.zeros((BINS, len(speakers)), np.complex64)
        for index, speaker in enumerate(speakers):
            is_open = heard[index] or power @ direct[:, index] > _OPENING_SHARE * power.sum()
            quiet = self._quiet_frames[speaker] = 0 if is_open else self._quiet_frames.get(speaker, 0) + 1
            gain = min(1.0, max(0.0, 1 - (quiet - _HOLD_FRAMES) / _FADE_FRAMES))
            output[:, index] = gain * self._beamformers[speaker].step(frame, ratio[:, index], direct[:, index])
        return output
