"""MC-LibriMix mixtures, rendered from LibriSpeech, LibriMix's metadata and the published room files."""

import csv
import re
from functools import partial
from pathlib import Path

import numpy as np

from mwslc_tf.audio import read_mono
from mwslc_tf.errors import InputError
from mwslc_tf.evaluation.cases import Case, CaseSets, spatialise
from mwslc_tf.geometry import MicrophoneArray
from mwslc_tf.simulation.acoustics import Shoebox
from mwslc_tf.stft import SAMPLE_RATE

Row = dict[str, str]


def librimix_sets(root: Path) -> CaseSets:
    """One set per `metadata/libri{2,3}mix_SPLIT.csv`. Rows pair with those of `reverb_params/libri2mix_SPLIT.csv`."""
    sets: CaseSets = {}
    for path in sorted((root / "metadata").glob("*.csv")):
        name = re.fullmatch(r"libri([23])mix_(.+)", path.stem)
        if name and not name[2].endswith("_info"):
            rows = zip(_rows(path), _rows(root / "reverb_params" / f"libri2mix_{name[2]}.csv"), strict=False)
            sets[path.stem] = [partial(_render, root, int(name[1]), *pair) for pair in rows]
    return sets


def _rows(path: Path) -> list[Row]:
    if not path.is_file():
        raise InputError(f"{path} does not exist; copy it from MC-LibriMix's reverb_params")
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _render(root: Path, speakers: int, mixture: Row, room: Row) -> Case:
    numbers = range(1, speakers + 1)
    try:
        name, t60_s = mixture["mixture_ID"], float(room["T60"])
        files = [(mixture[f"source_{i}_path"], float(mixture[f"source_{i}_gain"])) for i in numbers]
        size = np.array([room[f"room_{axis}"] for axis in "xyz"], float)
        microphones = np.array([[room[f"mic{i}_x"], room["mic_y"], room["mic_z"]] for i in range(1, 5)], float)
        sources = np.array([[room[f"s{i}_{axis}"] for axis in "xyz"] for i in numbers], float)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"a table in {root} has a missing or bad value ({error}); use the published files") from error
    voices = [gain * read_mono(root / "LibriSpeech" / file) for file, gain in files]
    samples = min(map(len, voices))
    shoebox = Shoebox.from_t60(size, t60_s)
    audio, references = spatialise(
        np.stack([voice[:samples] for voice in voices]),
        shoebox.responses(sources, microphones),
        shoebox.direct_paths(sources, microphones[0]),
    )
    array = MicrophoneArray(microphones - microphones.mean(axis=0))
    x, y, _ = (sources - microphones.mean(axis=0)).T
    azimuth_deg = array.apparent_direction(np.degrees(np.arctan2(y, x)))[0]
    return Case(name, audio, SAMPLE_RATE, array, azimuth_deg, references)
