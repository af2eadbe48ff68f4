"""Conversations with a microphone for each person, and recordings from arrays whose levels could pass for those.

Voices and gains each spread over 12 dB. A kind's place in its list seeds its scenes, so add new ones at the end.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import butter, sosfilt

from benchmarks.scene import AMBIENCE, Segments
from benchmarks.scenes import arrays
from benchmarks.scenes.capsules import CapsuleRoom, PlacedMicrophones
from benchmarks.scenes.voices import speaker_folders
from mwslc_tf.core.geometry import circular_positions, linear_positions, normalised, unit_vectors
from mwslc_tf.core.stft import SAMPLE_RATE, istft, stft
from mwslc_tf.data.corpus import audio_files
from mwslc_tf.data.scenes.spontaneous import Character, SpokenTurns, plan_turns, speak
from mwslc_tf.inputs.audio import read_mono

CLOSE_KINDS: tuple[str, ...] = ("lapels", "headsets", "desks", "car", "spare", "doubled", "monologue")
CLOSE_KINDS += ("remote", "crowd", "overlap", "booths", "muted")
WITHOUT_BLEED = ("remote", "booths")
ARRAY_KINDS = ("compact", "near", "shaded", "directional", "wide")
MISHAPS = ("gains", "dead", "noisy", "dropout", "late", "playback", "beams", "rumble")
_SEEDS = {"validation": 2801, "benchmark": 2802}
_UP = np.array([0.0, 0.0, 1.0])
_read = lru_cache(maxsize=256)(read_mono)


@dataclass(frozen=True, eq=False)
class CloseScene:
    """A mixture (samples, channels), and for each person their `segments` and the `channels` of their microphones.

    `references` has each person's sound alone, with the room's, at each of those channels.
    """

    audio: np.ndarray
    references: list[dict[int, np.ndarray]]
    segments: list[Segments]


def close_scene(data: Path, split: str, kind: str, index: int, seconds: float = 20) -> CloseScene:
    """Return a conversation of two to four people, unless its kind says otherwise.

    "car" has a microphone in the roof at each of four seats, and rumble. "spare" has two unused microphones, one of
    which is knocked, and "doubled" has a second one on the first person. In "monologue" one person speaks. "remote" has
    no bleed, and is gated in every other scene. "crowd" has 6 to 16 lapels. In "overlap" everyone speaks all the time,
    as they also do in "booths", without bleed. In "muted" the first person's microphone is silent, or only hisses, in
    their longer pauses.
    """
    rng = np.random.default_rng([_SEEDS[split], CLOSE_KINDS.index(kind), index])
    people = {"monologue": 1, "crowd": 6 + 5 * (index % 3)}.get(kind, 2 + index % 3)
    seats = {"car": 4, "spare": people + 2, "monologue": 2 + index % 3}.get(kind, people)
    room, mouths, facing = _cabin(rng) if kind == "car" else _table(rng, seats, kind)
    seconds *= {"crowd": 2, "overlap": 0.5, "booths": 0.5}.get(kind, 1)
    said = (_readings if kind in ("overlap", "booths") else _speech)(rng, data, split, people, seconds)
    owned = [[seat] for seat in rng.permutation(seats)[:people].tolist()]
    if kind == "doubled":
        owned[0].append(seats)
        boom = mouths[owned[0][0]] + rng.uniform(0.15, 0.35) * normalised(facing[owned[0][0]] + 0.7 * _UP)
        places, axes = np.vstack([room.capsules.places, boom]), np.vstack([room.capsules.axes, -_UP])
        room = replace(room, capsules=replace(room.capsules, places=places, axes=axes))
    images = [room.hear(rng, one.dry, mouths[seat], facing[seat]) for one, (seat, *_) in zip(said, owned, strict=True)]
    if kind in WITHOUT_BLEED:
        images = [image * (np.arange(seats) == own) for image, own in zip(images, owned, strict=True)]
    level = 1 / np.median(np.linalg.norm(room.capsules.places[:seats] - mouths, axis=1))
    audio = np.sum(images, axis=0)
    audio += level * _noise(rng, data, room, len(audio), rng.uniform(25, 50), is_shared=kind not in WITHOUT_BLEED)
    if kind == "car":
        audio += level * _rumble(rng, room, len(audio)) * 10 ** (rng.uniform(-10, 20) / 20)
    if kind == "spare":
        seat = min(set(range(seats)) - {own[0] for own in owned})
        knock = np.zeros(len(audio), np.float32)
        sound = _read(data / f"more/sounds/knocks-{index % 3}.opus")
        loudest = np.roll(sound, SAMPLE_RATE // 4 - np.abs(sound).argmax())[:SAMPLE_RATE]
        knock[rng.integers(len(audio) - SAMPLE_RATE) :][: len(loudest)] = loudest / loudest.std()
        audio += room.hear(rng, knock, mouths[seat], facing[seat])
    if kind == "remote" and index % 2:
        for one, (own,) in zip(said, owned, strict=True):
            audio[:, own] *= uniform_filter1d(maximum_filter1d(one.dry != 0, 6000).astype(np.float32), 200).round(4)
    if kind == "muted":
        is_muted = ~maximum_filter1d(said[0].dry != 0, 2 * SAMPLE_RATE)
        audio[is_muted, owned[0][0]] = index % 2 * 1e-3 * rng.standard_normal(is_muted.sum())
    gains = 10 ** (rng.uniform(-6, 6, audio.shape[1]) / 20)
    gains = (gains * 0.7 / np.abs(audio * gains).max()).astype(np.float32)
    references = [{one: image[:, one] * gains[one] for one in own} for image, own in zip(images, owned, strict=True)]
    return CloseScene((audio * gains).astype(np.float32), references, [one.segments for one in said])


def array_recordings(data: Path, split: str, kind: str, index: int) -> list[np.ndarray]:
    """Return `array_recording` as it is, and with each of two `MISHAPS`, which rotate with the index."""
    audio, first = array_recording(data, split, kind, index), 2 * index + index // 4 + 3 * ARRAY_KINDS.index(kind)
    mishaps = [(np.random.default_rng([index, step]), MISHAPS[(first + step) % len(MISHAPS)]) for step in range(2)]
    return [audio, *(with_mishap(rng, data, split, audio, mishap) for rng, mishap in mishaps)]


def array_recording(data: Path, split: str, kind: str, index: int, seconds: float = 10) -> np.ndarray:
    """Return one to three people at an array, (samples, channels). A third of the arrays are pairs.

    In "near" they are 0.3 to 0.5 m away. A "wide" array is 0.6 to 2 m across.
    """
    rng = np.random.default_rng([_SEEDS[split], 100 + ARRAY_KINDS.index(kind), index])
    positions = arrays.flat_or_line(rng) if index % 3 else linear_positions(2, rng.uniform(0.02, 0.25))
    if kind == "wide":
        pair = linear_positions(2, rng.uniform(0.6, 1.2))
        positions = (pair, arrays.wide_line(rng), arrays.wide_circle(rng))[index % 3]
    size = rng.uniform([5.5, 5.5, 2.5], [8, 7, 3.2])
    centre = size * [0.5, 0.5, 0] + rng.uniform(0.75, 1.2) * _UP
    dipole_share = rng.uniform(0.3, 0.65) * (kind == "directional")
    capsules = PlacedMicrophones(centre + positions, normalised(positions + 1e-6), dipole_share, kind == "shaded")
    room, audio = CapsuleRoom(size, rng.uniform(0.15, 0.7), capsules), 0.0
    for one in _speech(rng, data, split, int(rng.integers(1, 4)), seconds):
        distance_m = rng.uniform(*{"near": (0.3, 0.5), "wide": (1.5, 2.6)}.get(kind, (0.7, 2.2)))
        towards = unit_vectors(rng.uniform(0, 360), rng.uniform(0, 20))
        audio = audio + room.hear(rng, one.dry, centre + distance_m * towards, -towards)
    assert isinstance(audio, np.ndarray)
    audio += audio.std() * _noise(rng, data, room, len(audio), rng.uniform(10, 45))
    return (0.5 * audio / np.abs(audio).max()).astype(np.float32)


def with_mishap(rng: Generator, data: Path, split: str, audio: np.ndarray, mishap: str) -> np.ndarray:
    """Return an array's recording (samples, channels) with one of `MISHAPS`."""
    audio, (samples, channels), level = audio.copy(), audio.shape, audio.std()
    channel, hiss = rng.integers(channels), level * rng.standard_normal(samples, np.float32)
    if mishap == "gains":
        audio *= 10 ** (rng.uniform(-6, 6, channels) / 20)
    elif mishap in ("dead", "dropout"):
        start = 0 if mishap == "dead" else round(samples * rng.uniform(0.25, 0.75))
        audio[start:, channel] = hiss[start:] * rng.integers(2) * 10 ** (-rng.uniform(20, 60) / 20)
    elif mishap == "noisy":
        audio[:, channel] += hiss * 10 ** (rng.uniform(-20, 5) / 20)
    elif mishap == "late":
        late = round(SAMPLE_RATE * np.exp(rng.uniform(np.log(0.002), np.log(1.5))))
        audio[:, channel] = np.pad(audio[:-late, channel], (late, 0))
    elif mishap == "playback":
        played = _speech(rng, data, split, 2, samples / SAMPLE_RATE)[0].dry
        echo = np.convolve(played, rng.standard_normal(200) * np.exp(-np.arange(200) / 40))[:samples]
        echo *= level / echo.std() * 10 ** (rng.uniform(-20, 10) / 20)
        audio = np.c_[audio + echo[:, None] * rng.uniform(0.7, 1.3, channels), level * played]
    elif mishap == "beams":
        spectrum = stft(audio.mean(axis=1))
        power = np.abs(spectrum) ** 2
        cleaned = istft(spectrum * power / (power + 5 * np.median(power, axis=0) + 1e-20), samples)
        audio = np.c_[cleaned * rng.uniform(1, 4), audio.mean(axis=1), audio]
    elif mishap == "rumble":
        low = sosfilt(butter(2, 100, fs=SAMPLE_RATE, output="sos"), rng.standard_normal((samples, channels)), axis=0)
        audio += (low + 3 * low[:, :1]) * (level / 3 / low.std() * 10 ** (rng.uniform(0, 25) / 20))
    return audio.astype(np.float32)


