"""Speakers and their audio as the sound arrives."""

import os
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.backend.beamforming.beamformer import BEAMFORMERS
from mwslc_tf.backend.beamforming.online import OnlineBeamformers
from mwslc_tf.backend.beamforming.recursive import RENEWAL_FRAMES
from mwslc_tf.backend.estimator import NO_MASKS
from mwslc_tf.backend.locating.cuts import CutMuter
from mwslc_tf.backend.tracking.motion import turn
from mwslc_tf.backend.tracking.tracker import Track, Tracker, frame_peaks
from mwslc_tf.core.block_stft import BlockIstft, BlockStft
from mwslc_tf.core.errors import InputError, check_choice
from mwslc_tf.core.results import StreamBlock, StreamSpeaker
from mwslc_tf.core.stft import BINS, FRAME_RATE, HOP, SAMPLE_RATE
from mwslc_tf.inputs.array_spec import ArraySpec, parse_array
from mwslc_tf.inputs.channels import finite_channels, microphone_channels
from mwslc_tf.inputs.diagnosis.watch import ChannelWatch
from mwslc_tf.inputs.offset import OffsetRemover
from mwslc_tf.inputs.sources import as_float, checked_rate, real_samples
from mwslc_tf.pipeline.whole_recording import wrapped
from mwslc_tf.runtime.bundles.bundle import open_model
from mwslc_tf.runtime.online import OnlineNetwork

_ACTIVE_FRAMES = round(0.25 * FRAME_RATE)
_LEAST_GAP_DEG = 8.0  # of two speakers nearer than this, only the one heard last gets audio


class Stream:
    """Causal separation. Push audio in blocks of any size; the output does not depend on their sizes.

    `array`, `model` and `beamformer` are as for `Separator`. Use a stream for one recording, from one thread.
    """

    def __init__(
        self,
        array: ArraySpec,
        sample_rate: int = SAMPLE_RATE,
        model: str | os.PathLike[str] = "steered",
        beamformer: str = "wpd",
    ) -> None:
        check_choice("beamformer", beamformer, BEAMFORMERS)
        self._array, self._sample_rate = parse_array(array), checked_rate(sample_rate)
        trained = open_model(model)
        if not trained.has_masks:
            raise InputError(NO_MASKS)
        self._network, self._thresholds = OnlineNetwork(trained, self._array), trained.thresholds
        self._watch, self._offset = ChannelWatch(self._sample_rate), OffsetRemover(self._sample_rate, len(self._array))
        self._stft, self._istft = (
            BlockStft(self._sample_rate, len(self._array)),
            BlockIstft(self._sample_rate, 0),
        )
        self._tracker, self._beamformers = Tracker(self._thresholds), OnlineBeamformers(self._array, beamformer)
        self._grid_deg, self._mute_cuts = self._array.azimuth_grid(), CutMuter()
        self._frames: deque[np.ndarray] = deque()
        self._steered: dict[int, tuple[float, float]] = {}
        self._steered_at = 0
        self._active_until: list[int] = []  # a frame for each speaker
        self._received = self._given = 0
        self._has_ended = False

    @property
    def latency_s(self) -> float:
        """The longest wait between pushing a sample and getting it back, without computing time."""
        waits = self._stft.look_ahead_s + self._istft.look_ahead_s
        return (self._network.frames + 1) * HOP / SAMPLE_RATE + waits

    def push(self, audio: ArrayLike) -> list[StreamBlock]:
        """Take (samples, channels), and return the 16 ms blocks that are complete now. Bad input changes nothing."""
        if self._has_ended:
            raise InputError("this stream has ended; make a new Stream for more audio")
        samples = real_samples(audio)
        if len(samples) == 0:
            return []
        channels = microphone_channels(self._array, samples.shape[1])
        signals = finite_channels(as_float(samples), channels, self._received)
        self._watch.add(signals, channels)
        self._received += len(signals)
        self._frames.extend(self._stft.push(self._offset(signals)))
        return self._process()

    def flush(self) -> list[StreamBlock]:
        """End the stream. With these last blocks, the output is as long as the input."""
        if self._has_ended:
            return []
        self._has_ended = True
        self._frames.extend(self._stft.flush())
        self._frames.extend(np.zeros((-len(self._frames) % self._network.frames, BINS, len(self._array)), np.complex64))
        return self._process() + self._block(self._istft.flush())

    def _process(self) -> list[StreamBlock]:
        blocks = []
        while len(self._frames) >= self._network.frames:
            spectrum = np.stack([self._frames.popleft() for _ in range(self._network.frames)])
            self._steer()
            likelihoods, numbers, masks = self._network.step(self._mute_cuts(spectrum), self._steered)
            for index, peaks in enumerate(frame_peaks(likelihoods, self._grid_deg, self._thresholds.peak)):
                self._tracker.step(peaks if spectrum[index].any() else [])
                is_heard = self._note_activity()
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
        chosen: dict[int, Track] = {}
        by_recency = sorted(enumerate(self._tracker.speakers, 1), key=lambda pair: -self._active_until[pair[0] - 1])
        for number, track in by_recency:
            gaps = (abs(turn(track.motion.azimuth_deg, other.motion.azimuth_deg)) for other in chosen.values())
            if len(chosen) < self._network.slots and min(gaps, default=180) >= _LEAST_GAP_DEG:
                chosen[number] = track
        if chosen.keys() != self._steered.keys() or self._tracker.frame - self._steered_at >= RENEWAL_FRAMES:
            self._steered = {
                number: (one.motion.azimuth_deg, one.motion.elevation_deg) for number, one in chosen.items()
            }
            self._steered_at = self._tracker.frame
            self._beamformers.steer(self._steered)

    def _note_activity(self) -> list[bool]:
        """Make room for new speakers, and say who may be speaking in this frame, however faintly."""
        frame = self._tracker.frame
        for index, track in enumerate(self._tracker.speakers):
            is_new = index == len(self._active_until)
            if is_new:
                self._active_until.append(0)
                self._istft.add_channel()
            if is_new or track.speaks(frame, self._thresholds.activity):
                self._active_until[index] = frame + _ACTIVE_FRAMES
        return [track.speaks(frame, 0.0) for track in self._tracker.speakers]

    def _block(self, audio: np.ndarray) -> list[StreamBlock]:
        audio = audio[: self._received - self._given]
        if len(audio) == 0:
            return []
        speakers = [
            StreamSpeaker(
                id=index + 1,
                azimuth_deg=wrapped(track.motion.azimuth_deg),
                active=self._tracker.frame <= self._active_until[index],
                audio=np.ascontiguousarray(audio[:, index]),
            )
            for index, track in enumerate(self._tracker.speakers)
        ]
        self._given += len(audio)
        return [StreamBlock(self._given - len(audio), len(audio), speakers)]
