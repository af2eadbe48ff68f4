"""Find the recordings among the paths on a command line, and name the folder for the results of each."""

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
from mwslc_tf.inputs.hints import NO_HINTS, InputHints
from mwslc_tf.inputs.sources import ChannelFiles, open_source
from mwslc_tf.inputs.takes import Take, find_takes

# A file with one of these endings is always taken for a recording. Files in the other readable formats, such as videos
# and raw samples, often just accompany the recordings, so they never change how those are grouped, named or ordered.
# Adding an ending to this list would move the results of existing batches.
_PRIMARY_SUFFIXES = (*AUDIO_SUFFIXES, ".rf64", ".w64", ".bwf", ".aif", ".aiff", ".caf", ".oga", ".m4a", ".aac", ".wma")
_MAX_NAMES_IN_WARNING = 20
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ListedRecording:
    """A recording that was found: one multichannel file, or the files of its channels in order."""

    files: tuple[Path, ...]
    name: Path  # Its results go into this folder, relative to the output folder of a batch.
    title: str  # Messages call it by this title.
    hints: InputHints = NO_HINTS
    mixes: tuple[Path, ...] = ()  # These are the recorder's mixdowns, which are not read.
    distinct_id: str | None = None  # It is set only if the last part of `name` is also that of another recording.

    @property
    def id(self) -> str:
        """The file ID of the recording in RTTM."""
        return self.distinct_id or rttm_token(self.name.name)

    def open(self) -> AudioFile | ChannelFiles:
        """Open the recording, and warn of anything that was left out, assumed or corrected to read it."""
        if self.mixes:
            names = ", ".join(path.name for path in self.mixes)
            _logger.warning("left out as the recorder's mix: %s; only the microphones' own files are read", names)
        return open_source(self.files, self.hints, converts_rates=True)


def rttm_token(name: str) -> str:
    """Return the name with `_` for white space, quotes and control characters, which break RTTM parsers."""
    word = re.sub(r"[\s\"'`\u2018-\u201f\0-\x1f\x7f]+", "_", name)
    return word.encode(errors="replace").decode() or "recording"


def recording_or_none(paths: Sequence[Path], hints: InputHints = NO_HINTS) -> ListedRecording | None:
    """Return the one recording that the paths make up, or None if they are a batch of recordings."""
    if len(paths) == 1 and paths[0].is_dir():
        takes, skipped = _folder_takes(paths[0], hints)
        if not _is_one_multitrack(takes):
            return None
        subfolders = [path.name for path in paths[0].iterdir() if path.is_dir() and not _is_hidden_or_output(path)]
        _warn_of_skipped(paths[0], skipped + sorted(subfolders))
        return _found_in_folder(takes[0], paths[0], hints)
    takes = find_takes(paths, hints)
    return _given_by_path(takes[0], hints) if len(takes) == 1 else None


def require_one_recording(paths: Sequence[Path], hints: InputHints = NO_HINTS) -> ListedRecording:
    """Return the one recording that the paths make up, or raise InputError if they are a batch."""
    if (listed := recording_or_none(paths, hints)) is not None:
        return listed
    if len(paths) > 1:
        for path in paths:
            AudioFile(path, hints)  # An unreadable file is the likelier mistake, so its error comes first.
    raise InputError("this command takes one recording; give one multichannel file, or one mono file per microphone")


def list_recordings(paths: Sequence[Path], output: Path, hints: InputHints = NO_HINTS) -> list[ListedRecording]:
    """Return every recording in and below these paths, in a fixed order, each with its own name and ID.

    Where a folder tree holds primary audio files, its other files are optional. They are listed last, so that they
    move no audio file to another shard, and only if they are further recordings from the array.
    """
    given = {take.files[0]: take for take in find_takes([path for path in paths if not path.is_dir()], hints)}
    required: dict[Path, ListedRecording] = {}
    optional: dict[Path, ListedRecording] = {}
    for path in paths:
        if path in given:
            required.setdefault(path.resolve(), _given_by_path(given[path], hints))
        elif path.is_dir():
            if not (found := list(_below(path, output.resolve(), hints))):
                raise InputError(
                    f"{path} holds no audio; give a folder with {', '.join(AUDIO_SUFFIXES)} or video files"
                )
            has_primary = any(map(_is_primary, found))
            for listed in found:
                group = optional if has_primary and not _is_primary(listed) else required
                group.setdefault(listed.files[0].resolve(), listed)
    names = {str(listed.name).casefold() for listed in required.values()}
    further = [item for path, item in optional.items() if path not in required and _is_further_recording(item, names)]
    first = _with_distinct_ids(_with_distinct_names(list(required.values())))
    return first + _with_distinct_ids(_with_distinct_names(further, first), first)


def _is_primary(listed: ListedRecording) -> bool:
    return any(path.suffix.lower() in _PRIMARY_SUFFIXES for path in listed.files)


