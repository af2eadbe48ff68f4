"""Who speaks when in a meeting: unequal shares, long turns, quick exchanges, backchannels, overlaps and lulls."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mwslc_tf.data.scenes.distributions import choose

TurnStyle: TypeAlias = Literal["talk", "read", "shout", "whisper", "reply", "filler", "laugh"]
"""Spontaneous "talk" has hesitations, and "read" speech has none. A "reply" is one word, and a "filler" is a drawn-out
vowel or a hum."""

_FLOOR_STYLES: Mapping[TurnStyle, float] = {"talk": 0.97, "shout": 0.015, "whisper": 0.015}
_REPLY_STYLES: Mapping[TurnStyle, float] = {"reply": 0.68, "filler": 0.25, "laugh": 0.07}
_SILENT_SHARE = 0.1  # This share of the people never takes the floor, and says only a word or two.
_OWN_GAP_S = 0.35  # At least this much time lies between one person's turns.
_SHORTEST_S = 0.2


class Turn(NamedTuple):
    """The time that is set aside for one person to speak, and how they do."""

    start_s: float
    end_s: float
    style: TurnStyle = "talk"


def plan_turns(rng: np.random.Generator, people: int, seconds: float) -> list[list[Turn]]:
    """Return each person's turns in order. Everyone has at least one, and nobody overlaps with themselves.

    About 40 % of the turns are short replies, and half of those lie inside another person's turn.
    """
    plan: list[list[Turn]] = [[] for _ in range(people)]
    if not people:
        return plan
    shares = rng.dirichlet(np.full(people, 1.5))
    shares[(rng.random(people) < _SILENT_SHARE) & (shares < shares.max())] = 0
    talkers = np.flatnonzero(shares).tolist()
    # A crowd in a short scene takes shorter turns, so that most people get one.
    usual_s = min(rng.uniform(2, 5), seconds / (2.5 * len(talkers)))
    now_s, holder, is_quick = rng.uniform(0, min(2, 0.1 * seconds)), -1, False
    while now_s < seconds - 0.8:
        is_quick = rng.random() < (0.7 if is_quick else 0.12)
        others = [person for person in talkers if person != holder] or talkers
        holder = choose(rng, {person: shares[person] + (0 if plan[person] else now_s / seconds) for person in others})
        style = choose(rng, _FLOOR_STYLES)
        length_s = usual_s * np.sqrt(shares[holder] * len(talkers)) * rng.lognormal(0, 0.85)
        length_s = rng.uniform(0.8, 2) if is_quick or style == "shout" else np.clip(length_s, 0.9, 8 * usual_s)
        start_s = max([now_s, *(turn.end_s + _OWN_GAP_S for turn in plan[holder][-1:])])
        now_s = min(start_s + length_s, seconds)
        _add(plan[holder], Turn(start_s, now_s, style))
        listeners = [person for person in talkers if person != holder]
        if listeners:
            for _ in range(rng.poisson(0.11 * max(0, now_s - start_s - 0.5))):
                _add(plan[rng.choice(listeners)], _reply(rng, rng.uniform(start_s + 0.3, now_s - 0.2), seconds))
            if rng.random() < 0.35:
                reply = _reply(rng, now_s + rng.uniform(0, 0.7), seconds)
                _add(plan[rng.choice(listeners)], reply)
                now_s = reply.end_s
        now_s = max(start_s + 0.4, now_s + _gap_s(rng))
    for turns in plan:
        for _ in range(0 if turns else rng.integers(1, 3)):
            start_s = rng.uniform(0, max(0, seconds - 0.8))
            _add(turns, Turn(start_s, min(start_s + rng.uniform(0.35, 0.8), seconds), "reply"))
    return plan


def _reply(rng: np.random.Generator, start_s: float, seconds: float) -> Turn:
    style = choose(rng, _REPLY_STYLES)
    length_s = rng.uniform(0.6, 1.8) if style == "laugh" else rng.uniform(0.35, 0.8)
    return Turn(start_s, min(start_s + length_s, seconds), style)


def _gap_s(rng: np.random.Generator) -> float:
    """Return the time until the next turn: an overlap, which is negative, a usual gap or a lull."""
    ranges = {(-2.5, -0.6): 0.08, (-0.6, 0.0): 0.22, (0.0, 0.5): 0.4, (0.5, 1.6): 0.23, (2.0, 7.0): 0.07}
    return rng.uniform(*choose(rng, ranges))


def _add(turns: list[Turn], new: Turn) -> None:
    """Put a turn among a person's turns, unless it is too short or they are speaking then."""
    is_free = all(new.start_s >= old.end_s + _OWN_GAP_S or old.start_s >= new.end_s + _OWN_GAP_S for old in turns)
    if is_free and new.end_s - new.start_s >= _SHORTEST_S:
        turns.append(Turn(float(new.start_s), float(new.end_s), new.style))
        turns.sort()
