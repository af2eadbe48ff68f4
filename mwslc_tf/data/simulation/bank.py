"""A bank of simulated rooms on disk: `bank.json` and one `.npz` file per room."""

from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.storage import read_document, replacing

BANK_FILE = "bank.json"
BANK_VERSION = 1
MAX_SPEAKERS = 4
MIN_GAP_DEG = 15.0  # between speakers, as the array hears them
RESPONSE_TAPS = 8192
DIRECT_TAPS = 512


@dataclass(frozen=True, eq=False)
class Room:
    """Sources 0 to 3 are speaker positions and source 4 is for noise. Every direct path has unit energy."""

    array: MicrophoneArray  # as designed; the simulated microphones may stand slightly off
    responses: np.ndarray  # (sources, microphones, RESPONSE_TAPS)
    direct: np.ndarray  # (sources, DIRECT_TAPS), to the first microphone
    azimuth_deg: np.ndarray  # (sources,), true, in the array's frame
    elevation_deg: np.ndarray
    distance_m: np.ndarray
    t60_s: float

    def save(self, path: Path) -> None:
        """Write the room as an `.npz` file."""
        fields = {name: value for name, value in vars(self).items() if name != "array"}
        with replacing(path) as temporary:
            np.savez(temporary, microphones=self.array.positions, **fields)

    @classmethod
    def load(cls, path: Path) -> "Room":
        """Read what `save` wrote."""
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                fields = dict(stored)
            return cls(array=MicrophoneArray(fields.pop("microphones")), t60_s=float(fields.pop("t60_s")), **fields)
        except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
            raise InputError(f"the room {path} is damaged; delete it and run `mwslc simulate` again") from error


def room_path(bank: Path, index: int) -> Path:
    """Where a bank keeps its room of that number."""
    return bank / f"room_{index:06d}.npz"


def room_paths(bank: Path) -> list[Path]:
    """The files of a complete bank."""
    if not (bank / BANK_FILE).is_file():
        raise InputError(f"{bank} is not a room bank; build one with `mwslc simulate -o {bank}`")
    count = read_document(bank / BANK_FILE, "room-bank", BANK_VERSION)["rooms"]
    paths = [room_path(bank, index) for index in range(count)]
    if missing := sum(not path.is_file() for path in paths):
        raise InputError(f"{bank} lacks {missing} of its {count} rooms; run the same `mwslc simulate` command again")
    return paths
