"""Synchronous recordings of every kind of rig, and the same sound as a second recorder would take it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from benchmarks.scene import TEST_SPEECH, VALIDATION_SPEECH
from benchmarks.scenes.close import ARRAY_KINDS, array_recording, close_scene
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data import Corpus
from mwslc_tf.data.rooms.convolution import play
from mwslc_tf.data.scenes.responses import error_filters
from mwslc_tf.data.scenes.staging import random_stage, random_talkers
from mwslc_tf.inputs.sources import MemorySource

SECONDS = 20
_CLIPS_PER_TALKER = 6
_SEEDS = {"validation": 2805, "benchmark": 2806}
_CLOSE_KINDS = ("lapels", "headsets", "desks", "car", "monologue")


class TwoFiles:
    """Two files in memory, each (samples, channels), as one recording."""

    def __init__(self, *parts: np.ndarray) -> None:
        longest = max(map(len, parts))
        whole = source_of(np.hstack([np.pad(part, ((0, longest - len(part)), (0, 0))) for part in parts]))
        self.files, self.blocks = [source_of(part) for part in parts], whole.blocks
        self.sample_rate, self.channels = SAMPLE_RATE, whole.channels


def source_of(audio: np.ndarray) -> MemorySource:
    """Return (samples, channels) at 16 kHz as a source."""
    return MemorySource(audio, SAMPLE_RATE, audio.shape[1])


def synchronous_recordings(data: Path, split: str, count: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield `count` recordings (samples, channels) of each of four groups in turn, each after its group's name."""
    speech = Corpus(data / (VALIDATION_SPEECH if split == "validation" else TEST_SPEECH))
    for index in range(count):
        yield "Arrays", array_recording(data, split, ARRAY_KINDS[index % len(ARRAY_KINDS)], index, SECONDS)
        yield "Moving talkers", _moving_talkers(np.random.default_rng([_SEEDS[split], index]), speech, 1 + index % 2)
        kind = _CLOSE_KINDS[index % len(_CLOSE_KINDS)]
        yield "Close microphones", close_scene(data, split, kind, index, SECONDS).audio
        # The scenes with even indices have one noise recording in all their channels, so those do share sound.
        yield "No bleed", close_scene(data, split, "remote", 2 * index + 1, SECONDS).audio


def on_clock(audio: np.ndarray, start_s: float, drift: float) -> np.ndarray:
    """Return (samples, channels) as taken from `start_s` on with this drift, without using the package's resampler."""
    fine = resample_poly(audio, 8, 1, axis=0)
    places = np.arange(8 * start_s * SAMPLE_RATE, len(fine) - 1, 8 / (1 + drift))
    before, share = places.astype(int), (places % 1).astype(np.float32)[:, None]
    return fine[before] * (1 - share) + fine[before + 1] * share


def _moving_talkers(rng: np.random.Generator, speech: Corpus, count: int) -> np.ndarray:
    """Return talkers in a lifelike room as (samples, microphones). The first one moves."""
    samples, (array, room) = SECONDS * SAMPLE_RATE, random_stage(rng)
    # Several utterances are joined, since one that is repeated would match at several offsets.
    joined = np.concatenate([clip / clip.std() for clip in speech.draw(rng, _CLIPS_PER_TALKER * count)])
    voices = np.resize(joined, (count, samples)).astype(np.float32)
    draws = (random_talkers(rng, array, room, count, samples) for _ in range(100))
    talkers = next(talkers for talkers in draws if len(talkers[0].positions) > 1)
    errors = error_filters(rng, count, len(array), 1.0)
    audio = play(voices, [room.response(rng, *source) for source in zip(talkers, errors, strict=True)])[0].T
    return audio / audio.std() + rng.normal(0, 10 ** (-rng.uniform(20, 50) / 20), audio.shape).astype(np.float32)
