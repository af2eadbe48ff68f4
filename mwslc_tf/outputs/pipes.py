"""Send a stream's audio to the next program, and let go of a reader that has stopped reading."""

import logging
import os
import select
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, TextIO

import numpy as np

from mwslc_tf.core.results import StreamBlock

_PATIENCE_S = 0.5
_logger = logging.getLogger(__name__)


class MixPipe:
    """Writes the sum of the speakers' tracks as raw little-endian 16-bit samples, one for each of the input's."""

    def __init__(self, pipe: BinaryIO) -> None:
        self._pipe, self._has_clipped = pipe, False

    def write(self, block: StreamBlock) -> None:
        """Send the block at once. Samples beyond full scale are clipped, with one warning."""
        mix = np.rint(2**15 * sum((speaker.audio for speaker in block.speakers), np.zeros(block.samples)))
        if not self._has_clipped and np.abs(mix).max() > 2**15:
            self._has_clipped = True
            _logger.warning("the mix on standard output is clipped; lower the input's level")
        self._pipe.write(mix.clip(-(2**15), 2**15 - 1).astype("<i2").tobytes())
        self._pipe.flush()


def discard_if_stalled(file: TextIO) -> None:
    """Send the file's further output nowhere if it takes none now, so that a paused reader cannot keep us from ending.

    Windows cannot tell that of a pipe, and a file in memory has no descriptor. Both are left alone.
    """
    with suppress(OSError, ValueError):
        if not select.select([], [file], [], _PATIENCE_S)[1]:
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), file.fileno())
