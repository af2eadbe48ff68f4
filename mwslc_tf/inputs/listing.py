"""From the paths on a command line to recordings, each with a name for its results."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.results import RESULT_FILE
from mwslc_tf.inputs.audio_file import AUDIO_SUFFIXES, AudioFile

# Those that cannot be read are listed too, so that they fail by name and are not passed over.
_SUFFIXES = (*AUDIO_SUFFIXES, ".rf64", ".w64", ".bwf", ".aif", ".aiff", ".caf", ".oga", ".m4a", ".aac", ".wma")


@dataclass(frozen=True)
class Listed:
    """One file, or one mono file per channel."""

    files: tuple[Path, ...]
    name: Path  # relative
    title: str


def single_recording(paths: Sequence[Path]) -> Listed | None:
    """The one recording that the paths make up, or None if they are a list of recordings."""
    if len(paths) == 1 and paths[0].is_dir():
        files = _audio_files(paths[0])
        return Listed(files, Path(paths[0].resolve().name), str(paths[0])) if _are_channels(files) else None
    if len(paths) == 1 or _are_channels(paths):
        return Listed(tuple(paths), Path(paths[0].stem), " + ".join(map(str, paths)))
    return None


def one_recording(paths: Sequence[Path]) -> Listed:
    """Like `single_recording`, for a command that takes no list."""
    if (listed := single_recording(paths)) is not None:
        return listed
    if len(paths) > 1:
        for path in paths:
            AudioFile(path)  # a file that cannot be read is the likelier mistake
    raise InputError("this command takes one recording; give one file, or one mono file per microphone")


def list_recordings(paths: Sequence[Path], output: Path) -> list[Listed]:
    """Every recording in and below these paths, in a fixed order. Folders of results are passed over."""
    found: dict[Path, Listed] = {}
    for path in paths:
        listing = (
            list(_below(path, output.resolve())) if path.is_dir() else [Listed((path,), Path(path.stem), str(path))]
        )
        if not listing:
            raise InputError(f"{path} holds no audio; give a folder with {', '.join(AUDIO_SUFFIXES)} files")
        for listed in listing:
            found.setdefault(listed.files[0].resolve(), listed)
    uses = Counter(str(listed.name).casefold() for listed in found.values())
    clashing = [path for path, listed in found.items() if uses[str(listed.name).casefold()] > 1]
    for path in clashing:  # the path tells them apart, with its ending
        found[path] = replace(found[path], name=path.relative_to(os.path.commonpath(clashing)))
    return list(found.values())


def _below(root: Path, output: Path) -> Iterator[Listed]:
    for parent, folders, _ in os.walk(root):
        folder = Path(parent)
        folders[:] = sorted(
            (
                name
                for name in folders
                if not (
                    name.startswith(".")
                    or (folder / name).resolve() == output
                    or (folder / name / RESULT_FILE).exists()
                )
            ),
            key=_natural,
        )
        files = _audio_files(folder)
        if _are_channels(files):
            yield Listed(files, folder.relative_to(root) if folder != root else Path(root.resolve().name), str(folder))
        else:
            yield from (Listed((file,), file.relative_to(root).with_suffix(""), str(file)) for file in files)


def _audio_files(folder: Path) -> tuple[Path, ...]:
    names = [path.name for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES and not path.is_dir()]
    return tuple(folder / name for name in sorted(names, key=_natural) if not name.startswith("."))


def _natural(name: str) -> tuple[list[int | str], str]:
    """mic2 comes before mic10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))], name


def _are_channels(paths: Sequence[Path]) -> bool:
    try:
        return len(paths) > 1 and all(AudioFile(path).channels == 1 for path in paths)
    except InputError:
        return False
