"""Recordings from imperfect arrays that have no fault, and the faults that can be put into them."""

import io
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import butter, oaconvolve, sosfilt

from benchmarks.scene import BenchmarkScene, TruePerson
from benchmarks.scores import position_error_m
from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray, circular_positions, linear_positions, unit_vectors
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.rooms.bank import Room
from mwslc_tf.data.rooms.convolution import play
from mwslc_tf.data.rooms.diffuse import diffuse_field
from mwslc_tf.data.scenes.responses import error_filters
from mwslc_tf.data.scenes.staging import random_stage, random_talkers

FAULTS = ("inverted", "offset", "unalignable", "crackle", "dropout", "copy", "foreign", "order", "scale", "misfit")
_Rendered = tuple[np.ndarray, MicrophoneArray, np.ndarray]  # It is the audio, the given array and the true positions.


@dataclass(frozen=True, eq=False)
class RigSimulator:
    """Simulates recordings. Half are in the rooms of a bank, and half in lifelike rooms, where people can move."""

    speech: Corpus
    noise: Corpus
    rooms: list[Path]

    def record(self, rng: np.random.Generator, seconds: float, talkers: int, widest_m: float = 2.0) -> BenchmarkScene:
        """Return talkers who speak at once or in turn, with microphone and housing errors, and with noise."""
        samples = round(seconds * SAMPLE_RATE)
        voices = self._voices(rng, talkers, samples)
        render = self._in_bank if rng.random() < 0.5 else self._in_lifelike_room
        audio, array, true_positions = render(rng, voices, widest_m)
        audio /= audio.std()
        noises = [np.resize(np.roll(clip, rng.integers(len(clip))), samples) for clip in self.noise.draw(rng, 1) * 32]
        ambience = diffuse_field(np.array(noises[: len(array)], np.float32).T, MicrophoneArray(true_positions))
        audio += ambience * 10 ** (-rng.uniform(12, 45) / 20)
        audio += rng.standard_normal(audio.shape, np.float32) * 10 ** (-rng.uniform(28, 60) / 20)
        audio = (0.5 * audio / np.abs(audio).max()).astype(np.float32)
        return BenchmarkScene(audio, array, [TruePerson()] * talkers, true_positions=true_positions)

    def _voices(self, rng: np.random.Generator, talkers: int, samples: int) -> list[np.ndarray]:
        """Return each talker's dry signal (samples,). In half of the takes, the talkers take overlapping turns."""
        takes_turns, place = rng.random() < 0.5, np.arange(samples) / samples * talkers
        voices = []
        for number, clip in enumerate(self.speech.draw(rng, talkers)):
            voice = np.resize(clip, samples).astype(np.float32) * 10 ** (rng.uniform(-4, 4) / 20) / clip.std()
            voices.append(voice * np.clip((0.6 - np.abs(place - number - 0.5)) * 100, 0, 1) if takes_turns else voice)
        return voices

    def _in_bank(self, rng: np.random.Generator, voices: list[np.ndarray], widest_m: float) -> _Rendered:
        """Render the voices in a room of the bank, whose reflections are turned down in half of the takes."""
        while (room := Room.load(self.rooms[rng.integers(len(self.rooms))])).array.aperture_m > widest_m:
            pass
        errors = error_filters(rng, len(voices), len(room.array), float(rng.random() < 0.6))
        reflections_gain = 10 ** (-rng.choice([0, 0, 6, 15]) / 20)
        audio = np.zeros((len(room.array), len(voices[0])), np.float32)
        for voice, place, error in zip(voices, rng.permutation(room.places), errors, strict=False):
            start = np.abs(room.direct[place]).argmax() + room.array.aperture_m / SPEED_OF_SOUND * SAMPLE_RATE + 12
            is_late = np.clip((np.arange(room.responses.shape[-1]) - start) / 16, 0, 1)
            responses = oaconvolve(room.responses[place] * reflections_gain**is_late, error, axes=-1)
            audio += oaconvolve(voice[None].astype(np.float32), responses.astype(np.float32), axes=-1)[:, : len(voice)]
        return audio.T, room.array, room.array.positions

    def _in_lifelike_room(self, rng: np.random.Generator, voices: list[np.ndarray], widest_m: float) -> _Rendered:
        """Render the voices in a lifelike room of the training data, where they move in three takes of ten."""
        while (stage := random_stage(rng))[0].aperture_m > widest_m:
            pass
        array, room = stage
        talkers = random_talkers(rng, array, room, len(voices), len(voices[0]))
        if rng.random() < 0.7:
            talkers = [talker.stationary() for talker in talkers]
        errors = error_filters(rng, len(voices), len(array), float(rng.random() < 0.6))
        responses = [room.response(rng, *source) for source in zip(talkers, errors, strict=True)]
        return play(np.array(voices, np.float32), responses)[0].T, array, room.microphones


