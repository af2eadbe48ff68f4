"""Meetings of five to eight seated people who read whole LibriSpeech utterances, in the people benchmark's rooms."""

from dataclasses import asdict, dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np
import soundfile

from benchmarking.diarisation import speaking
from benchmarking.people import arrays
from benchmarking.people.kinds import Plan
from benchmarking.people.rendering import Material, render
from benchmarking.people.scenes import SAMPLE_RATE, Scene, is_saved, load_scene, save_scene
from benchmarking.people.voices import Speech, Turns, speech_spans
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.storage import read_document, write_document
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.inputs.audio import read_mono

PEOPLE = (5, 6, 7, 8, 6, 7)  # in each meeting
_SEED = 7411
_OVERLAP_RANGE = (0.25, 0.40)
_PART_S = 29.0
_LONGEST_TURN_S = 15.0
_LEAST_OWN_PAUSE_S = 0.5
_ATTEMPTS = 1000


@dataclass(frozen=True)
class Turn:
    """One utterance: the number of its speaker in the scene, its (start, end) in seconds, and its words."""

    person: int
    span: tuple[float, float]
    text: str


@dataclass(frozen=True, eq=False)
class Meeting:
    """A scene with its turns in order, and the folder that holds both."""

    folder: Path
    scene: Scene
    turns: list[Turn]


def open_meeting(data: Path, cache: Path, index: int) -> Meeting:
    """The meeting with this number, which is rendered if the cache lacks it."""
    folder = cache / f"meeting-{index}"
    if not is_saved(folder):
        scene, turns = _simulate(data, index)
        folder.mkdir(parents=True, exist_ok=True)
        write_document(folder / "turns.json", "meeting-turns", 1, {"turns": [asdict(turn) for turn in turns]})
        np.savetxt(folder / "array.txt", scene.positions, "%.5f")
        save_scene(scene, folder)
    stored = read_document(folder / "turns.json", "meeting-turns", 1)["turns"]
    return Meeting(folder, load_scene(folder), [Turn(one["person"], tuple(one["span"]), one["text"]) for one in stored])


def overlap_share(segments: list[Turns], seconds: float) -> float:
    """The share of the time with speech in which several people speak."""
    talkers = speaking(segments, seconds).sum(axis=0)
    return float(np.sum(talkers > 1) / np.sum(talkers > 0))


def scripts(lengths_s: dict[str, float]) -> list[list[str]]:
    """Each meeting's utterances in order, by their names SPEAKER-CHAPTER-NUMBER. None is used twice.

    Everyone speaks for up to 30 s, which the recogniser hears at once. They take turns in rounds of a random order.
    """
    rng, unused = np.random.default_rng(_SEED), dict[str, list[str]]()
    for name in rng.permutation(sorted(lengths_s)).tolist():
        if lengths_s[name] <= _LONGEST_TURN_S:
            unused.setdefault(_voice(name), []).append(name)
    meetings = []
    for count in PEOPLE:
        cast = sorted(unused, key=lambda voice: -sum(lengths_s[name] for name in unused[voice]))[:count]
        parts = [_take_part(unused[voice], lengths_s) for voice in cast]
        if sum(map(bool, parts)) < count:
            raise ValueError(f"a meeting needs {count} speakers with unused utterances; give more recordings")
        script: list[str] = []
        for names in zip_longest(*parts):
            one_round = rng.permutation([name for name in names if name]).tolist()
            repeats_speaker = bool(script) and _voice(one_round[0]) == _voice(script[-1])
            script += one_round[::-1] if repeats_speaker else one_round
        meetings.append(script)
    return meetings


def _take_part(unused: list[str], lengths_s: dict[str, float]) -> list[str]:
    """Remove and return those of a speaker's utterances that, taken in order, still fit into one person's part."""
    part: list[str] = []
    for name in list(unused):
        if sum(lengths_s[one] for one in [*part, name]) <= _PART_S:
            part.append(name)
            unused.remove(name)
    return part


