"""Video files and other containers, decoded by the ffmpeg on the PATH."""

import logging
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.formats.ogg import ChannelOrder, order_after_ffmpeg
from mwslc_tf.inputs.formats.pcm import PcmLayout
from mwslc_tf.inputs.formats.tags import read_at
from mwslc_tf.inputs.formats.wav_header import read_wav_header
from mwslc_tf.inputs.hints import Hints

INSTALL_FFMPEG = (
    "install ffmpeg on the PATH, as with `apt install ffmpeg`, `brew install ffmpeg` or `winget install ffmpeg`"
)
_MP4, _MATROSKA = "an MP4, M4A or MOV file", "a Matroska or WebM file"
_KINDS = {  # by their signature's offset and bytes
    **{(4, box): _MP4 for box in (b"ftyp", b"moov", b"mdat", b"wide")},
    (0, b"\x1a\x45\xdf\xa3"): _MATROSKA,
    (8, b"AVI "): "an AVI file",
    (0, b"\x30\x26\xb2\x75"): "a WMA or WMV file",
    (0, b"\x06\x0e\x2b\x34"): "an MXF file",
    (0, b"wvpk"): "a WavPack file",
}
# Not playlists and the like, which would make ffmpeg open other files.
_DEMUXERS = "mov,matroska,avi,asf,mxf,wv,ogg,caf,aac,ac3,eac3,mpegts,mpeg,flv"
_AUDIO_STREAM = re.compile(r"^ {2,4}Stream #0:\d+\S*: Audio: (\w+).*$", re.MULTILINE)
_AS_WAV = ("-map_metadata", "-1", "-c:a", "pcm_f32le", "-f", "wav", "pipe:1")
_MOST_STREAMS = 64
_logger = logging.getLogger(__name__)


def container_kind(start: bytes) -> str | None:
    """What a file with these first 12 bytes is, if only ffmpeg reads it."""
    return next((kind for (offset, signature), kind in _KINDS.items() if start.startswith(signature, offset)), None)


def has_ffmpeg() -> bool:
    """Whether the program is on the PATH."""
    return shutil.which("ffmpeg") is not None


def declared_bytes(file: BinaryIO) -> int:
    """The least size that an MP4, Matroska, AVI or WavPack file's outermost structure promises, or 0."""
    start = read_at(file, 0, 256)
    kind = container_kind(start)
    if kind == _MP4:
        position = 0
        while re.match(rb"(?s).{4}[a-z]{4}", box := read_at(file, position, 16)):
            size = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4], "big")
            if size < 8:  # the box runs to the end
                break
            position += size
        return position
    if kind == _MATROSKA and (segment := re.search(rb"(?s)\x18\x53\x80\x67([^\0].{7})", start)):
        length = 9 - segment[1][0].bit_length()
        unknown = 2 ** (7 * length) - 1  # as a live recorder leaves it
        size = int.from_bytes(segment[1][:length], "big") & unknown
        return 0 if size == unknown else segment.start(1) + length + size
    if start.startswith(b"wvpk"):
        position = 0
        while (block := read_at(file, position, 8)).startswith(b"wvpk"):
            position += 8 + int.from_bytes(block[4:], "little")
        return position
    if start.startswith(b"RIFF") and start[4:8] != b"\xff" * 4:
        return 8 + int.from_bytes(start[4:8], "little")
    return 0


@dataclass(frozen=True)
class _Stream:
    number: int  # among the audio streams, from 0
    codec: str
    is_default: bool
    layout: PcmLayout


