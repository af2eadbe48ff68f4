"""Fill a room bank, in parallel and resumably."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from tqdm import tqdm

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.storage import read_document, write_document
from mwslc_tf.core.workers import worker_processes
from mwslc_tf.data.rooms.acoustics import Shoebox
from mwslc_tf.data.rooms.bank import BANK_FILE, BANK_VERSION, DIRECT_TAPS, RESPONSE_TAPS, Room, fit_length, room_path
from mwslc_tf.data.rooms.layouts import NO_BODIES, STYLES, Layout

_MAX_ORDER = 48  # The cost grows with its cube, and later reflections mostly fall outside the stored taps.
_WALLS = ("west", "east", "south", "north", "floor", "ceiling")


def build_bank(
    bank: Path, rooms: int, seed: int, array: MicrophoneArray | None = None, jobs: int = 1, style: str = "varied"
) -> None:
    """Simulate the rooms that `bank` lacks. Room i does not depend on `rooms` or `jobs`, so a bank can grow."""
    if array is not None and array.body is not None:
        raise InputError(NO_BODIES)
    settings = {"seed": seed, "microphones": None if array is None else array.positions.tolist(), "style": style}
    if (bank / BANK_FILE).exists():
        stored = {"style": "varied", **read_document(bank / BANK_FILE, "room-bank", BANK_VERSION)}
        if any(stored.get(key) != value for key, value in settings.items()):
            raise InputError(
                f"{bank} holds a bank with another seed or array, or another style; repeat its --seed, --array and "
                "--style to extend it, or choose another folder with -o"
            )
        rooms = max(rooms, stored["rooms"])
    elif bank.is_dir() and any(bank.iterdir()):
        raise InputError(f"{bank} is not empty and is not a room bank; choose another folder with -o")
    bank.mkdir(parents=True, exist_ok=True)
    write_document(bank / BANK_FILE, "room-bank", BANK_VERSION, {"rooms": rooms, **settings})
    missing = [index for index in range(rooms) if not room_path(bank, index).exists()]
    with worker_processes(jobs) as map_in_workers:
        finished = map_in_workers(partial(_simulate, bank, seed, array, style), missing)
        for _ in tqdm(finished, total=rooms, initial=rooms - len(missing), unit="room", disable=None):
            pass


def random_room(rng: np.random.Generator, array: MicrophoneArray | None = None, style: str = "varied") -> Room:
    """Return a bank's room in one of the `STYLES`, around `array` or that style's own."""
    return simulate_room(STYLES[style](rng, array))


def simulate_room(layout: Layout) -> Room:
    """Return a layout's responses from pyroomacoustics, in float16 as a bank stores them."""
    max_order = min(Shoebox.from_t60(layout.size, layout.t60_s).max_order, _MAX_ORDER)
    shoebox = Shoebox(layout.size, dict(zip(_WALLS, layout.absorption.ravel().tolist(), strict=True)), max_order)
    room = layout.room(
        fit_length(shoebox.responses(layout.sources, layout.microphones), RESPONSE_TAPS),
        fit_length(shoebox.direct_paths(layout.sources, layout.microphones[0]), DIRECT_TAPS),
    )
    return replace(room, responses=room.responses.astype(np.float16), direct=room.direct.astype(np.float16))


def _simulate(bank: Path, seed: int, array: MicrophoneArray | None, style: str, index: int) -> None:
    pra.constants.set("num_threads", 1)  # Sums then run in one order on every machine.
    random_room(np.random.default_rng([seed, index]), array, style).save(room_path(bank, index))