def with_imperfections(rng: np.random.Generator, scene: BenchmarkScene) -> BenchmarkScene:
    """Return the scene with some of: unequal bass roll-offs, rumble, hum, DC, clipping, resampling and Vorbis."""
    audio, level = scene.audio.astype(float), scene.audio.std()
    if rng.random() < 0.5:
        corners_hz = rng.uniform(30, 150) * rng.uniform(np.full(audio.shape[1], 0.75), 1.25)
        for channel, corner_hz in zip(audio.T, corners_hz, strict=True):
            channel[:] = sosfilt(butter(1, corner_hz, "high", fs=SAMPLE_RATE, output="sos"), channel)
    if rng.random() < 0.3:
        noise = rng.standard_normal((len(audio), rng.choice([1, audio.shape[1]])))
        rumble = sosfilt(butter(2, 40, fs=SAMPLE_RATE, output="sos"), noise, axis=0)
        audio += rumble * (level * rng.uniform(0.3, 3) / rumble.std())
    if rng.random() < 0.2:
        cycles = np.outer(np.arange(len(audio)) / SAMPLE_RATE, [50, 150, 250])
        audio += np.outer(np.sin(2 * np.pi * cycles) @ [1, 0.3, 0.1], rng.normal(0, 0.1 * level, audio.shape[1]))
    if rng.random() < 0.3:
        audio += rng.normal(0, level, audio.shape[1])
    audio *= 0.5 / np.abs(audio).max()
    if rng.random() < 0.1:
        audio = np.clip(audio, -0.3, 0.3)
    rate = int(rng.choice([8000, 16000, 44100, 48000], p=[0.12, 0.64, 0.12, 0.12]))
    audio = resample(audio.astype(np.float32), SAMPLE_RATE, rate)
    if rng.random() < 0.15 and not (audio.shape[1] == 6 and rate > 40000):  # Vorbis would keep one channel's bass only.
        file = io.BytesIO()
        with soundfile.SoundFile(file, "w", rate, audio.shape[1], "VORBIS", format="OGG") as sound:
            for start in range(0, len(audio), 4096):
                sound.write(audio[start : start + 4096])
        audio = soundfile.read(io.BytesIO(file.getvalue()), dtype="float32")[0]
    return replace(scene, audio=audio, sample_rate=rate)


