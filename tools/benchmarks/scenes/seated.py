"""Render people who sit at a table, lean and turn their heads. The cost grows with the time for which they speak."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

from benchmarks.scene import AMBIENCE, BenchmarkScene, TruePerson
from benchmarks.scenes import rendering
from benchmarks.scenes.plans import PlannedSound, ScenePlan, step_times
from benchmarks.scenes.room import BenchmarkRoom, MovingSource
from mwslc_tf.core.geometry import MicrophoneArray, angles_of, unit_vectors
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.scenes.spontaneous import SpokenTurns

_POSTURE_S = (3.0, 15.0)  # A posture lasts this long, and a change of posture takes `_LEANING_S`.
_LEANING_S = 1.2
_LEAN_M = np.array([0.2, 0.15, 0.05])  # A mouth goes at most this far from its seat: forwards, sideways and up.
_LONGEST_NOISE_S = 97  # Longer scenes repeat their noise.
_LONGEST_TABLE_S = 300


@dataclass(frozen=True, eq=False)
class SeatedTalker:
    """A voice at a seat (3,), in metres from the array's centre. A loudspeaker neither leans nor turns."""

    voice: str
    speech: SpokenTurns
    seat: np.ndarray
    is_loudspeaker: bool = False


@dataclass(frozen=True, eq=False)
class TablePlan:
    """The talkers and other sounds around the microphones (microphones, 3), before they have a room."""

    microphones: np.ndarray
    talkers: Sequence[SeatedTalker]
    sounds: Sequence[PlannedSound] = ()


def render_table(rng: np.random.Generator, table: TablePlan, data: Path, snr_db: float) -> BenchmarkScene:
    """Return the table in a random room, with diffuse noise that far below the mean power of the reverberant speech.

    A scene of over five minutes has no references, and its people hold still while they speak.
    """
    samples = len(table.talkers[0].speech.dry)
    seconds, t60_s = samples / SAMPLE_RATE, rng.uniform(0.25, 0.7)
    times, rotation = step_times(seconds), Rotation.from_euler("z", rng.uniform(0, 360), degrees=True)
    paths = [_mouth_path(rng, talker, times) for talker in table.talkers]
    layout = ScenePlan(seconds, table.microphones, paths, [], sounds=list(table.sounds))
    size, centre = rendering.room_around(rng, layout, rotation)
    errors_m = rng.normal(0, rendering.POSITION_ERROR_M, table.microphones.shape)
    room = BenchmarkRoom(rng, size, t60_s, centre + rotation.apply(table.microphones + errors_m))

    image, references = np.zeros((len(table.microphones), samples), np.float32), []
    for talker, places in zip(table.talkers, paths, strict=True):
        in_room = rotation.apply(places)
        turned_deg = 0 if talker.is_loudspeaker else rendering.wander(rng, times, rendering.HEAD_TURN_DEG, 1)[:, 0]
        facing = unit_vectors(angles_of(-in_room)[0] + turned_deg)
        add = room.add_seated if seconds <= _LONGEST_TABLE_S else room.add_held
        references.append(add(image, MovingSource(talker.speech.dry, centre + in_room, facing)))
    speech_rms = float(np.sqrt(np.mean([row.var() for row in image])))
    for sound in table.sounds:
        heard = _sound_image(rng, room, sound, centre + rotation.apply(sound.place), data, len(image))
        target = image[:, round(sound.span[0] * SAMPLE_RATE) :][:, : heard.shape[1]]
        target += speech_rms * heard[:, : target.shape[1]]

    audio, array = image.T, MicrophoneArray(np.round(table.microphones, 5))
    noise = rendering.diffuse_noise(rng, Corpus(data / AMBIENCE), array, min(samples, _LONGEST_NOISE_S * SAMPLE_RATE))
    hiss = rng.standard_normal(noise.shape, np.float32)
    noise = speech_rms * (noise * 10 ** (-snr_db / 20) + hiss * 10 ** (rendering.SENSOR_NOISE_DB / 20))
    for start in range(0, samples, len(noise)):
        audio[start : start + len(noise)] += noise[: samples - start]
    gains = 10 ** (rng.normal(0, rendering.GAIN_ERROR_DB, len(array)) / 20) * 0.5 / max(audio.max(), -audio.min())
    audio *= gains.astype(np.float32)
    people = [
        TruePerson(
            None if reference is None else reference * gains[0],
            talker.speech.segments,
            path=rendering.angles_along(times, places),
            voice=talker.voice,
            turns=talker.speech.turns,
        )
        for talker, reference, places in zip(table.talkers, references, paths, strict=True)
    ]
    return BenchmarkScene(audio, array, people, t60_s=t60_s)


def _mouth_path(rng: np.random.Generator, talker: SeatedTalker, times: np.ndarray) -> np.ndarray:
    """Return the places (steps, 3) of a mouth that fidgets, and now and then leans into a new posture."""
    if talker.is_loudspeaker:
        return np.tile(talker.seat, (len(times), 1))
    changes_s = np.cumsum(rng.uniform(*_POSTURE_S, int(times[-1] / _POSTURE_S[0]) + 3)) - _POSTURE_S[1]
    knots_s = np.ravel([changes_s, changes_s + _LEANING_S], order="F")
    postures = _LEAN_M * rng.triangular(-1, 0, 1, (len(changes_s) + 1, 3))
    leans = PchipInterpolator(knots_s, postures.repeat(2, axis=0)[1:-1])(np.minimum(times, knots_s[-1]))
    to_seat = Rotation.from_euler("z", angles_of(talker.seat)[0], degrees=True)
    return talker.seat + to_seat.apply(leans) + rendering.wander(rng, times, rendering.FIDGET_M, 3)


def _sound_image(
    rng: np.random.Generator, room: BenchmarkRoom, sound: PlannedSound, place: np.ndarray, data: Path, microphones: int
) -> np.ndarray:
    """Return a sound's image (microphones, samples) from its start on, at its level against speech of unit RMS."""
    length_s = sound.span[1] - sound.span[0]
    seconds = int(length_s) + 2  # This leaves time for the reverberation.
    from_zero = PlannedSound(sound.name, place, (0, length_s), sound.level_db)
    dry = rendering.dry_sound(rng, from_zero, data / "more/sounds", seconds * SAMPLE_RATE).astype(np.float32)
    image = np.zeros((microphones, len(dry)), np.float32)
    room.add_held(image, MovingSource(dry, np.tile(place, (len(step_times(seconds)), 1))))
    return image * np.float32(10 ** (sound.level_db / 20) / np.sqrt(rendering.running_power(image[0]).max()))
