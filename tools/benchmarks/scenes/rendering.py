"""Render a planned scene with its voices, its room and its noise."""

from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from benchmarks.scene import AMBIENCE, BenchmarkScene, TruePerson, cached_scene
from benchmarks.scenes.plans import PLANNERS, PlannedSound, ScenePlan, step_times
from benchmarks.scenes.room import BenchmarkRoom, MovingSource
from benchmarks.scenes.voices import DrySpeech, speaker_folders, speech_for_turns
from mwslc_tf.core.geometry import MicrophoneArray, angles_of, unit_vectors
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.corpus import Corpus, audio_files
from mwslc_tf.data.rooms.diffuse import diffuse_field
from mwslc_tf.inputs.audio import read_mono

_SEEDS = {"validation": 2701, "benchmark": 5309}
POSITION_ERROR_M = 0.0007  # This and the next three are standard deviations.
GAIN_ERROR_DB = 0.7
FIDGET_M = 0.008
HEAD_TURN_DEG = 45
SENSOR_NOISE_DB = -45


def people_scene(data: Path, cache: Path, split: str, kind: str, index: int, at_rest: bool = False) -> BenchmarkScene:
    """Return a scene of the `people` benchmark, which its split, kind and index fix. The cache keeps it."""

    def simulate() -> BenchmarkScene:
        seed = [_SEEDS[split], list(PLANNERS).index(kind), index]
        plan = PLANNERS[kind](np.random.default_rng([*seed, 0]), index)
        return render(np.random.default_rng([*seed, 1]), plan, data, split, at_rest)

    return cached_scene(cache / split / f"{kind}-{index:02d}" / ("at_rest" if at_rest else ""), simulate)


def render(
    rng: np.random.Generator, plan: ScenePlan, data: Path, speech: str | list[DrySpeech], at_rest: bool = False
) -> BenchmarkScene:
    """Return the planned scene. With `at_rest` everyone stays at one place of their path, and all else is the same.

    `speech` is what each person says, or else the name of the split from whose speakers their turns are cut.
    """
    times, t60_s, snr_db = step_times(plan.seconds), rng.uniform(0.25, 0.7), rng.uniform(15, 30)
    rotation = Rotation.from_euler("z", rng.uniform(0, 360) if plan.hard_wall_x_m is None else 0, degrees=True)
    size, centre = room_around(rng, plan, rotation)
    microphones = centre + rotation.apply(plan.microphones + rng.normal(0, POSITION_ERROR_M, plan.microphones.shape))
    room = BenchmarkRoom(rng, size, t60_s, microphones, has_hard_wall=plan.hard_wall_x_m is not None)

    audio = np.zeros((round(plan.seconds * SAMPLE_RATE), len(microphones)), np.float32)
    references, paths = [], []
    if isinstance(speech, str):
        speech = speech_for_turns(rng, speaker_folders(data, speech), plan.turns, plan.seconds)
    for places, spoken in zip(plan.places, speech, strict=True):
        places = (_resting_place(places) if at_rest else places) + wander(rng, times, FIDGET_M, 3)
        in_room = rotation.apply(places)
        to_array_deg = np.degrees(np.arctan2(-in_room[:, 1], -in_room[:, 0]))
        facing = unit_vectors(to_array_deg + wander(rng, times, HEAD_TURN_DEG, 1)[:, 0])
        dry = spoken.dry * 10 ** (rng.uniform(-3, 3) / 20)
        image, direct = room.render(MovingSource(dry, centre + in_room, facing))
        audio += image
        references.append(direct[:, 0])
        paths.append(angles_along(times, places @ plan.to_user_frame.T))

    speech_rms = audio.std()
    for sound in plan.sounds:
        places = np.tile(centre + rotation.apply(sound.place), (len(times), 1))
        image, _ = room.render(MovingSource(dry_sound(rng, sound, data / "more/sounds", len(audio)), places))
        loudest_rms = np.sqrt(running_power(image[:, 0]).max())
        audio += image * (speech_rms / loudest_rms * 10 ** (sound.level_db / 20))
    noise = diffuse_noise(rng, Corpus(data / AMBIENCE), MicrophoneArray(plan.microphones), len(audio))
    audio += noise * (speech_rms * 10 ** (-snr_db / 20))
    audio += rng.standard_normal(audio.shape, np.float32) * (speech_rms * 10 ** (SENSOR_NOISE_DB / 20))
    gains = 10 ** (rng.normal(0, GAIN_ERROR_DB, len(microphones)) / 20) * 0.5 / np.abs(audio).max()
    people = [
        TruePerson(reference * gains[0], spoken.segments, path=path, voice=spoken.voice)
        for reference, spoken, path in zip(references, speech, paths, strict=True)
    ]
    array = MicrophoneArray(np.round(plan.microphones @ plan.to_user_frame.T, 5))
    return BenchmarkScene(audio * gains, array, people, t60_s=t60_s)


