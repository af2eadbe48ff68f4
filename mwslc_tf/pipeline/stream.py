"""Speakers and their audio as the sound arrives."""

import os
from collections import deque
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.backend.beamforming.online import OnlineBeamformers
from mwslc_tf.backend.beamforming.recursive import RENEWAL_FRAMES
from mwslc_tf.backend.estimator import NO_MASKS, LikelihoodMap
from mwslc_tf.backend.locating.cuts import CutMuter
from mwslc_tf.backend.locating.steadiness import NoiseFloor
from mwslc_tf.backend.locating.step_peaks import step_peaks
from mwslc_tf.backend.tracking.online import RECENT_STEPS, OnlineSource, OnlineSpeakers
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.block_stft import BlockIstft
from mwslc_tf.core.errors import InputError, check_choice
from mwslc_tf.core.geometry import angles_of, wrapped
from mwslc_tf.core.results import StreamBlock, StreamSpeaker
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import BINS, FRAME_RATE, HOP, SAMPLE_RATE
from mwslc_tf.inputs.array_spec import ArraySpec, parse_array
from mwslc_tf.inputs.sources import as_float, checked_rate, real_samples
from mwslc_tf.pipeline.beamformer import BEAMFORMERS
from mwslc_tf.pipeline.stream_input import StreamInput
from mwslc_tf.runtime.bundles.bundle import open_model
from mwslc_tf.runtime.online import OnlineNetwork
from mwslc_tf.runtime.voices import listen

if TYPE_CHECKING:
    import keras

_ACTIVE_FRAMES = round(0.25 * FRAME_RATE)
_LEAST_GAP_DEG = 8.0  # of two speakers nearer than this, only the one heard last gets audio