class Container:
    """The audio stream that fits best, or all streams side by side if only that fits."""

    def __init__(self, path: Path, hints: Hints) -> None:
        self._path, self._has_warned = path, False
        listing = self._run(verbosity="info").stderr.decode(errors="replace")
        if "Input #0" not in listing:
            raise InputError(f"cannot decode {path} ({self._cause(listing)}); copy or export it again")
        found = list(_AUDIO_STREAM.finditer(listing))[:_MOST_STREAMS]
        if not found:
            raise InputError(f"{path} has no audio stream; give a recording with sound")
        streams = [
            _Stream(number, line[1], "(default)" in line[0], layout)
            for number, line in enumerate(found)
            if (layout := self._layout(number)) is not None
        ]
        if not streams:
            raise InputError(f"this ffmpeg cannot decode the {found[0][1]} audio of {path}; export it as WAV or FLAC")
        self._streams = _choose(streams, hints)
        self.sample_rate = self._streams[0].layout.sample_rate
        self.channels = sum(stream.layout.channels for stream in self._streams)
        self.choice = None if len(found) == 1 else self._describe_choice(len(found))
        self.order = ChannelOrder()
        if [stream.codec for stream in self._streams] == ["opus"] and self.channels > 4:
            copy = ("-map", f"0:a:{self._streams[0].number}", "-c", "copy", "-frames:a", "1", "-f", "ogg", "pipe:1")
            self.order = order_after_ffmpeg(self._run(*copy).stdout, bool(re.search(r"Lav[cf]", listing)))

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        """Float32 (samples, channels), from the start."""
        for parts in zip(*(self._decoded(stream, samples) for stream in self._streams), strict=False):
            length = min(map(len, parts))
            yield np.hstack([part[:length] for part in parts])

    def _decoded(self, stream: _Stream, samples: int) -> Iterator[np.ndarray]:
        command = self._command("-map", f"0:a:{stream.number}", *_AS_WAV)
        with tempfile.TemporaryFile() as log:  # a pipe could fill up, and stall ffmpeg
            with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log) as process:
                pipe = cast(BufferedIOBase, process.stdout)
                try:
                    if pipe.read(4):
                        read_wav_header(pipe, str(self._path))
                        yield from stream.layout.blocks(pipe, samples)
                except BaseException:  # also when the caller stops reading
                    process.kill()
                    raise
            complaints = read_at(cast(BinaryIO, log), 0, 4096).decode(errors="replace")
        if process.returncode:
            raise InputError(f"cannot decode {self._path} ({self._cause(complaints)}); copy or export it again")
        if complaints.strip() and not self._has_warned:
            self._has_warned = True
            _logger.warning(
                "%s is damaged or unfinished, so audio may be missing (%s)", self._path, self._cause(complaints)
            )

    def _layout(self, number: int) -> PcmLayout | None:
        """As ffmpeg will deliver the stream; None if it cannot."""
        output = BytesIO(self._run("-map", f"0:a:{number}", "-frames:a", "1", *_AS_WAV).stdout)
        header = read_wav_header(output, str(self._path)) if output.read(4) else None
        return header.layout if header else None

    def _describe_choice(self, count: int) -> str:
        if len(self._streams) > 1:
            return f"has {count} audio streams, which together are read as {self.channels} channels"
        return f"has {count} audio streams; using stream {self._streams[0].number + 1}, with {self.channels} channels"

    def _command(self, *output: str, verbosity: str = "error") -> list[str]:
        """The name is absolute and marked as a file's, so that it is neither an option nor an address."""
        limits = ["-protocol_whitelist", "file", "-format_whitelist", _DEMUXERS]
        program = [shutil.which("ffmpeg") or "ffmpeg", "-nostdin", "-hide_banner", "-v", verbosity, "-threads", "1"]
        return [*program, *limits, "-i", f"file:{self._path.absolute()}", *output]

    def _run(self, *output: str, verbosity: str = "error") -> subprocess.CompletedProcess[bytes]:
        command = self._command(*output, verbosity=verbosity)
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)

    def _cause(self, log: str) -> str:
        """ffmpeg's first complaint, without its prefixes."""
        lines = log.replace(f"file:{self._path.absolute()}: ", "").strip().splitlines() or ["ffmpeg failed"]
        return re.sub(r"\[[^\]]* @ \w+\] ", "", lines[0]).strip().rstrip(".")[:120]


def _choose(streams: Sequence[_Stream], hints: Hints) -> list[_Stream]:
    def rank(stream: _Stream) -> tuple[bool, bool, int, bool]:
        channels = stream.layout.channels
        return channels == hints.channels, hints.fits(channels), channels, stream.is_default

    best = max(streams, key=rank)
    can_join = len({stream.layout.sample_rate for stream in streams}) == 1 and not hints.fits(best.layout.channels)
    if can_join and (best.layout.channels == 1 or hints.fits(sum(stream.layout.channels for stream in streams))):
        return list(streams)  # cameras store one stream for each input
    return [best]
