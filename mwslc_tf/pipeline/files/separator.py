"""Provide `Separator`, the public interface for recordings that are in memory."""

import os
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.arrays.descriptions import ArraySpec
from mwslc_tf.backend.editing.mixdown import levelled_mix
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.results import Analysis, Location, Separation, Speaker
from mwslc_tf.core.stft import BINS
from mwslc_tf.core.threads import using_threads
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.inputs.turns import TurnsSpec, checked_turns
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.files.editing import EditingRequest, room_tone_of, tracks_of
from mwslc_tf.pipeline.files.located import Located
from mwslc_tf.pipeline.files.pipeline import FilePipeline
from mwslc_tf.pipeline.request import SpeakerRequest
from mwslc_tf.runtime.small_networks import NetworkPaths

if TYPE_CHECKING:
    import keras

_BLOCK_SAMPLES = 2**16


class Separator:
    """Finds and separates the speakers in microphone-array recordings.

    `array` is a text such as "linear:4:0.05" or "circular:6:0.0463", a device's name, a file's path, a JSON file's
    content, or positions (microphones, 3) in metres. Without it, the array is that of a bundle or a model that has
    one, or else it is estimated from each recording. "close" says that each person has their own microphone, which is
    otherwise recognised.

    `model` is "steered", "mc-cruse", the folder of a training run or a bundle, a .keras file or a Keras model.
    `beamformer` is "wpd", which also removes reverberation, or the paper's "mvdr". `post_filter=False` leaves out the
    neural post-filter (the refiner), so that the tracks of "wpd" are linear, as those of "mvdr" always are.
    `networks` lists training runs of small networks, such as a refiner, to use in place of the model's own.
    `repairs=False` warns of faulty channels, but uses them as they are. Bad input raises `InputError`, a `ValueError`.
    """

    def __init__(
        self,
        array: ArraySpec | None = None,
        model: "str | os.PathLike[str] | keras.Model" = "steered",
        beamformer: str = "wpd",
        *,
        post_filter: bool = True,
        networks: NetworkPaths = None,
        repairs: bool = True,
    ) -> None:
        self._pipeline = FilePipeline(array, model, beamformer, post_filter, networks, repairs)

    @using_threads()
    def locate(
        self,
        audio: ArrayLike,
        sample_rate: int,
        speakers: int | None = None,
        *,
        directions: ArrayLike | None = None,
        turns: TurnsSpec | None = None,
    ) -> list[Location]:
        """Return the directions and speech segments that `separate` would give, without the work of making tracks."""
        return self._locate(audio, sample_rate, speakers, directions, turns).locations

    @using_threads()
    def separate(
        self,
        audio: ArrayLike,
        sample_rate: int,
        speakers: int | None = None,
        *,
        directions: ArrayLike | None = None,
        turns: TurnsSpec | None = None,
        max_attenuation_db: float | None = None,
        room_tone: bool = False,
        mixdown: bool = False,
    ) -> Separation:
        """Return the speakers in `audio` (samples, channels) or (channels, samples), sampled at `sample_rate` Hz.

        `speakers` fixes the count, which is otherwise estimated; digital silence has no speakers in either case.
        `directions` are azimuths in degrees: exactly these talkers are returned, in this order. `turns` says who speaks
        when, as the path of an RTTM file or of Audacity labels, or as {name: [(start, end), ...]} in seconds. The other
        arguments are the command's --max-attenuation, --room-tone and --mixdown.
        """
        editing = EditingRequest(room_tone, mixdown, max_attenuation_db)
        recording = self._locate(audio, sample_rate, speakers, directions, turns)
        tracks, start = np.empty((len(recording.locations), recording.signals.samples), np.float32), 0
        for block in tracks_of(recording, self._pipeline.beamformer, editing.max_attenuation_db):
            tracks[:, start : start + len(block)] = block.T
            start += len(block)
        found = [Speaker(**vars(place), audio=track) for place, track in zip(recording.locations, tracks, strict=True)]
        sample_rate, segments = recording.signals.source.sample_rate, [speaker.segments for speaker in found]
        tone = np.concatenate(list(room_tone_of(recording))) if room_tone else None
        blocks = np.array_split(tracks.T, 1 + start // _BLOCK_SAMPLES)
        mix = np.concatenate(list(levelled_mix(lambda: blocks, sample_rate, segments))) if mixdown and found else None
        return Separation(found, sample_rate, recording.left_out, recording.signals.rig, tone, mix)

    @using_threads()
    def analyse(
        self,
        audio: ArrayLike,
        sample_rate: int,
        speakers: int | None = None,
        *,
        directions: ArrayLike | None = None,
        turns: TurnsSpec | None = None,
    ) -> Analysis:
        """Return the spectrum, likelihoods and masks behind `separate`, for `mwslc_tf.backend` or your own code.

        These arrays take about 1 MB per second. A model that only locates gives masks for no speakers.
        """
        request = self._request(speakers, directions, turns)
        whole = self._pipeline.open(self._source(audio, sample_rate))  # This still has any dead microphones.
        if isinstance(whole, CloseSignals):
            raise InputError("`analyse` needs an array, but each person here has a microphone; use `separate`")
        recording = self._pipeline.locate_in_array(whole, request)
        likelihood = np.concatenate([block.likelihood for _, _, block in recording.likelihoods()])
        masks = recording.masks() if self._pipeline.has_masks else Masks(*np.zeros((2, len(likelihood), BINS, 0)))
        return Analysis(
            spectrum=whole.spectrum() * whole.scale,
            likelihood=likelihood,
            azimuths_deg=recording.signals.array.azimuth_grid() % 360,
            masks=masks.ratio,
            direct_masks=masks.direct,
            locations=recording.locations,
            rig=whole.rig,
        )

    def _locate(
        self,
        audio: ArrayLike,
        sample_rate: int,
        count: int | None,
        directions: ArrayLike | None,
        turns: TurnsSpec | None,
    ) -> Located:
        return self._pipeline.locate(self._source(audio, sample_rate), self._request(count, directions, turns))

    def _request(self, count: int | None, directions: ArrayLike | None, turns: TurnsSpec | None) -> SpeakerRequest:
        return self._pipeline.request(count, directions, None if turns is None else checked_turns(turns))

    def _source(self, audio: ArrayLike, sample_rate: int) -> MemorySource:
        array = self._pipeline.array
        return MemorySource(audio, sample_rate, 2 if array is None else array.needed_channels)
