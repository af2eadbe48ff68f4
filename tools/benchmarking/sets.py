"""The mixtures on which the product and its peers are compared."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from benchmarking.noise import diffuse_noise
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data import Corpus
from mwslc_tf.data.cases import Case, spatialise
from mwslc_tf.data.simulation.bank import MAX_SPEAKERS
from mwslc_tf.data.simulation.rooms import random_room
from mwslc_tf.evaluation.datasets import open_sets
from mwslc_tf.librimix.rendering import MixturePlan, mixture_plans
from mwslc_tf.librimix.tables import Placement

SET_KINDS = ("librimix", "noisy", "random", "measured", "real")
_REPORTING_SEED, _VALIDATION_SEED = 1001, 1002
_RANDOM_SAMPLES = 5 * SAMPLE_RATE
_RANDOM_MIXTURES = 20  # for each count of speakers
_TOLERANCE_DEG, _REAL_TOLERANCE_DEG = 5.0, 12.0


@dataclass(frozen=True)
class Trial:
    """A case, with its reverberation time where that is known, and how near a found direction must be."""

    case: Case
    t60_s: float | None = None
    tolerance_deg: float = _TOLERANCE_DEG


TrialSets = dict[str, list[Callable[[], Trial]]]


def reporting_sets(data: Path, kind: str) -> TrialSets:
    """The sets of one kind, from a folder laid out as docs/benchmarks.md says. Counts of speakers alternate."""
    voices = data / "benchmark" / "LibriSpeech" / "dev-clean"
    if kind in ("librimix", "noisy"):
        noises = Corpus(data / "noise" / "ambience") if kind == "noisy" else None
        splits = mixture_plans(data / "benchmark").values()
        return {
            kind: _in_turn([partial(_librimix, plan, noises, row) for row, plan in enumerate(one)] for one in splits)
        }
    if kind == "random":
        corpora = Corpus(voices), Corpus(data / "noise")
        noise_alone, *with_speakers = (
            [
                partial(random_trial, *corpora, count, [_REPORTING_SEED, count, index])
                for index in range(_RANDOM_MIXTURES)
            ]
            for count in range(MAX_SPEAKERS + 1)
        )
        return {kind: _in_turn(with_speakers), f"{kind}, no speakers": _in_turn([noise_alone])}
    if kind == "measured":
        return {
            f"{kind}, {name} microphones": _in_turn(
                [partial(_plain, load) for load in cases]
                for cases in open_sets(data / "measured_room", voices, microphones).values()
            )
            for name, microphones in (("four", [2, 3, 4, 5]), ("eight", None))
        }
    return {
        f"{kind}, {name}": [partial(_plain, load, _REAL_TOLERANCE_DEG) for load in cases]
        for name, cases in open_sets(data / "real").items()
    }


def validation_trials(data: Path, mixtures: int) -> list[Trial]:
    """Two or three validation voices around random arrays, for choosing the peers' settings."""
    corpora = Corpus(data / "speech" / "valid"), Corpus(data / "noise")
    return [random_trial(*corpora, 2 + index % 2, [_VALIDATION_SEED, index]) for index in range(mixtures)]


def random_trial(speech: Corpus, noises: Corpus, count: int, seed: list[int]) -> Trial:
    """A random room and array, with diffuse noise 20 to 40 dB down. With no speakers, a point noise plays instead."""
    rng = np.random.default_rng(seed)
    room = random_room(rng)
    clips, places = (speech.draw(rng, count), list(range(count))) if count else (noises.draw(rng, 1), [MAX_SPEAKERS])
    dry = np.array([np.resize(clip, _RANDOM_SAMPLES) for clip in clips], np.float32)
    dry *= 0.035 * 10 ** (rng.uniform(-3, 3, (len(dry), 1)) / 20) / np.maximum(dry.std(axis=-1, keepdims=True), 1)
    audio, references = spatialise(
        dry, room.responses[places].astype(np.float32), room.direct[places].astype(np.float32)
    )
    audio = audio + diffuse_noise(rng, noises, room.array, len(audio)) * audio.std() * 10 ** (
        rng.uniform(-40, -20) / 20
    )
    azimuth_deg = room.array.apparent_direction(room.azimuth_deg[:count], room.elevation_deg[:count])[0]
    name = "-".join(map(str, seed))
    return Trial(Case(name, audio, SAMPLE_RATE, room.array, azimuth_deg, references if count else None), room.t60_s)


def _librimix(plan: MixturePlan, noises: Corpus | None, row: int) -> Trial:
    case = plan.render()
    if noises is not None:
        noise = diffuse_noise(np.random.default_rng([_REPORTING_SEED, row]), noises, case.array, len(case.audio))
        case = replace(case, audio=case.audio + noise * case.audio.std() * 10 ** (-10 / 20))
    return Trial(case, Placement.from_row(plan.room, plan.speakers).t60_s)


def _plain(load: Callable[[], Case], tolerance_deg: float = _TOLERANCE_DEG) -> Trial:
    return Trial(load(), tolerance_deg=tolerance_deg)


def _in_turn(groups: Iterable[Sequence[Callable[[], Trial]]]) -> list[Callable[[], Trial]]:
    """The first of each group, then the second of each, and so on."""
    return [load for loads in zip_longest(*groups) for load in loads if load is not None]
