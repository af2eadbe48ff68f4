"""A long recording in two passes of constant memory: first who speaks when, then the tracks, window by window."""

from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from mwslc_tf.backend.beamforming.beamformer import Beamformer
from mwslc_tf.backend.estimator import Estimator, LikelihoodMap
from mwslc_tf.backend.locating.cuts import without_cuts
from mwslc_tf.backend.locating.segments import speech_segments
from mwslc_tf.backend.locating.steadiness import is_steady
from mwslc_tf.backend.locating.stretches import examine_stretches
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.tracking.diarisation import Diariser, FixedDirections, TrackHistory
from mwslc_tf.core.results import Location
from mwslc_tf.core.stft import BINS, FRAME_RATE, SAMPLE_RATE, frame_count
from mwslc_tf.inputs.signals import Signals
from mwslc_tf.pipeline.overview import Overview
from mwslc_tf.pipeline.request import Request
from mwslc_tf.pipeline.whole_recording import wrapped

_LISTENING_FRAMES = 2048
_WARM_UP_FRAMES = 128  # longer than the networks' memory, so that each block can start from no state
_STEP_FRAMES = (512, 256, 128)  # a window's own frames: the most in which nobody moves far
_STILL_DEG = 3.0
_CONTEXT_FRAMES = 64  # on each side
_FADE_FRAMES = 32
_GATE_MARGIN_S, _GATE_RAMP_S = 0.15, 0.1


class LongRecording:
    """Finds the speakers when it is made. `tracks` then reads the recording again."""

    def __init__(
        self,
        signals: Signals,
        estimator: Estimator,
        thresholds: Thresholds,
        request: Request,
        progress: bool = False,
    ) -> None:
        self.signals, self.estimator, self._progress = signals, estimator, progress
        self.overview = Overview(signals.seconds)
        self._frames = frame_count(-(-signals.samples * SAMPLE_RATE // signals.source.sample_rate))
        grid_deg = signals.array.azimuth_grid()
        if request.azimuths_deg is None:
            self._listen(thresholds, diariser := Diariser(thresholds, grid_deg))
            histories = diariser.speakers(request.count) if signals.scale else []
            self._histories = sorted(histories, key=lambda history: wrapped(history.direction()[0]))
        else:
            self._listen(thresholds, fixed := FixedDirections(request.azimuths_deg, grid_deg))
            self._histories = fixed.histories
        self.locations = [self._location(history, thresholds) for history in self._histories]
        self._segments = [np.reshape(location.segments, (-1, 2)) for location in self.locations]

    def tracks(self, beamformer: Beamformer) -> Iterator[np.ndarray]:
        """Consecutive blocks (samples, speakers)."""
        return self.signals.tracks(self._separated(beamformer), len(self._histories))

    def _listen(self, thresholds: Thresholds, diariser: Diariser | FixedDirections) -> None:
        reader = _FrameReader(self.signals.spectra())
        with self._bar("locating") as bar:
            for start in range(0, self._frames, _LISTENING_FRAMES):
                warm_up = min(start, _WARM_UP_FRAMES)
                spectrum = reader.read(start - warm_up, start + _LISTENING_FRAMES)
                likelihood = self.estimator.likelihoods(without_cuts(spectrum)).likelihood[warm_up:]
                likelihood *= not is_steady(spectrum)
                elevation_deg, speech = examine_stretches(
                    spectrum[warm_up:], self.signals.array, likelihood, thresholds
                )
                diariser.add(LikelihoodMap(likelihood, elevation_deg), speech)
                self.overview.add_likelihood(start, likelihood)
                bar.update(len(likelihood))

    def _location(self, history: TrackHistory, thresholds: Thresholds) -> Location:
        active = np.zeros(self._frames + 1, bool)
        active[history.speaking_frames(thresholds.activity)] = True
        segments = speech_segments(active, self.signals.seconds)
        return Location(
            wrapped(history.direction()[0]),
            segments,
            segment_azimuths_deg=[
                wrapped(history.direction(FRAME_RATE * start, FRAME_RATE * end)[0]) for start, end in segments
            ],
            elevation_deg=None if self.signals.array.is_line else round(history.direction()[1], 1),
        )

    def _separated(self, beamformer: Beamformer) -> Iterator[np.ndarray]:
        """Consecutive blocks (frames, bins, speakers). Each window fades in over the end of the one before."""
        reader, start, tail = _FrameReader(self.signals.spectra()), 0, None
        fade = np.sin(np.pi / 2 * (np.arange(_FADE_FRAMES, dtype=np.float32) + 0.5) / _FADE_FRAMES)[:, None, None] ** 2
        with self._bar("separating") as bar:
            while start < self._frames:
                stop, first = self._window_end(start), max(0, start - _CONTEXT_FRAMES)
                output = self._window(beamformer, reader.read(first, stop + _CONTEXT_FRAMES), first)[start - first :]
                if tail is not None:
                    output[:_FADE_FRAMES] = fade * output[:_FADE_FRAMES] + (1 - fade) * tail
                tail = output[stop - start :][:_FADE_FRAMES].copy()
                yield output[: stop - start]
                bar.update(stop - start)
                start = stop

    def _window_end(self, start: int) -> int:
        for step in _STEP_FRAMES:
            if all(history.spread_deg(start, start + step) <= _STILL_DEG for history in self._histories):
                break
        return start + step if start + step + _STEP_FRAMES[-1] <= self._frames else self._frames

    def _window(self, beamformer: Beamformer, spectrum: np.ndarray, first: int) -> np.ndarray:
        """Beamform those who speak in the window, from its statistics alone, and silence their pauses."""
        gates = np.stack([_gate(segments, first, len(spectrum)) for segments in self._segments], axis=-1)
        output = np.zeros((len(spectrum), BINS, len(self._histories)), np.complex64)
        if len(present := np.flatnonzero(gates.any(axis=0))):
            directions = np.transpose(
                [self._histories[index].direction(first, first + len(spectrum)) for index in present]
            )
            masks = self.estimator.masks(spectrum, *directions)
            output[..., present] = (
                beamformer(self.signals.array, spectrum, masks, *directions) * gates[:, None, present]
            )
            self.overview.add_masks(first, present.tolist(), masks.ratio * gates[:, None, present])
        return output

    def _bar(self, title: str) -> tqdm:
        style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
        return tqdm(
            desc=title, total=self._frames, bar_format=style, leave=False, disable=None if self._progress else True
        )


class _FrameReader:
    """Ranges of frames whose starts never fall, from consecutive blocks."""

    def __init__(self, blocks: Iterator[np.ndarray]) -> None:
        self._blocks, self._held, self._first = blocks, next(blocks), 0

    def read(self, start: int, stop: int) -> np.ndarray:
        parts = [self._held[start - self._first :]]
        while start + sum(map(len, parts)) < stop and (block := next(self._blocks, None)) is not None:
            parts.append(block)
        self._held, self._first = np.concatenate(parts), start
        return self._held[: stop - start]


def _gate(segments: np.ndarray, first: int, frames: int) -> np.ndarray:
    """A gain per frame: 1 in and near the segments (segments, 2), then a ramp to 0."""
    time_s = (first + np.arange(frames)) / FRAME_RATE
    near = segments[(segments[:, 1] > time_s[0] - 1) & (segments[:, 0] < time_s[-1] + 1)]
    outside_s = np.maximum(near[:, :1] - time_s, time_s - near[:, 1:]).min(axis=0, initial=np.inf)
    return np.clip(1 - (outside_s - _GATE_MARGIN_S) / _GATE_RAMP_S, 0, 1).astype(np.float32)