def diffuse_noise(rng: np.random.Generator, noises: Corpus, array: MicrophoneArray, samples: int) -> np.ndarray:
    """Return spherically diffuse noise (samples, microphones) at unit RMS, from distant stretches of one recording."""
    (clip,) = noises.draw(rng, 1)
    starts = rng.integers(len(clip)) + np.arange(len(array)) * len(clip) // len(array)
    return diffuse_field(clip[(starts + np.arange(samples)[:, None]) % len(clip)].astype(np.float32), array)


def room_around(rng: np.random.Generator, plan: ScenePlan, rotation: Rotation) -> tuple[np.ndarray, np.ndarray]:
    """Return the size of a room that holds the plan with space to spare, and the array's centre in it, both (3,)."""
    points = rotation.apply(np.vstack([plan.microphones, *plan.places, *(sound.place for sound in plan.sounds)]))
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
    """Return the place (3,) at which a path (steps, 3) has its median distance from the array."""
    return places[np.argsort(np.linalg.norm(places, axis=1))[len(places) // 2]]


def wander(rng: np.random.Generator, times: np.ndarray, deviation: float, dimensions: int) -> np.ndarray:
    """Return values (steps, dimensions) that glide to a new normally distributed value every 1.5 s."""
    knots = np.arange(0, times[-1] + 1.5, 1.5)
    return PchipInterpolator(knots, rng.normal(0, deviation, (len(knots), dimensions)))(times)


def angles_along(times: np.ndarray, places: np.ndarray) -> list[list[float]]:
    """Return rows of time in seconds, azimuth and elevation in degrees, for the places (steps, 3)."""
    azimuths_deg, elevations_deg = angles_of(places)
    return np.stack([times, azimuths_deg.round(2) % 360, elevations_deg], axis=1).round(3).tolist()


def dry_sound(rng: np.random.Generator, sound: PlannedSound, folder: Path, samples: int) -> np.ndarray:
    """Return a signal (samples,) that is silent outside the sound's span, and starts just before a loud moment."""
    candidates = [path for path in audio_files(folder) if path.name.startswith(sound.name)]
    clip = read_mono(candidates[rng.integers(len(candidates))])
    start, end = (round(edge * SAMPLE_RATE) for edge in sound.span)
    power = running_power(clip)
    loud_moment = rng.choice(len(clip), p=power / power.sum())
    excerpt = np.resize(np.roll(clip, SAMPLE_RATE // 4 - loud_moment), end - start)
    fades = np.minimum(np.hanning(len(excerpt)) * 50, 1)
    return np.pad(excerpt * fades, (start, samples - end))


def running_power(signal: np.ndarray) -> np.ndarray:
    """Return the power (samples,) in the 0.1 s around each sample."""
    return np.maximum(uniform_filter1d(signal.astype(float) ** 2, SAMPLE_RATE // 10), 0)
