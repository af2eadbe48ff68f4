"""Keep a stream's latest frames and masks, and separate windows of them with the beamformer and post-filter for files.

All times are frame numbers.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.beamforming.online import DEFAULT_DIRECT_MASK
from mwslc_tf.backend.estimator import Estimator, Masks
from mwslc_tf.backend.locating.cuts import without_cuts
from mwslc_tf.core.geometry import MicrophoneArray, angles_of
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.steering import SEGMENT_FRAMES
from mwslc_tf.core.stft import BINS, FREQUENCIES
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.files.working_microphones import at_first_microphone
from mwslc_tf.pipeline.streams.activity import SourceActivity
from mwslc_tf.pipeline.streams.tracking import LEAST_GAP_DEG
from mwslc_tf.preprocessing.diagnosis.channel_roles import working_subarray

FADE_FRAMES = 4  # Consecutive blocks of a source are cross-faded over this many frames.
_UNDETECTED_FRAMES = 40  # A source can have spoken for this long before it got masks.
_WARM_UP_FRAMES = 32
_STATIONARY_DEG = 5.0  # A source is stationary if its sound comes from this near to one place, on average.


class _Part(NamedTuple):
    """Holds the frames from `first` on, with the masks and the points (sources, 3) of the sources that had slots."""

    first: int
    spectrum: np.ndarray
    is_live: np.ndarray
    sources: list[int]
    masks: Masks
    points: np.ndarray


class RecentFrames:
    """Holds about the last `kept_frames`. `frames` counts all that have passed."""

    def __init__(
        self,
        array: MicrophoneArray,
        beamformer: BeamformerSettings,
        activities: Sequence[SourceActivity],
        kept_frames: int,
    ) -> None:
        self._sphere, self._beamformer, self._activities = Sphere(array), beamformer, activities
        self._kept_frames, self.frames = kept_frames, 0
        self._parts: deque[_Part] = deque()

    def add(self, spectrum: np.ndarray, is_live: np.ndarray, sources: list[int], masks: Masks) -> None:
        """Take the next (frames, bins, microphones), with flags for the working microphones and the sources' masks."""
        masks = Masks(masks.ratio.copy(), masks.direct.copy())
        self._parts.append(_Part(self.frames, spectrum, is_live, sources, masks, self._points(sources)))
        while self._parts[0].first < self.frames - self._kept_frames:
            self._parts.popleft()
        self.frames += len(spectrum)

    def skip(self, frames: int) -> None:
        """Pass over the next frames. No window reaches across them."""
        self._parts.clear()
        self.frames += frames

    def holds(self, frame: int) -> bool:
        """Return whether this frame is still there."""
        return bool(self._parts) and self._parts[0].first <= frame

    def supply_masks(self, source: int, first: int, estimator: Estimator, slots: int) -> None:
        """Give a source the masks that it lacks from the frame `first` on, as it does before it is found.

        Masks compete, so those of the other sources, up to `slots` in all, are estimated again with them.
        """
        parts = [part for part in self._parts if part.first + len(part.spectrum) > first - _WARM_UP_FRAMES]
        lacking = {
            part.first for part in parts if part.first + len(part.spectrum) > first and source not in part.sources
        }
        if not lacking:
            return
        parts, gates = [part for part in parts if part.first <= max(lacking)], [one.gate for one in self._activities]
        others = sorted({other for part in parts for other in part.sources}, key=lambda one: (-gates[one].stop, one))
        is_apart = self._sphere.gap_deg(self._points(others), self._activities[source].point) >= LEAST_GAP_DEG
        sources = [source, *compress(others, is_apart)][:slots]
        points, spectrum = self._points(sources), np.concatenate([part.spectrum for part in parts])
        masks = estimator.masks(without_cuts(spectrum), *angles_of(self._sphere.directions_of_points(points)))
        for index, part in enumerate(list(self._parts)):
            if part.first in lacking:
                rows = slice(part.first - parts[0].first, part.first - parts[0].first + len(part.spectrum))
                own = Masks(masks.ratio[rows], masks.direct[rows])
                self._parts[index] = part._replace(sources=sources, masks=own, points=points)

    def separate(
        self, window: range, wanted: Mapping[int, range], guesses_masks: bool = False
    ) -> dict[int, np.ndarray]:
        """Return each wanted source's spectrum (frames, bins) in its range, with filters that learn from the window.

        Other sources that speak in the window count as interferers. A microphone that is dead in it is left out.
        `guesses_masks` is a cheap substitute for `supply_masks`.
        """
        parts = [part for part in self._parts if window.start <= part.first < window.stop]
        start, spectrum = parts[0].first, np.concatenate([part.spectrum for part in parts])
        masked = {source for part in parts for source in part.sources}
        sources = sorted({*wanted, *(source for source in masked if self._activities[source].gate.stop > start)})
        rows = {source: slice(frames.start - start, frames.stop - start) for source, frames in wanted.items()}
        is_wanted = np.zeros((len(spectrum), len(sources)), bool)
        for source in wanted:
            is_wanted[rows[source], sources.index(source)] = True
        masks, points, is_masked = self._gathered(parts, sources)
        angles_deg = self._angles_deg(points, masks.direct.mean(axis=1) * is_masked)
        masks = _with_missing_masks(masks, is_masked) if guesses_masks else masks
        array, is_live = self._sphere.array, np.all([part.is_live for part in parts], axis=0)
        if (working := working_subarray(array, list(array.channels or range(len(array))), ~is_live)) is None:
            outputs = spectrum[..., :1] * masks.direct  # A dead first microphone has its stand-in here.
        else:
            spectrum = np.ascontiguousarray(spectrum[..., is_live])
            outputs = self._beamformer(working[0], spectrum, masks, *angles_deg, is_wanted)
            outputs = at_first_microphone(outputs, FREQUENCIES, array, is_live, angles_deg)
        return {source: outputs[rows[source], :, sources.index(source)].copy() for source in wanted}

    def _points(self, sources: list[int]) -> np.ndarray:
        return np.reshape([self._activities[source].point for source in sources], (-1, 3))

    def _gathered(self, parts: list[_Part], sources: list[int]) -> tuple[Masks, np.ndarray, np.ndarray]:
        """Return the window's masks, its points (frames, sources, 3), and flags (frames, sources) for having masks.

        The masks are 0 where a source had none. Before its first masks, a source has the point at which they began.
        """
        frames = sum(len(part.spectrum) for part in parts)
        ratio, direct = np.zeros((2, len(sources), frames, BINS), np.float32)
        points = np.tile([self._activities[source].point for source in sources], (frames, 1, 1))
        is_masked = np.zeros((frames, len(sources)), bool)
        for part in parts:
            rows = slice(part.first - parts[0].first, part.first - parts[0].first + len(part.spectrum))
            for slot, source in enumerate(part.sources):
                if source in sources:
                    index = sources.index(source)
                    ratio[index, rows], direct[index, rows] = part.masks.ratio[..., slot], part.masks.direct[..., slot]
                    points[rows, index], is_masked[rows, index] = part.points[slot], True
        for index in np.flatnonzero(is_masked.any(axis=0)).tolist():
            found = is_masked[:, index].argmax()
            points[:found, index] = points[found, index]
        return Masks(np.moveaxis(ratio, 0, -1), np.moveaxis(direct, 0, -1)), points, is_masked

    def _angles_deg(self, points: np.ndarray, mean_masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the azimuths and elevations (rows, sources), with a row for every `SEGMENT_FRAMES` frames.

        A stationary source gets the mean of its `points` (frames, sources, 3), weighted by `mean_masks` squared.
        """
        weights = np.square(mean_masks) + 1e-9
        weights /= weights.sum(axis=0)
        centres = np.einsum("ts,tsx->sx", weights, points)
        is_stationary = np.sum(weights * self._sphere.gap_deg(points, centres), axis=0) < _STATIONARY_DEG
        middles = np.minimum(np.arange(0, len(points), SEGMENT_FRAMES) + SEGMENT_FRAMES // 2, len(points) - 1)
        return angles_of(self._sphere.directions_of_points(np.where(is_stationary[:, None], centres, points[middles])))


def fade_from(tail: np.ndarray, block: np.ndarray) -> None:
    """Cross-fade the start of a block (frames, bins) in place, from an earlier estimate of its first frames."""
    tail = tail[: min(FADE_FRAMES, len(block))]
    fade = (np.arange(len(tail), dtype=np.float32)[:, None] + 1) / (len(tail) + 1)
    block[: len(tail)] = fade * block[: len(tail)] + (1 - fade) * tail


def _with_missing_masks(masks: Masks, is_masked: np.ndarray) -> Masks:
    """Return the masks with a guess for the frames in which a source could have spoken undetected.

    Those lie just before its masks begin, or at the window's end if it has none there. It gets what the others leave.
    """
    later = np.pad(is_masked, ((0, _UNDETECTED_FRAMES), (0, 0)), constant_values=True).cumsum(axis=0)
    is_undetected = ~is_masked & (later[_UNDETECTED_FRAMES:] > later[:-_UNDETECTED_FRAMES])
    rest = np.maximum(1 - masks.ratio.sum(axis=-1, keepdims=True), 0) * is_undetected[:, None]
    return Masks(masks.ratio + rest, masks.direct + DEFAULT_DIRECT_MASK * rest)
