"""A rendered scene with its truth, and its folder on disk."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import soundfile

SAMPLE_RATE = 16000
# A kind's place in this list seeds its scenes, so add new ones at the end.
KINDS = (
    "walker", "swaying", "passing", "crossing", "new_seat", "shared_seat", "close", "rare", "crowd",
    "pole", "heights", "tilted", "tablet", "solid", "wide", "hard_wall", "sounds",
)  # fmt: skip
AT_REST = "at_rest"  # the subfolder of a walker's scene in which the same talker stands still
_TRUTH_FILE = "truth.json"


@dataclass(frozen=True)
class Person:
    """Who speaks when and from where. Directions are seen from the array's centre, in the frame of its positions."""

    voice: str
    segments: list[tuple[float, float]]  # (start, end) in seconds
    path: list[list[float]]  # rows of time in seconds, azimuth and elevation in degrees
    distance_m: float  # the median along the path


@dataclass(frozen=True, eq=False)
class Scene:
    """The mixture (samples, microphones) and each person's direct path at the first microphone (samples, people)."""

    audio: np.ndarray
    references: np.ndarray
    positions: np.ndarray  # (microphones, 3) in metres, as a user would give them: without the errors
    people: list[Person]
    t60_s: float
    snr_db: float

    @property
    def seconds(self) -> float:
        return len(self.audio) / SAMPLE_RATE


def scene_folder(cache: Path, split: str, kind: str, index: int) -> Path:
    """Where the cache keeps a scene."""
    return cache / split / f"{kind}-{index:02d}"


def is_saved(folder: Path) -> bool:
    """Whether the folder holds a whole scene."""
    return (folder / _TRUTH_FILE).exists()


def save_scene(scene: Scene, folder: Path) -> None:
    """Write mixture.flac, references.flac and, last, truth.json."""
    folder.mkdir(parents=True, exist_ok=True)
    soundfile.write(folder / "mixture.flac", scene.audio, SAMPLE_RATE)
    soundfile.write(folder / "references.flac", scene.references, SAMPLE_RATE)
    truth = {
        "positions": scene.positions.tolist(),
        "t60_s": scene.t60_s,
        "snr_db": scene.snr_db,
        "people": [asdict(person) for person in scene.people],
    }
    unfinished = folder / "truth.part"
    unfinished.write_text(json.dumps(truth))
    unfinished.replace(folder / _TRUTH_FILE)


def load_scene(folder: Path) -> Scene:
    """The scene that `save_scene` wrote, with float32 audio."""
    truth = json.loads((folder / _TRUTH_FILE).read_text())
    audio, _ = soundfile.read(folder / "mixture.flac", dtype="float32", always_2d=True)
    references, _ = soundfile.read(folder / "references.flac", dtype="float32", always_2d=True)
    people = [
        Person(one["voice"], [(start, end) for start, end in one["segments"]], one["path"], one["distance_m"])
        for one in truth["people"]
    ]
    return Scene(audio, references, np.array(truth["positions"]), people, truth["t60_s"], truth["snr_db"])
