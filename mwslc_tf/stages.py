"""The steps from a recording to tracks, for one array. `Separator` chains them, and evaluation swaps some out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.audio import checked_rate, microphone_signals, resample
from mwslc_tf.backend.detection import detect_speakers
from mwslc_tf.backend.estimator import LikelihoodMap, Masks
from mwslc_tf.backend.mvdr import mvdr
from mwslc_tf.backend.segments import activity, speech_segments
from mwslc_tf.backend.thresholds import Thresholds
from mwslc_tf.backend.wpd import wpd
from mwslc_tf.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.results import Location
from mwslc_tf.stft import SAMPLE_RATE, istft, stft

BEAMFORMERS = {"wpd": wpd, "mvdr": mvdr}


@dataclass(frozen=True, eq=False)
class Recording:
    """An array's signals, ready for an estimator."""

    array: MicrophoneArray
    spectrum: np.ndarray  # (frames, bins, microphones), of the audio less its mean and divided by `scale`
    scale: float  # 0 for silence
    samples: int
    sample_rate: int

    @classmethod
    def from_audio(cls, audio: ArrayLike, sample_rate: int, array: MicrophoneArray) -> "Recording":
        """Check and transform `audio` (samples, channels)."""
        sample_rate, signals = checked_rate(sample_rate), microphone_signals(audio, array)
        signals = signals - signals.mean(axis=0, dtype=float).astype(np.float32)
        scale = float(np.abs(signals).max())
        spectrum = stft(resample(signals / (scale or 1.0), sample_rate, SAMPLE_RATE).astype(np.float32, copy=False))
        return cls(array, spectrum, scale, len(signals), sample_rate)

    def speakers(
        self, heard: LikelihoodMap, thresholds: Thresholds, count: int | None
    ) -> tuple[list[Location], np.ndarray]:
        """The speakers by rising azimuth, and their elevations in degrees. Digital silence has none."""
        grid_deg = self.array.azimuth_grid()
        clusters = detect_speakers(heard, grid_deg, thresholds, count) if self.scale else []
        clusters.sort(key=lambda cluster: _wrapped(cluster.azimuth_deg))
        locations = []
        for cluster in clusters:
            active = activity(heard.likelihood, grid_deg, cluster.azimuth_deg) > thresholds.activity
            segments = speech_segments(active, self.samples / self.sample_rate)
            locations.append(Location(_wrapped(cluster.azimuth_deg), segments))
        return locations, np.array([cluster.elevation_deg for cluster in clusters])

    def tracks(
        self, beamformer: str, masks: Masks, azimuth_deg: np.ndarray, elevation_deg: np.ndarray
    ) -> list[np.ndarray]:
        """One signal (samples,) per direction, with the audio's rate, length and level."""
        steering = self.array.steering_vectors(unit_vectors(azimuth_deg, elevation_deg))
        separated = BEAMFORMERS[beamformer](self.spectrum, masks, steering)
        tracks = istft(separated, -(-self.samples * SAMPLE_RATE // self.sample_rate))
        tracks = resample(tracks, SAMPLE_RATE, self.sample_rate)[: self.samples] * self.scale
        return [np.ascontiguousarray(track, np.float32) for track in tracks.T]


def _wrapped(azimuth_deg: float) -> float:
    return round(azimuth_deg % 360, 3) % 360
