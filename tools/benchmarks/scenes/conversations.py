"""The kinds of scene of the `conversation` benchmark. Each planner's docstring describes its table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import Generator

from benchmarks.scene import BenchmarkScene, cached_scene
from benchmarks.scenes import arrays
from benchmarks.scenes.plans import PlannedSound, around_table, seats
from benchmarks.scenes.real_talk import real_conversation
from benchmarks.scenes.seated import SeatedTalker, TablePlan, render_table
from benchmarks.scenes.voices import speaker_folders
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.data.corpus import audio_files
from mwslc_tf.data.scenes.spontaneous import Character, SpokenTurns, Turn, plan_turns, speak, through_loudspeaker
from mwslc_tf.inputs.audio import read_mono

_SEEDS = {"validation": 8117, "benchmark": 9403}
_TABLE_S, _MEETING_S = 60, 1800
_EVENTS = ("doors", "knocks", "keyboard", "footsteps", "household", "writing")
_MEETING_VOICES = 20  # A long meeting draws from this many voices, which have the most speech.


def _table(rng: Generator, data: Path, split: str, index: int) -> TablePlan:
    """Three to eight people talk for a minute, and up to three other sounds are heard."""
    turns = plan_turns(rng, 3 + index % 6, _TABLE_S)
    speeches = _spoken(rng, speaker_folders(data, split), turns, _TABLE_S)
    return _around_table(rng, speeches, _events(rng, int(rng.integers(4)), _TABLE_S))


def _meeting(rng: Generator, data: Path, split: str, index: int) -> TablePlan:
    """Four to eight people talk for half an hour, with about one other sound a minute."""
    folders = sorted(speaker_folders(data, split), key=_recorded_seconds)[-_MEETING_VOICES:]
    speeches = _spoken(rng, folders, plan_turns(rng, 4 + (2 + 3 * index) % 5, _MEETING_S), _MEETING_S)
    return _around_table(rng, speeches, _events(rng, _MEETING_S // 60, _MEETING_S))


def _real_table(rng: Generator, data: Path, split: str, index: int) -> TablePlan:
    """Three to five talkers of real meetings take turns for a minute."""
    return _around_table(rng, real_conversation(rng, data / "conversation", 3 + index % 3, _TABLE_S))


def _whisper(rng: Generator, data: Path, split: str, index: int) -> TablePlan:
    """One of two people whispers their second turn, about 10 dB lower."""
    turns = [[Turn(0.5, 4.5), Turn(8.5, 13, "whisper")], [Turn(4.8, 8.2), Turn(13.3, 16)]]
    return _apart(rng, _spoken(rng, speaker_folders(data, split), turns, 17, Character()))


def _speakerphone(rng: Generator, data: Path, split: str, index: int) -> TablePlan:
    """Two remote people take turns through one small loudspeaker on the table, and one person is in the room."""
    turns = [[Turn(8.3, 11)], [Turn(0.3, 4), Turn(11.3, 15.3)], [Turn(4.3, 8), Turn(15.6, 19.7)]]
    table = _apart(rng, _spoken(rng, speaker_folders(data, split), turns, 20, Character()))
    local, *remote = table.talkers
    place = remote[0].seat * [1, 1, 0] * 0.8 / np.linalg.norm(remote[0].seat[:2]) + [0, 0, 0.05]
    device_seed, talkers = rng.integers(2**32), [local]
    for talker in remote:
        played = through_loudspeaker(np.random.default_rng(device_seed), talker.speech.dry).astype(np.float32)
        talkers.append(SeatedTalker(talker.voice, replace(talker.speech, dry=played), place, is_loudspeaker=True))
    return replace(table, talkers=talkers)


def _music(rng: Generator, data: Path, split: str, index: int) -> TablePlan:
    """Music plays from a third direction while two people talk. Its loudest moments are about as loud as they are."""
    turns = [[Turn(2, 6), Turn(12, 15.5)], [Turn(6.5, 10), Turn(15.2, 18.5)]]
    speeches = _spoken(rng, speaker_folders(data, split), turns, 20, Character())
    microphones = arrays.flat(rng, fewest=4)
    *places, loudspeaker = seats(rng, microphones, 3)
    music = PlannedSound("music", 1.5 * loudspeaker, (0, 20), rng.uniform(-5, 3))
    return TablePlan(microphones, _seated(speeches, places), [music])


@dataclass(frozen=True)
class _BenchmarkKind:
    """Kinds with the same `seed` have the same tables and rooms. `counts` are those of validation and benchmark."""

    planner: Callable[[Generator, Path, str, int], TablePlan]
    seed: int
    snr_db: tuple[float, float]
    counts: tuple[int, int]


_KINDS = {
    "quiet": _BenchmarkKind(_table, 0, (15, 25), (5, 10)),
    "noisy": _BenchmarkKind(_table, 1, (5, 14), (5, 10)),
    "real-quiet": _BenchmarkKind(_real_table, 2, (15, 25), (0, 10)),
    "real-noisy": _BenchmarkKind(_real_table, 2, (8, 14), (0, 10)),
    "whisper": _BenchmarkKind(_whisper, 3, (20, 30), (5, 5)),
    "speakerphone": _BenchmarkKind(_speakerphone, 4, (20, 30), (5, 5)),
    "music": _BenchmarkKind(_music, 5, (20, 30), (5, 5)),
    "long": _BenchmarkKind(_meeting, 6, (10, 25), (2, 2)),
}
KINDS = tuple(_KINDS)


def scene_count(split: str, kind: str) -> int:
    """Return how many scenes of a kind the benchmark scores. Real talk has none in the validation split."""
    return _KINDS[kind].counts[split == "benchmark"]


def conversation_scene(data: Path, cache: Path, split: str, kind: str, index: int) -> BenchmarkScene:
    """Return the scene that its split, kind and index fix, for any index from 0 on. The cache keeps it.

    Each person has turns, segments and a path, and a reference unless the kind is `long`.
    """
    if not scene_count(split, kind):
        raise InputError(f"{kind} is for reporting only; give --split benchmark")

    def simulate() -> BenchmarkScene:
        chosen = _KINDS[kind]
        planning, rendering = (np.random.default_rng([_SEEDS[split], chosen.seed, index, part]) for part in (0, 1))
        table = chosen.planner(planning, data, split, index)
        return render_table(rendering, table, data, rendering.uniform(*chosen.snr_db))

    name = f"{kind}-{index:02d}"
    return replace(cached_scene(cache / "conversation" / split / name, simulate), name=name)


def _spoken(
    rng: Generator,
    folders: Sequence[Path],
    people_turns: Sequence[Sequence[Turn]],
    seconds: float,
    character: Character | None = None,
) -> dict[str, SpokenTurns]:
    """Return each person's speech by the name of its voice, which is drawn from the speakers' folders."""
    if len(folders) < len(people_turns):
        raise InputError(f"a table needs {len(people_turns)} voices, but the split has {len(folders)}; give more")
    chosen = [folders[index] for index in rng.choice(len(folders), len(people_turns), replace=False)]
    return {
        folder.name: speak(rng, _clips(folder), turns, seconds, character)
        for folder, turns in zip(chosen, people_turns, strict=True)
    }


@lru_cache(maxsize=128)
def _clips(folder: Path) -> list[np.ndarray]:
    return [read_mono(path) for path in audio_files(folder)]


def _recorded_seconds(folder: Path) -> float:
    return sum(soundfile.info(path).duration for path in audio_files(folder))


def _around_table(rng: Generator, speeches: dict[str, SpokenTurns], sounds: Sequence[PlannedSound] = ()) -> TablePlan:
    """Return a table around a flat array. Mouths are 0.8 to 1.7 m from it, and 0.35 to 0.55 m above it."""
    count = len(speeches)
    chairs = max(count, int(rng.integers(4, 9)))  # Empty chairs make the gaps between people uneven.
    places = rng.uniform(0.8, 1.7, (count, 1)) * unit_vectors(around_table(rng, chairs)[:count])
    places[:, 2] = rng.uniform(0.35, 0.55, count)
    return TablePlan(arrays.flat(rng, fewest=4), _seated(speeches, list(places)), sounds)


def _apart(rng: Generator, speeches: dict[str, SpokenTurns]) -> TablePlan:
    """Return a table whose people sit in directions that its flat array can tell apart."""
    microphones = arrays.flat(rng, fewest=4)
    return TablePlan(microphones, _seated(speeches, seats(rng, microphones, len(speeches))))


def _seated(speeches: dict[str, SpokenTurns], places: Sequence[np.ndarray]) -> list[SeatedTalker]:
    return [SeatedTalker(voice, speech, place) for (voice, speech), place in zip(speeches.items(), places, strict=True)]


def _events(rng: Generator, count: int, seconds: float) -> list[PlannedSound]:
    """Return sounds of 0.5 to 3 s, on the table or beyond it, whose peaks are from 12 dB under the speech to 5 over."""
    sounds = []
    for _ in range(count):
        place = rng.uniform(0.6, 2.4) * unit_vectors(rng.uniform(0, 360)) + [0, 0, rng.uniform(-0.3, 0.4)]
        start_s = rng.uniform(0, seconds - 3)
        span = (start_s, start_s + rng.uniform(0.5, 3))
        sounds.append(PlannedSound(str(rng.choice(_EVENTS)), place, span, rng.uniform(-12, 5)))
    return sounds
