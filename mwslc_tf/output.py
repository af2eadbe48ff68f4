"""Write a separation to a folder: `speaker_1.wav`, ... and `result.json`."""

import re
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import soundfile

from mwslc_tf.errors import InputError
from mwslc_tf.results import Location, Separation
from mwslc_tf.storage import write_document

RESULT_FILE = "result.json"
RESULT_VERSION = 1


def describe_location(location: Location) -> dict[str, Any]:
    """The JSON form of a speaker's direction and segments."""
    segments = [list(segment) for segment in location.segments]
    return {"azimuth_deg": round(location.azimuth_deg, 1) % 360, "segments": segments}


def check_destination(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that cannot take results, or that holds some which may not be replaced."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file; give a folder for the results")
    if not overwrite and _results_in(folder):
        raise InputError(f"{folder} already holds results; choose another folder, or add --overwrite")


def write_separation(folder: Path, separation: Separation, details: Mapping[str, Any]) -> None:
    """Write everything or, on failure, nothing. Earlier results go only once the new ones are complete.

    Tracks are 32-bit float, so they cannot clip. `details` become further keys of `result.json`.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    staging = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        entries = []
        for number, speaker in enumerate(separation.speakers, 1):
            name = f"speaker_{number}.wav"
            soundfile.write(bytes(staging / name), speaker.audio, separation.sample_rate, "FLOAT", format="WAV")
            entries.append({"file": name, **describe_location(speaker)})
        content = {**details, "sample_rate": separation.sample_rate, "speakers": entries}
        write_document(staging / RESULT_FILE, "result", RESULT_VERSION, content)
        names = [entry["file"] for entry in entries] + [RESULT_FILE]
        for name in names:
            (staging / name).replace(folder / name)
        for path in _results_in(folder):
            if path.name not in names:
                path.unlink()
    except (OSError, soundfile.LibsndfileError) as error:
        cause = error.strerror if isinstance(error, OSError) else error.error_string
        raise InputError(f"cannot write to {folder} ({cause}); check its permissions and free space") from error
    finally:
        if staging is not None:
            shutil.rmtree(staging, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # succeeds only for a folder that stayed empty
                path.rmdir()


def _results_in(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if re.fullmatch(r"speaker_\d+\.wav|result\.json", path.name)]
