"""Recorded conversations, cut into each talker's phrases and dealt out again as the turns of a new table."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.scene import Segments
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.corpus import audio_files
from mwslc_tf.data.scenes.phrases import BLOCK, faded, levels_db, runs
from mwslc_tf.data.scenes.spontaneous import LONGEST_PAUSE_S, SpokenTurns
from mwslc_tf.evaluation.diarisation import read_rttm
from mwslc_tf.inputs.audio import read_mono

_RATE = SAMPLE_RATE // BLOCK  # Sound is cut and labelled in blocks of 10 ms.
_AUDIBLE_DB = 28  # Sound this far below a talker's loud blocks counts as a pause.
_BREATH_DB = 15  # A phrase that stays this far below them is a breath, or another talker's voice.
_PHRASE_PAUSE = 10  # This and the next two are in blocks.
_SHORTEST_PHRASE = 12
_MARGIN = 4
_LONGEST_REPLY_S = 1.0
_OWN_GAP_S = 0.5


@dataclass(frozen=True, eq=False)
class RealTalker:
    """The stretches (samples,) in which one person speaks alone, at unit RMS, and the phrases in them.

    A phrase is the index of its stretch, its first block and the block after its last.
    """

    name: str
    stretches: list[np.ndarray]
    phrases: list[tuple[int, int, int]]

    @property
    def seconds(self) -> float:
        """Return the duration of all phrases."""
        return sum(stop - first for _, first, stop in self.phrases) / _RATE


@cache
def real_talkers(folder: Path) -> list[RealTalker]:
    """Return the talkers of a folder's recordings, each with an RTTM file beside it. Who says most comes first."""
    talkers = []
    for path in audio_files(folder):
        audio = read_mono(path)
        people = [turns for recording in read_rttm(path.with_suffix(".rttm")).values() for turns in recording]
        is_speaking = np.zeros((len(people), len(audio) // BLOCK), bool)
        for row, turns in zip(is_speaking, people, strict=True):
            for start_s, end_s in turns:
                row[round(start_s * _RATE) : round(end_s * _RATE)] = True
        for number, is_alone in enumerate(is_speaking & (is_speaking.sum(axis=0) == 1), 1):
            if stretches := [audio[first * BLOCK : stop * BLOCK] for first, stop in runs(is_alone)]:
                talkers.append(_talker(f"{path.stem}-{number}", stretches))
    return sorted((talker for talker in talkers if talker.phrases), key=lambda talker: -talker.seconds)


def real_conversation(rng: np.random.Generator, folder: Path, count: int, seconds: float) -> dict[str, SpokenTurns]:
    """Return the speech of `count` talkers by their names. Nothing is said twice, and levels differ by up to 8 dB."""
    candidates = real_talkers(folder)[: max(count, 4)]  # The others say too little for a table.
    if len(candidates) < count:
        raise InputError(f"{folder} has only {len(candidates)} people who speak alone; a table needs {count}")
    talkers = [candidates[index] for index in rng.choice(len(candidates), count, replace=False)]
    waiting = [_turns(rng, talker) for talker in talkers]
    speeches = [SpokenTurns(np.zeros(round(seconds * SAMPLE_RATE), np.float32), [], []) for _ in talkers]
    gains = 10 ** (rng.uniform(-5, 3, count) / 20)
    holder, floor = -1, (0.0, 0.5)  # The holder of the floor speaks between these times.
    while left := [person for person in range(count) if waiting[person]]:
        # Those who have not spoken yet come first, so that everyone does.
        others = [person for person in left if not speeches[person].turns] or [one for one in left if one != holder]
        person = int(rng.choice(others or left))
        (sound, segments), speech = waiting[person].pop(), speeches[person]
        length_s = len(sound) / SAMPLE_RATE
        is_inside = length_s <= _LONGEST_REPLY_S < floor[1] - floor[0] and rng.random() < 0.5
        start_s = rng.uniform(floor[0] + 0.3, floor[1] - 0.3) if is_inside else floor[1] + rng.uniform(-0.3, 0.9)
        start_s = round(max([start_s, *(end_s + _OWN_GAP_S for _, end_s in speech.turns[-1:])]), 2)
        if start_s + length_s > seconds:
            continue
        speech.dry[round(start_s * SAMPLE_RATE) :][: len(sound)] = gains[person] * sound
        speech.segments.extend((round(start_s + first, 2), round(start_s + last, 2)) for first, last in segments)
        speech.turns.append((speech.segments[-len(segments)][0], speech.segments[-1][1]))
        if start_s + length_s > floor[1]:
            holder, floor = person, (start_s, start_s + length_s)
    return {talker.name: speech for talker, speech in zip(talkers, speeches, strict=True) if speech.turns}


def _talker(name: str, stretches: list[np.ndarray]) -> RealTalker:
    """Return a talker whose phrases are found by their level, as a corpus' turns also hold pauses and breaths."""
    levels = [levels_db(stretch - stretch.mean()) for stretch in stretches]
    pooled = np.concatenate(levels)
    loud_db, phrases = np.percentile(pooled, 95), []
    for index, own in enumerate(levels):
        for first, stop in _bridged(runs(own > loud_db - _AUDIBLE_DB).tolist(), _PHRASE_PAUSE):
            if stop - first >= _SHORTEST_PHRASE and own[first:stop].max() > loud_db - _BREATH_DB:
                phrases.append((index, first, stop))
    rms = np.sqrt(np.mean(10 ** (pooled[pooled > loud_db - _AUDIBLE_DB] / 10)))
    return RealTalker(name, [stretch / rms for stretch in stretches], phrases)


def _turns(rng: np.random.Generator, talker: RealTalker) -> list[tuple[np.ndarray, Segments]]:
    """Return a talker's turns in a random order, each as its sound (samples,) and its segments from that sound's start.

    A turn is one phrase or several in a row, with the pauses between them as they were recorded.
    """
    groups: list[tuple[int, list[list[int]]]] = []
    for index, first, stop in talker.phrases:
        if groups and groups[-1][0] == index and rng.random() < 0.55:
            groups[-1][1].append([first, stop])
        else:
            groups.append((index, [[first, stop]]))
    turns = []
    for index, spans in groups:
        start = max(spans[0][0] - _MARGIN, 0)
        sound = faded(talker.stretches[index][start * BLOCK : (spans[-1][1] + _MARGIN) * BLOCK])
        segments = _bridged(spans, round(LONGEST_PAUSE_S * _RATE))
        turns.append((sound, [((first - start) / _RATE, (stop - start) / _RATE) for first, stop in segments]))
    return [turns[index] for index in rng.permutation(len(turns))]


def _bridged(spans: list[list[int]], gap: int) -> list[list[int]]:
    """Return ordered spans, with those joined that lie at most `gap` apart."""
    joined: list[list[int]] = []
    for first, stop in spans:
        joined.append([joined.pop()[0] if joined and first - joined[-1][1] <= gap else first, stop])
    return joined