class Stream:
    """Causal separation. Push audio in blocks of any size; the output does not depend on their sizes.

    `array`, `model` and `beamformer` are as for `Separator`, but a stream cannot estimate its array: `mwslc calibrate`
    does. Use a stream for one recording, from one thread.
    """

    def __init__(
        self,
        array: ArraySpec,
        sample_rate: int = SAMPLE_RATE,
        model: "str | os.PathLike[str] | keras.Model" = "steered",
        beamformer: str = "wpd",
    ) -> None:
        check_choice("beamformer", beamformer, BEAMFORMERS)
        self._array, self._sample_rate = parse_array(array), checked_rate(sample_rate)
        trained = open_model(model)
        if not trained.has_masks:
            raise InputError(NO_MASKS)
        self._network, self._thresholds = OnlineNetwork(trained, self._array), trained.thresholds
        self._input, self._istft = StreamInput(self._array, self._sample_rate), BlockIstft(self._sample_rate, 0)
        self._sphere, self._mute_cuts, self._floor = Sphere(self._array), CutMuter(), NoiseFloor()
        self._tracker = OnlineSpeakers(self._sphere, self._thresholds, self._speech_of)
        self._beamformers = OnlineBeamformers(self._array, beamformer)
        self._recent: deque[np.ndarray] = deque(maxlen=RECENT_STEPS * STEP_FRAMES)  # frames, for the voice check
        self._step: list[LikelihoodMap] = []  # of the frames of a step that is not complete yet
        self._angles_deg: list[tuple[float, float]] = []  # each speaker's azimuth and elevation
        self._frame = -1
        self._waiting: deque[np.ndarray] = deque()
        self._steered: dict[int, tuple[float, float]] = {}
        self._steered_at = self._steered_among = 0  # a frame, and the number of speakers then
        self._active_until: list[int] = []  # a frame for each speaker
        self._received = self._given = 0
        self._has_ended = False

    @property
    def latency_s(self) -> float:
        """The longest wait between pushing a sample and getting it back, without computing time."""
        waits = self._input.look_ahead_s + self._istft.look_ahead_s
        return (self._network.frames + 1) * HOP / SAMPLE_RATE + waits

    def push(self, audio: ArrayLike) -> list[StreamBlock]:
        """Take (samples, channels), and return the 16 ms blocks that are complete now. Bad input changes nothing."""
        if self._has_ended:
            raise InputError("this stream has ended; make a new Stream for more audio")
        samples = real_samples(audio)
        if len(samples) == 0:
            return []
        self._waiting.extend(self._input.push(as_float(samples)))
        self._received += len(samples)
        return self._process()

    def flush(self) -> list[StreamBlock]:
        """End the stream. With these last blocks, the output is as long as the input."""
        if self._has_ended:
            return []
        self._has_ended = True
        self._waiting.extend(self._input.flush())
        self._waiting.extend(
            np.zeros((-len(self._waiting) % self._network.frames, BINS, len(self._array)), np.complex64)
        )
        return self._process() + self._block(self._istft.flush())

    def _process(self) -> list[StreamBlock]:
        blocks = []
        while len(self._waiting) >= self._network.frames:
            spectrum = np.stack([self._waiting.popleft() for _ in range(self._network.frames)])
            self._steer()
            likelihoods, numbers, masks = self._network.step(self._mute_cuts(spectrum), self._steered)
            for index, frame in enumerate(spectrum):
                self._track(frame, likelihoods.part(slice(index, index + 1)))
                is_heard = [speaker.speaks(0.0) for speaker in self._tracker.speakers]
                output = np.zeros((1, BINS, len(is_heard)), np.complex64)
                output[0][:, [number - 1 for number in numbers]] = self._beamformers.step(
                    spectrum[index],
                    numbers,
                    masks.ratio[index],
                    masks.direct[index],
                    [is_heard[number - 1] for number in numbers],
                )
                blocks += self._block(self._istft.push(output))
        return blocks

    def _steer(self) -> None:
        """Give the slots to the speakers heard last, and renew their directions every few frames."""
        chosen: list[int] = []
        speakers = self._tracker.speakers
        if self._frame - self._steered_at < RENEWAL_FRAMES and len(speakers) == self._steered_among:
            return
        for index in sorted(range(len(speakers)), key=lambda index: -self._active_until[index]):
            taken = np.reshape([speakers[other].point for other in chosen], (-1, 3))
            gap_deg = self._sphere.gap_deg(speakers[index].point, taken).min(initial=180)
            if len(chosen) < self._network.slots and gap_deg >= _LEAST_GAP_DEG:
                chosen.append(index)
        self._steered = {index + 1: self._angles_deg[index] for index in chosen}
        self._steered_at, self._steered_among = self._frame, len(speakers)
        self._beamformers.steer(self._steered)

    def _track(self, frame: np.ndarray, likelihoods: LikelihoodMap) -> None:
        """Take one frame. When it completes a step, make room for new speakers and note who speaks where."""
        self._frame += 1
        self._recent.append(frame)
        self._step.append(likelihoods)
        if len(self._step) < STEP_FRAMES:
            return
        is_sound = self._floor.is_above(np.array([self._recent[-back] for back in range(STEP_FRAMES, 0, -1)]))
        (peaks,) = step_peaks(LikelihoodMap.joined(self._step), self._sphere, self._thresholds.peak, is_sound)
        self._step = []
        self._tracker.add(peaks)
        for index, speaker in enumerate(self._tracker.speakers):
            is_new = index == len(self._active_until)
            if is_new:
                self._active_until.append(0)
                self._istft.add_channel()
            if is_new or speaker.speaks(self._thresholds.activity):
                self._active_until[index] = self._frame + _ACTIVE_FRAMES
        azimuths_deg, elevations_deg = angles_of(self._towards(self._tracker.speakers))
        self._angles_deg = list(zip(azimuths_deg.tolist(), elevations_deg.tolist(), strict=True))

    def _speech_of(self, sources: list[OnlineSource]) -> float:
        steps = len(self._recent) // STEP_FRAMES
        weights = np.minimum([list(source.heights)[-steps:] for source in sources], 1)
        towards = self._towards(sources)[:, None].repeat(steps, axis=1)
        speech = listen(np.array(self._recent), self._array, towards, weights).speech
        return float(np.average(speech[0], weights=weights[0]))

    def _towards(self, sources: list[OnlineSource]) -> np.ndarray:
        return self._sphere.towards_points(np.reshape([source.point for source in sources], (-1, 3)))

    def _block(self, audio: np.ndarray) -> list[StreamBlock]:
        audio = audio[: self._received - self._given]
        if len(audio) == 0:
            return []
        speakers = [
            StreamSpeaker(
                id=index + 1,
                azimuth_deg=wrapped(azimuth_deg),
                active=self._frame <= self._active_until[index],
                audio=np.ascontiguousarray(audio[:, index]),
            )
            for index, (azimuth_deg, _) in enumerate(self._angles_deg)
        ]
        self._given += len(audio)
        return [StreamBlock(self._given - len(audio), len(audio), speakers)]
