"""A folder of audio that training reads at random.

Files are decoded once into a cache of 16-bit samples, which all processes map into memory. That would take 110 GB for
LibriSpeech, so a large corpus's short WAV and FLAC files are read in place, and the cache holds only their index.
"""

import hashlib
import logging
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple, overload

import numpy as np
import soundfile
from tqdm import tqdm

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.core.storage import cache_folder, replacing
from mwslc_tf.inputs.audio import read_mono
from mwslc_tf.inputs.audio_file import AUDIO_SUFFIXES

_MIN_SAMPLES = SAMPLE_RATE // 4
_CACHE_VERSION = 2
_LARGE_BYTES = 2 * 10**9  # A corpus whose files exceed this is large.
_IN_PLACE_SUFFIXES = (".flac", ".wav")
_LONGEST_IN_PLACE = 40 * SAMPLE_RATE
_FILES_AT_ONCE = 256  # This bounds the decoded audio that waits to be written.
_logger = logging.getLogger(__name__)


def audio_files(folder: Path) -> list[Path]:
    """Return the audio files below a folder, in a fixed order."""
    return [folder / name for name in _audio_names(folder)]


class _Index(NamedTuple):
    """What the cache knows of each file. Every field is (files,)."""

    names: np.ndarray  # as bytes, relative to the corpus's folder
    lengths: np.ndarray  # in samples, and 0 for an unusable file
    starts: np.ndarray  # in the cached samples, and -1 for a file that is read in place
    groups: np.ndarray  # numbered from 0, and -1 for an unusable file


class Corpus:
    """Mono clips at 16 kHz, grouped by their first subfolder (for speech, the speaker). A loose file is a group.

    A pickle holds only the paths of the folder and the cache, so a worker process opens a corpus without listing it.
    """

    def __init__(self, folder: str | os.PathLike[str], paths: Sequence[str | os.PathLike[str]] | None = None) -> None:
        """`paths` picks some of the files below `folder`, and each begins with it."""
        folder = Path(folder)
        names = _audio_names(folder) if paths is None else [_relative_name(Path(path), folder) for path in paths]
        if not names:
            raise InputError(f"the list of files in {folder} is empty; leave out `paths` to use all its files")
        self._folder, self._cache = folder.resolve(), _cached(folder, names)
        for file in np.flatnonzero(self._index.lengths == 0).tolist():
            _logger.warning("skipped %s: it is corrupt, silent or shorter than 0.25 s", folder / names[file])

    def __getstate__(self) -> dict[str, Path]:
        return {"_folder": self._folder, "_cache": self._cache}

    def draw(self, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        """Return `count` random int16 clips, from different groups where there are enough."""
        groups = rng.choice(len(self._groups), count, replace=count > len(self._groups), p=self._shares)
        return [self._clip(rng.choice(self._groups[group])) for group in groups]

    def by_group(self) -> list[Sequence[np.ndarray]]:
        """Return the int16 clips of each group, in the files' order. A clip is read only when it is asked for."""
        return [_Clips(self, files) for files in self._groups]

    @cached_property
    def _index(self) -> _Index:
        with np.load(self._cache.with_suffix(".npz")) as stored:
            return _Index(**stored)

    @cached_property
    def _samples(self) -> np.ndarray:
        return np.memmap(self._cache.with_suffix(".int16"), np.int16, "r")

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        """The numbers of each group's files."""
        groups = self._index.groups
        return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups + 1))[:-1])[1:]

    @cached_property
    def _shares(self) -> np.ndarray:
        # The root keeps a few long-winded speakers from filling most scenes.
        weights = np.sqrt([self._index.lengths[files].sum() for files in self._groups])
        return weights / weights.sum()

    def _clip(self, file: int) -> np.ndarray:
        start, length = self._index.starts[file], self._index.lengths[file]
        if start >= 0:
            return self._samples[start : start + length]
        path = self._folder / os.fsdecode(self._index.names[file])
        if len(clip := _decode(path)):
            return clip
        # Only the header was checked, and one bad file must not end a long training.
        _logger.warning("used silence in place of %s: it is missing, corrupt or silent; replace or delete it", path)
        return np.zeros(length, np.int16)


@dataclass(frozen=True, eq=False)
class _Clips(Sequence[np.ndarray]):
    corpus: Corpus
    files: np.ndarray

    def __len__(self) -> int:
        return len(self.files)

    @overload
    def __getitem__(self, index: int) -> np.ndarray: ...
    @overload
    def __getitem__(self, index: slice) -> "_Clips": ...
    def __getitem__(self, index: int | slice) -> "np.ndarray | _Clips":
        if isinstance(index, slice):
            return _Clips(self.corpus, self.files[index])
        return self.corpus._clip(self.files[index])


