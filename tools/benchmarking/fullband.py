"""People who speak at once in rooms simulated at 48 kHz, heard by rigs that differ from their descriptions."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarking.people import arrays
from benchmarking.people.kinds import Plan, seats, step_times
from benchmarking.people.rendering import walls, wander
from benchmarking.people.room import Room, Source
from mwslc_tf.core.geometry import angles_of, unit_vectors
from mwslc_tf.core.resampling import resample
from mwslc_tf.data.corpus import audio_files
from mwslc_tf.inputs.audio import read_audio

SAMPLE_RATE = 48_000
SPLITS = ("validation", "benchmark")
_SECONDS = 5
_MUFFLED_RATE = 12_000
_FIDGET_M, _HEAD_TURN_DEG = 0.008, 45  # standard deviations
_SENSOR_NOISE_DB = -45


@dataclass(frozen=True)
class Kind:
    """Errors of position and gain are standard deviations. With an error of direction, the directions are given."""

    speakers: int = 2
    position_error_m: float = 0.001
    gain_error_db: float = 1.0
    direction_error_deg: float = 0.0
    has_heads: bool = True  # that turn and fidget; otherwise sources are still and radiate equally
    walk_deg_s: float = 0.0  # of the first speaker
    is_wide: bool = False
    is_muffled: bool = False  # the first speaker has no treble


KINDS = {
    "exact": Kind(position_error_m=0, gain_error_db=0, has_heads=False),
    "seated": Kind(),
    "rough": Kind(position_error_m=0.003, gain_error_db=2, direction_error_deg=4),
    "walking": Kind(walk_deg_s=12),
    "wide": Kind(is_wide=True),
    "three": Kind(speakers=3),
    "muffled": Kind(is_muffled=True),
}


@dataclass(frozen=True, eq=False)
class Scene:
    """The mixture (samples, microphones), and each direct path at the first microphone (samples, speakers)."""

    audio: np.ndarray
    references: np.ndarray
    positions: np.ndarray  # without the errors
    given_deg: np.ndarray | None


def simulate(voices: Path, split: str, name: str, index: int) -> Scene:
    """The split, the kind's name and the index fix the scene. The splits share no room and no speaker."""
    rng, kind = np.random.default_rng([4801, SPLITS.index(split), list(KINDS).index(name), index]), KINDS[name]
    positions, times = arrays.wide_line(rng) if kind.is_wide else arrays.flat_or_line(rng), step_times(_SECONDS)
    starts = seats(rng, positions, kind.speakers)
    paths = [start + wander(rng, times, _FIDGET_M * kind.has_heads, 3) for start in starts]
    walked_deg = rng.choice([-1, 1]) * kind.walk_deg_s * (times - _SECONDS / 2)
    paths[0] = Rotation.from_euler("z", walked_deg[:, None], degrees=True).apply(paths[0])
    size, centre = walls(rng, Plan(_SECONDS, positions, paths, []), Rotation.identity())
    built = centre + positions + rng.normal(0, kind.position_error_m, positions.shape)
    room, heard, direct = Room(rng, size, rng.uniform(0.25, 0.6), built, sample_rate=SAMPLE_RATE), [], []
    files = _files(voices, split)
    for path, number in zip(paths, rng.choice(len(files), kind.speakers, replace=False), strict=True):
        facing = unit_vectors(angles_of(-path)[0] + wander(rng, times, _HEAD_TURN_DEG, 1)[:, 0])
        dry = _voice(files[number]) * 10 ** (rng.uniform(-3, 3) / 20)
        if kind.is_muffled and path is paths[0]:
            dry = resample(resample(dry, SAMPLE_RATE, _MUFFLED_RATE), _MUFFLED_RATE, SAMPLE_RATE)
        whole, alone = room.hear(Source(dry, centre + path, facing if kind.has_heads else None))
        heard.append(whole)
        direct.append(alone[:, 0])
    audio = np.sum(heard, axis=0)
    audio += rng.standard_normal(audio.shape, np.float32) * (audio.std() * 10 ** (_SENSOR_NOISE_DB / 20))
    gains = (10 ** (rng.normal(0, kind.gain_error_db, len(positions)) / 20) * 0.5 / np.abs(audio).max()).astype("f")
    given_deg = angles_of(np.array(starts))[0] + rng.choice([-1, 1], kind.speakers) * kind.direction_error_deg
    return Scene(
        audio * gains, np.transpose(direct) * gains[0], positions, given_deg if kind.direction_error_deg else None
    )


def _files(voices: Path, split: str) -> list[Path]:
    """Common Voice has one clip per speaker, and is halved. The other corpora repeat speakers, and go to one side."""
    files = audio_files(voices)
    halved = [path for path in files if path.name.startswith("cv-")][SPLITS.index(split) :: 2]
    return halved + [path for path in files if path.name.startswith("vctk" if split == "benchmark" else "aishell")]


def _voice(path: Path) -> np.ndarray:
    audio, rate = read_audio(path)
    voice = np.resize(resample(audio[:, 0], rate, SAMPLE_RATE), _SECONDS * SAMPLE_RATE)
    return voice / voice.std()
