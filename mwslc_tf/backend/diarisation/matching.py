"""Match given turns with the sounds that were heard, so that each turn has a direction or a channel at all times.

A turn and a sound can share their time by chance, where people overlap. What tells them apart is how the sound's place
and source go with the turn's name over the minutes around it. With a sound's weight w_j, its share c_jn that belongs to
the name n, a similarity K_ij of place and source, and a weight T_ij that fades with the time between two sounds,

    fit_in = (sum_j T_ij K_ij w_j c_jn)^2 / (sum_j T_ij K_ij w_j  sum_j T_ij w_j c_jn).

This is the share of such sounds that are the name's, times the share of the name's sounds that are such. Turns take
sounds greedily by their fit, one at a time each. At first c is the share that lies in the name's turns, and in later
rounds the share that they took. The scheme is our own.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.locating.step_peaks import STEP_S

_ROUNDS = 3
_MEMORY_S, _HORIZON_S = 30.0, 90.0  # T falls to 1 / e within the first, and counts as 0 beyond the second.
_LEAST_SUPPORT = 0.2  # A turn takes no source whose support in it is below this share of the best one's.
_SLACK_STEPS = 4  # A sound outlasts its turn by about this long, as activity is held.
_CLEAR_SHARE, _CLEAR_S = 0.3, 0.5  # A turn is clearly heard if its sounds fill this share of it, or this time.


class Sound(NamedTuple):
    """Is up to a few seconds of one `source`. `weights` (steps,) says from 0 to 1 how surely it is speech."""

    first_step: int
    weights: np.ndarray
    source: int


class NumberedTurn(NamedTuple):
    """Is a given turn of the `speaker` with this index."""

    speaker: int
    start_s: float
    end_s: float

    @property
    def steps(self) -> range:
        """Return the steps that it reaches into, which are at least one."""
        first = int(self.start_s / STEP_S)
        return range(first, max(first + 1, int(np.ceil(self.end_s / STEP_S))))


class Route(NamedTuple):
    """Sends the `sound` with this index to a speaker's track, for a `part` of one of their turns.

    The sound is heard in the part's `steps`. If these are None, it only shows the place, which the speaker had at
    another time. The sound is None too if nothing is heard in any of the speaker's turns.
    """

    part: NumberedTurn
    sound: int | None
    steps: range | None


class _Overlap(NamedTuple):
    """Holds the steps that a turn and a sound share, and the sound's weights in them."""

    turn: int
    sound: int
    steps: range
    weights: np.ndarray


Nearness = Callable[[int, slice], np.ndarray]  # It maps a sound and a slice of sounds to how near they are, up to 1.


def match_turns(turns: Sequence[NumberedTurn], sounds: Sequence[Sound], nearness: Nearness | None) -> list[Route]:
    """Return routes that cover each turn exactly. The sounds are in the order of time, and can lack places."""
    overlaps = taken = _overlaps(turns, sounds)
    for _ in range(_ROUNDS):
        taken = _take_greedily(turns, sounds, overlaps, _fits(turns, sounds, taken, nearness))
    heard = defaultdict[int, list[_Overlap]](list)
    for overlap in sorted(taken, key=lambda overlap: overlap.steps.start):
        heard[overlap.turn].append(overlap)
    routes = []
    for speaker in sorted({turn.speaker for turn in turns}):
        own = [index for index, turn in enumerate(turns) if turn.speaker == speaker]
        trusted = {index for index in own if _is_clear(turns[index], heard[index])} or set(own)
        places = [overlap for index in sorted(trusted) for overlap in heard[index]]
        if not places:  # Another name has taken all the sound, which the two then share.
            shared = [overlap for overlap in overlaps if overlap.turn in trusted]
            places = sorted(shared, key=lambda overlap: overlap.weights.sum())[-1:]
        for index in own:
            turn = turns[index]
            if index in trusted and heard[index]:
                routes += _divided(turn, heard[index])
            else:
                routes.append(Route(turn, _nearest_sound(turn, places), None))
    return routes


def unrouted(sounds: Sequence[Sound], routes: Sequence[Route]) -> list[np.ndarray]:
    """Return for each sound which of its steps (steps,) are well apart from those that are in a track."""
    is_left = [np.ones(len(sound.weights), bool) for sound in sounds]
    for _, sound, steps in routes:
        if sound is not None and steps is not None:
            is_left[sound][_within(steps, sounds[sound].first_step, _SLACK_STEPS)] = False
    return is_left


def _overlaps(turns: Sequence[NumberedTurn], sounds: Sequence[Sound]) -> list[_Overlap]:
    firsts = np.array([sound.first_step for sound in sounds], int)
    stops, overlaps = firsts + np.array([len(sound.weights) for sound in sounds], int), []
    for index, turn in enumerate(turns):
        for sound in np.flatnonzero((firsts < turn.steps.stop) & (stops > turn.steps.start)).tolist():
            steps = range(max(firsts[sound], turn.steps.start), min(stops[sound], turn.steps.stop))
            if (weights := sounds[sound].weights[_within(steps, firsts[sound])]).any():
                overlaps.append(_Overlap(index, sound, steps, weights))
    return overlaps


