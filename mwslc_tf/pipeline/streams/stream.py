"""Provide `Stream`, the public interface for causal separation."""

import logging
import os
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.arrays.descriptions import ArraySpec, parse_array
from mwslc_tf.backend.estimator import NO_MASKS, Masks
from mwslc_tf.backend.locating.cuts import CutMuter
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.results import StreamBlock
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import FRAME_RATE, HOP, SAMPLE_RATE
from mwslc_tf.inputs.sources import as_float, checked_rate, real_samples
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.signals import names_close
from mwslc_tf.pipeline.close.stream import CloseStream
from mwslc_tf.pipeline.close.turns import check_request
from mwslc_tf.pipeline.files.left_out import unresolved_directions
from mwslc_tf.pipeline.request import SpeakerRequest
from mwslc_tf.pipeline.stand_in import StandIn
from mwslc_tf.pipeline.streams.input import InputFrame, StreamInput
from mwslc_tf.pipeline.streams.output import StreamOutput
from mwslc_tf.pipeline.streams.tracking import StreamTracker
from mwslc_tf.pipeline.streams.utterances import StreamUtterances
from mwslc_tf.pipeline.streams.windows import LEAST_DELAY_FRAMES, SlidingWindows
from mwslc_tf.runtime.bundles.bundle import Bundle, open_model
from mwslc_tf.runtime.causal_refiner import CausalRefiner
from mwslc_tf.runtime.model import TrainedModel
from mwslc_tf.runtime.online import OnlineNetwork
from mwslc_tf.runtime.small_networks import NetworkPaths

if TYPE_CHECKING:
    import keras

_NUMBERS = (int, float, np.integer, np.floating)
_LONGEST_DELAY_S = 30
_BATCHING_FRAMES = 16  # From this delay on, a part of it is spent on running the network once per step.
_logger = logging.getLogger(__name__)


def stream_array(array: ArraySpec | None, model: TrainedModel | Bundle) -> MicrophoneArray:
    """Return the given array, or else the model's own."""
    if array is not None:
        return parse_array(array)
    if model.array is None:
        raise InputError(
            "a stream needs its array; give --array, which `mwslc calibrate` can make from a recording, "
            "or --array close if each person has their own microphone"
        )
    return model.array


