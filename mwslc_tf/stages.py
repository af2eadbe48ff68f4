"""The steps from a whole recording to tracks. `pipeline` chains them, and evaluation swaps some out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.backend.detection import detect_speakers
from mwslc_tf.backend.estimator import LikelihoodMap, Masks
from mwslc_tf.backend.mvdr import mvdr
from mwslc_tf.backend.segments import activity, speech_segments
from mwslc_tf.backend.steadiness import is_steady
from mwslc_tf.backend.thresholds import Thresholds
from mwslc_tf.backend.wpd import wpd
from mwslc_tf.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.inputs.signals import Signals
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.results import Location

BEAMFORMERS = {"wpd": wpd, "mvdr": mvdr}


@dataclass(frozen=True, eq=False)
class Recording:
    """An array's signals with their whole spectrum (frames, bins, microphones), ready for an estimator."""

    signals: Signals
    spectrum: np.ndarray

    @classmethod
    def from_signals(cls, signals: Signals) -> "Recording":
        """Transform all of the recording."""
        return cls(signals, np.concatenate(list(signals.spectra())))

    @classmethod
    def from_audio(cls, audio: ArrayLike, sample_rate: int, array: MicrophoneArray) -> "Recording":
        """Check and transform `audio` (samples, channels)."""
        return cls.from_signals(Signals.of(MemorySource(audio, sample_rate, array.needed_channels), array))

    def speakers(
        self, heard: LikelihoodMap, thresholds: Thresholds, count: int | None
    ) -> tuple[list[Location], np.ndarray]:
        """The speakers by rising azimuth, and the elevations in degrees to steer to. Silence has none."""
        grid_deg = self.signals.array.azimuth_grid()
        is_empty = not self.signals.scale or (count is None and is_steady(self.spectrum))
        clusters = [] if is_empty else detect_speakers(heard, grid_deg, thresholds, count)
        clusters.sort(key=lambda cluster: wrapped(cluster.azimuth_deg))
        locations = []
        for cluster in clusters:
            active = activity(heard.likelihood, grid_deg, cluster.azimuth_deg) > thresholds.activity
            segments, azimuth_deg = speech_segments(active, self.signals.seconds), wrapped(cluster.azimuth_deg)
            locations.append(
                Location(
                    azimuth_deg,
                    segments,
                    segment_azimuths_deg=[azimuth_deg] * len(segments),
                )
            )
        return locations, np.array([cluster.elevation_deg for cluster in clusters])

    def tracks(
        self, beamformer: str, masks: Masks, azimuth_deg: np.ndarray, elevation_deg: np.ndarray
    ) -> list[np.ndarray]:
        """One signal (samples,) per direction, with the audio's rate, length and level."""
        separated = beamform(beamformer, self.signals.array, self.spectrum, masks, azimuth_deg, elevation_deg)
        tracks = np.concatenate(list(self.signals.tracks([separated], len(azimuth_deg))))
        return [np.ascontiguousarray(track) for track in tracks.T]


def beamform(
    name: str,
    array: MicrophoneArray,
    spectrum: np.ndarray,
    masks: Masks,
    azimuth_deg: np.ndarray,
    elevation_deg: np.ndarray,
) -> np.ndarray:
    """(frames, bins, microphones) to (frames, bins, speakers)."""
    return BEAMFORMERS[name](spectrum, masks, array.steering_vectors(unit_vectors(azimuth_deg, elevation_deg)))


def wrapped(azimuth_deg: float) -> float:
    """An azimuth as results give it, in [0, 360)."""
    return round(azimuth_deg % 360, 3) % 360
