"""The pipeline from a recording to its speakers."""

import os

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.array_spec import ArraySpec, parse_array
from mwslc_tf.bundles.bundle import open_model
from mwslc_tf.errors import InputError, check_choice
from mwslc_tf.parallel import threads_from_blas
from mwslc_tf.results import Location, Separation, Speaker
from mwslc_tf.stages import BEAMFORMERS, Recording

MAX_SPEAKERS = 12


class Separator:
    """Finds and separates the speakers in recordings from one microphone array.

    `array` is a text such as "linear:4:0.05" or "circular:6:0.0463", a JSON file's path or content, or positions
    (microphones, 3) in metres. `model` is "steered", "mc-cruse", or the folder of a training run or a bundle.
    `beamformer` is "wpd", which also removes reverberation, or the paper's "mvdr". Bad input raises `InputError`,
    a `ValueError`.
    """

    def __init__(self, array: ArraySpec, model: str | os.PathLike[str] = "steered", beamformer: str = "wpd") -> None:
        check_choice("beamformer", beamformer, BEAMFORMERS)
        self._array, self._beamformer = parse_array(array), beamformer
        trained = open_model(model)
        self._estimator, self._thresholds = trained.estimator(self._array), trained.thresholds

    @threads_from_blas()
    def locate(self, audio: ArrayLike, sample_rate: int, speakers: int | None = None) -> list[Location]:
        """The directions and segments that `separate` would give, without the work of making tracks."""
        return self._find(Recording.from_audio(audio, sample_rate, self._array), speakers)[0]

    @threads_from_blas()
    def separate(self, audio: ArrayLike, sample_rate: int, speakers: int | None = None) -> Separation:
        """Separate `audio` (samples, channels), sampled at `sample_rate` Hz.

        `speakers` fixes the count, which is otherwise estimated. Digital silence has no speakers in either case.
        """
        recording = Recording.from_audio(audio, sample_rate, self._array)
        locations, elevation_deg = self._find(recording, speakers)
        if not locations:
            return Separation([], recording.sample_rate)
        azimuth_deg = np.array([location.azimuth_deg for location in locations])
        masks = self._estimator.masks(recording.spectrum, azimuth_deg, elevation_deg)
        tracks = recording.tracks(self._beamformer, masks, azimuth_deg, elevation_deg)
        found = [Speaker(one.azimuth_deg, one.segments, track) for one, track in zip(locations, tracks, strict=True)]
        return Separation(found, recording.sample_rate)

    def _find(self, recording: Recording, count: int | None) -> tuple[list[Location], np.ndarray]:
        if count is not None and not (isinstance(count, int | np.integer) and 1 <= count <= MAX_SPEAKERS):
            raise InputError(f"cannot look for {count!r} speakers; give 1 to {MAX_SPEAKERS}, or no count")
        return recording.speakers(self._estimator.likelihoods(recording.spectrum), self._thresholds, count)
