"""Decode a part of an open file with libsndfile."""

import io
import os
from typing import Any, BinaryIO

import soundfile


class Part(io.RawIOBase):
    """Bytes `start` to `end` of a file. It has no name, from whose ending soundfile would guess the format."""

    def __init__(self, file: BinaryIO, start: int, end: int) -> None:
        self._file, self._start, self._size, self._position = file, start, max(0, end - start), 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        self._position = min(max(0, base + offset), 2**62)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        self._file.seek(self._start + self._position)
        data = self._file.read(min(len(buffer), self._size - self._position))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which fails in a FLAC file of unknown length and disturbs MP3."""

    def seekable(self) -> bool:
        return False


def cause(error: soundfile.LibsndfileError) -> str:
    """libsndfile's reason, to go in brackets."""
    return error.error_string.removeprefix("Error : ").rstrip(".") or "damaged data"
