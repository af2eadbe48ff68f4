"""An audio file, read block by block, with a plain message for each way in which it can be unusable."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

import numpy as np
import soundfile

from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.pcm import WAV_MAGICS, PcmLayout, read_wav_header

AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3")
_CONVERT = "convert it to WAV or FLAC with all its channels, as in `ffmpeg -i FILE -c:a pcm_s24le new.wav`"
_CONTAINERS = {  # by their signature's offset and bytes
    (4, b"ftyp"): "an MP4, M4A or MOV file",
    (0, b"\x1a\x45\xdf\xa3"): "a Matroska or WebM file",
    (8, b"AVI "): "an AVI file",
    (0, b"\x30\x26\xb2\x75"): "a WMA file",
    (0, b"wvpk"): "a WavPack file",
}
_UNKNOWN_LENGTH = 2**62
_LARGEST_OGG_PAGE = 65_307


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which fails in a FLAC file of unknown length and disturbs MP3."""

    def seekable(self) -> bool:
        return False


class AudioFile:
    """Anything that libsndfile reads, and WAV whose header lacks the length. Opening reads only the header."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._streamed: tuple[PcmLayout, int] | None = None
        with self._opened() as file:
            self._inspect(file)
            if self._streamed is None:
                file.seek(0)
                with _ForwardOnly(file) as sound:
                    self.sample_rate, self.channels = int(sound.samplerate), int(sound.channels)
                    self._declared = sound.frames if sound.format == "FLAC" and sound.frames < _UNKNOWN_LENGTH else 0

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        """Float32 (samples, channels), from the start."""
        with self._opened() as file:
            if self._streamed is not None:
                file.seek(self._streamed[1])
                yield from self._streamed[0].blocks(file, samples)
                return
            count = 0
            with _ForwardOnly(file) as sound:
                try:
                    while len(block := sound.read(samples, "float32", always_2d=True)):
                        count += len(block)
                        yield block
                except soundfile.LibsndfileError as error:
                    raise self._truncated(f"or damaged ({_cause(error)})") from error
            if count < self._declared:
                raise self._truncated(f"after {count} of its {self._declared} samples")

    @contextmanager
    def _opened(self) -> Iterator[BufferedReader]:
        if not self.path.is_file():
            cause = (
                "is a folder"
                if self.path.is_dir()
                else "is a pipe or device"
                if self.path.exists()
                else "does not exist"
            )
            raise InputError(f"{self.path} {cause}; give the path of an audio file")
        try:
            with self.path.open("rb") as file:
                yield file
        except soundfile.LibsndfileError as error:
            raise InputError(f"cannot decode {self.path} ({_cause(error)}); {_CONVERT}") from error
        except OSError as error:
            raise InputError(f"cannot read {self.path} ({error.strerror}); check its permissions") from error

    def _inspect(self, file: BufferedReader) -> None:
        """Find what libsndfile would misread or pass over in silence."""
        start, size = file.read(12), os.fstat(file.fileno()).st_size
        if not start:
            raise InputError(f"{self.path} is empty; copy or record it again")
        for (offset, signature), kind in _CONTAINERS.items():
            if start.startswith(signature, offset):
                raise InputError(f"{self.path} is {kind}, which cannot be read; {_CONVERT}")
        if start.startswith(b"OggS") and not _ogg_is_complete(file, size):
            raise self._truncated("before its last Ogg page")
        file.seek(4)
        if start[:4] not in WAV_MAGICS or (header := read_wav_header(file, str(self.path))) is None:
            return
        if header.data_bytes is None and header.layout is not None:
            self._streamed = header.layout, header.size
            self.sample_rate, self.channels = header.layout.sample_rate, header.layout.channels
        elif header.data_bytes is not None and header.size + header.data_bytes > size:
            raise self._truncated(f"after {size - header.size} of its {header.data_bytes} bytes of audio")

    def _truncated(self, where: str) -> InputError:
        cure = "copy it again, or keep what is there with `ffmpeg -i FILE -c:a pcm_s24le new.wav`"
        return InputError(f"{self.path} is truncated {where}; {cure}")


def _cause(error: soundfile.LibsndfileError) -> str:
    return error.error_string.removeprefix("Error : ").rstrip(".") or "damaged data"


def _ogg_is_complete(file: BufferedReader, size: int) -> bool:
    """Whether the file's last page is whole (RFC 3533). Some encoders never set its end-of-stream flag."""
    file.seek(max(0, size - _LARGEST_OGG_PAGE))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    return len(page) >= 27 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])
