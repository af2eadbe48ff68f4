"""Hide the places where a recording starts or stops in mid-sound.

Such a step reaches all microphones at once, so it sounds like a click from broadside. A network takes it for the
onset of a speaker there, and then goes on hearing one.
"""

import numpy as np

_CUT_FRAMES = 2  # every sample lies in two frames


def without_cuts(spectrum: np.ndarray) -> np.ndarray:
    """(frames, bins, microphones), in which frames at the ends and beside digital silence repeat an intact one."""
    is_sound = spectrum.any(axis=(1, 2))
    surroundings = np.concatenate([[False, True], is_sound, [False, False]])  # a start falls on a hop: one frame is cut
    intact = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(surroundings, 2 * _CUT_FRAMES + 1).all(axis=1))
    if len(intact) == 0:
        return spectrum
    frames = np.arange(len(spectrum))
    nearest = intact[np.rint(np.interp(frames, intact, np.arange(len(intact)))).astype(int)]
    return spectrum[np.where(is_sound & (np.abs(nearest - frames) <= _CUT_FRAMES), nearest, frames)]


class CutMuter:
    """The causal form: it silences the first frames of a stream, and those after digital silence."""

    def __init__(self) -> None:
        self._sounding = 0  # frames in a row

    def __call__(self, spectrum: np.ndarray) -> np.ndarray:
        """Take and return the next (frames, bins, microphones)."""
        muted = spectrum.copy()
        for frame in muted:
            self._sounding = self._sounding + 1 if frame.any() else 0
            frame *= self._sounding > _CUT_FRAMES
        return muted