def _is_further_recording(listed: ListedRecording, audio_names: set[str]) -> bool:
    """Return whether an optional file is a recording of its own that fits the array. If it is not, warn why."""
    try:
        if str(listed.name).casefold() in audio_names:
            raise InputError("an audio recording has the same name; to read this file too, give its path")
        channels = sum(AudioFile(path, listed.hints).channels for path in listed.files)
        if not _fits(channels, listed.hints):
            raise InputError(f"its number of channels, {channels}, does not fit --array")
    except InputError as reason:
        _logger.warning("skipped %s: %s", listed.title, reason)
        return False
    return True


def _fits(channels: int, hints: InputHints) -> bool:
    return channels > 1 if hints.channels is None else hints.fits(channels)


def _with_distinct_names(
    recordings: list[ListedRecording], earlier: Sequence[ListedRecording] = ()
) -> list[ListedRecording]:
    """Return the recordings, with those that share a name renamed to their paths, endings included."""
    uses = Counter(str(listed.name).casefold() for listed in (*earlier, *recordings))
    clashing = {listed: listed.files[0].resolve() for listed in recordings if uses[str(listed.name).casefold()] > 1}
    root = os.path.commonpath([path.parent for path in clashing.values()]) if clashing else ""
    renamed = {}
    for listed, path in clashing.items():
        name = path.relative_to(root)
        renamed[listed] = replace(listed, name=name, distinct_id=rttm_token("_".join(name.with_suffix("").parts)))
    return [renamed.get(listed, listed) for listed in recordings]


def _with_distinct_ids(
    recordings: list[ListedRecording], earlier: Sequence[ListedRecording] = ()
) -> list[ListedRecording]:
    """Return the recordings, with their folders added to IDs that clash, and a number if that is not enough."""
    uses = Counter(listed.id for listed in (*earlier, *recordings))
    taken = {word for word, count in uses.items() if count == 1} | {listed.id for listed in earlier}
    distinct = []
    for listed in recordings:
        if uses[listed.id] > 1:
            word = stem = rttm_token("_".join(listed.name.parts))
            number = 1
            while word in taken:
                number += 1
                word = f"{stem}_{number}"
            taken.add(word)
            listed = replace(listed, distinct_id=word)
        distinct.append(listed)
    return distinct


def _given_by_path(take: Take, hints: InputHints) -> ListedRecording:
    name = Path(take.label or take.files[0].stem)
    return ListedRecording(take.files, name, " + ".join(map(str, take.files)), hints, take.mixes)


def _found_in_folder(take: Take, root: Path, hints: InputHints) -> ListedRecording:
    """Name a take after its file, or else after what its files' names share, or else after its folder."""
    path = take.files[0] if len(take.files) == 1 else take.files[0].parent / take.label
    name = Path(root.resolve().name) if path == root else path.relative_to(root)
    name = name.with_suffix("") if len(take.files) == 1 else name
    return ListedRecording(take.files, name, str(path), hints, take.mixes)


def _below(root: Path, output: Path, hints: InputHints) -> Iterator[ListedRecording]:
    for parent, names, _ in os.walk(root):
        folder = Path(parent)
        names[:] = sorted((name for name in names if not _is_hidden_or_output(folder / name, output)), key=_natural_key)
        takes, skipped = _folder_takes(folder, hints)
        _warn_of_skipped(folder, skipped + [name for name in names if (folder / name).is_symlink()])
        yield from (_found_in_folder(take, root, hints) for take in takes)


def _is_hidden_or_output(folder: Path, output: Path | None = None) -> bool:
    return folder.name.startswith(".") or folder.resolve() == output or (folder / RESULT_FILE).exists()


def _folder_takes(folder: Path, hints: InputHints) -> tuple[list[Take], list[str]]:
    """Return the takes in one folder, and the names of its other files. Hidden files are ignored.

    If the primary audio files are the array's channels, the folder is that one recording, whatever lies beside them.
    """
    names = [path.name for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir()]
    paths = [folder / name for name in sorted(names, key=_natural_key)]
    primary = [path for path in paths if path.suffix.lower() in _PRIMARY_SUFFIXES]
    readable = [path for path in paths if path.suffix.lower() in RECORDING_SUFFIXES]
    takes = find_takes(primary, hints)
    if readable != primary and not (_is_one_multitrack(takes) and _fits(takes[0].channels, hints)):
        takes = find_takes(readable, hints)
    used = {path for take in takes for path in (*take.files, *take.mixes)}
    return takes, [path.name for path in paths if path not in used]


def _is_one_multitrack(takes: list[Take]) -> bool:
    return len(takes) == 1 and len(takes[0].files) > 1


def _warn_of_skipped(folder: Path, names: list[str]) -> None:
    if len(names) > _MAX_NAMES_IN_WARNING:
        names = [*names[:_MAX_NAMES_IN_WARNING], f"and {len(names) - _MAX_NAMES_IN_WARNING} more"]
    if names:
        _logger.warning("skipped in %s: %s; to read one as a recording, give its path", folder, ", ".join(names))


def _natural_key(name: str) -> tuple[list[int | str], str]:
    """Return a sort key that compares numbers by their value, so that mic2 comes before mic10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))], name
