"""Replace the results in a folder all at once or not at all, and keep other runs out meanwhile.

A run claims the folder, writes to a hidden staging folder in it, and then exchanges the old files for the new ones.
`result.json` is there only while the folder holds a complete set of results.
"""

import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mwslc_tf.core.errors import InputError, writing_to
from mwslc_tf.core.interrupts import deferring_signals, raise_if_interrupted
from mwslc_tf.core.locks import locking
from mwslc_tf.core.results import RESULT_FILE
from mwslc_tf.core.storage import check_free_space, read_json

RTTM_FILE, LABELS_FILE = "speakers.rttm", "labels.txt"
STEMS = ROOM_TONE, MIXDOWN = "room_tone", "mixdown"  # Each names both a file and its key in `result.json`.
REPORT_FILE = "report.html"
REPORT_MIXTURE = "report_mixture.wav"  # It is now only staged, but lies beside a long report of version 1.
TRANSCRIPT_FILE = "transcript.json"
TRANSCRIPT_FILES = ("transcript.txt", "transcript.srt", "transcript.vtt", TRANSCRIPT_FILE)
TRACK_SUFFIXES = {"float": ".wav", "wav16": ".wav", "wav24": ".wav", "flac": ".flac"}
_STAGING, _ASIDE, _LOCK = ".partial-results", ".earlier-results", ".mwslc-lock"


def track_name(number: int, track_format: str = "float") -> str:
    """Return the file name for the speaker with that number, counted from 1."""
    return f"speaker_{number}{TRACK_SUFFIXES[track_format]}"


def stem_name(stem: str, track_format: str = "float") -> str:
    """Return the file name for one of the `STEMS`."""
    return stem + TRACK_SUFFIXES[track_format]


@contextmanager
def claiming(folder: Path, shard: tuple[int, int] | None = None) -> Iterator[None]:
    """Keep other runs out of the folder during the block, after clearing up what a killed run left in it.

    This raises at once if another run has the folder, or if nothing can be written there. A shard of a batch keeps out
    only the same shard, because it also claims each recording's subfolder in turn.
    """
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file; give -o a folder for the results")
    with locking(folder / (_LOCK if shard is None else f"{_LOCK}-{shard[0]}-of-{shard[1]}")):
        if shard is None:
            with writing_to(folder):
                _exchange(folder)
            shutil.rmtree(folder / _STAGING, ignore_errors=True)
        check_free_space(folder)
        yield


def recover(folder: Path) -> None:
    """Finish an exchange of results that a killed run began. A folder that is still claimed is left alone."""
    if (folder / _ASIDE).is_dir():
        with suppress(InputError), claiming(folder):
            pass


def refuse_to_replace(folder: Path, overwrite: bool, inputs: Collection[Path], also: Collection[str] = ()) -> None:
    """Raise an InputError if new results would replace an input, or, without `overwrite`, any of `results_in`."""
    for path in results_in(folder, also):
        if not overwrite:
            raise InputError(f"{folder} already holds results ({path.name}); add --overwrite, or change -o")
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise InputError(f"the results would replace the recording {path}; give -o another folder")


def results_in(folder: Path, also: Collection[str] = ()) -> list[Path]:
    """Return the files that new results replace, with `result.json` first and with those named in `also`.

    An optional file, such as a report, counts only if `result.json` lists it. It may otherwise be the user's own.
    """
    names = {RESULT_FILE, RTTM_FILE, *also, *_optional_files(folder / RESULT_FILE)}
    found = [path for path in folder.glob("*") if path.name in names or re.fullmatch(r"speaker_\d+\.wav", path.name)]
    return sorted(found, key=lambda path: (path.name != RESULT_FILE, path.name))


def _optional_files(result_path: Path) -> list[str]:
    """Return the names of the optional files that this `result.json` lists, and of its transcript."""
    names: list[str] = []
    with suppress(InputError, AttributeError, TypeError):
        result = read_json(result_path)
        if result.get("report"):
            names += [REPORT_FILE, REPORT_MIXTURE]
        if result.get("labels"):
            names.append(LABELS_FILE)
        names += [name for stem in STEMS if (name := result.get(stem)) in (stem_name(stem), stem_name(stem, "flac"))]
        if result.get("track_format") == "flac":
            names += [track_name(number + 1, "flac") for number in range(len(result.get("speakers")))]
    with suppress(InputError, AttributeError):  # A transcript would not fit the new tracks and their numbers.
        if read_json(result_path.with_name(TRANSCRIPT_FILE)).get("format") == "mwslc-transcript":
            names += TRANSCRIPT_FILES
    return names


@contextmanager
def staging_folder(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder in a claimed one. It is removed afterwards, unless an unfinished exchange needs it."""
    staging = folder / _STAGING
    try:
        with writing_to(folder):
            staging.mkdir()
        yield staging
    finally:
        with deferring_signals():
            if not (folder / _ASIDE).exists():
                shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def replacing_results(folder: Path) -> Iterator[Path]:
    """Yield a folder to write in. Only if the block succeeds do its files replace the claimed folder's results."""
    with staging_folder(folder) as staging, writing_to(folder):
        yield staging
        for path in list(staging.iterdir()):
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        with deferring_signals():
            raise_if_interrupted()
            (folder / _ASIDE).mkdir()
            _exchange(folder)


def _exchange(folder: Path) -> None:
    """Exchange the folder's results for the staged ones, if the subfolder `_ASIDE` marks those as complete.

    The earlier results move into `_ASIDE`, `result.json` first. The new ones move in, `result.json` last. Only then are
    the earlier ones deleted. Every step can be repeated, so the next run can finish the exchange after a kill.
    """
    staging, aside, cleared = folder / _STAGING, folder / _ASIDE, folder / _ASIDE / "cleared"
    if not aside.is_dir():
        return
    new = sorted(staging.glob("*"), key=lambda path: path.name == RESULT_FILE)
    if new and not cleared.exists():
        replaced = [*(path.name for path in new), *_optional_files(aside / RESULT_FILE)]
        for path in results_in(folder, replaced):
            path.replace(aside / path.name)
        cleared.touch()
    for path in new:
        path.replace(folder / path.name)
    shutil.rmtree(aside)
    shutil.rmtree(staging, ignore_errors=True)
