"""The table of separation with given turns, against guided source separation (GSS)."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from pystoi import stoi
from scipy.linalg import solve_toeplitz
from scipy.signal import correlate
from tqdm import tqdm

from benchmarks.scene import CACHE, BenchmarkScene
from benchmarks.scenes.conversations import conversation_scene, scene_count
from benchmarks.tables import Output, cell
from benchmarks.words import gss
from benchmarks.words.transcripts import separate_given_turns
from mwslc_tf.evaluation.separation import si_sdr

_TAPS, _LEAD_TAPS = 512, 32


def given_turns(
    data: Path,
    cache: Path = CACHE,
    split: str = "validation",
    kinds: Sequence[str] = ("quiet", "noisy"),
    limit: int | None = None,
) -> Output:
    """Score the product and GSS on the scenes of `conversation`. Both are told each person's true turns.

    GSS chooses its own reference microphone and equalises its output, which SI-SDR counts as error. SDR allows for it.
    """
    systems = {"The first microphone": _microphone, "GSS": gss.separate, "`--turns`": separate_given_turns}
    scores: dict[str, list[list[float]]] = {name: [] for name in systems}
    names = [(kind, index) for kind in kinds for index in range(scene_count(split, kind))[:limit]]
    for kind, index in tqdm(names, disable=None):
        scene = _told(conversation_scene(data, cache, split, kind, index))
        for name, system in systems.items():
            for track, clean, person in zip(system(scene), scene.references.T, scene.people, strict=True):
                times_s = np.arange(len(track)) / scene.sample_rate
                is_turn = np.any([(start <= times_s) & (times_s < end) for start, end in person.turns], axis=0)
                track, clean = track[is_turn].astype(float), clean[is_turn].astype(float)
                estoi = stoi(clean, track, scene.sample_rate, extended=True)
                scores[name].append([si_sdr(track, clean), sdr(track, clean), 100 * estoi])
    for name, rows in scores.items():
        means = (cell(mean, 1) for mean in np.mean(rows, axis=0))
        yield {"System": name, "People": len(rows)} | dict(
            zip(("SI-SDR, dB", "SDR, dB", "ESTOI, %"), means, strict=True)
        )


def sdr(track: np.ndarray, reference: np.ndarray) -> float:
    """Return the SDR in dB, for which any filter of 512 taps on the reference is no error, as in BSS Eval.

    The filter can lead by 32 samples, because another microphone can hear the speaker earlier.
    """
    middle = len(reference) - 1
    cross = correlate(track, reference)[middle - _LEAD_TAPS :][:_TAPS]
    explained = cross @ solve_toeplitz(correlate(reference, reference)[middle:][:_TAPS], cross)
    return float(10 * np.log10(explained / (track @ track - explained)))


def _microphone(scene: BenchmarkScene) -> np.ndarray:
    return np.tile(scene.first_microphone, (len(scene.people), 1))


def _told(scene: BenchmarkScene) -> BenchmarkScene:
    """Return the scene with each person's turns as their segments and utterances, from which the systems read them."""
    told = [replace(one, segments=one.turns, utterances=[(*turn, "") for turn in one.turns]) for one in scene.people]
    return replace(scene, people=told)