def _fits(
    turns: Sequence[NumberedTurn], sounds: Sequence[Sound], owned: Sequence[_Overlap], nearness: Nearness | None
) -> np.ndarray:
    """Return the fits (sounds, speakers) of the module's equation, in which `owned` gives the shares c."""
    weights, sources = np.array([one.weights.sum() for one in sounds]), np.array([one.source for one in sounds])
    times_s = STEP_S * np.array([sound.first_step for sound in sounds])
    shares, fits = np.zeros((2, len(sounds), 1 + max(turn.speaker for turn in turns)))
    for overlap in owned:
        shares[overlap.sound, turns[overlap.turn].speaker] += overlap.weights.sum()
    shares = np.minimum(shares, weights[:, None])  # A name's turns can overlap.
    for index, time_s in enumerate(times_s):
        near = slice(*np.searchsorted(times_s, [time_s - _HORIZON_S, time_s + _HORIZON_S]))
        fading, is_same = np.exp(-np.abs(times_s[near] - time_s) / _MEMORY_S), sources[near] == sources[index]
        alike = fading * (is_same if nearness is None else (is_same + nearness(index, near)) / 2)
        fits[index] = (alike @ shares[near]) ** 2 / ((alike @ weights[near]) * (fading @ shares[near]) + 1e-12)
    return fits


def _take_greedily(
    turns: Sequence[NumberedTurn], sounds: Sequence[Sound], overlaps: Sequence[_Overlap], fits: np.ndarray
) -> list[_Overlap]:
    """Return the overlaps that the turns take, the best fit first, each cut to the steps that were still free.

    A source's support in a turn is its weight there, times its fit. A turn leaves out a source with little support,
    such as a reflection, or someone whose short reply has no turn.
    """
    ranks, supports = [], defaultdict[tuple[int, int], float](float)
    for turn, sound, _, weights in overlaps:
        fit = fits[sound, turns[turn].speaker]
        ranks.append(-fit * (1 + weights.sum() / sounds[sound].weights.sum()))
        supports[turn, sounds[sound].source] += fit * weights.sum()
    is_filled = [np.zeros(len(turn.steps), bool) for turn in turns]
    is_claimed = [np.zeros(len(sound.weights), bool) for sound in sounds]
    best_supports, taken = np.zeros(len(turns)), []
    for turn, sound, steps, weights in (overlaps[index] for index in np.argsort(ranks, kind="stable")):
        turn_step, sound_step = turns[turn].steps.start, sounds[sound].first_step
        is_free = ~(is_filled[turn][_within(steps, turn_step)] | is_claimed[sound][_within(steps, sound_step)])
        support = supports[turn, sounds[sound].source]
        if weights @ is_free > weights.sum() / 2 and support >= _LEAST_SUPPORT * best_supports[turn]:
            free = slice(is_free.argmax(), len(steps) - is_free[::-1].argmax())
            taken.append(_Overlap(turn, sound, steps[free], weights[free]))
            is_filled[turn][_within(steps[free], turn_step)] = True
            is_claimed[sound][_within(steps[free], sound_step, _SLACK_STEPS)] = True
            best_supports[turn] = max(best_supports[turn], support)
    return taken


def _is_clear(turn: NumberedTurn, heard: Sequence[_Overlap]) -> bool:
    heard_s = STEP_S * sum(overlap.weights.sum() for overlap in heard)
    return heard_s >= min(_CLEAR_SHARE * (turn.end_s - turn.start_s), _CLEAR_S)


def _divided(turn: NumberedTurn, heard: Sequence[_Overlap]) -> list[Route]:
    """Return a route for each of a turn's sounds. A pause goes to the sound after it, which can start too faintly."""
    inner_s = np.maximum.accumulate([STEP_S * overlap.steps.stop for overlap in heard[:-1]])
    edges_s = [turn.start_s, *np.clip(inner_s, turn.start_s, turn.end_s).tolist(), turn.end_s]
    return [
        Route(NumberedTurn(turn.speaker, *edges_s[index : index + 2]), overlap.sound, overlap.steps)
        for index, overlap in enumerate(heard)
    ]


def _nearest_sound(turn: NumberedTurn, places: Sequence[_Overlap]) -> int | None:
    """Return the sound that best shows where the speaker is during a turn: a strong one, near in time."""
    step = turn.steps.start
    best = max(places, key=lambda place: place.weights.sum() / (1 + abs(place.steps.start - step)), default=None)
    return None if best is None else best.sound


def _within(steps: range, first_step: int, slack: int = 0) -> slice:
    """Return these steps, with some slack on each side, as a slice of an array that begins at `first_step`."""
    return slice(max(steps.start - first_step - slack, 0), steps.stop - first_step + slack)
