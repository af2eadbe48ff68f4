"""Provide the parts of the second pass, which makes the tracks window by window.

Masks and beamformers work on paths, and not on speakers. `SeparationWindow` chooses a window's paths, and routes each
path's output to the track of whoever speaks there. `TrebleSeparator` adds the treble, which is the band above 8 kHz.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mwslc_tf.backend.estimator import Masks
from mwslc_tf.backend.tracking.motion import Lines
from mwslc_tf.backend.tracking.paths import directions_along, link_into_paths, nearest_segments
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.backend.treble.beams import separate_treble
from mwslc_tf.core.geometry import angles_of, unit_vectors
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.steering import SEGMENT_FRAMES
from mwslc_tf.core.stft import FRAME_RATE
from mwslc_tf.core.treble_stft import TrebleFrames
from mwslc_tf.pipeline.files.frames import FrameReader
from mwslc_tf.pipeline.files.working_microphones import Period
from mwslc_tf.preprocessing.echo import cancel_echo_in_window
from mwslc_tf.preprocessing.signals import MicrophoneSignals

_MARGIN_S, _RAMP_FRAMES = 0.25, 6
_NEARBY_S = 2.0  # This near to a speech segment, a track could hold speech that the tracker missed.
_OPENING_SHARE = 0.15  # A path holds speech if its direct mask keeps this share of a frame's power.


@dataclass(frozen=True, eq=False)
class TrackedSpeaker:
    """Holds where a speaker is, and when they speak. `speech_segments` is (segments, 2), in seconds."""

    tracklet_segments: list[TrackletSegment]
    speech_segments: np.ndarray

    def time_to_speech_s(self, times_s: np.ndarray) -> np.ndarray:
        """Return the distance from each rising time to the nearest speech segment. It is exact up to `_NEARBY_S`."""
        starts_s, ends_s = self.speech_segments.T
        near = self.speech_segments[(ends_s > times_s[0] - _NEARBY_S) & (starts_s < times_s[-1] + _NEARBY_S)]
        return np.maximum(near[:, :1] - times_s, times_s - near[:, 1:]).min(axis=0, initial=np.inf).clip(0)

    def tracklet_segments_near(self, start_s: float, end_s: float) -> list[TrackletSegment]:
        """Return the tracklet segments that reach into this time, or else the nearest."""
        gaps_s = np.maximum(np.maximum(self._lines.start_s - end_s, start_s - self._lines.end_s), 0)
        return [self.tracklet_segments[index] for index in np.flatnonzero(gaps_s == gaps_s.min())]

    @cached_property
    def _lines(self) -> Lines:
        return lines_of(self.tracklet_segments)


def frame_times_s(first_frame: int, frames: int) -> np.ndarray:
    """Return the times (frames,) of the frames' centres."""
    return (first_frame + np.arange(frames)) / FRAME_RATE


class PathWindow(ABC):
    """Links some speakers' tracklet segments into the `paths` of a range of frames.

    `angles_deg` has the paths' azimuths and elevations as `Estimator.masks` takes them. Each is (paths,) if nothing
    moves, and otherwise has a row for every `SEGMENT_FRAMES` frames. `is_present` (frames, paths) says where a
    path needs its masks.
    """

    def __init__(self, sphere: Sphere, speaker_of: dict[TrackletSegment, int], times_s: np.ndarray) -> None:
        self.paths = link_into_paths(sphere, list(speaker_of), speaker_of)
        middles_s = times_s[::SEGMENT_FRAMES] + SEGMENT_FRAMES / 2 / FRAME_RATE
        per_path = [directions_along(sphere, path, middles_s) for path in self.paths]
        towards = np.reshape(per_path, (-1, len(middles_s), 3))
        self.angles_deg = angles_of(towards[:, 0] if (towards == towards[:, :1]).all() else towards.swapaxes(0, 1))
        self.is_present, self._times_s = np.ones((len(times_s), len(self.paths)), bool), times_s

    def is_tracked(self) -> np.ndarray:
        """Return which frames lie within a tracklet segment of each path, (frames, paths)."""
        times_s, lines = self._times_s[:, None], map(lines_of, self.paths)
        return np.stack([((one.start_s <= times_s) & (times_s <= one.end_s)).any(axis=1) for one in lines], axis=1)

    @abstractmethod
    def gains(self, spectrum: np.ndarray, masks: Masks) -> np.ndarray:
        """Return the gains (frames, paths, speakers) from the paths' outputs to the speakers' tracks, from 0 to 1."""


