"""The pipeline from a recording to its speakers."""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.array_spec import ArraySpec, parse_array
from mwslc_tf.audio import checked_rate, microphone_signals, resample
from mwslc_tf.backend.detection import detect_speakers
from mwslc_tf.backend.mvdr import mvdr
from mwslc_tf.backend.segments import activity, speech_segments
from mwslc_tf.backend.wpd import wpd
from mwslc_tf.errors import InputError
from mwslc_tf.geometry import unit_vectors
from mwslc_tf.parallel import threads_from_blas
from mwslc_tf.results import Location, Separation, Speaker
from mwslc_tf.runtime.model import load_model
from mwslc_tf.stft import SAMPLE_RATE, istft, stft

MAX_SPEAKERS = 12
_BEAMFORMERS = {"wpd": wpd, "mvdr": mvdr}


@dataclass(frozen=True, eq=False)
class _Recording:
    spectrum: np.ndarray  # (frames, bins, microphones), of the audio less its mean and divided by `scale`
    scale: float  # 0 for silence
    samples: int
    sample_rate: int


class Separator:
    """Finds and separates the speakers in recordings from one microphone array.

    `array` is a text such as "linear:4:0.05" or "circular:6:0.0463", a JSON file's path or content, or positions
    (microphones, 3) in metres. `model` is "steered" or the folder of a training run. `beamformer` is "wpd", which
    also removes reverberation, or the paper's "mvdr". Bad input raises `InputError`, a `ValueError`.
    """

    def __init__(self, array: ArraySpec, model: str | os.PathLike[str] = "steered", beamformer: str = "wpd") -> None:
        if beamformer not in _BEAMFORMERS:
            raise InputError(f"there is no beamformer {beamformer!r}; choose {' or '.join(_BEAMFORMERS)}")
        self._array, self._beamform = parse_array(array), _BEAMFORMERS[beamformer]
        trained = load_model(model)
        self._estimator, self._thresholds = trained.estimator(self._array), trained.thresholds

    @threads_from_blas()
    def locate(self, audio: ArrayLike, sample_rate: int, speakers: int | None = None) -> list[Location]:
        """The directions and segments that `separate` would give, without the work of making tracks."""
        return self._find(self._prepare(audio, sample_rate), speakers)[0]

    @threads_from_blas()
    def separate(self, audio: ArrayLike, sample_rate: int, speakers: int | None = None) -> Separation:
        """Separate `audio` (samples, channels), sampled at `sample_rate` Hz.

        `speakers` fixes the count, which is otherwise estimated. Digital silence has no speakers in either case.
        """
        recording = self._prepare(audio, sample_rate)
        locations, elevation_deg = self._find(recording, speakers)
        if not locations:
            return Separation([], recording.sample_rate)
        azimuth_deg = np.array([location.azimuth_deg for location in locations])
        masks = self._estimator.masks(recording.spectrum, azimuth_deg, elevation_deg)
        steering = self._array.steering_vectors(unit_vectors(azimuth_deg, elevation_deg))
        separated = self._beamform(recording.spectrum, masks, steering)
        tracks = istft(separated, -(-recording.samples * SAMPLE_RATE // recording.sample_rate))
        tracks = resample(tracks, SAMPLE_RATE, recording.sample_rate)[: recording.samples] * recording.scale
        found = [
            Speaker(location.azimuth_deg, location.segments, np.ascontiguousarray(track, np.float32))
            for location, track in zip(locations, tracks.T, strict=True)
        ]
        return Separation(found, recording.sample_rate)

    def _prepare(self, audio: ArrayLike, sample_rate: int) -> _Recording:
        sample_rate, signals = checked_rate(sample_rate), microphone_signals(audio, self._array)
        signals = signals - signals.mean(axis=0, dtype=float).astype(np.float32)
        scale = float(np.abs(signals).max())
        spectrum = stft(resample(signals / (scale or 1.0), sample_rate, SAMPLE_RATE).astype(np.float32, copy=False))
        return _Recording(spectrum, scale, len(signals), sample_rate)

    def _find(self, recording: _Recording, count: int | None) -> tuple[list[Location], np.ndarray]:
        """The speakers by rising azimuth, and their elevations in degrees."""
        if count is not None and not (isinstance(count, int | np.integer) and 1 <= count <= MAX_SPEAKERS):
            raise InputError(f"cannot look for {count!r} speakers; give 1 to {MAX_SPEAKERS}, or no count")
        if recording.scale == 0:
            return [], np.zeros(0)
        heard, grid_deg = self._estimator.likelihoods(recording.spectrum), self._array.azimuth_grid()
        clusters = detect_speakers(heard, grid_deg, self._thresholds, count)
        clusters.sort(key=lambda cluster: _wrapped(cluster.azimuth_deg))
        locations = []
        for cluster in clusters:
            active = activity(heard.likelihood, grid_deg, cluster.azimuth_deg) > self._thresholds.activity
            segments = speech_segments(active, recording.samples / recording.sample_rate)
            locations.append(Location(_wrapped(cluster.azimuth_deg), segments))
        return locations, np.array([cluster.elevation_deg for cluster in clusters])


def _wrapped(azimuth_deg: float) -> float:
    return round(azimuth_deg % 360, 3) % 360
