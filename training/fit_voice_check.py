"""Train the network that tells speech from other sounds. The defaults made the shipped weights.

Run: python training/fit_voice_check.py ROOM_BANK SPEECH_FOLDER NOISE_FOLDER mwslc_tf/pretrained/voice-check/weights.npz
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import keras
import numpy as np
import scipy.signal
import tensorflow as tf
from tqdm import trange

from mwslc_tf.backend.locating import voice_check
from mwslc_tf.core.geometry import angular_distance, unit_vectors
from mwslc_tf.core.stft import HOP, SAMPLE_RATE, stft
from mwslc_tf.data import Corpus, HardSceneSampler, augmentation, room_paths
from mwslc_tf.data.mixing import mix
from mwslc_tf.data.scenes import random_level
from mwslc_tf.fitting.sources import split_noise

_FRAMES = 160
_SAMPLES = (_FRAMES - 1) * HOP
_BATCH = 32
_MOST_SPEAKERS = 2  # of a scene, as examples


class NoisySampler(HardSceneSampler):
    """Nearly every scene has a point noise. Made-up ones stand for the many sounds that a corpus lacks."""

    _noisy_share, _point_share, _decoy_share = 0.92, 1.0, 1.0

    def _point_noise(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        kind = rng.random()
        if kind < 0.68:
            return super()._point_noise(rng, samples)
        sound = calls(rng, samples) if kind < 0.9 else self._far_too_fast_or_slow(rng, samples)
        sound = augmentation.coloured(rng, sound, 6.0)
        return sound * (random_level(rng, -9, 5) / max(sound.std(), 1e-6))

    def _far_too_fast_or_slow(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        speed = rng.uniform(2.3, 4) ** rng.choice([-1, 1])
        clip = self.speech.draw(rng, 1)[0].astype(np.float32)
        return scipy.signal.resample(np.resize(clip[len(clip) // 8 :], round(samples * speed / 1024) * 1024), samples)


def calls(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Repeated cries or knocks: gliding harmonics and hiss, through resonances that, unlike a mouth's, keep still."""
    sound, start = np.zeros(samples, np.float32), int(rng.integers(samples // 4))
    base_hz, typical_s, hiss = 90 * 2 ** rng.uniform(0, 4.7), 0.05 * 2 ** rng.uniform(0, 5), 10 ** rng.uniform(-2, 0.7)
    while start < samples:
        place = np.linspace(0, 1, int(typical_s * rng.uniform(0.6, 1.6) * SAMPLE_RATE), dtype=np.float32)
        tremble = np.sin(2 * np.pi * rng.uniform(4, 30) * np.arange(len(place)) / SAMPLE_RATE) * rng.uniform(0, 1) ** 3
        octaves = np.interp(place, [0, 0.3, 0.7, 1], rng.normal(0, rng.uniform(0, 0.3), 4)) + 0.08 * tremble
        pitch_hz = base_hz * 2**octaves
        phase = (np.cumsum(pitch_hz) / SAMPLE_RATE % 1 * 2 * np.pi).astype(np.float32)
        harmonics = np.arange(1, np.clip(7500 // pitch_hz.max(), 1, 24) + 1, dtype=np.float32)
        wave = harmonics ** -rng.uniform(0.3, 2) @ np.sin(np.outer(harmonics, phase))
        envelope = place ** rng.uniform(0.02, 0.8) * (1 - place) ** rng.uniform(0.2, 3) * (1 + 0.7 * tremble)
        call = (wave + hiss * rng.standard_normal(len(place))) * envelope
        sound[start : start + len(call)] += call[: samples - start]
        start += len(call) + int(rng.uniform(0, 0.7) ** 2 * SAMPLE_RATE)
    for centre_hz in 250 * 2 ** rng.uniform(0, 4.3, 3):
        peak = scipy.signal.iirpeak(centre_hz, rng.uniform(2, 10), SAMPLE_RATE)
        sound = sound + rng.uniform(0, 5) * scipy.signal.lfilter(*peak, sound)
    return sound


@tf.function(reduce_retracing=True)
def _mixture(ingredients: dict[str, tf.Tensor]) -> tf.Tensor:
    return mix(ingredients, _SAMPLES)["mixture"]


def examples(rng: np.random.Generator, sampler: NoisySampler) -> Iterator[tuple[np.ndarray, bool, np.ndarray]]:
    """For some sources of one scene: the band maps, whether it is a speaker, and how much each step should count.

    A step counts by the source's share of its bins, as it does by the estimator's likelihood in use.
    """
    scene = sampler.draw(rng, _SAMPLES)
    count, dry = len(scene.azimuth_deg), scene.ingredients["dry"]
    chosen = {index: (scene.azimuth_deg[index], scene.elevation_deg[index]) for index in range(count)}
    if scene.decoy_deg and (angular_distance(scene.decoy_deg[0], scene.azimuth_deg) > 12).all() and rng.random() < 0.9:
        chosen[count] = scene.decoy_deg
    if not chosen:
        return
    errors_deg = rng.normal(0, np.array([[1.5], [4]]), (2, len(chosen)))
    azimuth_deg, elevation_deg = np.transpose(list(chosen.values())) + errors_deg
    steering = scene.array.steering_vectors(unit_vectors(azimuth_deg, elevation_deg * (not scene.array.is_line)))
    power = np.abs(stft(dry.T)) ** 2
    shares = np.mean(power / (power.sum(axis=-1, keepdims=True) + 1e-3), axis=1)
    for index, maps in zip(chosen, voice_check.band_maps(_mixture(scene.ingredients).numpy(), steering), strict=True):
        weights = np.sqrt(shares[:, index].reshape(-1, voice_check.FRAME_STRIDE).mean(axis=1))
        if index < _MOST_SPEAKERS or index == count:
            yield maps.astype(np.float16), index < count, weights


def build() -> keras.Model:
    """`voice_check.logits` in Keras."""
    x = maps = keras.Input((None, voice_check.BANDS, voice_check.MAPS))
    for number, (channels, strides) in enumerate(voice_check.IMAGE_LAYERS):
        x = keras.layers.ZeroPadding2D(1)(x)
        x = keras.layers.Conv2D(channels, 3, strides, activation="relu", name=f"image{number}")(x)
    x = keras.layers.Reshape((-1, x.shape[-2] * x.shape[-1]))(x)
    x = keras.layers.Dense(voice_check.CHANNELS, name="frame")(keras.layers.Dropout(0.1)(x))
    for dilation in voice_check.DILATIONS:
        context = keras.layers.Conv1D(x.shape[-1], 3, padding="same", dilation_rate=dilation, name=f"context{dilation}")
        x = x + context(keras.ops.relu(x))
    return keras.Model(maps, keras.layers.Dense(1, name="odds")(keras.ops.relu(x)))


def weights_of(model: keras.Model) -> dict[str, np.ndarray]:
    """The weights by the names that `voice_check.logits` reads."""
    return {f"{layer.name}_{one.name}": one.numpy() for layer in model.layers for one in layer.trainable_weights}


def fitted(maps: np.ndarray, is_speech: np.ndarray, weights: np.ndarray, epochs: int) -> keras.Model:
    """The network for stacked `examples`."""
    rng, steps = np.random.default_rng(0), len(maps) // _BATCH
    labels = np.broadcast_to(is_speech[:, None, None], (*weights.shape, 1)).astype(np.float32)

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        while True:
            for rows in rng.permutation(len(maps))[: steps * _BATCH].reshape(steps, _BATCH):
                bands = np.clip(np.arange(voice_check.BANDS) + rng.integers(-1, 2), 0, voice_check.BANDS - 1)
                yield maps[rows].take(bands, axis=2).astype(np.float32), labels[rows], weights[rows]

    model = build()
    rate = keras.optimizers.schedules.CosineDecay(1e-4, epochs * steps, warmup_target=2e-3, warmup_steps=steps // 8)
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.AdamW(rate, weight_decay=0.05, global_clipnorm=1.0), loss, jit_compile=False)
    model.fit(batches(), steps_per_epoch=steps, epochs=epochs, shuffle=False, verbose=2)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rooms", type=Path, help="a bank from `mwslc simulate`")
    parser.add_argument("speech", type=Path, help="a folder of speech")
    parser.add_argument("noise", type=Path, help="a folder of noise; every eighth file is left out, as in a recipe")
    parser.add_argument("output", type=Path, help="the .npz file to write")
    parser.add_argument("--scenes", type=int, default=8000)
    parser.add_argument("--epochs", type=int, default=8)
    options = parser.parse_args()

    keras.utils.set_random_seed(0)
    noise = Corpus(options.noise, split_noise(options.noise)[0])
    sampler = NoisySampler(room_paths(options.rooms), Corpus(options.speech), noise)
    scenes = trange(options.scenes, unit="scene", disable=None)
    rows = [row for scene in scenes for row in examples(np.random.default_rng(scene), sampler)]
    maps, is_speech, weights = map(np.array, zip(*rows, strict=True))
    stored = weights_of(fitted(maps, is_speech, weights, options.epochs))
    halved = {name: values.astype(np.float16) for name, values in stored.items()}
    np.savez(options.output, allow_pickle=False, version=voice_check.WEIGHTS_VERSION, **halved)


if __name__ == "__main__":
    main()
