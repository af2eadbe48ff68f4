"""WAV headers and uncompressed samples, from files that need not be seekable."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedIOBase

import numpy as np

from mwslc_tf.core.errors import InputError

WAV_MAGICS = (b"RIFF", b"RF64", b"BW64")
SAMPLE_BYTES = {"u8": 1, "s16": 2, "s24": 3, "s32": 4, "f32": 4, "f64": 8}
_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_PLACEHOLDER_REACH = 2**17  # a program that writes to a pipe declares a length this near to 2 or 4 GiB, or zero


@dataclass(frozen=True)
class PcmLayout:
    """Interleaved little-endian samples. `encoding` is a key of `SAMPLE_BYTES`."""

    sample_rate: int
    channels: int
    encoding: str

    @property
    def frame_bytes(self) -> int:
        """The size of one sample of every channel."""
        return self.channels * SAMPLE_BYTES[self.encoding]

    def blocks(
        self, file: BufferedIOBase, samples: int, limit: int | None = None, start: bytes = b""
    ) -> Iterator[np.ndarray]:
        """Float32 blocks (samples, channels) of `start` and then the file, up to its end or `limit` bytes."""
        remaining = np.inf if limit is None else limit
        while remaining > 0:
            data = start + file.read(
                int(min(max(samples * self.frame_bytes - len(start), self.frame_bytes), remaining))
            )
            whole = len(data) - len(data) % self.frame_bytes
            if len(data) == len(start) and not whole:
                return
            remaining -= len(data) - len(start)
            start = data[whole:]
            if whole:
                yield self._decode(data[:whole]).astype(np.float32).reshape(-1, self.channels)

    def _decode(self, data: bytes) -> np.ndarray:
        width = SAMPLE_BYTES[self.encoding]
        if self.encoding.startswith("f"):
            return np.frombuffer(data, f"<f{width}")
        if self.encoding == "u8":
            return np.frombuffer(data, np.uint8) / 128 - 1
        widened = np.zeros((len(data) // width, 4), np.uint8)
        widened[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width)
        return widened.view("<i4") / 2**31


@dataclass(frozen=True)
class WavHeader:
    """What precedes a WAV file's samples."""

    layout: PcmLayout | None  # None for compressed samples
    data_bytes: int | None  # None if the writer did not know the length
    size: int


def read_wav_header(file: BufferedIOBase, name: str) -> WavHeader | None:
    """Read from after the four bytes of `WAV_MAGICS` to the first sample. None for another kind of RIFF file."""

    def read(count: int) -> bytes:
        data = file.read(count)
        if len(data) < count:
            raise InputError(f"{name} is truncated within its header; copy or record it again")
        return data

    riff_bytes, kind = struct.unpack("<I4s", read(8))
    if kind != b"WAVE":
        return None
    layout, long_bytes, position = None, None, 12
    while True:
        chunk, size = struct.unpack("<4sI", read(8))
        position += 8
        if chunk == b"data":
            break
        body = read(size + size % 2)
        position += len(body)
        if chunk == b"fmt " and size >= 16:
            layout = _layout(body)
        elif chunk == b"ds64" and size >= 16:
            long_bytes = struct.unpack_from("<q", body, 8)[0]
    if long_bytes is not None:
        return WavHeader(layout, long_bytes if long_bytes > 0 else None, position)
    unknown = _is_placeholder(size) or (size == 0 and (riff_bytes + 8 <= position or _is_placeholder(riff_bytes)))
    return WavHeader(layout, None if unknown else size, position)


def _is_placeholder(size: int) -> bool:
    return min(abs(size - 2**31), 2**32 - size) < _PLACEHOLDER_REACH


def _layout(chunk: bytes) -> PcmLayout | None:
    tag, channels, sample_rate, _, frame_bytes = struct.unpack_from("<HHIIH", chunk)
    if tag == _EXTENSIBLE and len(chunk) >= 26:
        (tag,) = struct.unpack_from("<H", chunk, 24)
    if tag not in (_INTEGER, _FLOAT) or channels == 0:
        return None
    bits = 8 * frame_bytes // channels
    encoding = f"{'f' if tag == _FLOAT else 'u' if bits == 8 else 's'}{bits}"
    return PcmLayout(sample_rate, channels, encoding) if encoding in SAMPLE_BYTES else None
