"""Recordings in memory to their speakers."""

import os

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.core.results import Location, Separation, Speaker
from mwslc_tf.core.threads import threads_from_blas
from mwslc_tf.inputs.array_spec import ArraySpec
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.pipeline.offline import Analysis, Pipeline


class Separator:
    """Finds and separates the speakers in recordings from one microphone array.

    `array` is a text such as "linear:4:0.05" or "circular:6:0.0463", a device's name, a file's path, a JSON file's
    content, or positions (microphones, 3) in metres. `model` is "steered", "mc-cruse", or the folder of a training run
    or a bundle. `beamformer` is "wpd", which also removes reverberation, or the paper's "mvdr". `post_filter=False`
    leaves the tracks of "wpd" linear, which can suit speech recognition better; "mvdr" always does. Bad input raises
    `InputError`, a `ValueError`.
    """

    def __init__(
        self,
        array: ArraySpec,
        model: str | os.PathLike[str] = "steered",
        beamformer: str = "wpd",
        *,
        post_filter: bool = True,
    ) -> None:
        self._pipeline = Pipeline(array, model, beamformer, post_filter)

    @threads_from_blas()
    def locate(self, audio: ArrayLike, sample_rate: int, speakers: int | None = None) -> list[Location]:
        """The directions and segments that `separate` would give, without the work of making tracks."""
        return self._analyse(audio, sample_rate, speakers).locations

    @threads_from_blas()
    def separate(self, audio: ArrayLike, sample_rate: int, speakers: int | None = None) -> Separation:
        """Separate `audio` (samples, channels) or (channels, samples), sampled at `sample_rate` Hz.

        `speakers` fixes the count, which is otherwise estimated. Digital silence has no speakers in either case.
        """
        analysis = self._analyse(audio, sample_rate, speakers)
        tracks, start = np.empty((len(analysis.locations), analysis.signals.samples), np.float32), 0
        for block in analysis.tracks(self._pipeline.beamformer) if analysis.locations else ():
            tracks[:, start : start + len(block)] = block.T
            start += len(block)
        found = [Speaker(**vars(one), audio=track) for one, track in zip(analysis.locations, tracks, strict=True)]
        return Separation(found, analysis.signals.source.sample_rate)

    def _analyse(self, audio: ArrayLike, sample_rate: int, count: int | None) -> Analysis:
        return self._pipeline.analyse(MemorySource(audio, sample_rate, self._pipeline.array.needed_channels), count)
