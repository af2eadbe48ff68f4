"""Read and write versioned JSON documents, and replace files atomically."""

import json
import os
import reprlib
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mwslc_tf.core.errors import InputError, read_failure, writing_to

_PROBE_BLOCK_BYTES = 2**20


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds."""
    temporary = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def cache_folder() -> Path:
    """Return the user's folder for files that can be made again. It may not exist yet."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "mwslc"


def check_free_space(folder: Path, size: int = 1) -> None:
    """Raise an error unless a file of `size` bytes fits in the folder. Only writing one reveals quotas and limits."""
    with writing_to(folder), tempfile.TemporaryFile(dir=folder) as file:
        for start in range(0, size, _PROBE_BLOCK_BYTES):
            file.write(bytes(min(_PROBE_BLOCK_BYTES, size - start)))


def read_json(path: Path, largest_mb: int | None = None) -> Any:
    """Return the content of a JSON file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(-1 if largest_mb is None else largest_mb * 2**20 + 1)
    except OSError as error:
        raise read_failure(path, error) from error
    if largest_mb is not None and len(data) > largest_mb * 2**20:
        raise InputError(f"{path} is over {largest_mb} MB, too large for such a file; check the path, or restore it")
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}); correct the file or restore it") from error


def write_document(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write `content` as JSON, marked with its format's name and version."""
    document = {"format": f"mwslc-{kind}", "version": version, **content}
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(document, indent=1, ensure_ascii=True, allow_nan=False) + "\n")


def read_document(path: Path, kind: str, newest_version: int, largest_mb: int | None = None) -> dict[str, Any]:
    """Return a document from `write_document`, or raise InputError for another kind of file or a newer version."""
    document = read_json(path, largest_mb)
    if not isinstance(document, dict) or document.get("format") != f"mwslc-{kind}":
        raise InputError(f"{path} is not an mwslc {kind} file; check the path")
    check_version(document.get("version"), newest_version, path)
    return document


def check_version(version: object, newest: int, name: Path | str) -> None:
    """Raise InputError for a format version that this release cannot read. `name` names the file in the message."""
    if type(version) is not int or version < 1:
        raise InputError(f"{name} has format version {reprlib.repr(version)}; use a whole number from 1 to {newest}")
    if version > newest:
        raise InputError(f"{name} has format version {version}, and this release reads {newest}; upgrade mwslc-tf")