def _speech(rng: Generator, data: Path, split: str, people: int, seconds: float) -> list[SpokenTurns]:
    """Return each person's part in a conversation. Some only ever give a short reply."""
    speakers, said = speaker_folders(data, split), []
    for speaker, turns in zip(rng.permutation(len(speakers)), plan_turns(rng, people, seconds), strict=False):
        files = audio_files(speakers[speaker])
        clips = [_read(files[number]) for number in rng.permutation(len(files))[:3]]
        said.append(speak(rng, clips, turns, seconds, Character(level_db=rng.uniform(-6, 6))))
    return said


def _readings(rng: Generator, data: Path, split: str, people: int, seconds: float) -> list[SpokenTurns]:
    """Return people who all read aloud from start to end."""
    speakers, said = speaker_folders(data, split), []
    for speaker in rng.permutation(len(speakers))[:people]:
        files = audio_files(speakers[speaker])
        clips = [_read(files[number]) for number in rng.permutation(len(files))[:3]]
        dry = np.resize(np.concatenate(clips), round(seconds * SAMPLE_RATE))
        dry *= 10 ** (rng.uniform(-6, 6) / 20) / dry.std()
        said.append(SpokenTurns(dry, [(0.0, seconds)], [(0.0, seconds)]))
    return said


def _table(rng: Generator, seats: int, kind: str) -> tuple[CapsuleRoom, np.ndarray, np.ndarray]:
    """Return a room with a microphone at each seat, and the mouths and the directions that they face, (seats, 3)."""
    radius_m = rng.uniform(0.9, 1.6) / (2 * np.sin(np.pi / seats))
    size = np.maximum(rng.uniform([4, 4, 2.5], [8, 6.5, 3.2]), [2 * radius_m + 1.5] * 2 + [0])
    facing = -circular_positions(seats, 1.0)
    mouths = size * [0.5, 0.5, 0] + 1.2 * _UP - radius_m * facing + rng.uniform(-0.08, 0.08, (seats, 3))
    distances_m, direction = {
        "headsets": ((0.04, 0.08), facing + np.cross(facing, _UP)),
        "desks": ((0.15, 0.35), facing - 0.6 * _UP),
    }.get(kind, ((0.12, 0.25), 0.25 * facing - _UP))
    places = mouths + rng.uniform(*distances_m, (seats, 1)) * normalised(direction)
    capsules = PlacedMicrophones(places, -normalised(direction), 0.5 * (kind == "desks"))
    return CapsuleRoom(size, rng.uniform(0.2, 0.6), capsules), mouths, facing


