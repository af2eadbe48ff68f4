"""Group the files of a multitrack recorder into takes. A take is one recording, with a file for each input."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.audio_file import VIDEO_SUFFIXES, AudioFile
from mwslc_tf.inputs.hints import InputHints

# Recorders end the names of their mixdowns in LR, TrL, Mix, Master or Stereo.
_MIX_NAME = re.compile(r"(?i)(?<![a-z])(tr)?(l[-_]?r|(stereo|down)?mix(down)?|master|stereo|(?<=tr)[lr])[-_ ]?[lr]?$")
_TRACK_NUMBER = re.compile(r"(?i)[-_ .]*(track|tr|channel|ch|mic)?[-_ ]?\d+$")
_LINKED_PAIR_NAME = re.compile(r"(?i)(?<![a-z])(track|tr|ch)[-_ ]?\d[-_+&]?\d$")  # It matches Tr12 and Tr3_4.
_LENGTH_TOLERANCE = 0.01  # This is a fraction of a track's length.


@dataclass(frozen=True)
class Take:
    """The files that hold one recording's channels, in order, and the recorder's mixdowns of them."""

    files: tuple[Path, ...]
    mixes: tuple[Path, ...] = ()
    label: str = ""  # Its files' names share this. It is empty unless the files make up several takes.
    channels: int = 0  # They are counted only for a take of several files. An unreadable file counts as one.


def find_takes(paths: Sequence[Path], hints: InputHints) -> list[Take]:
    """Return the takes that the files make up, in the order of their first files.

    Every file is in exactly one take, as a track or as a mixdown. A file that belongs with no other, such as a
    multichannel file that fits the array or a video, is a take by itself.
    """
    if len(paths) < 2:
        return [Take((path,)) for path in paths]
    opened = {path: _try_to_open(path, hints) for path in paths if path.suffix.lower() not in VIDEO_SUFFIXES}
    files = {path: file for path, file in opened.items() if file is not None}
    tracks = _microphone_tracks(files, hints)
    takes, others = [], [path for path in paths if path not in tracks]
    for label, group in _tracks_by_take(tracks, files, hints).items():
        related = [path for path in others if path in opened and path.name.startswith(label)]
        mixes = [path for path in related if _is_mix(path, opened[path], files[group[0]])]
        # An unreadable track stays in its take, so that opening the take fails with an error that names it.
        unreadable = [path for path in related if opened[path] is None and _take_label(path) == _take_label(group[0])]
        members = [path for path in paths if path in group or (path in unreadable and path not in mixes)]
        if any(files[path].channels == 2 and _LINKED_PAIR_NAME.search(path.stem) for path in group):
            members.sort()  # Sort by character, since the linked pair Tr12 comes before Tr3.
        channels = sum(files[path].channels if path in files else 1 for path in members)
        takes.append(Take(tuple(members), tuple(mixes), label, channels))
        others = [path for path in others if path not in members and path not in mixes]
    takes += [Take((path,)) for path in others]
    places = {path: place for place, path in enumerate(paths)}
    return sorted(takes, key=lambda take: places[take.files[0]])


def _take_label(path: Path) -> str:
    """Return a file's name without its track number, such as T001 for T001_Tr2.wav."""
    return _TRACK_NUMBER.sub("", path.stem)


def _try_to_open(path: Path, hints: InputHints) -> AudioFile | None:
    try:
        return AudioFile(path, hints)
    except InputError:
        return None


def _microphone_tracks(files: dict[Path, AudioFile], hints: InputHints) -> list[Path]:
    """Return the files that hold microphone signals, or an empty list if there are fewer than two.

    These are the mono files that are not named like a mixdown. All mono files, the linked stereo pairs as well, or the
    files of several multichannel recorders are used where that gives exactly the array's number of channels.
    """
    monos = [path for path, file in files.items() if file.channels == 1]
    unmixed = [path for path in monos if not _MIX_NAME.search(path.stem)]
    with_linked = [
        path
        for path, file in files.items()
        if path in unmixed or (file.channels == 2 and _LINKED_PAIR_NAME.search(path.stem))
    ]
    partial = [path for path, file in files.items() if not (hints.fits(file.channels) or _MIX_NAME.search(path.stem))]
    for candidates in (unmixed, monos, with_linked, partial):
        if len(candidates) > 1 and sum(files[path].channels for path in candidates) == hints.channels:
            return candidates
    return next((candidates for candidates in (unmixed, monos) if len(candidates) > 1), [])


def _tracks_by_take(tracks: list[Path], files: dict[Path, AudioFile], hints: InputHints) -> dict[str, list[Path]]:
    """Return the tracks grouped by their take labels. If they are all one take, its label is empty."""
    groups: dict[str, list[Path]] = {}
    for path in tracks:
        groups.setdefault(_take_label(path), []).append(path)
    if hints.channels is None:
        is_one_take = all(_have_same_length(files[path], files[tracks[0]]) for path in tracks)
    else:
        counts = [sum(files[path].channels for path in group) for group in groups.values()]
        is_one_take = hints.fits(sum(counts)) and not all(map(hints.fits, counts))
    if len(groups) > 1 and not is_one_take and all(label and len(group) > 1 for label, group in groups.items()):
        return dict(sorted(groups.items(), reverse=True))  # Otherwise take1 would claim the mixdown of take10.
    return {"": tracks} if tracks else {}


def _is_mix(path: Path, file: AudioFile | None, track: AudioFile) -> bool:
    """Return whether a file is a mixdown: it is at most stereo, and is named like one or is as long as the track."""
    if file is not None and file.channels > 2:
        return False
    return bool(_MIX_NAME.search(path.stem)) or (file is not None and _have_same_length(file, track))


def _have_same_length(first: AudioFile, second: AudioFile) -> bool:
    if first.samples is None or second.samples is None or first.sample_rate != second.sample_rate:
        return False
    return abs(first.samples - second.samples) <= _LENGTH_TOLERANCE * second.samples
