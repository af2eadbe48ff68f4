"""Train the post-filter on the outputs of `wpd` in simulated scenes. The defaults made the shipped weights.

Run: python training/fit_post_filter.py ROOM_BANK SPEECH_FOLDER mwslc_tf/pretrained/post-filter/weights.json --noise DIR
"""

import argparse
from itertools import chain
from pathlib import Path

import keras
import numpy as np
from scipy.signal import butter, fftconvolve, sosfilt
from tqdm import trange

from mwslc_tf.backend.beamforming import post_filter
from mwslc_tf.backend.beamforming.moving import courses
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.geometry import MicrophoneArray, angles_of, normalised, unit_vectors
from mwslc_tf.core.steering import SEGMENT_FRAMES
from mwslc_tf.core.stft import HOP, SAMPLE_RATE, istft, stft
from mwslc_tf.core.storage import write_document
from mwslc_tf.data import Corpus, SceneSampler, room_paths
from mwslc_tf.data.lifelike_scenes import LifelikeSceneSampler
from mwslc_tf.data.mixing import mix
from mwslc_tf.data.scenes import Scene, diffuse_field
from mwslc_tf.pipeline.beamformer import Beamformer
from mwslc_tf.runtime.model import TrainedModel, load_model

_BINS_PER_SPEAKER = 3000
_BATCH = 2048
_STILL_DEG = 2.5


def ringing(rng: np.random.Generator, array: MicrophoneArray, voices: np.ndarray) -> np.ndarray:
    """A long tail of low frequencies for voices (samples, speakers), which real rooms have and shoeboxes lack."""
    coherent_share, t60_s, level_db = rng.uniform(0, 1), rng.uniform(0.7, 5), rng.uniform(-16, 3)
    low_pass = butter(1, rng.uniform(150, 1200), fs=SAMPLE_RATE, output="sos")
    time_s = np.arange(SAMPLE_RATE)[:, None] / SAMPLE_RATE
    total = np.zeros((len(voices), len(array)))
    for voice in voices.T:
        separate, to_mix = rng.standard_normal((2, len(time_s), len(array)))
        tail = np.sqrt(coherent_share) * diffuse_field(to_mix, array) + np.sqrt(1 - coherent_share) * separate
        tail *= 10 ** (-3 * time_s / t60_s) * (time_s > 0.01)
        tail = sosfilt(low_pass, tail * 10 ** (level_db / 20) / np.linalg.norm(tail[:, 0]), axis=0)
        total += fftconvolve(voice[:, None], tail, axes=0)[: len(voices)]
    return total.astype(np.float32)


