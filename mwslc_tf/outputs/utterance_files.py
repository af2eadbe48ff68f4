"""Write each of a stream's utterances to a file of its own."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mwslc_tf.core.errors import InputError, writing_to
from mwslc_tf.core.interrupts import raise_if_interrupted
from mwslc_tf.core.locks import locking
from mwslc_tf.core.results import StreamBlock
from mwslc_tf.core.storage import check_free_space, replacing
from mwslc_tf.inputs.formats.wav_header import BroadcastTime
from mwslc_tf.outputs.wav import wav_header

_NAME = re.compile(r"utterance_\d+_speaker_\d+\.wav")
_LOCK = ".mwslc-utterances-lock"


@contextmanager
def claiming_for_utterances(folder: Path, overwrite: bool) -> Iterator[None]:
    """Keep other streams' utterances out of the folder during the block. It can also be the folder of the tracks."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file; give --utterances a folder")
    with locking(folder / _LOCK, "--utterances"):
        if not overwrite and (earlier := _utterances_in(folder)):
            advice = "add --overwrite, or change --utterances"
            raise InputError(f"{folder} already holds utterances ({earlier[0].name}); {advice}")
        check_free_space(folder)
        yield


class UtteranceFiles:
    """Writes float WAV files into a claimed folder, whose earlier utterances stay until the first block arrives.

    The files are numbered in the order in which they end. Each appears whole, so a program can also watch the folder.
    """

    def __init__(self, folder: Path, sample_rate: int, origin: BroadcastTime | None = None) -> None:
        self._folder, self._sample_rate, self._origin = folder.absolute(), sample_rate, origin
        self._count, self._has_begun = 0, False

    def write(self, block: StreamBlock) -> list[Path]:
        """Write the block's utterances, and return their absolute paths."""
        paths = []
        with writing_to(self._folder):
            if not self._has_begun:
                raise_if_interrupted()
                for path in _utterances_in(self._folder):
                    path.unlink()
                self._has_begun = True
            for utterance in block.utterances:
                self._count += 1
                paths.append(self._folder / f"utterance_{self._count:06}_speaker_{utterance.id}.wav")
                header = wav_header(self._sample_rate, 4, len(utterance.audio), self._origin_at(utterance.start_s))
                with replacing(paths[-1]) as temporary:
                    temporary.write_bytes(header + utterance.audio.astype("<f4").tobytes())
        return paths

    def _origin_at(self, start_s: float) -> BroadcastTime | None:
        """Return the time stamp with which an editor puts an utterance in its place, if the input has one."""
        if self._origin is None:
            return None
        return replace(self._origin, time_reference=self._origin.time_reference + round(start_s * self._sample_rate))


def _utterances_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _NAME.fullmatch(path.name))