class Stream:
    """Separates audio causally. Push it in blocks of any size; the output does not depend on their sizes.

    `array`, `model`, `beamformer`, `post_filter`, `networks` and `repairs` are as for `Separator`, but a stream cannot
    estimate its array, as `mwslc calibrate` does, nor recognise "close" microphones. `delay_s` holds the output back,
    so that a speaker is known by the time their first word is due; from a second on, an array's tracks are also cleaner
    and cost more. `directions` are azimuths in degrees: exactly these talkers are returned, in this order. With
    `utterances`, the blocks also carry each finished `Utterance`. Use a stream for one recording, from one thread.
    """

    def __init__(
        self,
        array: ArraySpec | None = None,
        sample_rate: int = SAMPLE_RATE,
        model: "str | os.PathLike[str] | keras.Model" = "steered",
        beamformer: str = "wpd",
        *,
        delay_s: float = 0.0,
        post_filter: bool = True,
        networks: NetworkPaths = None,
        repairs: bool = True,
        directions: ArrayLike | None = None,
        utterances: bool = False,
    ) -> None:
        is_post_filtered = BeamformerSettings(beamformer, post_filter).is_post_filtered
        if isinstance(delay_s, bool) or not isinstance(delay_s, _NUMBERS) or not 0 <= delay_s <= _LONGEST_DELAY_S:
            raise InputError(f"--delay (delay_s) cannot be {delay_s!r}; give 0 to {_LONGEST_DELAY_S} seconds")
        sample_rate, trained = checked_rate(sample_rate), open_model(model, networks)
        self._close: CloseStream | None = None
        self._has_ended = False
        if names_close(array):
            check_request(SpeakerRequest.of(None, None, directions))
            self._close = CloseStream(sample_rate, float(delay_s), post_filter, trained.small_networks, utterances)
            return
        self._array = stream_array(array, trained)
        if not trained.has_masks:
            raise InputError(NO_MASKS)
        delay_frames = round(float(delay_s) * FRAME_RATE)
        self._network = OnlineNetwork(trained, self._array, STEP_FRAMES if delay_frames >= _BATCHING_FRAMES else 1)
        self._delay_frames = delay_frames - (self._network.frames - self._network.fewest_frames)
        self._input, self._mute_cuts = StreamInput(self._array, sample_rate, repairs), CutMuter()
        small, slots = trained.small_networks, self._network.slots
        self._tracker = StreamTracker(
            self._array, trained.thresholds, beamformer, slots, self._delay_frames, small, self._checked(directions)
        )
        settings = BeamformerSettings(beamformer, post_filter, small)
        self._refiner = CausalRefiner(small) if is_post_filtered else None
        self._windows: SlidingWindows | None = None
        if is_post_filtered and delay_frames >= LEAST_DELAY_FRAMES:
            self._windows = SlidingWindows(self._array, settings, self._tracker.activities, self._delay_frames)
        self._output = StreamOutput(self._tracker, sample_rate, self._source_spectra)
        self._utterances: StreamUtterances | None = None
        if utterances:
            estimator = trained.estimator(self._array)
            self._utterances = StreamUtterances(
                self._array, sample_rate, settings, estimator, slots, self._tracker, self._output
            )
        self._is_live = np.ones(len(self._array), bool)
        self._stand_in: StandIn | None = None
        self._waiting: deque[InputFrame] = deque()

    @property
    def latency_s(self) -> float:
        """Return the longest wait from pushing a sample to getting it back, with the delay but no computing time."""
        if self._close is not None:
            return self._close.latency_s
        waits = self._input.look_ahead_s + self._output.look_ahead_s
        return (self._network.frames + self._delay_frames + 1) * HOP / SAMPLE_RATE + waits

    def push(self, audio: ArrayLike) -> list[StreamBlock]:
        """Take (samples, channels), and return the 16 ms blocks that are complete now. Bad input changes nothing."""
        if self._has_ended:
            raise InputError("this stream has ended; make a new Stream for more audio")
        samples = real_samples(audio)
        if len(samples) == 0:
            return []
        if self._close is not None:
            return self._close.push(as_float(samples))
        self._waiting.extend(self._input.push(as_float(samples)))
        self._output.received += len(samples)
        return self._process()

    def flush(self) -> list[StreamBlock]:
        """End the stream and return its last blocks. The output is then as long as the input."""
        if self._has_ended:
            return []
        self._has_ended = True
        if self._close is not None:
            return self._close.flush()
        self._waiting.extend(self._input.flush())
        if missing := -len(self._waiting) % self._network.frames:
            spectrum, is_live = self._waiting[-1]
            self._waiting.extend([InputFrame(np.zeros_like(spectrum), is_live)] * missing)
        blocks = self._process() + self._output.flush()
        if self._utterances is not None and blocks:
            blocks[-1].utterances.extend(self._utterances.flush())
        return blocks

    def _checked(self, directions: ArrayLike | None) -> list[float]:
        """Return the given azimuths as the array sees them, and warn of any that it cannot separate."""
        request = SpeakerRequest.of(self._array, None, directions)
        for note in unresolved_directions(Sphere(self._array), request):
            _logger.warning(note)
        return [] if request.azimuths_deg is None else request.azimuths_deg.tolist()

    def _process(self) -> list[StreamBlock]:
        """Run the network on the waiting frames, track them step by step, and return the blocks that become due."""
        blocks, tracker = [], self._tracker
        while len(self._waiting) >= self._network.frames:
            spectrum = self._next_spectrum()
            likelihoods, sources, masks = self._network.step(self._mute_cuts(spectrum), tracker.steered)
            for start in range(-(tracker.frames % STEP_FRAMES), len(spectrum), STEP_FRAMES):
                step = slice(max(start, 0), start + STEP_FRAMES)
                step_masks = Masks(masks.ratio[step], masks.direct[step])
                # A network that takes single frames can return a whole step's likelihoods with the last of them.
                step_likelihoods = likelihoods if len(spectrum) == 1 else likelihoods.part(step)
                tracker.add(spectrum[step], step_likelihoods, sources, step_masks)
                if self._windows is not None:
                    self._windows.add(spectrum[step], self._is_live, sources, step_masks)
                due = self._output.until(tracker.frames - self._delay_frames)
                if self._utterances is not None:
                    self._utterances.add(spectrum[step], self._is_live, sources, step_masks)
                    if due:
                        due[-1].utterances.extend(self._utterances.due())
                blocks += due
        return blocks

    def _source_spectra(self, sources: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Return the sources' separated spectra before their gates, (sources, frames, bins)."""
        if self._windows is not None and self._windows.holds(first):
            return self._windows.outputs(sources, first, stop)
        if self._refiner is None:
            return self._tracker.beamformers.outputs(sources, first, stop)
        return self._refiner(sources, self._tracker.beamformers.estimates(sources, first, stop))

    def _next_spectrum(self) -> np.ndarray:
        """Return the network's next block (frames, bins, microphones), with stand-ins for dead microphones."""
        frames = [self._waiting.popleft() for _ in range(self._network.frames)]
        spectrum, is_live = np.array([frame.spectrum for frame in frames]), frames[-1].is_live
        if (is_live != self._is_live).any():
            self._is_live, self._stand_in = is_live, None if is_live.all() else StandIn(self._array, is_live)
            self._tracker.beamformers.use(is_live)
        if self._stand_in is None:
            return spectrum
        return self._stand_in(spectrum, [unit_vectors(*angles) for angles in self._tracker.steered.values()])