def schedule(rng: np.random.Generator, people: list[int], lengths_s: list[float], speech: list[Turns]) -> list[float]:
    """Each turn's start in seconds, such that 25 to 40 % of the speech overlaps. `speech` is relative to its turn."""
    for _ in range(_ATTEMPTS):
        starts_s, free_from_s, last_end_s = [], np.zeros(max(people) + 1), 0.0
        for person, length_s, previous_s in zip(people, lengths_s, [0.0, *lengths_s], strict=False):
            is_interrupting = previous_s > 0 and rng.random() < 0.8
            gap_s = -rng.uniform(0.2, 0.7) * previous_s if is_interrupting else rng.uniform(0.0, 0.5)
            starts_s.append(round(max(last_end_s + gap_s, free_from_s[person]), 2))
            last_end_s = max(last_end_s, starts_s[-1] + length_s)
            free_from_s[person] = starts_s[-1] + length_s + _LEAST_OWN_PAUSE_S
        placed = [_shifted(spans, start_s) for spans, start_s in zip(speech, starts_s, strict=True)]
        if _OVERLAP_RANGE[0] <= overlap_share(placed, last_end_s) <= _OVERLAP_RANGE[1]:
            return starts_s
    raise ValueError("these utterances cannot be made to overlap by 25 to 40 %; give ones with fewer pauses")


def _simulate(data: Path, index: int) -> tuple[Scene, list[Turn]]:
    rng, corpus = np.random.default_rng([_SEED, index]), data / "benchmark"
    texts = dict(line.split(maxsplit=1) for line in (corpus / "transcripts.txt").read_text().splitlines())
    paths = {path.stem: path for path in (corpus / "LibriSpeech" / "dev-clean").rglob("*.flac")}
    script = scripts({name: soundfile.info(paths[name]).duration for name in texts})[index]
    clips, voices = [read_mono(paths[name]) for name in script], list(dict.fromkeys(map(_voice, script)))
    people, speech = [voices.index(_voice(name)) for name in script], [speech_spans(clip) for clip in clips]
    lengths_s = [len(clip) / SAMPLE_RATE for clip in clips]
    starts_s = schedule(rng, people, lengths_s, speech)
    turns = [
        Turn(person, (start_s, start_s + length_s), texts[name])
        for person, start_s, length_s, name in zip(people, starts_s, lengths_s, script, strict=True)
    ]

    seconds = int(max(turn.span[1] for turn in turns)) + 2
    speeches = [Speech(voice, np.zeros(seconds * SAMPLE_RATE, np.float32), []) for voice in voices]
    for turn, clip, spans in zip(turns, clips, speech, strict=True):
        level = np.concatenate([clip[samples(span)] for span in spans]).std()
        speeches[turn.person].dry[samples(turn.span).start :][: len(clip)] = clip / level
        speeches[turn.person].segments.extend(_shifted(spans, turn.span[0]))
    own_turns = [[turn.span for turn in turns if turn.person == person] for person in range(len(voices))]
    plan = Plan(seconds, arrays.flat(rng, fewest=4), _seats(rng, len(voices)), own_turns)
    return render(rng, plan, Material([], [], Corpus(data / "noise" / "ambience")), speeches=speeches), turns


def samples(span: tuple[float, float]) -> slice:
    """The samples from a start to an end in seconds."""
    return slice(round(span[0] * SAMPLE_RATE), round(span[1] * SAMPLE_RATE))


def _seats(rng: np.random.Generator, count: int) -> list[np.ndarray]:
    """Mouths around a table, 1 to 1.7 m from the array and 0.35 to 0.55 m above it."""
    azimuths_deg = rng.uniform(0, 360) + 360 / count * (rng.permutation(count) + rng.uniform(-0.15, 0.15, count))
    places = rng.uniform(1.0, 1.7, (count, 1)) * unit_vectors(azimuths_deg)
    places[:, 2] = rng.uniform(0.35, 0.55, count)
    return list(places)


def _shifted(spans: Turns, by_s: float) -> Turns:
    return [(round(start + by_s, 2), round(end + by_s, 2)) for start, end in spans]


def _voice(utterance: str) -> str:
    return utterance.split("-")[0]
