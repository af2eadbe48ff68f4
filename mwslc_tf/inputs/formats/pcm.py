"""Uncompressed samples, from files that need not be seekable."""

from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedIOBase

import numpy as np

SAMPLE_BYTES = {"u8": 1, "s16": 2, "s24": 3, "s32": 4, "f32": 4, "f64": 8}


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
                yield self._decode(data[:whole]).astype(np.float32, copy=False).reshape(-1, self.channels)

    def _decode(self, data: bytes) -> np.ndarray:
        width = SAMPLE_BYTES[self.encoding]
        if self.encoding.startswith("f"):
            with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is refused later, by its place
                return np.frombuffer(data, f"<f{width}").astype(np.float32)
        if self.encoding == "u8":
            return np.frombuffer(data, np.uint8) / 128 - 1
        widened = np.zeros((len(data) // width, 4), np.uint8)
        widened[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width)
        return widened.view("<i4") / 2**31
