"""Provide what arrays and close microphones share when turns are given: their speakers, and the tracks' gains."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from mwslc_tf.backend.diarisation.matching import NumberedTurn, Route
from mwslc_tf.inputs.turns import GivenTurn

NO_TURN = "not in a given turn"  # Results store the spelling of this reason.
LEAST_LISTED_S = 0.5  # Diarisers disagree on the edges of speech, so less sound outside the turns is not listed.
FADE_S = 0.1
_logger = logging.getLogger(__name__)


class GivenSpeakers:
    """Numbers the `names` of given turns in their order of appearance, and has the `turns` with those numbers."""

    def __init__(self, turns: Sequence[GivenTurn]) -> None:
        self.names = list(dict.fromkeys(turn.name for turn in turns))
        self.turns = [NumberedTurn(self.names.index(turn.name), turn.start_s, turn.end_s) for turn in turns]

    def segments(self, speaker: int) -> list[tuple[float, float]]:
        """Return a speaker's turns in the order of time. Those that overlap, as after a merge, are joined."""
        segments: list[tuple[float, float]] = []
        for _, start_s, end_s in sorted(turn for turn in self.turns if turn.speaker == speaker):
            if segments and start_s < segments[-1][1]:
                start_s, end_s = segments[-1][0], max(end_s, segments.pop()[1])
            segments.append((start_s, end_s))
        return segments

    def warn_of_silent(self, routes: Sequence[Route]) -> None:
        """Log a warning for each speaker in whose turns nothing was heard."""
        for speaker in sorted({route.part.speaker for route in routes if route.sound is None}):
            _logger.warning("no speech was found in the turns of %r; check their times", self.names[speaker])


class TurnGates:
    """Opens the tracks during their turns, with raised-cosine fades of `FADE_S`.

    A turn's own fades lie outside it, so it is whole. Between two of its parts, the fades are centred and add up to 1.
    """

    def __init__(self, turns: Sequence[NumberedTurn], parts: Sequence[NumberedTurn]) -> None:
        starts, ends = {turn[:2] for turn in turns}, {turn[::2] for turn in turns}
        self._starts_s = np.array([part.start_s - FADE_S / 2 * (part[:2] in starts) for part in parts])
        self._ends_s = np.array([part.end_s + FADE_S / 2 * (part[::2] in ends) for part in parts])

    def parts_during(self, times_s: np.ndarray) -> list[int]:
        """Return the indices of the parts that are open at some of these rising times."""
        is_near = (self._starts_s < times_s[-1] + FADE_S / 2) & (self._ends_s > times_s[0] - FADE_S / 2)
        return np.flatnonzero(is_near).tolist()

    def gains(self, times_s: np.ndarray, links: Iterable[tuple[int, int, int]], shape: tuple[int, int]) -> np.ndarray:
        """Return the gains (times, inputs, speakers), from 0 to 1. Each link is a part, its input and its speaker."""
        gains = np.zeros((len(times_s), *shape), np.float32)
        for part, source, speaker in links:
            gains[:, source, speaker] += _rise(times_s - self._starts_s[part]) - _rise(times_s - self._ends_s[part])
        return np.clip(gains, 0, 1)


def _rise(times_s: np.ndarray) -> np.ndarray:
    """Return a step from 0 to 1 at time 0, smoothed over `FADE_S`."""
    return (1 + np.sin(np.pi * np.clip(times_s / FADE_S, -0.5, 0.5))) / 2
