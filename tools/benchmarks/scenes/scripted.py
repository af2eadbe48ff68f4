"""Meetings with known words: five to eight seated people read whole LibriSpeech utterances."""

from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.scene import LIBRIMIX, TEST_SPEECH, BenchmarkScene, Segments, cached_scene
from benchmarks.scenes import arrays
from benchmarks.scenes.plans import ScenePlan, around_table
from benchmarks.scenes.rendering import render
from benchmarks.scenes.voices import DrySpeech, detect_speech
from benchmarks.scores import overlap_share
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.corpus import audio_files
from mwslc_tf.inputs.audio import read_mono

PEOPLE = (5, 6, 7, 8, 6, 7)  # The meetings have this many people.
_SEED = 7411
_OVERLAP_RANGE = (0.25, 0.40)
_PART_S = 29.0
_LONGEST_TURN_S = 15.0
_LEAST_OWN_PAUSE_S = 0.5
_ATTEMPTS = 1000


def scripted_meeting(data: Path, cache: Path, index: int, array: str | None = None) -> BenchmarkScene:
    """Return the meeting with this number, in which each person's utterances are known. The cache keeps it.

    The description of an `array` replaces the meeting's own.
    """
    name = "scene" if array is None else array.replace(":", "-")
    return cached_scene(cache / f"meeting-{index}" / name, lambda: _simulate(data, index, array))


def scripts(lengths_s: dict[str, float]) -> list[list[str]]:
    """Return each meeting's utterances in order, by their names SPEAKER-CHAPTER-NUMBER. None is used twice.

    Everyone speaks for up to 30 s, which the recogniser takes at once. They take turns in rounds of a random order.
    """
    rng, unused = np.random.default_rng(_SEED), dict[str, list[str]]()
    for name in rng.permutation(sorted(lengths_s)).tolist():
        if lengths_s[name] <= _LONGEST_TURN_S:
            unused.setdefault(_voice(name), []).append(name)
    meetings = []
    for count in PEOPLE:
        chosen = sorted(unused, key=lambda voice: -sum(lengths_s[name] for name in unused[voice]))[:count]
        parts = [_take_part(unused[voice], lengths_s) for voice in chosen]
        if sum(map(bool, parts)) < count:
            raise InputError(f"a meeting needs {count} speakers with unused utterances; give more recordings")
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
        if sum(lengths_s[taken] for taken in [*part, name]) <= _PART_S:
            part.append(name)
            unused.remove(name)
    return part


def schedule(
    rng: np.random.Generator, people: list[int], lengths_s: list[float], speech: list[Segments]
) -> list[float]:
    """Return each turn's start in seconds, such that 25 to 40 % of the speech overlaps.

    `people` holds the speaker of each turn, and `speech` its segments, counted from the turn's start.
    """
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
    raise InputError("these utterances cannot be made to overlap by 25 to 40 %; give ones with fewer pauses")


def _simulate(data: Path, index: int, array: str | None) -> BenchmarkScene:
    """Render the meeting with this number from its script."""
    rng = np.random.default_rng([_SEED, index])
    texts = dict(line.split(maxsplit=1) for line in (data / LIBRIMIX / "transcripts.txt").read_text().splitlines())
    paths = {path.stem: path for path in audio_files(data / TEST_SPEECH)}
    script = scripts({name: soundfile.info(paths[name]).duration for name in texts})[index]
    clips, voices = [read_mono(paths[name]) for name in script], list(dict.fromkeys(map(_voice, script)))
    people, speech = [voices.index(_voice(name)) for name in script], [detect_speech(clip) for clip in clips]
    lengths_s = [len(clip) / SAMPLE_RATE for clip in clips]
    starts_s = schedule(rng, people, lengths_s, speech)

    seconds = int(np.add(starts_s, lengths_s).max()) + 2
    spoken = [DrySpeech(voice, np.zeros(seconds * SAMPLE_RATE, np.float32), []) for voice in voices]
    utterances: list[list[tuple[float, float, str]]] = [[] for _ in voices]
    for name, person, start_s, clip, segments in zip(script, people, starts_s, clips, speech, strict=True):
        level = np.concatenate([clip[samples(*segment)] for segment in segments]).std()
        spoken[person].dry[round(start_s * SAMPLE_RATE) :][: len(clip)] = clip / level
        spoken[person].segments.extend(_shifted(segments, start_s))
        utterances[person].append((start_s, start_s + len(clip) / SAMPLE_RATE, texts[name]))
    own_positions = arrays.flat(rng, fewest=4)
    positions = own_positions if array is None else parse_array(array).positions
    plan = ScenePlan(seconds, positions, _seats(rng, len(voices)), [dry.segments for dry in spoken])
    scene = render(rng, plan, data, spoken)
    with_words = [replace(truth, utterances=said) for truth, said in zip(scene.people, utterances, strict=True)]
    return replace(scene, people=with_words)


def samples(start_s: float, end_s: float) -> slice:
    """Return the slice of samples between two times."""
    return slice(round(start_s * SAMPLE_RATE), round(end_s * SAMPLE_RATE))


def _seats(rng: np.random.Generator, count: int) -> list[np.ndarray]:
    """Return the places (3,) of mouths around a table, 1 to 1.7 m from the array and 0.35 to 0.55 m above it."""
    azimuths_deg = around_table(rng, count)
    places = rng.uniform(1.0, 1.7, (count, 1)) * unit_vectors(azimuths_deg)
    places[:, 2] = rng.uniform(0.35, 0.55, count)
    return list(places)


def _shifted(spans: Segments, by_s: float) -> Segments:
    return [(round(start + by_s, 2), round(end + by_s, 2)) for start, end in spans]


def _voice(utterance: str) -> str:
    return utterance.split("-")[0]
