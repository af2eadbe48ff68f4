"""Make sure that every pass over a recording reads the same samples."""

import os
import zlib
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager

import numpy as np

from mwslc_tf.core.errors import InputError, MachineError, read_failure
from mwslc_tf.inputs.listing import ListedRecording
from mwslc_tf.inputs.sources import AudioSource, files_of, origin_of


class _ComparedPasses:
    """A source whose length and checksum are compared between passes, whatever their block sizes."""

    def __init__(self, source: AudioSource, title: str, after_pass: Callable[[], None]) -> None:
        self._source, self._title, self._after_pass = source, title, after_pass
        self.sample_rate, self.channels, self.origin = source.sample_rate, source.channels, origin_of(source)
        self.samples: int | None = None  # It is known once a pass is complete.
        self._checksum = 0
        self.passes: list[Generator[np.ndarray, None, None]] = []

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        """Yield the blocks (samples, channels), and raise an error once they prove to differ from an earlier pass."""
        self.passes.append(self._read(samples))
        return self.passes[-1]

    def _read(self, samples: int) -> Generator[np.ndarray, None, None]:
        count = checksum = 0
        try:
            for block in self._source.blocks(samples):
                count, checksum = count + len(block), zlib.crc32(np.ascontiguousarray(block).data, checksum)
                if self.samples is not None and count > self.samples:
                    break
                yield block
        except OSError as error:  # The caller would otherwise take it for a failure to write the results.
            raise read_failure(self._title, error) from error
        if self.samples is None:
            self.samples, self._checksum = count, checksum
        if (count, checksum) != (self.samples, self._checksum):
            raise MachineError(
                f"{self._title} gave different samples when it was read again; "
                "check the disk or the network that holds it, and run the command again"
            )
        self._after_pass()


class VerifiedSource(_ComparedPasses):
    """A recording on disk whose passes are compared, whether they read it whole or each of its `files` by itself."""

    def __init__(self, recording: ListedRecording) -> None:
        self._recording = recording
        self._sizes, self._times = self._file_states()
        source = recording.open()
        super().__init__(source, recording.title, self._check_sizes)
        self.files = [
            self if file is source else _ComparedPasses(file, str(path), self._check_sizes)
            for file, path in zip(files_of(source), recording.files, strict=True)
        ]

    def _check_sizes(self) -> None:
        if self._file_states()[0] != self._sizes:  # A file that grows can give the same samples up to its old end.
            raise self._changed()

    def _all_passes(self) -> list[Generator[np.ndarray, None, None]]:
        return [blocks for source in dict.fromkeys([self, *self.files]) for blocks in source.passes]

    def _file_states(self) -> tuple[list[int], list[int]]:
        """Return the files' sizes and times of change, without those of missing or forbidden files."""
        states = [path.stat() for path in self._recording.files if os.path.exists(path)]  # noqa: PTH110
        return [state.st_size for state in states], [state.st_mtime_ns for state in states]

    def _changed(self) -> InputError:
        return InputError(
            f"{self._recording.title} changed while it was being read; "
            "wait until it is completely recorded or copied, and run the command again"
        )

    @contextmanager
    def verifying(self) -> Iterator["VerifiedSource"]:
        """Raise an error after the block unless all passes agree. Passes that stopped early are first completed."""
        try:
            yield self
            for blocks in self._all_passes():
                deque(blocks, maxlen=0)
        except Exception as error:
            if self._file_states() != (self._sizes, self._times):  # A changed file is the root cause of any error.
                raise self._changed() from error
            raise
        finally:
            for blocks in self._all_passes():
                blocks.close()