def tracked_angles(rng: np.random.Generator, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and elevations (segments or 1, speakers) as the tracker gives them: a little off, and at rest for
    those who hardly move.
    """
    if scene.paths is None:
        towards = unit_vectors(scene.azimuth_deg, scene.elevation_deg)[None]
    else:
        towards = scene.paths[:, ::SEGMENT_FRAMES].swapaxes(0, 1)
        towards = (towards + np.concatenate([towards[1:], towards[-1:]])) / 2
        mean = towards.mean(axis=0)
        is_still = np.degrees(np.linalg.norm(towards - mean, axis=-1)).mean(axis=0) < _STILL_DEG
        towards = np.where(is_still[:, None], mean, towards)
    azimuth_deg, elevation_deg = angles_of(normalised(towards))
    return azimuth_deg + rng.normal(0, 1, len(scene.azimuth_deg)), elevation_deg


def examples(rng: np.random.Generator, sampler: SceneSampler, model: TrainedModel) -> list[np.ndarray]:
    """For each speaker of one scene, rows of features that end in the bin's best gain.

    Bins are drawn mostly by their power, so that the squared error of the gains stands for the track's.
    """
    samples = round(rng.uniform(1.5, 7) * SAMPLE_RATE)
    scene = sampler.draw(rng, samples)
    if not len(scene.azimuth_deg):
        return []
    spectra = mix(scene.ingredients, samples)
    spectrum, direct = spectra["mixture"].numpy(), spectra["direct"].numpy()
    if rng.random() < 0.35:
        spectrum += stft(ringing(rng, scene.array, istft(direct, samples)))
    if rng.random() < 0.15:  # hiss, far louder than the scenes' own
        level = istft(direct, samples).std() * 10 ** (rng.uniform(-20, 0) / 20)
        spectrum += stft(rng.normal(0, level, (samples, len(scene.array))).astype(np.float32))
    directions = tracked_angles(rng, scene)
    masks = model.estimator(scene.array).masks(spectrum, *directions)
    outputs = Beamformer(post_filter=False)(scene.array, spectrum, masks, *directions)
    if rng.random() < 0.12:  # the paper's networks have only the ratio mask
        masks = Masks(masks.ratio, masks.ratio)
    moving = courses(scene.array, unit_vectors(*directions), len(spectrum), HOP)
    features, rows = post_filter.BinFeatures(spectrum, masks, outputs, moving), []
    for speaker in range(outputs.shape[-1]):
        output, power = outputs[..., speaker], np.abs(outputs[..., speaker]).astype(float) ** 2 + 1e-20
        chances = 0.55 * power / power.sum() + 0.45 * power**0.3 / np.sum(power**0.3)
        at = np.unravel_index(rng.choice(power.size, _BINS_PER_SPEAKER, p=chances.ravel()), power.shape)
        best = np.clip((direct[..., speaker] * output.conj()).real / power, -0.5, 2)
        rows.append(np.stack([values[at] for values in (*features.of(speaker), best)], axis=-1, dtype=np.float32))
    return rows


def fitted(rows: np.ndarray, epochs: int) -> keras.Model:
    """The perceptron for rows as from `examples`."""
    span = post_filter.HIGHEST_GAIN - post_filter.LOWEST_GAIN
    layers = [keras.layers.Dense(32, "relu"), keras.layers.Dense(16, "relu"), keras.layers.Dense(1, "sigmoid")]
    model = keras.Sequential([*layers, keras.layers.Rescaling(span, post_filter.LOWEST_GAIN)])
    rate = keras.optimizers.schedules.CosineDecay(5e-3, epochs * -(-len(rows) // _BATCH))
    model.compile(keras.optimizers.Adam(rate), "mse", steps_per_execution=50, jit_compile=False)
    model.fit(rows[:, :-1], rows[:, -1:], batch_size=_BATCH, epochs=epochs, verbose=2)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rooms", type=Path, help="a bank from `mwslc simulate`")
    parser.add_argument("speech", type=Path, help="a folder of speech")
    parser.add_argument("output", type=Path, help="the JSON file to write")
    parser.add_argument("--noise", type=Path, help="a folder of noise")
    parser.add_argument("--model", default="steered", help="whose masks to use")
    parser.add_argument("--scenes", type=int, default=900)
    parser.add_argument("--epochs", type=int, default=6)
    options = parser.parse_args()

    keras.utils.set_random_seed(0)
    material = room_paths(options.rooms), Corpus(options.speech), options.noise and Corpus(options.noise)
    samplers = SceneSampler(*material), LifelikeSceneSampler(*material)
    model = load_model(options.model)
    scenes = trange(options.scenes, unit="scene", disable=None)
    parts = (examples(np.random.default_rng(scene), samplers[scene % 2], model) for scene in scenes)
    rows = np.concatenate(list(chain.from_iterable(parts)))
    weights = [np.round(values.astype(float), 5).tolist() for values in fitted(rows, options.epochs).get_weights()]
    layers = [{"kernel": kernel, "bias": bias} for kernel, bias in zip(weights[::2], weights[1::2], strict=True)]
    write_document(options.output, post_filter.DOCUMENT_KIND, post_filter.DOCUMENT_VERSION, {"layers": layers})


if __name__ == "__main__":
    main()
