"""Make a delayed stream's tracks with the beamformer and the post-filter for files, on a sliding window.

A window consists of past frames, the block that it outputs, and a look-ahead. The block and the look-ahead share the
delay, so a longer delay gives longer blocks and fewer windows to compute. All times are frame numbers.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.beamforming.online import DEFAULT_DIRECT_MASK
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.geometry import MicrophoneArray, angles_of
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.steering import SEGMENT_FRAMES
from mwslc_tf.core.stft import BINS
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.streams.activity import SourceActivity
from mwslc_tf.runtime.small_networks import SmallNetworks

LEAST_DELAY_FRAMES = 62  # This is one second.
_PAST_FRAMES = 256  # A window has this many frames before its block.
_FEWEST_AHEAD_FRAMES, _MOST_AHEAD_FRAMES = 16, 64  # These bound the look-ahead.
_LONGEST_BLOCK_FRAMES = 256
_FADE_FRAMES = 4
_UNDETECTED_FRAMES = 40  # A source can have spoken for this long before it got masks.
_STATIONARY_DEG = 5.0  # A source is stationary if its sound comes from this near to one place, on average.


class _WindowFrames(NamedTuple):
    """Holds the frames from `first` on, with the masks and the points (sources, 3) of the sources that had slots."""

    first: int
    spectrum: np.ndarray
    sources: list[int]
    masks: Masks
    points: np.ndarray


class SlidingWindows:
    """Separates one block of frames at a time, for the sources whose gates are open, and cross-fades the blocks."""

    def __init__(
        self, array: MicrophoneArray, networks: SmallNetworks, activities: Sequence[SourceActivity], delay_frames: int
    ) -> None:
        self._sphere, self._beamformer = Sphere(array), BeamformerSettings(networks=networks)
        self._activities, self._kept_frames = activities, _PAST_FRAMES + delay_frames
        self._block_frames = min(delay_frames - _FEWEST_AHEAD_FRAMES, _LONGEST_BLOCK_FRAMES)
        self._parts: deque[_WindowFrames] = deque()
        self._block: dict[int, np.ndarray] = {}  # This maps a source's number to its output, (frames, bins).
        self._frames = self._block_first = self._block_stop = 0

    def add(self, spectrum: np.ndarray, sources: list[int], masks: Masks) -> None:
        """Take the next (frames, bins, microphones), with these sources' masks."""
        points = np.reshape([self._activities[source].point for source in sources], (-1, 3))
        masks = Masks(masks.ratio.copy(), masks.direct.copy())
        self._parts.append(_WindowFrames(self._frames, spectrum, sources, masks, points))
        while self._parts[0].first < self._frames - self._kept_frames:
            self._parts.popleft()
        self._frames += len(spectrum)

    def skip(self, frames: int) -> None:
        """Pass over the next frames, in which a microphone is dead. No window reaches across them."""
        self._parts.clear()
        self._frames += frames

    def holds(self, frame: int) -> bool:
        """Return whether `outputs` can give this frame."""
        return bool(self._parts) and self._parts[0].first <= frame

    def outputs(self, sources: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Return the sources' separated spectra (sources, frames, bins) for frames whose delay has passed."""
        if min(stop + _FADE_FRAMES, self._frames) > self._block_stop or not set(sources) <= set(self._block):
            self._renew(sources, first)
        frames = slice(first - self._block_first, stop - self._block_first)
        return np.array([self._block[source][frames] for source in sources])

    def _renew(self, due: Sequence[int], first: int) -> None:
        """Compute the block from frame `first` on. Sources that spoke earlier in the window count as interferers."""
        stop = min(first + self._block_frames, self._frames)
        parts = [part for part in self._parts if first - _PAST_FRAMES <= part.first < stop + _MOST_AHEAD_FRAMES]
        start, spectrum = parts[0].first, np.concatenate([part.spectrum for part in parts])
        gates = [activity.gate for activity in self._activities]
        wanted = {*due, *(source for source, gate in enumerate(gates) if gate.is_open_within(first, stop))}
        sources = sorted(wanted | {source for part in parts for source in part.sources if gates[source].stop > start})
        is_wanted = np.zeros((len(spectrum), len(sources)), bool)
        is_wanted[first - start : stop - start] = [source in wanted for source in sources]
        masks, points, is_masked = self._gathered(parts, sources)
        angles_deg = self._angles_deg(points, masks.direct.mean(axis=1) * is_masked)
        masks = _with_missing_masks(masks, is_masked)
        outputs = self._beamformer(self._sphere.array, spectrum, masks, *angles_deg, is_wanted)

        block = {source: outputs[first - start : stop - start, :, sources.index(source)].copy() for source in wanted}
        for source in wanted.intersection(self._block):
            tail = self._block[source][first - self._block_first :][:_FADE_FRAMES]
            fade = (np.arange(len(tail), dtype=np.float32)[:, None] + 1) / (len(tail) + 1)
            block[source][: len(tail)] = fade * block[source][: len(tail)] + (1 - fade) * tail
        self._block, self._block_first, self._block_stop = block, first, stop

    def _gathered(self, parts: list[_WindowFrames], sources: list[int]) -> tuple[Masks, np.ndarray, np.ndarray]:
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


def _with_missing_masks(masks: Masks, is_masked: np.ndarray) -> Masks:
    """Return the masks with a guess for the frames in which a source could have spoken undetected.

    Those lie just before its masks begin, or at the window's end if it has none there. It gets what the others leave.
    """
    later = np.pad(is_masked, ((0, _UNDETECTED_FRAMES), (0, 0)), constant_values=True).cumsum(axis=0)
    is_undetected = ~is_masked & (later[_UNDETECTED_FRAMES:] > later[:-_UNDETECTED_FRAMES])
    rest = np.maximum(1 - masks.ratio.sum(axis=-1, keepdims=True), 0) * is_undetected[:, None]
    return Masks(masks.ratio + rest, masks.direct + DEFAULT_DIRECT_MASK * rest)
