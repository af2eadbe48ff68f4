"""The kinds of conversation: who is in the room, where they are, and when they speak."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mwslc_tf.data.rooms.image_sources import Trajectory
from mwslc_tf.data.scenes import seating, staging
from mwslc_tf.data.scenes.distributions import Range, choose
from mwslc_tf.data.scenes.seating import Stage
from mwslc_tf.data.scenes.turns import Turn, plan_turns

OVERHANG_S = 1.5  # Turns can begin this long before the scene and end this long after it.
_LEAST_ABSENCE_S = 2.0  # Nobody leaves a seat or takes one in less time.


@dataclass(frozen=True, eq=False)
class Role:
    """One voice's part. Voices that have the same trajectory come from the same loudspeaker."""

    turns: Sequence[Turn]
    trajectory: Trajectory
    is_played_back: bool = False


@dataclass(frozen=True, eq=False)
class Situation:
    """A scene without its sounds."""

    stage: Stage
    roles: Sequence[Role]
    heading_deg: np.ndarray | None = None  # (steps,): how far the array has turned, if it does


def _table(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    is_in_car = people <= 4 and rng.random() < 0.07
    stage = Stage.draw(rng, seconds, "cabin" if is_in_car else "lifelike")
    situation = _seated(rng, stage, _plan(rng, people, seconds), seating.seats(rng, stage, people))
    return _beside_board(rng, situation) if not is_in_car and rng.random() < 0.1 else situation


def _monologue(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    stage = Stage.draw(rng, seconds)
    turns = _reading(rng, seconds) if rng.random() < 0.4 else plan_turns(rng, people, seconds)[0]
    situation = _seated(rng, stage, [turns], seating.seats(rng, stage, people))
    return _beside_board(rng, situation) if rng.random() < 0.6 else situation


def _overlap(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    stage, style = Stage.draw(rng, seconds), rng.random()
    plan, places = [_reading(rng, seconds) for _ in range(people)], seating.seats(rng, stage, people)
    if style < 0.45:
        return _seated(rng, stage, plan, places)
    if style < 0.65:
        talkers = staging.random_talkers(rng, stage.array, stage.room, people, stage.samples)
    else:
        talkers = [seating.fixed(rng, stage, place) for place in places]
    return Situation(stage, [Role(*parts, is_played_back=style > 0.8) for parts in zip(plan, talkers, strict=True)])


def _walkers(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    stage = Stage.draw(rng, seconds, clear_m=0.9)
    is_reading = people <= 3 and rng.random() < 0.4
    plan = [_reading(rng, seconds) for _ in range(people)] if is_reading else _plan(rng, people, seconds)
    places, sense = seating.seats(rng, stage, people), int(rng.choice([-1, 1]))
    past_deg = float(stage.azimuth_deg(places[-1]))  # Two walkers cross there, and pass whoever sits there.
    for walker in range(min(people, rng.choice([1, 1, 2]))):
        if rng.random() < 0.25:
            places[walker] = seating.swaying(rng, stage, places[walker])
        else:
            places[walker] = seating.walking(rng, stage, past_deg, sense * (-1) ** walker)
    return _seated(rng, stage, plan, places)


def _new_seat(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    stage = Stage.draw(rng, seconds)
    (before, after), others = _plan_with_absence(rng, people, seconds)
    old, new, *places = seating.seats(rng, stage, people + 1)
    if after:
        progress = np.interp(stage.times_s, [before[-1].end_s + 0.3, after[0].start_s - 0.3], [0, 1])
        # Nobody hears the way, so it can jump, and then it never leads through the array.
        old = np.where(progress[:, None] < 0.5, old, new)
    return _seated(rng, stage, [before + after, *others], [old, *places])


def _shared_seat(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    stage, count = Stage.draw(rng, seconds), max(1, people - 1)
    (before, after), others = _plan_with_absence(rng, count, seconds)
    seat, *places = seating.seats(rng, stage, count)
    situation = _seated(rng, stage, [before, after, *others], [seat, seat + rng.normal(0, 0.04, 3), *places])
    return replace(situation, roles=situation.roles[:people])


def _speakerphone(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    stage, remote = Stage.draw(rng, seconds), min(people, rng.choice([2, 2, 3]))
    plan = _in_rotation(rng, people, seconds) if rng.random() < 0.6 else _plan(rng, people, seconds)
    place, *places = seating.seats(rng, stage, 1 + people - remote)
    loudspeaker = seating.fixed(rng, stage, place)
    present = _seated(rng, stage, plan[remote:], places).roles
    return Situation(stage, [*(Role(turns, loudspeaker, is_played_back=True) for turns in plan[:remote]), *present])


def _close_seats(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    stage = Stage.draw(rng, seconds)
    plan = _in_rotation(rng, people, seconds) if rng.random() < 0.3 else _plan(rng, people, seconds)
    return _seated(rng, stage, plan, seating.seats(rng, stage, people, first_gap_deg=(5, 10)), most_liveliness=0.5)


def _turning_array(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    stage = Stage.draw(rng, seconds, clear_m=1.2)
    plan, places = _plan(rng, people, seconds), seating.seats(rng, stage, people)
    heading_deg, count = np.zeros(len(stage.times_s)), rng.choice([1, 1, 2, 3, 4])
    for start_s in seconds * (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count:
        heading_deg += _swing(rng, stage, start_s, rng.choice([-1, 1]) * rng.uniform(30, 120))
    return replace(_seated(rng, stage, plan, places), heading_deg=heading_deg)


def _facing_array(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    """Return talk in which the array turns to each new speaker, as a robot or a camera does."""
    stage = Stage.draw(rng, seconds, clear_m=1.2)
    plan = _in_rotation(rng, people, seconds) if rng.random() < 0.7 else _plan(rng, people, seconds)
    places, heading_deg = seating.seats(rng, stage, people), np.zeros(len(stage.times_s))
    azimuths_deg = stage.azimuth_deg(np.array(places))
    long_turns = [(t.start_s, who) for who, turns in enumerate(plan) for t in turns if t.end_s - t.start_s > 2]
    for start_s, who in sorted(long_turns):
        angle_deg = (azimuths_deg[who] - azimuths_deg[0] - heading_deg[-1] + 180) % 360 - 180
        heading_deg += _swing(rng, stage, start_s + rng.uniform(0.3, 1), angle_deg)
    return replace(_seated(rng, stage, plan, places), heading_deg=heading_deg)


def _swing(rng: np.random.Generator, stage: Stage, start_s: float, angle_deg: float) -> np.ndarray:
    """Return the headings (steps,) of one smooth turn by that angle."""
    progress = np.clip((stage.times_s - start_s) / (rng.uniform(0.4, 1) + abs(angle_deg) / 180), 0, 1)
    return angle_deg * np.sin(np.pi / 2 * progress) ** 2


def _nobody(rng: np.random.Generator, people: int, seconds: float) -> Situation:
    return Situation(Stage.draw(rng, seconds), [])


class ConversationKind(NamedTuple):
    """How often a kind of conversation is drawn, and from what."""

    weight: float
    seconds: Range  # The length is uniform on a logarithmic scale.
    people: Mapping[int, float]
    arrange: Callable[[np.random.Generator, int, float], Situation]
    event_share: float = 0.3  # This share of the scenes has knocks, typing and other brief noises.
    lasting_share: float = 0.1  # This share has music, a fan or another lasting noise from one direction.
    shares_voices: bool = False  # Two or more people have one speaker's voice, each in their own character.


_MEETING = {2: 3, 3: 4, 4: 4, 5: 3, 6: 2, 7: 1, 8: 1}
_FEW = {2: 3, 3: 3, 4: 2, 5: 1}
KINDS: Mapping[str, ConversationKind] = {
    "table": ConversationKind(32, (30, 70), _MEETING, _table, 0.42, 0.15),
    "long table": ConversationKind(2, (240, 720), _MEETING, _table, 0.7, 0.15),
    "similar voices": ConversationKind(8, (20, 60), _FEW, _table, shares_voices=True),
    "monologue": ConversationKind(8, (5, 40), {1: 1}, _monologue),
    "overlap": ConversationKind(20, (1, 15), {1: 2, 2: 4, 3: 3, 4: 2}, _overlap, 0.12, 0.08),
    "walkers": ConversationKind(7, (10, 45), {1: 6, 2: 4, 3: 2, 4: 1}, _walkers),
    "new seat": ConversationKind(4, (20, 60), {1: 2, **_FEW}, _new_seat),
    "shared seat": ConversationKind(3, (20, 60), _FEW, _shared_seat),
    "speakerphone": ConversationKind(3, (30, 70), {2: 1, 3: 3, 4: 3, 5: 2}, _speakerphone),
    "close seats": ConversationKind(3, (25, 60), _FEW, _close_seats),
    "turning array": ConversationKind(3, (20, 60), {1: 1, **_FEW}, _turning_array),
    "facing array": ConversationKind(3, (12, 30), {2: 3, 3: 1}, _facing_array),
    "noise behind": ConversationKind(4, (10, 50), {1: 3, **_FEW}, _table, 0.15, 1.0),
    "noise only": ConversationKind(4, (3, 30), {0: 1}, _nobody, 0.5, 0.55),
    "brief noise": ConversationKind(4, (1, 4), {0: 1}, _nobody, 0.8, 0.6),
}


def _seated(
    rng: np.random.Generator,
    stage: Stage,
    plan: Sequence[Sequence[Turn]],
    places: Sequence[np.ndarray],
    most_liveliness: float = 1.0,
) -> Situation:
    liveliness = most_liveliness * choose(rng, {1.0: 0.65, 0.4: 0.2, 0.0: 0.15})
    talkers = [seating.seated(rng, stage, place, liveliness) for place in places]
    return Situation(stage, [Role(*parts) for parts in zip(plan, talkers, strict=True)])


def _beside_board(rng: np.random.Generator, situation: Situation) -> Situation:
    first, *others = situation.roles
    stage, talker = seating.beside_board(rng, situation.stage, first.trajectory)
    return Situation(stage, [replace(first, trajectory=talker), *others])


def _plan(rng: np.random.Generator, people: int, seconds: float) -> list[list[Turn]]:
    """Return a meeting's turns, with the most talkative person first."""
    return sorted(plan_turns(rng, people, seconds), key=_talk_s, reverse=True)


def _talk_s(turns: Sequence[Turn]) -> float:
    return sum(turn.end_s - turn.start_s for turn in turns)


def _reading(rng: np.random.Generator, seconds: float) -> list[Turn]:
    """Return the sentences of someone who reads aloud. They can be in mid-word at either end of the scene."""
    start_s = -rng.uniform(0.3, OVERHANG_S) if rng.random() < 0.5 else 0.4 * seconds * rng.random() ** 3
    stop_s = seconds + OVERHANG_S if rng.random() < 0.6 or seconds < 2 else seconds * rng.uniform(0.7, 1)
    turns = []
    while stop_s - start_s > 0.4:
        turns.append(Turn(start_s, min(start_s + rng.uniform(2.5, 7), stop_s), "read"))
        start_s = turns[-1].end_s + rng.uniform(0, 0.6)
    return turns


def _in_rotation(rng: np.random.Generator, people: int, seconds: float) -> list[list[Turn]]:
    """Return orderly turns of several seconds. Everyone has one before anyone has a second."""
    plan: list[list[Turn]] = [[] for _ in range(people)]
    waiting, start_s, longest_s = list[int](), rng.uniform(0, 0.03 * seconds), min(10, seconds / people)
    while seconds - start_s > 0.4:
        waiting = waiting or rng.permutation(people).tolist()
        end_s = min(start_s + longest_s * rng.uniform(0.3, 1), seconds)
        plan[waiting.pop()].append(Turn(start_s, end_s))
        start_s = end_s + rng.uniform(0.1, 1.2)
    return plan


def _plan_with_absence(
    rng: np.random.Generator, people: int, seconds: float
) -> tuple[tuple[list[Turn], list[Turn]], list[list[Turn]]]:
    """Return one person's turns before and after a long silence of theirs, and the turns of the others.

    None come after it if the scene is too short for that.
    """
    for _ in range(30):
        turns, *others = _plan(rng, people, seconds)
        for split in rng.permutation(np.arange(1, len(turns))):
            before, after = turns[:split], turns[split:]
            if after[0].start_s - before[-1].end_s >= _LEAST_ABSENCE_S and min(_talk_s(before), _talk_s(after)) >= 2:
                return (before, after), others
    return (turns, []), others
