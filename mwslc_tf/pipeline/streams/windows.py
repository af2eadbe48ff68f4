"""Make a delayed stream's tracks with the beamformer and the post-filter for files, on a sliding window.

A window consists of past frames, the block that it outputs, and a look-ahead. The block and the look-ahead share the
delay, so a longer delay gives longer blocks and fewer windows to compute. All times are frame numbers.
"""

from collections.abc import Sequence

import numpy as np

from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.streams.activity import SourceActivity
from mwslc_tf.pipeline.streams.recent_frames import FADE_FRAMES, RecentFrames, fade_from

LEAST_DELAY_FRAMES = 62  # This is one second.
_PAST_FRAMES = 256  # A window has this many frames before its block.
_FEWEST_AHEAD_FRAMES, _MOST_AHEAD_FRAMES = 16, 64  # These bound the look-ahead.
_LONGEST_BLOCK_FRAMES = 256


class SlidingWindows:
    """Separates one block of frames at a time, for the sources whose gates are open, and cross-fades the blocks."""

    def __init__(
        self,
        array: MicrophoneArray,
        beamformer: BeamformerSettings,
        activities: Sequence[SourceActivity],
        delay_frames: int,
    ) -> None:
        self._recent = RecentFrames(array, beamformer, activities, _PAST_FRAMES + delay_frames)
        self._block_frames = min(delay_frames - _FEWEST_AHEAD_FRAMES, _LONGEST_BLOCK_FRAMES)
        self._block: dict[int, np.ndarray] = {}  # This maps a source's number to its output, (frames, bins).
        self._activities, self._block_first, self._block_stop = activities, 0, 0

    def add(self, spectrum: np.ndarray, is_live: np.ndarray, sources: list[int], masks: Masks) -> None:
        """Take the next (frames, bins, microphones) with these sources' masks, unless a microphone is dead in them."""
        if is_live.all():
            self._recent.add(spectrum, is_live, sources, masks)
        else:
            self._recent.skip(len(spectrum))

    def holds(self, frame: int) -> bool:
        """Return whether `outputs` can give this frame."""
        return self._recent.holds(frame)

    def outputs(self, sources: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Return the sources' separated spectra (sources, frames, bins) for frames whose delay has passed."""
        if min(stop + FADE_FRAMES, self._recent.frames) > self._block_stop or not set(sources) <= set(self._block):
            self._renew(sources, first)
        frames = slice(first - self._block_first, stop - self._block_first)
        return np.array([self._block[source][frames] for source in sources])

    def _renew(self, due: Sequence[int], first: int) -> None:
        """Compute the block from frame `first` on."""
        stop, gates = min(first + self._block_frames, self._recent.frames), [one.gate for one in self._activities]
        wanted = {*due, *(source for source, gate in enumerate(gates) if gate.is_open_within(first, stop))}
        window = range(first - _PAST_FRAMES, stop + _MOST_AHEAD_FRAMES)
        block = self._recent.separate(window, dict.fromkeys(wanted, range(first, stop)), guesses_masks=True)
        for source in wanted.intersection(self._block):
            fade_from(self._block[source][first - self._block_first :], block[source])
        self._block, self._block_first, self._block_stop = block, first, stop