def _audio_names(folder: Path) -> list[str]:
    """Return the audio files below a folder, relative to it and in a fixed order."""
    if not folder.is_dir():
        raise InputError(f"the folder {folder} does not exist; give a folder of audio files")
    found = []
    for parent, _, names in os.walk(folder, followlinks=True):
        parts = Path(parent).relative_to(folder).parts
        found += [(*parts, name) for name in names if name.lower().endswith(AUDIO_SUFFIXES) and name[0] != "."]
    if not found:
        raise InputError(f"{folder} holds no audio; put {', '.join(AUDIO_SUFFIXES)} files in it or below it")
    return ["/".join(parts) for parts in sorted(found)]


def _relative_name(file: Path, folder: Path) -> str:
    if not (file.is_relative_to(folder) and os.path.lexists(file)):
        raise InputError(f"{file} is not a file below {folder}; give `paths` that exist and begin with it")
    return file.relative_to(folder).as_posix()


def _cached(folder: Path, names: Sequence[str]) -> Path:
    """Return the path, without a suffix, of these files' index and samples. Make both if the cache lacks them."""
    key, total_bytes = hashlib.sha256(repr((_CACHE_VERSION, str(folder.resolve()))).encode()), 0
    for name in names:
        status = (folder / name).stat()
        key.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
        total_bytes += status.st_size
    cache = cache_folder() / key.hexdigest()[:20]
    if cache.with_suffix(".int16").exists() and cache.with_suffix(".npz").exists():
        return cache

    cache.parent.mkdir(parents=True, exist_ok=True)
    lengths, starts, groups = np.full((3, len(names)), -1)
    group_numbers: dict[str, int] = {}
    with replacing(cache.with_suffix(".int16")) as temporary, temporary.open("wb") as samples:
        for file, (length, clip) in enumerate(_scan(folder, names, total_bytes > _LARGE_BYTES)):
            lengths[file] = length
            if length:
                groups[file] = group_numbers.setdefault(names[file].partition("/")[0], len(group_numbers))
            if clip is not None:
                starts[file] = samples.tell() // clip.itemsize
                samples.write(clip.tobytes())
        if not group_numbers:
            raise InputError(f"no file in {folder} is usable; give audible clips of at least 0.25 s")
    with replacing(cache.with_suffix(".npz")) as temporary:
        np.savez(temporary, **_Index(np.array(list(map(os.fsencode, names))), lengths, starts, groups)._asdict())
    return cache


def _scan(folder: Path, names: Sequence[str], is_large: bool) -> Iterator[tuple[int, np.ndarray | None]]:
    """Yield `_length_and_clip` for each file, with a progress bar."""
    with ThreadPoolExecutor() as pool, tqdm(None, f"reading {folder}", len(names), unit="file", disable=None) as bar:
        for first in range(0, len(names), _FILES_AT_ONCE):
            paths = [folder / name for name in names[first : first + _FILES_AT_ONCE]]
            for result in pool.map(partial(_length_and_clip, is_large=is_large), paths):
                bar.update()
                yield result


def _length_and_clip(path: Path, is_large: bool) -> tuple[int, np.ndarray | None]:
    """Return a file's length in samples and its clip, or None for the clip of a file that is to be read in place."""
    if is_large and path.suffix.lower() in _IN_PLACE_SUFFIXES:
        try:
            with soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path) as file:
                if file.samplerate == SAMPLE_RATE and _MIN_SAMPLES <= file.frames <= _LONGEST_IN_PLACE:
                    return file.frames, None
        except soundfile.SoundFileError:
            pass  # `_decode` knows more formats, and decides whether the file is unusable.
    clip = _decode(path)
    return len(clip), clip


def _decode(path: Path) -> np.ndarray:
    """Return a file's first channel as int16 at full scale and without DC, or no samples if it is unusable."""
    try:
        audio = read_mono(path)
    except InputError:
        audio = np.zeros(0)
    if len(audio) < _MIN_SAMPLES or not np.isfinite(audio).all() or np.ptp(audio) == 0:
        return np.zeros(0, np.int16)
    audio = audio - audio.mean()
    return np.round(audio * (32767 / np.abs(audio).max())).astype(np.int16)
