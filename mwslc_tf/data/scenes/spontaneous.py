"""Dry speech that resembles one person's part in a conversation, made from their read speech."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mwslc_tf.core.stft import BINS, FREQUENCIES, SAMPLE_RATE
from mwslc_tf.data.scenes.phrases import BLOCK, Phrases, faded, levels_db, runs
from mwslc_tf.data.scenes.sounds import filtered, random_equaliser
from mwslc_tf.data.scenes.turns import Turn as Turn
from mwslc_tf.data.scenes.turns import TurnStyle
from mwslc_tf.data.scenes.turns import plan_turns as plan_turns
from mwslc_tf.data.scenes.voice_effects import filler, laugh, low_pass, warped, whispered
from mwslc_tf.data.scenes.voice_effects import through_loudspeaker as through_loudspeaker

LONGEST_PAUSE_S = 0.3  # A longer pause ends a segment.
_AUDIBLE_DB = 30.0  # Sound this far below a phrase's loudest block is no part of a segment.
_SHORTEST_PHRASE = SAMPLE_RATE // 4
_OCTAVES = np.log2(np.clip(FREQUENCIES, 250, 4000) / 500)


@dataclass(frozen=True)
class _Manner:
    """How turns of one style differ from a person's usual voice. Each pair is a mean and a standard deviation."""

    effort_db: tuple[float, float]
    semitones: tuple[float, float]
    speed_spread: float


_MANNERS: dict[TurnStyle, _Manner] = {
    "talk": _Manner((0, 2.5), (0, 1.0), 0.015),
    "read": _Manner((0, 0), (0, 0), 0.0),
    "shout": _Manner((9, 2), (5, 1.5), 0.02),
    "whisper": _Manner((-10, 2), (0, 0), 0.02),
    "reply": _Manner((-3, 3), (-1.5, 2.0), 0.035),
    "filler": _Manner((-5, 2.5), (0, 0), 0.0),
    "laugh": _Manner((1, 3), (0, 0), 0.0),
}


@dataclass(frozen=True, eq=False)
class Character:
    """What stays the same in all of a person's turns. The default leaves the recorded voice as it is."""

    speed: float = 1.0  # This moves the pitch and the formants.
    equaliser: np.ndarray | float = 1.0  # gains (bins,)
    level_db: float = 0.0

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Character":
        """Return a character with a level from -12 to 4 dB. Three in ten have a dull voice."""
        equaliser = random_equaliser(rng, 3.0) if rng.random() < 0.5 else np.ones(BINS)
        if rng.random() < 0.3:
            equaliser *= low_pass(rng.uniform(500, 2500))
        return cls(1.12 ** rng.triangular(-1, 0, 1), equaliser, rng.triangular(-12, 1, 4))


@dataclass(frozen=True, eq=False)
class SpokenTurns:
    """One person's speech, and its times as (start, end) in seconds."""

    dry: np.ndarray  # (samples,), float32; usual talk has unit RMS, times the character's level
    turns: list[tuple[float, float]]  # one for each planned turn, from its first sound to its last
    segments: list[tuple[float, float]]  # the turns without their pauses of over `LONGEST_PAUSE_S`


def speak(
    rng: np.random.Generator,
    clips: Sequence[np.ndarray],
    turns: Sequence[Turn],
    seconds: float,
    character: Character | None = None,
) -> SpokenTurns:
    """Return the turns as spoken by the speaker of `clips`, which are at 16 kHz and of any scale.

    The sound stays inside the planned turns. The character is random unless one is given.
    """
    character = character or Character.draw(rng)
    phrases, dry = Phrases(rng, clips), np.zeros(round(seconds * SAMPLE_RATE), np.float32)
    spoken, segments = [], []
    for turn in turns:
        start, stop = round(turn.start_s * SAMPLE_RATE), min(round(turn.end_s * SAMPLE_RATE), len(dry))
        spans = []
        for offset, sound in _turn(rng, phrases, character, turn.style, stop - start):
            first = start + offset
            dry[first : first + len(sound)] += sound
            levels = levels_db(sound)
            spans += ((first + BLOCK * runs(levels >= levels.max() - _AUDIBLE_DB)) / SAMPLE_RATE).tolist()
        if spans:
            spoken.append((spans[0][0], spans[-1][1]))
            segments += spans
    return SpokenTurns(dry, spoken, _joined(segments))