def _cabin(rng: Generator) -> tuple[CapsuleRoom, np.ndarray, np.ndarray]:
    """Return a car as `_table` returns a room. Its microphones are 25 to 45 cm from the mouths."""
    size, facing = np.array([2.7, 1.5, 1.2]), np.tile([1.0, 0, 0], (4, 1))
    mouths = np.array([[x, y, 0.92] for x in (1.6, 0.65) for y in (0.38, 1.12)]) + rng.uniform(-0.05, 0.05, (4, 3))
    places = mouths * [1, 1, 0] + [rng.uniform(0.1, 0.35), 0, 1.16]
    places[:, 1] += rng.uniform(-0.1, 0.2) * np.sign(places[:, 1] - 0.75)
    return CapsuleRoom(size, rng.uniform(0.05, 0.1), PlacedMicrophones(places, facing)), mouths, facing


def _noise(
    rng: Generator, data: Path, room: CapsuleRoom, samples: int, below_db: float, is_shared: bool = True
) -> np.ndarray:
    """Return an ambience that far below unit RMS, (samples, microphones), with each microphone's own hiss."""
    files, channels = audio_files(data / AMBIENCE), len(room.capsules.places)
    clip = _read(files[rng.integers(len(files))])
    starts = rng.integers(len(clip), size=2 if is_shared else channels)
    parts = [clip.take(np.arange(start, start + samples), mode="wrap") / clip.std() for start in starts]
    ambience = room.diffuse(rng, parts) if is_shared else np.transpose(parts)
    hiss = rng.standard_normal((samples, channels), np.float32) * 10 ** (-rng.uniform(5, 25, channels) / 20)
    return (ambience + hiss) * 10 ** (-below_db / 20)


def _rumble(rng: Generator, room: CapsuleRoom, samples: int) -> np.ndarray:
    """Return road noise (samples, microphones) at unit RMS, which falls by 12 dB an octave above 60 Hz."""
    sounds = sosfilt(butter(2, 60, fs=SAMPLE_RATE, output="sos"), rng.standard_normal((3, samples)))
    sounds += 0.002 * rng.standard_normal((3, samples))
    return room.diffuse(rng, list(sounds.astype(np.float32)))
