"""Choose the frames of a window that one speaker's filters are fitted to and applied to.

A speaker in a conversation is silent for much of a window. Filters that are fitted only around their speech take less
work, and separate better, since they need not cancel those who speak only at other times. The design is our own.
"""

import numpy as np
from scipy.ndimage import distance_transform_cdt

from mwslc_tf.backend.beamforming.moving import BLOCK_FRAMES
from mwslc_tf.core.stft import HOP

_MARGIN_FRAMES = 12
_FEWEST_FRAMES = 192  # The margin grows until there are this many frames, since filters overfit fewer.


def around_speech(is_speaking: np.ndarray) -> np.ndarray:
    """Return which frames lie in or near each speaker's speech. Both arrays are (frames, speakers)."""
    is_near = np.zeros_like(is_speaking)
    for speaker in np.flatnonzero(is_speaking.any(axis=0)):
        distances = distance_transform_cdt(~is_speaking[:, speaker])
        is_near[:, speaker] = distances <= max(_MARGIN_FRAMES, np.sort(distances)[:_FEWEST_FRAMES][-1])
    return is_near


class SpeechFrames:
    """Selects those of `frames` frames, in an STFT with this `hop`, that `is_used` (network frames,) marks.

    It selects whole blocks of `moving_beamformer`, so that a moving speaker's steering vectors still fit. `index` picks
    the selection from an axis of frames, and is a slice where it can be, which saves copies.
    """

    def __init__(self, is_used: np.ndarray, frames: int, hop: int = HOP) -> None:
        network_frames = np.minimum(np.arange(frames) * hop // HOP, len(is_used) - 1)
        self._is_block_used = np.logical_or.reduceat(is_used[network_frames], np.arange(0, frames, BLOCK_FRAMES))
        rows = np.flatnonzero(self._is_block_used.repeat(BLOCK_FRAMES)[:frames])
        is_one_run = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
        self.index: slice | np.ndarray = slice(rows[0], rows[-1] + 1) if is_one_run else rows

    def __bool__(self) -> bool:
        return bool(self._is_block_used.any())

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the selection of values (..., frames). It can be a view."""
        return values[..., self.index] if isinstance(self.index, slice) else values.take(self.index, axis=-1)

    def of_steering(self, steering: np.ndarray) -> np.ndarray:
        """Return the selection of steering vectors (bins, microphones, blocks), where one block can serve all."""
        return steering if steering.shape[-1] == 1 else steering.compress(self._is_block_used, axis=-1)
