"""Recordings without a fault, of every kind that could be mistaken for a faulty one."""

from dataclasses import replace

import numpy as np
from scipy.signal import oaconvolve

from benchmarks.scene import BenchmarkScene
from benchmarks.scenes.rigs import with_imperfections
from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray, circular_positions, normalised, unit_vectors
from mwslc_tf.core.rigid_sphere import RigidSphere
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.rooms.convolution import Response
from mwslc_tf.data.rooms.diffuse import diffuse_field, diffuse_mixing
from mwslc_tf.data.rooms.image_sources import Trajectory
from mwslc_tf.data.scenes import PRESETS, Scene, SceneSampler, render
from mwslc_tf.data.scenes.distributions import count_shares
from mwslc_tf.data.scenes.scene import PointSource
from mwslc_tf.data.scenes.staging import random_stage

# Each kind changes the lifelike training scenes' rooms, and then their background.
_CHANGES: dict[str, tuple[dict, dict]] = {
    "lifelike": ({}, {}),
    "long pauses": ({}, {}),
    "close microphones": ({}, {}),
    "rumble": ({}, {"rumble_share": 1.0}),
    "buzz": ({}, {"buzz_share": 1.0}),
    "capsules": ({"shaded_share": 0.5, "directional_share": 0.5}, {}),
    "rigid sphere": ({}, {}),
    "cabin": ({"kinds": {"cabin": 1}}, {"rumble_share": 0.7}),
    "wide": ({"kinds": {"wide": 1}}, {}),
    "dry": ({"dry_share": 1.0}, {}),
    "short": ({}, {}),
    "bumped": ({}, {}),
}
KINDS = tuple(_CHANGES)
_SECONDS = {"long pauses": (8, 12, 24), "short": (0.5, 1, 1.5, 2)}


def fault_free_scene(rng: np.random.Generator, kind: str, speech: Corpus, noise: Corpus) -> BenchmarkScene:
    """Return a scene of one of `KINDS`, with one to four talkers. Half also get `with_imperfections`."""
    lifelike, (rooms, background) = PRESETS["lifelike"], _CHANGES[kind]
    distribution = replace(
        lifelike,
        counts=count_shares((0, 0.35, 0.35, 0.2, 0.1), noisy_share=0.6, point_share=0.3),
        voices=replace(lifelike.voices, word_share=0.05),
        rooms=replace(lifelike.rooms, **{"kinds": {"lifelike": 1}, **rooms}),
        background=replace(lifelike.background, **background),
    )
    seconds = rng.choice(_SECONDS.get(kind, (3, 4, 6, 8)))
    scene = SceneSampler(None, speech, noise, distribution).draw(rng, round(seconds * SAMPLE_RATE))
    if kind == "long pauses" or rng.random() < 0.2:
        scene = _in_turns(rng, scene)
    if kind in ("close microphones", "rigid sphere"):
        scene = (_on_sphere if kind == "rigid sphere" else _at_close_microphones)(rng, scene)
    audio = render(scene).audio
    audio *= 10 ** (rng.uniform(-1, 1, audio.shape[1]) * (6 if kind == "close microphones" else 2) / 20)
    if kind == "bumped":
        length = round(SAMPLE_RATE * rng.uniform(0.05, 0.4))
        bump = rng.uniform(2, 15) * audio.std() * rng.standard_normal(length) * np.hanning(length)
        audio[rng.integers(len(audio) - length) :, rng.integers(audio.shape[1])][:length] += bump
    given = scene.array if rng.random() < 0.3 else replace(scene.array, body=None)
    recorded = BenchmarkScene(0.5 * audio / np.abs(audio).max(), given, [], name=kind)
    recorded = with_imperfections(rng, recorded) if rng.random() < 0.5 else recorded
    return replace(recorded, audio=np.round(recorded.audio * 2**15) / 2**15)


