"""Gives a planned scene its voices, room and noise, and renders it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from benchmarking.noise import diffuse_noise
from benchmarking.people.kinds import PLANNERS, Plan, Sound, step_times
from benchmarking.people.room import Room, Source
from benchmarking.people.scenes import AT_REST, KINDS, SAMPLE_RATE, Person, Scene, save_scene
from benchmarking.people.voices import Speech, cast, speaker_folders
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.data.corpus import Corpus, audio_files
from mwslc_tf.inputs.audio import read_mono

_SEEDS = {"validation": 2701, "benchmark": 5309}
_POSITION_ERROR_M = 0.0007  # standard deviations, as are the next three
_GAIN_ERROR_DB = 0.7
_FIDGET_M = 0.008
_HEAD_TURN_DEG = 45
_SENSOR_NOISE_DB = -45


@dataclass(frozen=True, eq=False)
class Material:
    """The recordings that a split's scenes are made of."""

    speakers: list[Path]
    sounds: list[Path]
    ambience: Corpus


class Renderer:
    """Renders the scenes of one split from a data folder. The kind and the index fix each scene."""

    def __init__(self, data: Path, split: str) -> None:
        self._seed = _SEEDS[split]
        sounds, ambience = audio_files(data / "more/sounds"), Corpus(data / "noise/ambience")
        self._material = Material(speaker_folders(data, split), sounds, ambience)

    def save(self, kind: str, index: int, folder: Path) -> None:
        """Write the scene, and for a walker also its twin at rest."""
        seed = [self._seed, KINDS.index(kind), index]
        plan = PLANNERS[kind](np.random.default_rng([*seed, 0]), index)
        if kind == "walker":
            twin = render(np.random.default_rng([*seed, 1]), plan, self._material, at_rest=True)
            save_scene(twin, folder / AT_REST)
        save_scene(render(np.random.default_rng([*seed, 1]), plan, self._material), folder)


def render(
    rng: np.random.Generator,
    plan: Plan,
    material: Material,
    at_rest: bool = False,
    speeches: list[Speech] | None = None,
) -> Scene:
    """The scene. With `at_rest` everyone stays at one place of their path, and all else is the same.

    Unless `speeches` says what each person says, their turns are cut from the material's speakers.
    """
    times, t60_s, snr_db = step_times(plan.seconds), rng.uniform(0.25, 0.7), rng.uniform(15, 30)
    turn = Rotation.from_euler("z", rng.uniform(0, 360) if plan.hard_wall_x_m is None else 0, degrees=True)
    size, centre = walls(rng, plan, turn)
    microphones = centre + turn.apply(plan.microphones + rng.normal(0, _POSITION_ERROR_M, plan.microphones.shape))
    room = Room(rng, size, t60_s, microphones, has_hard_wall=plan.hard_wall_x_m is not None)

    audio = np.zeros((round(plan.seconds * SAMPLE_RATE), len(microphones)), np.float32)
    references, people = [], []
    speeches = speeches or cast(rng, material.speakers, plan.turns, plan.seconds)
    for places, speech in zip(plan.places, speeches, strict=True):
        places = (_resting_place(places) if at_rest else places) + wander(rng, times, _FIDGET_M, 3)
        in_room = turn.apply(places)
        to_array_deg = np.degrees(np.arctan2(-in_room[:, 1], -in_room[:, 0]))
        facing = unit_vectors(to_array_deg + wander(rng, times, _HEAD_TURN_DEG, 1)[:, 0])
        heard, direct = room.hear(Source(speech.dry * 10 ** (rng.uniform(-3, 3) / 20), centre + in_room, facing))
        audio += heard
        references.append(direct[:, 0])
        people.append(_person(speech, times, places @ plan.to_user_frame.T))

    speech_rms = audio.std()
    for sound in plan.sounds:
        places = np.tile(centre + turn.apply(sound.place), (len(times), 1))
        heard, _ = room.hear(Source(_dry_sound(rng, sound, material.sounds, len(audio)), places))
        loudest_rms = np.sqrt(_running_power(heard[:, 0]).max())
        audio += heard * (speech_rms / loudest_rms * 10 ** (sound.level_db / 20))
    noise = diffuse_noise(rng, material.ambience, MicrophoneArray(plan.microphones), len(audio))
    audio += noise * (speech_rms * 10 ** (-snr_db / 20))
    audio += rng.standard_normal(audio.shape, np.float32) * (speech_rms * 10 ** (_SENSOR_NOISE_DB / 20))
    gains = 10 ** (rng.normal(0, _GAIN_ERROR_DB, len(microphones)) / 20) * 0.5 / np.abs(audio).max()
    positions = np.round(plan.microphones @ plan.to_user_frame.T, 5)
    return Scene(audio * gains, np.stack(references, axis=1) * gains[0], positions, people, t60_s, snr_db)