class SeparationWindow(PathWindow):
    """Holds the paths of everyone who could be speaking in a range of frames."""

    def __init__(self, sphere: Sphere, speakers: Sequence[TrackedSpeaker], first_frame: int, frames: int) -> None:
        self._times_s = frame_times_s(first_frame, frames)
        self._to_speech_s = np.array([speaker.time_to_speech_s(self._times_s) for speaker in speakers])
        self._is_nearby = self._to_speech_s < _NEARBY_S
        self._is_active = self._is_nearby & (self._to_speech_s <= np.maximum(self._to_speech_s.min(axis=0), _MARGIN_S))
        self._speaker_of = {
            segment: speaker
            for speaker in np.flatnonzero(self._is_active.any(axis=1)).tolist()
            for segment in speakers[speaker].tracklet_segments_near(self._times_s[0], self._times_s[-1])
        }
        super().__init__(sphere, self._speaker_of, self._times_s)
        for index, path in enumerate(self.paths):
            self.is_present[:, index] = self._is_nearby[[self._speaker_of[segment] for segment in path]].any(axis=0)

    def gains(self, spectrum: np.ndarray, masks: Masks) -> np.ndarray:
        """Return the gains (frames, paths, speakers) from the paths' outputs to the speakers' tracks, from 0 to 1.

        `spectrum` is (frames, bins, microphones). A gain is 1, with short ramps, where these three conditions hold:

        1. The track is open. It is so within `_MARGIN_S` of the speaker's speech segments. Up to `_NEARBY_S` from them,
           it is also open if nobody else's speech is nearer, or if the path's mask holds a good part of the sound.
        2. The speaker is on this path, according to their nearest tracklet segment.
        3. The path's nearest tracklet segment is the speaker's, or the frame is in one of their speech segments.
        """
        power = np.abs(spectrum[..., 0]) ** 2
        has_speech = np.einsum("tk,tks->st", power, masks.direct) > _OPENING_SHARE * power.sum(axis=1)
        path_of = {segment: index for index, path in enumerate(self.paths) for segment in path}
        gains = np.zeros((len(spectrum), len(self.paths), len(self._is_active)), np.float32)
        for speaker in set(self._speaker_of.values()):
            segments = [segment for segment, owner in self._speaker_of.items() if owner == speaker]
            current_path = self._per_frame(segments, path_of)
            for path in np.unique(current_path).tolist():
                is_open = self._is_active[speaker] | (self._is_nearby[speaker] & (_smoothed(has_speech[path]) > 0))
                current_speaker = self._per_frame(self.paths[path], self._speaker_of)
                is_theirs = (current_speaker == speaker) | (self._to_speech_s[speaker] == 0)
                gains[:, path, speaker] = _smoothed(is_open & (current_path == path) & is_theirs)
        return gains

    def _per_frame(self, segments: list[TrackletSegment], labels: dict[TrackletSegment, int]) -> np.ndarray:
        """Return the label of the tracklet segment that is nearest to each frame, (frames,)."""
        return np.array([labels[segment] for segment in segments])[nearest_segments(segments, self._times_s)]


def routed(values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return `values @ gains` for (frames, bins, paths) and (frames, paths, speakers), without the gains that are 0."""
    result = np.zeros((gains.shape[-1], *values.shape[:2]), values.dtype)
    for path, speaker in np.argwhere(gains.any(axis=0)):
        open_frames = np.flatnonzero(gains[:, path, speaker])
        frames = slice(open_frames[0], open_frames[-1] + 1)
        result[speaker, frames] += values[frames, :, path] * gains[frames, path, speaker, None]
    return result.transpose(1, 2, 0)


class TrebleSeparator:
    """Reads a recording's treble alongside its lower band, and separates it. Its bins are at `frequencies`, in Hz."""

    def __init__(self, signals: MicrophoneSignals, post_filter: bool) -> None:
        self._microphones, self._post_filter = len(signals.array), post_filter
        self._reader = FrameReader(signals.treble())
        self.frequencies = TrebleFrames(signals.source.sample_rate).frequencies

    def separate(
        self, first: int, period: Period, spectrum: np.ndarray, masks: Masks, angles_deg: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """Return the paths' treble (frames, treble bins, paths) in the window that begins at frame `first`.

        `spectrum` (frames, bins, microphones) is the lower band of those microphones that work in the period.
        """
        assert period.array is not None
        treble = cancel_echo_in_window(self._reader.read(first, first + len(spectrum)), self._microphones)
        if not period.is_live.all():
            treble = np.ascontiguousarray(treble[..., period.is_live])
        towards = unit_vectors(*map(np.atleast_2d, angles_deg))
        return separate_treble(period.array, spectrum, masks, towards, treble, self.frequencies, self._post_filter)


def _smoothed(flags: np.ndarray) -> np.ndarray:
    """Return the centred moving average of the flags (frames,), which turns each edge into a ramp."""
    padded = np.pad(flags.astype(np.float32), _RAMP_FRAMES // 2, "edge")
    return np.convolve(padded, np.ones(_RAMP_FRAMES + 1, np.float32), "valid") / (_RAMP_FRAMES + 1)