def _in_turns(rng: np.random.Generator, scene: Scene) -> Scene:
    """Return the scene with turns of 0.4 to 3 s, and pauses of up to 4 s between them."""
    times_s, start_s = np.arange(scene.samples, dtype=np.float32) / SAMPLE_RATE, 0.0
    gates = np.zeros((len(scene.speakers), scene.samples), np.float32)
    while start_s < times_s[-1]:
        end_s = start_s + rng.uniform(0.4, 3)
        gates[rng.integers(len(gates))] += np.clip(50 * np.minimum(times_s - start_s, end_s - times_s), 0, 1)
        start_s = end_s + 4 * rng.random() ** 2
    speakers = [replace(one, signal=one.signal * gate) for one, gate in zip(scene.speakers, gates, strict=True)]
    return replace(scene, speakers=tuple(speakers))


def _at_close_microphones(rng: np.random.Generator, scene: Scene) -> Scene:
    """Return the talkers around a table, with a microphone 5 to 30 cm from each seat. One seat can be empty."""
    room, seats = random_stage(rng)[1], max(2, len(scene.speakers) + (rng.random() < 0.2))
    centre, outwards = np.r_[room.size[:2] / 2, 1.2], unit_vectors(360 * np.arange(seats) / seats + rng.uniform(0, 90))
    mouths = centre + rng.uniform(0.4, 0.95) * outwards
    microphones = mouths - rng.uniform(0.05, 0.3, (seats, 1)) * normalised(outwards + np.array([0, 0, 1.5]))
    array = MicrophoneArray(microphones - centre)
    room, speakers = replace(room, microphones=microphones, diffuse_mixing=diffuse_mixing(array)), []
    for speaker, mouth, facing in zip(scene.speakers, mouths, -outwards, strict=False):
        response = room.response(rng, Trajectory(mouth[None], facing[None], shadow=0.6))
        gain = np.float32(0.2 / np.linalg.norm(mouth - microphones[0]))  # A response has the gain 1 at that microphone.
        speakers.append(PointSource(gain * speaker.signal, response, speaker.path[:1]))
    return replace(scene, array=array, speakers=tuple(speakers), noises=(), has_decoy=False)


def _on_sphere(rng: np.random.Generator, scene: Scene) -> Scene:
    """Return the talkers around a rigid sphere, each with a direct sound, eight reflections and a diffuse tail."""
    radius_m, count = rng.uniform(0.035, 0.11), rng.choice([2, 2, 3, 4, 6, 8])
    positions = circular_positions(count, radius_m)
    if count > 3 and rng.random() < 0.4:
        positions = radius_m * normalised(positions + np.outer((-1) ** np.arange(count), [0, 0, 0.7 * radius_m]))
    body = RigidSphere(radius_m)
    array, taps, speakers = MicrophoneArray(positions, body=body), 512, []
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(taps, 1 / SAMPLE_RATE) / SPEED_OF_SOUND
    times_s, t60_s, reflections = np.arange(6000) / SAMPLE_RATE, rng.uniform(0.2, 0.7), rng.uniform(0.2, 1)
    for speaker in scene.speakers:
        towards = unit_vectors(rng.uniform(0, 360, 9), np.r_[rng.uniform(0, 25), rng.uniform(-60, 60, 8)])
        waves = np.roll(np.fft.irfft(body.pressures(positions, towards, wavenumbers).T), 40, axis=-1)
        pulses = np.zeros((9, 1, len(times_s) - taps + 1))
        pulses[range(9), 0, np.r_[0, rng.integers(30, 400, 8)]] = np.r_[1, reflections * rng.uniform(0.1, 0.45, 8)]
        tail = diffuse_field(rng.standard_normal((len(times_s), count)), array).T
        tail *= (times_s > 0.015) * 10 ** (-3 * times_s / t60_s)
        whole = oaconvolve(pulses, waves, axes=-1).sum(axis=0) + reflections * tail / np.linalg.norm(tail[0])
        response = Response.stationary(whole.astype(np.float32), waves[0, 0].astype(np.float32))
        speakers.append(PointSource(speaker.signal, response, towards[:1]))
    return replace(scene, array=array, speakers=tuple(speakers), noises=(), has_decoy=False)
