"""From the paths on a command line to recordings, each with a name for its results."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.results import RESULT_FILE
from mwslc_tf.inputs.audio_file import AUDIO_SUFFIXES, RECORDING_SUFFIXES, AudioFile
from mwslc_tf.inputs.hints import NO_HINTS, Hints
from mwslc_tf.inputs.sources import ChannelFiles, open_source
from mwslc_tf.inputs.takes import Take, find_takes

_MOST_NAMED = 20  # skipped files of one folder
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Listed:
    """One file, or the files of a recording's channels."""

    files: tuple[Path, ...]
    name: Path  # relative
    title: str
    hints: Hints = NO_HINTS
    mixes: tuple[Path, ...] = ()  # which are left out
    distinct_id: str | None = None  # where the name's last part is also another recording's

    @property
    def id(self) -> str:
        """One word that names the recording in RTTM."""
        return self.distinct_id or as_word(self.name.name)

    def open(self) -> AudioFile | ChannelFiles:
        """The recording, with a warning for each thing that was left out, assumed or mended."""
        if self.mixes:
            _logger.warning("left out as the recorder's mix: %s", ", ".join(path.name for path in self.mixes))
        return open_source(self.files, self.hints)


def as_word(name: str) -> str:
    """The name without white space, quotes and control characters, which break the readers of RTTM."""
    word = re.sub(r"[\s\"'`\u2018-\u201f\0-\x1f\x7f]+", "_", name)
    return word.encode(errors="replace").decode() or "recording"


def single_recording(paths: Sequence[Path], hints: Hints = NO_HINTS) -> Listed | None:
    """The one recording that the paths make up, or None if they are a list of recordings."""
    if len(paths) == 1 and paths[0].is_dir():
        files, skipped = _folder_content(paths[0])
        takes = find_takes(files, hints)
        if len(takes) != 1 or len(takes[0].files) == 1:
            return None
        _name_skipped(paths[0], skipped)
        return Listed(takes[0].files, Path(paths[0].resolve().name), str(paths[0]), hints, takes[0].mixes)
    takes = find_takes(paths, hints)
    return _given(takes[0], hints) if len(takes) == 1 else None


def one_recording(paths: Sequence[Path], hints: Hints = NO_HINTS) -> Listed:
    """Like `single_recording`, for a command that takes no list."""
    if (listed := single_recording(paths, hints)) is not None:
        return listed
    if len(paths) > 1:
        for path in paths:
            AudioFile(path, hints)  # a file that cannot be read is the likelier mistake
    raise InputError("this command takes one recording; give one file, or one mono file per microphone")


def list_recordings(paths: Sequence[Path], output: Path, hints: Hints = NO_HINTS) -> list[Listed]:
    """Every recording in and below these paths, in a fixed order. Folders of results are passed over."""
    given = {take.files[0]: take for take in find_takes([path for path in paths if not path.is_dir()], hints)}
    found: dict[Path, Listed] = {}
    for path in paths:
        if path.is_dir():
            if not (listing := list(_below(path, output.resolve(), hints))):
                raise InputError(
                    f"{path} holds no audio; give a folder with {', '.join(AUDIO_SUFFIXES)} or video files"
                )
        else:
            listing = [_given(given[path], hints)] if path in given else []
        for listed in listing:
            found.setdefault(listed.files[0].resolve(), listed)
    uses = Counter(str(listed.name).casefold() for listed in found.values())
    clashing = [path for path, listed in found.items() if uses[str(listed.name).casefold()] > 1]
    for path in clashing:  # the path tells them apart, with its ending
        name = path.relative_to(os.path.commonpath(clashing))
        found[path] = replace(found[path], name=name, distinct_id=as_word("_".join(name.with_suffix("").parts)))
    return _with_distinct_ids(list(found.values()))


def _with_distinct_ids(recordings: list[Listed]) -> list[Listed]:
    """Where IDs clash, they take in the folders, and failing that a number."""
    uses = Counter(listed.id for listed in recordings)
    taken, distinct = {word for word, count in uses.items() if count == 1}, []
    for listed in recordings:
        if uses[listed.id] > 1:
            word = stem = as_word("_".join(listed.name.parts))
            number = 1
            while word in taken:
                number += 1
                word = f"{stem}_{number}"
            taken.add(word)
            listed = replace(listed, distinct_id=word)
        distinct.append(listed)
    return distinct


def _given(take: Take, hints: Hints) -> Listed:
    name = Path(take.label or take.files[0].stem)
    return Listed(take.files, name, " + ".join(map(str, take.files)), hints, take.mixes)


def _below(root: Path, output: Path, hints: Hints) -> Iterator[Listed]:
    for parent, folders, _ in os.walk(root):
        folder = Path(parent)
        folders[:] = sorted((name for name in folders if not _is_passed_over(folder / name, output)), key=_natural)
        files, skipped = _folder_content(folder)
        _name_skipped(folder, skipped + [name for name in folders if (folder / name).is_symlink()])
        takes = find_takes(files, hints)
        for take in takes:
            if len(take.files) == 1:
                name, title = take.files[0].relative_to(root).with_suffix(""), take.files[0]
            elif take.label:
                name, title = folder.relative_to(root) / take.label, folder / take.label
            else:
                name, title = folder.relative_to(root) if folder != root else Path(root.resolve().name), folder
            yield Listed(take.files, name, str(title), hints, take.mixes)


def _is_passed_over(folder: Path, output: Path) -> bool:
    return folder.name.startswith(".") or folder.resolve() == output or (folder / RESULT_FILE).exists()


def _folder_content(folder: Path) -> tuple[list[Path], list[str]]:
    """The recordings' files, and the names of the other files. Hidden ones are in neither."""
    names = [path.name for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir()]
    paths = [folder / name for name in sorted(names, key=_natural)]
    skipped = [path.name for path in paths if path.suffix.lower() not in RECORDING_SUFFIXES]
    return [path for path in paths if path.suffix.lower() in RECORDING_SUFFIXES], skipped


def _name_skipped(folder: Path, names: list[str]) -> None:
    if len(names) > _MOST_NAMED:
        names = [*names[:_MOST_NAMED], f"and {len(names) - _MOST_NAMED} more"]
    if names:
        _logger.warning("skipped in %s: %s; to read one as a recording, give its path", folder, ", ".join(names))


def _natural(name: str) -> tuple[list[int | str], str]:
    """mic2 comes before mic10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))], name
