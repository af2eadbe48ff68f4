"""The steps from a whole recording to tracks. `pipeline` chains them, and evaluation swaps some out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.backend.beamforming.beamformer import Beamformer
from mwslc_tf.backend.estimator import LikelihoodMap, Masks
from mwslc_tf.backend.locating.cuts import without_cuts
from mwslc_tf.backend.locating.detection import Cluster, detect_speakers
from mwslc_tf.backend.locating.elevation import speaker_elevation
from mwslc_tf.backend.locating.segments import activity, speech_segments
from mwslc_tf.backend.locating.steadiness import is_steady
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.locating.voice_check import report_left_out, speech_shares
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.results import Location
from mwslc_tf.inputs.signals import Signals
from mwslc_tf.inputs.sources import MemorySource


@dataclass(frozen=True, eq=False)
class Recording:
    """An array's signals with their whole spectrum (frames, bins, microphones)."""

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

    @cached_property
    def network_input(self) -> np.ndarray:
        """The spectrum for an estimator."""
        return without_cuts(self.spectrum)

    def speakers(self, likelihoods: LikelihoodMap, thresholds: Thresholds, count: int | None) -> list[Location]:
        """The speakers by rising azimuth. Silence has none."""
        if not self.signals.scale or (count is None and is_steady(self.spectrum)):
            return []
        array = self.signals.array
        elevation_at = cache(partial(speaker_elevation, self.network_input, array, likelihoods.likelihood))

        def noises_among(clusters: list[Cluster]) -> list[Cluster]:
            if not thresholds.speech:
                return []
            azimuths = [cluster.azimuth_deg for cluster in clusters]
            shares = speech_shares(
                self.network_input, array, likelihoods.likelihood, azimuths, list(map(elevation_at, azimuths))
            )
            noises = [cluster for cluster, share in zip(clusters, shares, strict=True) if share < thresholds.speech]
            if count is None:
                for noise in noises:
                    report_left_out(noise.azimuth_deg)
            return noises

        clusters = detect_speakers(likelihoods.likelihood, array.azimuth_grid(), thresholds, count, noises_among)
        azimuths = sorted((cluster.azimuth_deg for cluster in clusters), key=wrapped)
        return [self._location(likelihoods, thresholds, azimuth, elevation_at(azimuth)) for azimuth in azimuths]

    def speakers_at(
        self, likelihoods: LikelihoodMap, thresholds: Thresholds, azimuths_deg: np.ndarray
    ) -> list[Location]:
        """A speaker at each azimuth."""
        elevation_at = partial(speaker_elevation, self.network_input, self.signals.array, likelihoods.likelihood)
        return [self._location(likelihoods, thresholds, one, elevation_at(one)) for one in azimuths_deg.tolist()]

    def tracks(
        self, beamformer: Beamformer, masks: Masks, azimuth_deg: np.ndarray, elevation_deg: np.ndarray
    ) -> list[np.ndarray]:
        """One signal (samples,) per direction, with the audio's rate, length and level."""
        separated = beamformer(self.signals.array, self.spectrum, masks, azimuth_deg, elevation_deg)
        tracks = np.concatenate(list(self.signals.tracks([separated], len(azimuth_deg))))
        return [np.ascontiguousarray(track) for track in tracks.T]

    def _location(
        self, likelihoods: LikelihoodMap, thresholds: Thresholds, azimuth_deg: float, elevation_deg: float
    ) -> Location:
        array = self.signals.array
        active = activity(likelihoods.likelihood, array.azimuth_grid(), azimuth_deg) > thresholds.activity
        segments = speech_segments(active, self.signals.seconds)
        return Location(
            wrapped(azimuth_deg),
            segments,
            segment_azimuths_deg=[wrapped(azimuth_deg)] * len(segments),
            elevation_deg=None if array.is_line else elevation_deg,
        )


def directions_of(locations: Sequence[Location]) -> tuple[np.ndarray, np.ndarray]:
    """The azimuths and elevations in degrees to steer to."""
    return np.array([one.azimuth_deg for one in locations]), np.array([one.elevation_deg or 0.0 for one in locations])


def wrapped(azimuth_deg: float) -> float:
    """An azimuth as results give it, in [0, 360)."""
    return round(azimuth_deg % 360, 3) % 360
