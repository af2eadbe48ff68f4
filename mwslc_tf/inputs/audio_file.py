"""Read an audio file block by block, with a clear error for each way in which it can be unusable."""

import errno
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.formats import bit_rates, containers, extents, ffmpeg, mp3, ogg
from mwslc_tf.inputs.formats.extents import Extent, read_at
from mwslc_tf.inputs.formats.pcm import PcmLayout
from mwslc_tf.inputs.formats.sndfile import ByteRange, SequentialSoundFile, cause
from mwslc_tf.inputs.formats.wav_header import BEXT_BYTES, WAV_MAGICS, BroadcastTime, WavHeader, read_wav_header
from mwslc_tf.inputs.hints import NO_HINTS, InputHints

AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3")
_RAW_SUFFIXES = (".raw", ".pcm")
VIDEO_SUFFIXES = (
    *(".mp4", ".mov", ".m4v", ".3gp", ".3g2", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".mxf", ".ogv", ".dv", ".nut"),
    *(".ts", ".mts", ".m2ts", ".m2t", ".mpg", ".mpeg", ".vob", ".flv", ".f4v"),
)
_RARER_SUFFIXES = (".rf64", ".bw64", ".w64", ".bwf", ".aif", ".aiff", ".aifc", ".caf", ".au", ".oga", ".sph")
_FFMPEG_SUFFIXES = (
    *VIDEO_SUFFIXES,
    *(".m4a", ".m4b", ".mka", ".weba", ".aac", ".adts", ".ac3", ".eac3", ".ec3", ".dts", ".thd", ".wma", ".wv", ".tta"),
)
RECORDING_SUFFIXES = (*AUDIO_SUFFIXES, *_RARER_SUFFIXES, *_FFMPEG_SUFFIXES, *_RAW_SUFFIXES)

_SIGNATURES = (*WAV_MAGICS, b"RIFX", b"riff", b"FORM", b"caff", b".snd", b"fLaC", b"OggS", b"NIST")
_CONVERT_ADVICE = "convert it to WAV or FLAC with all its channels, as in `ffmpeg -i FILE -c:a pcm_s24le new.wav`"
_SUBTYPES = {"u8": "PCM_U8", "s16": "PCM_16", "s24": "PCM_24", "s32": "PCM_32", "f32": "FLOAT", "f64": "DOUBLE"}
_UNKNOWN_LENGTH = 2**62
# These come from the path, or from a seek that a damaged header asks for. Any other error is the machine's.
_INPUT_ERRNOS = (errno.EACCES, errno.EPERM, errno.ENOENT, errno.ENAMETOOLONG, errno.EINVAL, errno.EOVERFLOW)
_logger = logging.getLogger(__name__)