def _turn(
    rng: np.random.Generator, phrases: Phrases, character: Character, style: TurnStyle, samples: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the sounds of a turn of that length, each with its offset in samples."""
    manner = _MANNERS[style]
    effort_db, semitones = rng.normal(*manner.effort_db), rng.normal(*manner.semitones)
    speed = character.speed * np.exp(rng.normal(0, manner.speed_spread))
    if samples < 10 * BLOCK:
        return
    if style in ("filler", "laugh"):
        word = warped(phrases.word(SAMPLE_RATE // 3), speed)
        yield 0, _voiced(character, (filler if style == "filler" else laugh)(rng, word, samples), effort_db)
        return
    if style in ("reply", "read"):
        take = phrases.word if style == "reply" else phrases.take
        sound = _phrase(take, samples, speed, semitones)
        if style == "reply":
            sound = filtered(sound, low_pass(rng.uniform(1000, 8000))) * _trailing_off(len(sound), rng.uniform(0, 8))
        yield 0, _voiced(character, sound, effort_db)
        return
    offset, hesitancy = 0, rng.uniform(0.2, 0.8)
    while (left := samples - offset) >= (_SHORTEST_PHRASE if offset else 0):
        length = round(np.clip(rng.lognormal(0.6, 0.55), 0.5, 5) * SAMPLE_RATE)
        length = left if left - length < 2 * _SHORTEST_PHRASE else length
        stress_db = rng.normal(0, 1.8)
        # A louder voice is also higher.
        sound = _phrase(phrases.take, length, speed, semitones + 0.35 * stress_db + rng.normal(0, 0.5))
        if style == "whisper":
            sound = whispered(rng, sound)
        elif style == "talk" and length < left and rng.random() < 0.12 * hesitancy:
            sound = filler(rng, sound, min(length, round(rng.uniform(0.3, 0.7) * SAMPLE_RATE))) * np.float32(0.7)
        if rng.random() < (0.6 if length == left else 0.25):
            sound = sound * _trailing_off(len(sound), rng.uniform(4, 15))
        yield offset, _voiced(character, sound, effort_db + stress_db, is_tilted=style != "whisper")
        pause_s = np.clip(rng.lognormal(-0.7, 0.5), 0.2, 1.5) if rng.random() < hesitancy else rng.uniform(0, 0.12)
        offset += len(sound) + min(round(pause_s * SAMPLE_RATE), (left - len(sound)) // 2)


def _phrase(take: Callable[[int], np.ndarray], samples: int, speed: float, semitones: float) -> np.ndarray:
    """Return a phrase from `take` that is at most that long, once its speed and pitch have changed."""
    pitch = 2 ** (semitones / 12)
    return faded(warped(take(int(samples * speed * pitch)), speed, pitch)[:samples])


def _voiced(character: Character, sound: np.ndarray, effort_db: float, is_tilted: bool = True) -> np.ndarray:
    """Return a sound in a person's colour and at their level. More effort makes it both louder and brighter."""
    tilt_db = 0.3 * effort_db * _OCTAVES * is_tilted
    coloured = faded(filtered(sound, character.equaliser * 10 ** (tilt_db / 20)))
    return coloured * np.float32(10 ** ((character.level_db + effort_db) / 20) * sound.std() / (coloured.std() + 1e-9))


def _trailing_off(samples: int, drop_db: float) -> np.ndarray:
    """Return gains (samples,) that fall by that much, mostly towards the end."""
    return 10 ** (np.float32(-drop_db / 20) * np.linspace(0, 1, samples, dtype=np.float32) ** 3)


def _joined(spans: list[list[float]]) -> list[tuple[float, float]]:
    """Return spans in order, with those joined that only a short pause divides."""
    joined: list[tuple[float, float]] = []
    for start_s, end_s in sorted(spans):
        if joined and start_s - joined[-1][1] <= LONGEST_PAUSE_S:
            joined[-1] = (joined[-1][0], max(end_s, joined[-1][1]))
        else:
            joined.append((start_s, end_s))
    return joined
