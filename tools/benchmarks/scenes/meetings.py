"""Long meetings, in which four people around a table array take turns, overlap and shift in their seats."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import oaconvolve

from benchmarks.scene import AMBIENCE, TEST_SPEECH, BenchmarkScene, Segments, TruePerson
from benchmarks.scenes.rendering import diffuse_noise
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.backend.locating.speech_segments import speech_segments
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import SAMPLE_RATE, stft
from mwslc_tf.data import Corpus
from mwslc_tf.data.rooms.acoustics import Shoebox

KINDS = ("seated", "rare", "walking")
ARRAY = "circular:4:0.045"
_SPEAKERS = 4
_SHIFTS_DEG = np.array([-4.0, 0.0, 4.0])
_WALK_DEG = np.arange(-30.0, 31.0, 3.0)
_WALK_DEG_S = 3.0
_STEP = SAMPLE_RATE // 2  # A walker's responses are cross-faded at this interval.
_NOISE_SAMPLES = 20 * SAMPLE_RATE
_SPEECH_RANGE_DB = 35


def meeting_scene(
    data: Path,
    kind: str,
    seconds: float,
    seed: int,
    speech: str = TEST_SPEECH,
    noise: str = AMBIENCE,
    array_spec: str = ARRAY,
) -> BenchmarkScene:
    """Return the meeting that the kind, the length and the seed fix. It omits a person who never gets a turn.

    In a `rare` meeting the last speaker has only two turns. In a `walking` one they pace a 60-degree arc throughout.
    `speech` and `noise` are folders, given from the data folder.
    """
    rng, array = np.random.default_rng([1003, KINDS.index(kind), seed]), parse_array(array_spec)
    room = Shoebox.from_t60(rng.uniform([5.5, 5.0, 2.7], [8.0, 7.0, 3.3]), rng.uniform(0.25, 0.5))
    room = replace(room, max_order=min(room.max_order, 30))
    centre = np.append(room.size[:2] / 2 + rng.uniform(-0.3, 0.3, 2), 0.8)
    seats_deg = rng.uniform(0, 360) + 90 * np.arange(_SPEAKERS) + rng.uniform(-15, 15, _SPEAKERS)
    samples = round(seconds * SAMPLE_RATE)
    audio, references = np.zeros((samples, len(array)), np.float32), np.zeros((samples, _SPEAKERS), np.float32)
    turns = _turns(rng, samples, kind == "rare")
    segments: list[Segments] = [[] for _ in range(_SPEAKERS)]
    for speaker, clip in enumerate(Corpus(data / speech).draw(rng, _SPEAKERS)):
        walks = kind == "walking" and speaker == _SPEAKERS - 1
        towards = unit_vectors(seats_deg[speaker] + (_WALK_DEG if walks else _SHIFTS_DEG), rng.uniform(10, 25))
        places = centre + rng.uniform(1.0, 1.8) * towards
        responses = room.responses(places, centre + array.positions)
        direct = room.direct_paths(places, centre + array.positions[0])
        direct = np.pad(direct, ((0, 0), (0, responses.shape[-1] - direct.shape[-1])))
        filters = np.concatenate([responses, direct[:, None]], axis=1)
        voice = clip * np.float32(10 ** (rng.uniform(-3, 3) / 20) / clip.std())
        for start, length in turns[speaker]:
            dry = np.resize(np.roll(voice, -rng.integers(len(voice))), length)
            segments[speaker] += _speech(dry, start / SAMPLE_RATE)
            chunks = _walked(dry, start) if walks else [(start, dry, int(rng.integers(len(places))))]
            for offset, chunk, place in chunks:
                image = oaconvolve(chunk[None], filters[place], axes=-1).T[: samples - offset]
                audio[offset : offset + len(image)] += image[:, :-1]
                references[offset : offset + len(image), speaker] += image[:, -1]
    ambience = diffuse_noise(rng, Corpus(data / noise), array, _NOISE_SAMPLES) * audio.std() * 10 ** (-20 / 20)
    audio += np.resize(ambience, audio.shape)
    scale = np.float32(0.5 / np.abs(audio).max())
    people = [TruePerson(direct * scale, spans) for direct, spans in zip(references.T, segments, strict=True) if spans]
    return BenchmarkScene(audio * scale, array, people)


def _turns(rng: np.random.Generator, samples: int, is_rare: bool) -> list[list[tuple[int, int]]]:
    """Return each speaker's turns as a start and a length in samples. Three in five begin before the last ends."""
    turns: list[list[tuple[int, int]]] = [[] for _ in range(_SPEAKERS)]
    rare_times = sorted(rng.uniform(0.1, 0.7, 2) * samples) if is_rare else []
    start, speaker, free_from = SAMPLE_RATE // 2, -1, np.zeros(_SPEAKERS)
    while (length := round(rng.uniform(3, 8) * SAMPLE_RATE)) + start < samples:
        if rare_times and start > rare_times[0] and speaker != _SPEAKERS - 1:
            speaker, length, rare_times = _SPEAKERS - 1, 3 * SAMPLE_RATE, rare_times[1:]
        else:
            speaker = int(rng.choice(np.flatnonzero(free_from[: _SPEAKERS - is_rare] <= start)))
        turns[speaker].append((start, length))
        free_from[speaker] = start + length + 1.1 * SAMPLE_RATE
        start += length + round((-rng.uniform(0.6, 2.8) if rng.random() < 0.6 else rng.uniform(0.1, 1.0)) * SAMPLE_RATE)
        start = max(start, int(np.sort(free_from[: _SPEAKERS - is_rare])[0]) + 1)
    return turns


def _walked(dry: np.ndarray, start: int) -> list[tuple[int, np.ndarray, int]]:
    """Return a turn as overlapping chunks, each with its first sample and the index of the walker's place then."""
    chunks, span_deg = [], np.ptp(_WALK_DEG)
    for middle in range(0, len(dry) + _STEP, _STEP):
        first = max(0, middle - _STEP)
        indices = np.arange(first, min(middle + _STEP, len(dry)))
        along_deg = abs(((start + middle) / SAMPLE_RATE * _WALK_DEG_S) % (2 * span_deg) - span_deg)
        chunk = (dry[indices] * (1 - np.abs(indices - middle) / _STEP)).astype(np.float32)
        chunks.append((start + first, chunk, round(along_deg / span_deg * (len(_WALK_DEG) - 1))))
    return chunks


def _speech(dry: np.ndarray, start_s: float) -> Segments:
    """Return the segments of a turn that starts at `start_s`, by a threshold on its energy."""
    energy = np.sum(np.abs(stft(dry)) ** 2, axis=1)
    spans = speech_segments(energy > energy.max() * 10 ** (-_SPEECH_RANGE_DB / 10), len(dry) / SAMPLE_RATE)
    return [(start_s + start, start_s + end) for start, end in spans]
