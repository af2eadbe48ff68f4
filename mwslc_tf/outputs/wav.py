"""A mono float WAV file that grows, is playable at any time, and turns into RF64 (EBU Tech 3306) at 4 GB."""

import os
import struct
from pathlib import Path
from typing import Self

import numpy as np

_HEADER_BYTES = 94
_LARGEST = 0xFFFFFFFF


class WavWriter:
    """The header is renewed after each second of audio, so a kill loses at most that."""

    def __init__(self, path: Path, sample_rate: int, silence: int = 0) -> None:
        """The file starts with `silence` zero samples."""
        self._file, self._sample_rate = path.open("wb"), sample_rate
        self._file.truncate(_HEADER_BYTES + 4 * silence)
        self._renew_header()

    def write(self, samples: np.ndarray) -> None:
        """Append (samples,)."""
        self._file.write(samples.astype("<f4", copy=False).tobytes())
        self._undeclared += len(samples)
        if self._undeclared >= self._sample_rate:
            self._renew_header()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._file:
            self._renew_header()

    def _renew_header(self) -> None:
        samples = max(0, self._file.seek(0, os.SEEK_END) - _HEADER_BYTES) // 4
        riff_bytes, data_bytes = _HEADER_BYTES - 8 + 4 * samples, 4 * samples
        if riff_bytes < _LARGEST:
            header = struct.pack("<4sI4s4sI28x", b"RIFF", riff_bytes, b"WAVE", b"JUNK", 28)
        else:
            header = struct.pack(
                "<4sI4s4sIQQQ4x", b"RF64", _LARGEST, b"WAVE", b"ds64", 28, riff_bytes, data_bytes, samples
            )
            samples = data_bytes = _LARGEST
        header += struct.pack("<4sIHHIIHHH", b"fmt ", 18, 3, 1, self._sample_rate, 4 * self._sample_rate, 4, 32, 0)
        header += struct.pack("<4sII4sI", b"fact", 4, samples, b"data", data_bytes)
        self._file.seek(0)
        self._file.write(header)
        self._file.seek(0, os.SEEK_END)
        self._file.flush()
        self._undeclared = 0