def walls(rng: np.random.Generator, plan: Plan, turn: Rotation) -> tuple[np.ndarray, np.ndarray]:
    """The size of a room that holds everything with space to spare, and the array's centre in it, both (3,)."""
    points = turn.apply(np.vstack([plan.microphones, *plan.places, *(sound.place for sound in plan.sounds)]))
    low, high = points.min(axis=0) - 0.5, points.max(axis=0) + 0.5
    spare = np.maximum(rng.uniform([4.0, 4.0, 0.0], [8.0, 6.5, 0.0]) - (high - low), 0)
    share = rng.uniform(0.2, 0.8, 3)
    low, high = low - share * spare, high + (1 - share) * spare
    low[2] = -plan.array_height_m
    high[2] = max(low[2] + rng.uniform(2.5, 3.2), points[:, 2].max() + 0.05)
    if plan.hard_wall_x_m is not None:
        low[0], high[0] = plan.hard_wall_x_m, plan.hard_wall_x_m + high[0] - low[0]
    return high - low, -low


def _resting_place(places: np.ndarray) -> np.ndarray:
    """The place (3,) of a path (steps, 3) at its median distance."""
    return places[np.argsort(np.linalg.norm(places, axis=1))[len(places) // 2]]


def wander(rng: np.random.Generator, times: np.ndarray, deviation: float, dimensions: int) -> np.ndarray:
    """(steps, dimensions) that glide to a new random value every 1.5 s."""
    knots = np.arange(0, times[-1] + 1.5, 1.5)
    return PchipInterpolator(knots, rng.normal(0, deviation, (len(knots), dimensions)))(times)


def _person(speech: Speech, times: np.ndarray, places: np.ndarray) -> Person:
    distances = np.linalg.norm(places, axis=1)
    azimuths = np.degrees(np.arctan2(places[:, 1], places[:, 0])).round(2) % 360
    path = np.stack([times, azimuths, np.degrees(np.arcsin(places[:, 2] / distances))], axis=1)
    return Person(speech.voice, speech.segments, path.round(3).tolist(), round(float(np.median(distances)), 2))


def _dry_sound(rng: np.random.Generator, sound: Sound, paths: list[Path], samples: int) -> np.ndarray:
    """(samples,), silent outside the sound's span, which opens just before a loud moment of the file."""
    candidates = [path for path in paths if path.name.startswith(sound.name)]
    clip = read_mono(candidates[rng.integers(len(candidates))])
    start, end = (round(edge * SAMPLE_RATE) for edge in sound.span)
    power = _running_power(clip)
    loud_moment = rng.choice(len(clip), p=power / power.sum())
    piece = np.resize(np.roll(clip, SAMPLE_RATE // 4 - loud_moment), end - start)
    fades = np.minimum(np.hanning(len(piece)) * 50, 1)
    return np.pad(piece * fades, (start, samples - end))


def _running_power(signal: np.ndarray) -> np.ndarray:
    return np.maximum(uniform_filter1d(signal.astype(float) ** 2, SAMPLE_RATE // 10), 0)
