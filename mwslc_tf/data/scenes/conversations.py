"""Draw whole conversations, with the truth about who speaks when, for fitting the diariser."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.rooms.convolution import Response, sounding_steps
from mwslc_tf.data.rooms.image_sources import Trajectory
from mwslc_tf.data.scenes import seating
from mwslc_tf.data.scenes.distributions import choose
from mwslc_tf.data.scenes.disturbances import Disturbances
from mwslc_tf.data.scenes.presets import LIFELIKE
from mwslc_tf.data.scenes.responses import error_filters, with_ringing
from mwslc_tf.data.scenes.scene import PointSource, Scene
from mwslc_tf.data.scenes.situations import KINDS, OVERHANG_S, Role, Situation
from mwslc_tf.data.scenes.sounds import SPEECH_RMS
from mwslc_tf.data.scenes.spontaneous import Character, SpokenTurns, Turn, speak, through_loudspeaker
from mwslc_tf.data.scenes.staging import direction_path

SHORTEST_S = 1.0
_DRY_SHARE, _RINGING_SHARE = 0.06, 0.1  # These mean what they do in a `RoomDistribution`.


@dataclass(frozen=True, eq=False)
class Conversation:
    """A scene for `render`, and for each of its speakers the times of their speech, as (start, end) in seconds."""

    kind: str  # a key of `KINDS`
    scene: Scene
    turns: list[list[tuple[float, float]]]  # Nobody's list is empty.
    segments: list[list[tuple[float, float]]]  # the turns without their pauses of over 0.3 s


class ConversationSampler:
    """Draws conversations of the `KINDS` from one or several corpora of speech and of noise.

    Each group of a speech corpus is one speaker, and all are equally likely. No scene has more people than there are
    speakers. Synthetic sounds stand in for `noise` and `music` where they are missing.
    """

    def __init__(
        self,
        speech: Corpus | Sequence[Corpus],
        noise: Corpus | Sequence[Corpus] | None = None,
        music: Corpus | None = None,
    ) -> None:
        self._speech = [speech] if isinstance(speech, Corpus) else list(speech)
        self._noises = [noise] if isinstance(noise, Corpus) else list(noise or [])
        self._music = music
        self._speakers = [clips for corpus in self._speech for clips in corpus.by_group()]

    def draw(self, rng: np.random.Generator, kind: str | None = None, seconds: float | None = None) -> Conversation:
        """Return a conversation. Its kind and its length are random unless they are given."""
        kind = kind or choose(rng, {name: row.weight for name, row in KINDS.items()})
        if kind not in KINDS:
            raise InputError(f"there is no conversation of the kind {kind!r}; choose from {', '.join(KINDS)}")
        row = KINDS[kind]
        if seconds is None:
            seconds = max(SHORTEST_S, round(2 * np.exp(rng.uniform(*np.log(row.seconds)))) / 2)
        if not seconds >= SHORTEST_S:
            raise InputError(f"a conversation of {seconds} s is too short; ask for at least {SHORTEST_S:g} s")
        people = min(choose(rng, row.people), len(self._speakers))
        situation = row.arrange(rng, people, seconds)
        stage = situation.stage
        speakers = [self._speakers[number] for number in rng.permutation(len(self._speakers))[: people + 12]]

        voices = speakers[:people]
        if row.shares_voices:
            # Each corpus speaker also has their own microphone and room, so real company sounds more alike than they.
            voices = [voices[number] for number in rng.integers(max(people - 2, 1), size=people)]
        spoken = _voices(rng, situation.roles, voices, seconds)
        heard = [(voice, role) for voice, role in zip(spoken, situation.roles, strict=True) if voice.segments]
        disturbances = Disturbances(self._speech[0], self._noises, self._music, stage.samples)
        sounds = [(voice.dry, role.trajectory) for voice, role in heard] + _noises(rng, kind, situation, disturbances)
        sources = _in_room(rng, situation, sounds)
        background = disturbances.background(rng, speakers[people:], stage.is_cabin)
        scene = Scene(stage.array, stage.samples, sources[: len(heard)], sources[len(heard) :], background)
        return Conversation(kind, scene, [voice.turns for voice, _ in heard], [voice.segments for voice, _ in heard])


def _voices(
    rng: np.random.Generator, roles: Sequence[Role], speakers: Sequence[Sequence[np.ndarray]], seconds: float
) -> list[SpokenTurns]:
    """Return each role as spoken. The mean of the people's usual powers is that of `SPEECH_RMS`."""
    characters = [Character.draw(rng) for _ in roles]
    if all(turn.style == "read" for role in roles for turn in role.turns):
        # People who all speak at once are nearer in level, or the softest could not be heard at any time.
        characters = [replace(character, level_db=0.6 * character.level_db) for character in characters]
    gain = np.float32(SPEECH_RMS / np.sqrt(np.mean([10 ** (each.level_db / 10) for each in characters] or [1])))
    loudspeaker_seeds = {role.trajectory: rng.integers(2**63) for role in roles}
    first, samples, voices = round(OVERHANG_S * SAMPLE_RATE), round(seconds * SAMPLE_RATE), []

    def cropped(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
        inside = [(max(start - OVERHANG_S, 0.0), min(end - OVERHANG_S, seconds)) for start, end in spans]
        return [(start, end) for start, end in inside if end > start]

    for role, clips, character in zip(roles, speakers, characters, strict=True):
        turns = [Turn(start + OVERHANG_S, end + OVERHANG_S, style) for start, end, style in role.turns]
        voice = speak(rng, clips, turns, seconds + 2 * OVERHANG_S, character)
        dry = gain * voice.dry[first : first + samples]
        if role.is_played_back:
            dry = through_loudspeaker(np.random.default_rng(loudspeaker_seeds[role.trajectory]), dry)
        voices.append(SpokenTurns(dry, cropped(voice.turns), cropped(voice.segments)))
    return voices


def _noises(
    rng: np.random.Generator, kind: str, situation: Situation, disturbances: Disturbances
) -> list[tuple[np.ndarray, Trajectory]]:
    """Return point noises. Events come from anywhere, from someone's hands, or from the table near the array."""
    stage, row = situation.stage, KINDS[kind]
    count = choose(rng, {1: 3, 2: 2, 3: 1}) if rng.random() < row.event_share else 0
    *places, lasting_place = seating.seats(rng, stage, count + 1)
    centre, noises = stage.room.centre, []
    for place in places:
        style = rng.random()
        if style < 0.35 and situation.roles:
            mouth = situation.roles[int(rng.integers(len(situation.roles)))].trajectory.positions[0]
            place = mouth + rng.uniform(0, 0.3) * (centre - mouth) * [1, 1, 0] - [0, 0, rng.uniform(0.1, 0.45)]
        elif style < 0.55:
            place = centre + stage.nearest_m * rng.uniform(0.8, 1.5) * unit_vectors(rng.uniform(0, 360))
            place[2] = min(centre[2], 0.8)
        else:
            place = _further_out(rng, stage, place)
        noises.append((disturbances.events(rng), place))
    if rng.random() < row.lasting_share:
        level_db = (-15, 0) if row.lasting_share > 0.5 else (-25, -6)
        noises.append((disturbances.lasting(rng, level_db), _further_out(rng, stage, lasting_place)))
    return [(signal, seating.fixed(rng, stage, stage.inside(place))) for signal, place in noises]


def _further_out(rng: np.random.Generator, stage: seating.Stage, seat: np.ndarray) -> np.ndarray:
    """Return a place up to twice as far away as a seat, and higher or lower."""
    return seat + rng.random() * (seat - stage.room.centre) * [1, 1, 0] + [0, 0, rng.uniform(-0.9, 0.6)]


def _in_room(
    rng: np.random.Generator, situation: Situation, sounds: Sequence[tuple[np.ndarray, Trajectory]]
) -> tuple[PointSource, ...]:
    """Return the sounds with their responses and their paths. Those with the same trajectory share a response."""
    stage, acoustics = situation.stage, rng.random()
    reflections = 10 ** (rng.uniform(-30, -6) / 20) if acoustics < _DRY_SHARE else 1.0
    strength = float(rng.random() < LIFELIKE.rooms.error_share)
    responses: dict[Trajectory, Response] = {}
    paths: dict[Trajectory, np.ndarray] = {}
    for (signal, source), errors in zip(
        sounds, error_filters(rng, max(1, len(sounds)), len(stage.array), strength), strict=False
    ):
        if source in responses:
            continue
        seen = source if situation.heading_deg is None else seating.turned(stage, source, situation.heading_deg)
        paths[source], steps = direction_path(seen, stage.room.centre, stage.samples), sounding_steps(signal)
        if len(seen.positions) == 1 or not len(steps):
            responses[source] = stage.room.response(rng, seen.stationary(), errors, reflections)
        else:
            sounding = Trajectory(seen.positions[steps], seen.facing[steps], seen.shadow)
            responses[source] = replace(stage.room.response(rng, sounding, errors, reflections), steps=steps)
    if acoustics > 1 - _RINGING_SHARE and not stage.is_cabin:
        responses = dict(zip(responses, with_ringing(rng, list(responses.values()), stage.array), strict=True))
    return tuple(PointSource(signal, responses[source], paths[source]) for signal, source in sounds)