def with_fault(rng: np.random.Generator, scene: BenchmarkScene, fault: str) -> BenchmarkScene | None:
    """Return the scene with one of `FAULTS`.

    The result is None for an order that only rotates or mirrors the array, and for a fault that a pair cannot show.
    A misfit is a line that is given as a circle, or any other array that is given as a line.
    """
    audio, count, rate = scene.audio.copy(), len(scene.array), scene.sample_rate
    channel = int(rng.integers(count))
    group = [channel] if rng.random() < 0.5 else list(range(rng.integers(1, count), count))
    if count == 2 and fault in ("copy", "foreign", "misfit"):
        return None
    if fault == "inverted":
        audio[:, channel] *= -1
    elif fault == "offset":
        late_s = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.25e-3), np.log(50e-3)))
        audio[:, group] = np.roll(audio[:, group], round(late_s * rate), axis=0)
    elif fault == "crackle":
        level = audio[:, channel].std() * rng.uniform(3, 15)
        for start in rng.integers(len(audio) - rate // 100, size=round(rng.uniform(2, 30) * len(audio) / rate)):
            length = int(np.exp(rng.uniform(0, np.log(0.003 * rate))))
            audio[start : start + length, channel] += level * rng.standard_normal(length)
    elif fault == "unalignable":
        late = round(rate * rng.uniform(0.6, 1.5))
        audio[:, channel] = np.pad(audio[:, channel], (late, 0))[: len(audio)]
    elif fault == "dropout":
        start, level = round(len(audio) * rng.uniform(0.25, 0.6)), audio[:, channel].std() * (rng.random() < 0.7)
        audio[start:, channel] = rng.normal(0, level * 10 ** (-rng.uniform(20, 50) / 20), len(audio) - start)
    elif fault in ("copy", "foreign"):
        audio[:, channel] = audio[:, channel - 1] if fault == "copy" else audio[::-1, channel]
    elif fault == "misfit":
        wrong = circular_positions(count, scene.array.aperture_m / 2)
        wrong = wrong if scene.array.is_line else linear_positions(count, 0.99 * scene.array.aperture_m / (count - 1))
        return replace(scene, given_array=MicrophoneArray(wrong))
    elif fault == "scale":
        factor = rng.choice([0.5, 2.0]) if scene.array.aperture_m < 1 else 0.5
        return replace(scene, given_array=MicrophoneArray(factor * scene.array.positions))
    else:
        order, other = np.arange(count), int(channel + rng.integers(1, count)) % count
        order[[channel, other]] = other, channel
        order = np.roll(np.arange(count), rng.integers(1, count)) if rng.random() < 0.3 else order
        if position_error_m(scene.array.positions[order], scene.array.positions) < 0.1 * scene.array.aperture_m:
            return None
        audio = audio[:, order]
    return replace(scene, audio=audio)


def with_playback(
    rng: np.random.Generator, scene: BenchmarkScene, played: np.ndarray, echo_db: float
) -> BenchmarkScene:
    """Return a 16 kHz scene with the echo of a distorting loudspeaker 8 to 25 cm away, `echo_db` above the talkers.

    A last channel holds the signal `played` (samples,) as the echo canceller's reference.
    """
    samples, centre = len(scene.audio), scene.positions.mean(axis=0)
    place = centre + rng.uniform(0.08, 0.25) * unit_vectors(rng.uniform(0, 360), rng.uniform(-40, 10))
    played = np.resize(played, samples).astype(np.float32) * np.float32(0.05 / played.std())
    distances_m, latency = np.linalg.norm(scene.positions - place, axis=1), rng.choice([40, 200, 1500])
    times = np.arange(6000)[:, None] - latency
    responses = np.sinc(times - distances_m / SPEED_OF_SOUND * SAMPLE_RATE) * distances_m.mean() / distances_m
    tail = diffuse_field(rng.standard_normal(responses.shape), MicrophoneArray(scene.positions))
    tail *= (times > 60) * 10 ** (-3 * np.abs(times) / SAMPLE_RATE / rng.uniform(0.25, 0.6))
    responses += tail * 10 ** (-rng.uniform(10, 20) / 20) / np.linalg.norm(tail[:, 0])
    echo = oaconvolve(np.tanh(3 * played)[:, None], responses, axes=0)[:samples]
    audio = scene.audio + echo * (scene.audio.std() / echo.std() * 10 ** (echo_db / 20))
    array = MicrophoneArray(scene.array.positions, tuple(range(len(scene.array))), (len(scene.array),))
    return replace(scene, audio=np.c_[0.5 * audio / np.abs(audio).max(), played].astype(np.float32), given_array=array)