class AudioFile:
    """A file that libsndfile or ffmpeg can read, or raw samples. Opening it reads only headers, and logs nothing."""

    sample_rate: int
    channels: int

    def __init__(self, path: Path, hints: InputHints = NO_HINTS) -> None:
        self.path = path
        self.samples: int | None = None  # It stays None unless the header gives the length.
        self._origin: BroadcastTime | None = None
        self._notes: list[str] = []
        self._order = ogg.ChannelOrder()
        self._container: containers.Container | None = None
        self._raw_settings: dict[str, Any] = {}  # With these, libsndfile reads the samples without the header.
        self._declared_samples = 0  # Only FLAC has this, since decoding alone reveals that it is truncated.
        with self._opened() as file:
            self._start, self._end = 0, os.fstat(file.fileno()).st_size
            self._inspect(file, hints)

    @property
    def origin(self) -> BroadcastTime | None:
        """The time at which the recording starts, from a Broadcast WAV header or a video's timecode, or None."""
        return self._origin if self._container is None else self._container.origin()

    def log_warnings(self) -> None:
        """Warn of what had to be chosen, assumed or corrected to read the file. This decodes a container once."""
        timing = [] if self._container is None else self._container.timeline.notes
        for note in filter(None, [*self._notes, self._order.warning, *timing]):
            _logger.warning("%s %s", self.path, note)

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        """Yield float32 blocks (samples, channels) from the start, with the channels in their recorded order."""
        for block in self._libsndfile_blocks(samples) if self._container is None else self._container.blocks(samples):
            yield block if self._order.indices is None else block[:, self._order.indices]

    def _libsndfile_blocks(self, samples: int) -> Iterator[np.ndarray]:
        # Reading past a FLAC file's last sample would fail on any tags or junk that follow it.
        count, limit = 0, self._declared_samples or _UNKNOWN_LENGTH
        with self._opened() as file, self._sound(file) as sound:
            try:
                while len(block := sound.read(min(samples, limit - count), "float32", always_2d=True)):
                    count += len(block)
                    yield block
            except soundfile.LibsndfileError as error:
                raise self._truncated(f"or damaged ({cause(error)})") from error
        if count < self._declared_samples:
            raise self._truncated(f"after {count} of its {self._declared_samples} samples")

    def _sound(self, file: BufferedReader) -> SequentialSoundFile:
        return SequentialSoundFile(ByteRange(file, self._start, self._end), **self._raw_settings)

    @contextmanager
    def _opened(self) -> Iterator[BufferedReader]:
        try:
            if not self.path.is_file():
                kind = "a folder" if self.path.is_dir() else "a pipe or device"
                state = f"is {kind}" if self.path.exists() else "does not exist"
                raise InputError(f"{self.path} {state}; give the path of an audio file")
            with self.path.open("rb") as file:
                yield file
        except soundfile.LibsndfileError as error:
            raise InputError(f"cannot decode {self.path} ({cause(error)}); {_CONVERT_ADVICE}") from error
        except OSError as error:
            if error.errno not in _INPUT_ERRNOS:
                if error.errno is not None and error.filename is None:
                    error.filename = str(self.path)
                raise
            raise InputError(f"cannot read {self.path} ({error.strerror}); check its permissions") from error

    def _inspect(self, file: BufferedReader, hints: InputHints) -> None:
        """Choose the decoder, and detect what it would silently misread or skip."""
        start, suffix = file.read(12), self.path.suffix.lower()
        if not start:
            raise InputError(f"{self.path} is empty; copy or record it again")
        could_be_raw = suffix in _RAW_SUFFIXES or (hints.raw_rate is not None and suffix not in RECORDING_SUFFIXES)
        file.seek(4)  # `read_wav_header` starts here.
        if kind := containers.container_kind(start):
            if (declared := containers.declared_bytes(file)) > self._end:
                raise self._truncated(f"after {self._end} of its {declared} bytes")
            self._use_ffmpeg(kind, hints)
        elif could_be_raw and not start.startswith(_SIGNATURES):
            self._use_raw(hints)
        elif start[:4] in WAV_MAGICS and (header := read_wav_header(file, str(self.path))):
            self._inspect_wav(file, header, is_known_to_libsndfile=start[:4] != b"BW64")
        elif containers.is_alac_from_ffmpeg(file) and ffmpeg.has_ffmpeg():
            self._use_ffmpeg("a CAF file", hints)  # libsndfile would not undo ALAC's channel order.
        else:
            try:
                self._inspect_other(file, start)
            except soundfile.LibsndfileError:
                is_expected = suffix in _FFMPEG_SUFFIXES or start.startswith((b"OggS", b"caff"))
                if not (is_expected or (not start.startswith(_SIGNATURES) and ffmpeg.Ffmpeg(self.path).knows_format())):
                    raise
                self._use_ffmpeg("in a format", hints)

    def _inspect_wav(self, file: BufferedReader, header: WavHeader, is_known_to_libsndfile: bool) -> None:
        size = self._end - header.size
        declared = header.data_bytes
        if declared is not None and extents.is_unknown_size(file, header.size, declared):
            declared = None
        if declared is not None:
            size = self._true_size(file, Extent(header.size, declared))
        elif size and read_at(file, header.size - 4, 4) == bytes(4):
            self._notes.append("has no length in its header, as when a recorder is killed; all of it is read")
        self._origin = header.origin
        for name, position, _ in extents.RIFF.chunks(file, header.size + size + size % 2):
            if name == b"bext":
                self._origin = BroadcastTime.of(read_at(file, position, BEXT_BYTES))
            elif name == b"RIFF":
                self._notes.append("has another WAV file appended, which is not read; split the file to use both")
        if header.layout is not None and not (size == declared and is_known_to_libsndfile):
            self._use_layout(header.layout, header.size, size)
        else:
            self._use_libsndfile(file, None if declared in (None, size) else Extent(header.size, size))

    def _inspect_other(self, file: BufferedReader, start: bytes) -> None:
        if extents.repeats_header(file):
            raise InputError(f"{self.path} repeats its header, as if written to a pipe; pipe WAV or raw samples only")
        extent = extents.declared_extent(file)
        if start.startswith(b"riff") and (found := extents.wave64_samples(file)):
            layout, first = found
            self._use_layout(layout, first, self._end - first if extent is None else self._true_size(file, extent))
            return
        if extent is not None:
            size = self._true_size(file, extent)
            # libsndfile misreads an AU size of 2 GiB or more as negative.
            is_large_au = start.startswith(b".snd") and extent.start + int.from_bytes(start[8:], "big") >= 2**31
            self._use_libsndfile(file, None if size == extent.size and not is_large_au else Extent(extent.start, size))
            return
        if start.startswith((b"fLaC", b"OggS", b"ID3", b"\xff")):
            self._end = extents.end_before_tags(file)
        if start.startswith(b"OggS"):
            if not ogg.is_complete(file, self._end):
                raise self._truncated("before its last Ogg page")
            self._order = ogg.order_after_libsndfile(file)
        elif mp3.is_truncated(file, self._end):
            raise self._truncated("before the end of its last MP3 frame")
        self._use_libsndfile(file)
        if start.startswith(b"OggS") and ogg.has_several_streams(file, self._end):
            self._notes.append("holds several Ogg streams, of which only the first is read; split it to use them all")

    def _true_size(self, file: BufferedReader, declared: Extent) -> int:
        """Return the number of bytes of audio in the file, or raise InputError if fewer than declared are there."""
        if declared.start + declared.size > self._end:
            raise self._truncated(f"after {max(0, self._end - declared.start)} of its {declared.size} bytes of audio")
        size = declared.true_size(file, max(extents.end_before_tags(file), declared.start + declared.size))
        if size > declared.size:
            self._notes.append(
                f"holds {size} bytes of audio, but its header says {declared.size}, as when a recorder is killed or "
                "passes 4 GB; all of it is read"
            )
        return size

    def _use_libsndfile(self, file: BufferedReader, true_extent: Extent | None = None) -> None:
        """Take the format from libsndfile. A `true_extent` overrides the extent that the header declares."""
        with self._sound(file) as sound:
            self.sample_rate, self.channels = int(sound.samplerate), int(sound.channels)
            self.samples = sound.frames if sound.frames < _UNKNOWN_LENGTH else None
            self._declared_samples = (self.samples or 0) if sound.format == "FLAC" else 0
            subtype, endian = sound.subtype, sound.endian
            if subtype in bit_rates.LIBSNDFILE_CODECS and self.samples:
                bits_per_second = 8 * (self._end - extents.start_after_tags(file)) * self.sample_rate / self.samples
                self._notes += bit_rates.warnings(bit_rates.LIBSNDFILE_CODECS[subtype], bits_per_second, self.channels)
            if endian == "FILE":
                endian = "BIG" if sound.format in ("AIFF", "AU", "CAF") else "LITTLE"
        if true_extent is not None:
            if not subtype.startswith(("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")):
                raise InputError(f"{self.path} holds more compressed audio than its header says; repair the header")
            self._bypass_header(true_extent, subtype, endian)
            with self._sound(file) as sound:
                self.samples = sound.frames

    def _use_layout(self, layout: PcmLayout, start: int, size: int) -> None:
        self.sample_rate, self.channels, self.samples = layout.sample_rate, layout.channels, size // layout.frame_bytes
        self._bypass_header(Extent(start, size), _SUBTYPES[layout.encoding], "LITTLE")

    def _bypass_header(self, extent: Extent, subtype: str, endian: str) -> None:
        """Have libsndfile decode the extent as raw samples. It demands a sample rate, but decoding does not use it."""
        self._start, self._end = extent.start, extent.start + extent.size
        self._raw_settings = {"format": "RAW", "subtype": subtype, "endian": endian}
        self._raw_settings |= {"samplerate": 1, "channels": self.channels}

    def _use_raw(self, hints: InputHints) -> None:
        channels = hints.raw_channels or hints.channels
        if hints.raw_rate is None or channels is None:
            raise InputError(f"{self.path} has no header; for raw samples give --rate, --channels and --encoding")
        layout = PcmLayout(hints.raw_rate, channels, hints.raw_encoding)
        if self._end % layout.frame_bytes:
            self._notes.append(
                f"has a size that does not fit {channels} channels of {layout.encoding}; "
                "check --channels and --encoding"
            )
        self._use_layout(layout, 0, self._end)

    def _use_ffmpeg(self, kind: str, hints: InputHints) -> None:
        if not ffmpeg.has_ffmpeg():
            raise InputError(f"{self.path} is {kind} that only ffmpeg reads; {ffmpeg.INSTALL_FFMPEG}")
        self._container = container = containers.Container(self.path, hints)
        self.sample_rate, self.channels, self._order = container.sample_rate, container.channels, container.order
        self._notes = container.notes

    def _truncated(self, where: str) -> InputError:
        advice = "copy it again, or keep what is there with `ffmpeg -i FILE -c:a pcm_s24le new.wav`"
        return InputError(f"{self.path} is truncated {where}; {advice}")
