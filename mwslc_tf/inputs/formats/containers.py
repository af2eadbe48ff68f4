"""Read videos and other containers with the ffmpeg on the PATH."""

import logging
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.formats import bit_rates
from mwslc_tf.inputs.formats.extents import read_at
from mwslc_tf.inputs.formats.ffmpeg import Ffmpeg
from mwslc_tf.inputs.formats.ogg import ORDER_ADVICE, ChannelOrder, order_after_ffmpeg
from mwslc_tf.inputs.formats.pcm import PcmLayout
from mwslc_tf.inputs.formats.timeline import ContainerTimeline, plan_timeline
from mwslc_tf.inputs.formats.timestamps import AudioFrames, read_audio_frames, read_video_times, timecode_s
from mwslc_tf.inputs.formats.wav_header import BroadcastTime, read_wav_header
from mwslc_tf.inputs.hints import InputHints

_MP4, _MATROSKA = "an MP4, M4A or MOV file", "a Matroska or WebM file"
_KINDS = {  # The keys are a signature's offset and bytes.
    **{(4, box): _MP4 for box in (b"ftyp", b"moov", b"mdat", b"wide")},
    (0, b"\x1a\x45\xdf\xa3"): _MATROSKA,
    (8, b"AVI "): "an AVI file",
    (0, b"\x30\x26\xb2\x75"): "a WMA or WMV file",
    (0, b"\x06\x0e\x2b\x34"): "an MXF file",
    (0, b"wvpk"): "a WavPack file",
}
_AUDIO_STREAM = re.compile(r"^ {2,4}Stream #0:\d+\S*: Audio: (\w+).*$", re.MULTILINE)
_VIDEO_STREAM = re.compile(r"^ {2,4}Stream #0:\d+\S*: Video: (?!none|.*attached pic)", re.MULTILINE)
_AS_WAV = ("-map_metadata", "-1", "-c:a", "pcm_f32le", "-f", "wav", "pipe:1")
_MAX_STREAMS, _MEASURED_PACKETS = 64, 3000
_GLITCH_S = 0.5  # A damaged frame can seem to have other channels, which is no reason to refuse a recording.
_DAY_S = 86_400
# ALAC's only layout of seven channels ends in the back centre, so ffmpeg moves its input's fifth channel there.
_FFMPEG_ALAC_INDICES = (0, 1, 2, 3, 6, 4, 5)
_logger = logging.getLogger(__name__)


def container_kind(start: bytes) -> str | None:
    """Return the name of the format with these first 12 bytes if only ffmpeg reads it, or else None."""
    return next((kind for (offset, signature), kind in _KINDS.items() if start.startswith(signature, offset)), None)


def is_alac_from_ffmpeg(file: BinaryIO) -> bool:
    """Return whether this is a CAF file of ALAC that names ffmpeg as its writer."""
    start = read_at(file, 0, 4096)
    return start.startswith(b"caff") and start[28:32] == b"alac" and b"Lavf" in start


def declared_bytes(file: BinaryIO) -> int:
    """Return the file size that the top-level structure of MP4, Matroska, AVI or WavPack declares, or 0 if unknown."""
    start = read_at(file, 0, 256)
    kind = container_kind(start)
    if kind == _MP4:
        position = 0
        while re.match(rb"(?s).{4}[a-z]{4}", box := read_at(file, position, 16)):
            size = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4], "big")
            if size < 8:  # The box runs to the end of the file.
                break
            position += size
        return position
    if kind == _MATROSKA and (segment := re.search(rb"(?s)\x18\x53\x80\x67([^\0].{7})", start)):
        length = 9 - segment[1][0].bit_length()
        unknown = 2 ** (7 * length) - 1  # A live recorder leaves this value.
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
class _AudioStream:
    number: int  # Audio streams count from 0.
    codec: str
    is_default: bool
    layout: PcmLayout


class Container:
    """Reads the audio stream that fits the array best, or all streams as channels if only that fits.

    `notes` holds warnings about that choice, each of which follows the file's name.
    """

    def __init__(self, path: Path, hints: InputHints) -> None:
        self._path, self._ffmpeg, self._has_warned = path, Ffmpeg(path), False
        log = self._ffmpeg.run(verbosity="info")[1]
        if "Input #0" not in log:
            raise self._ffmpeg.undecodable(log)
        self._listing = listing = log.replace("[info] ", "")
        found = list(_AUDIO_STREAM.finditer(listing))[:_MAX_STREAMS]
        if not found:
            raise InputError(f"{path} has no audio stream; give a recording with sound")
        streams = [
            _AudioStream(number, line[1], "(default)" in line[0], layout)
            for number, line in enumerate(found)
            if (layout := self._layout(number)) is not None
        ]
        if not streams:
            raise InputError(f"this ffmpeg cannot decode the {found[0][1]} audio of {path}; export it as WAV or FLAC")
        self._streams = _choose_streams(streams, hints)
        self.sample_rate = self._streams[0].layout.sample_rate
        self.channels = sum(stream.layout.channels for stream in self._streams)
        self.order = self._channel_order()
        self.notes = self._bit_rate_warnings(self._streams[0])
        if len(self._streams) > 1:
            self.notes.append(f"has {len(found)} audio streams, which together are read as {self.channels} channels")
        elif len(found) > 1:
            self.notes.append(
                f"has {len(found)} audio streams; using stream {self._streams[0].number + 1}, with {self.channels} "
                "channels (--array selects a stream by its number of channels)"
            )

    @cached_property
    def timeline(self) -> ContainerTimeline:
        """The edits that put the audio on the file's clock. The first access decodes all the audio."""
        frames = [read_audio_frames(self._ffmpeg, stream.number) for stream in self._streams]
        video = read_video_times(self._ffmpeg) if _VIDEO_STREAM.search(self._listing) else None
        changes = [note for stream in frames for note in self._format_changes(stream)]
        is_rounded = bool(re.search(r"Input #0, (matroska|flv|asf)", self._listing))
        timeline = plan_timeline(frames, video, self.sample_rate, is_rounded)
        timeline.notes += changes
        return timeline

    def origin(self) -> BroadcastTime | None:
        """Return the first sample's time of day, if the file has a timecode."""
        if (video_s := timecode_s(self._listing)) is None:
            return None
        return BroadcastTime(b"", round((video_s - self.timeline.video_start_s) % _DAY_S * self.sample_rate))

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        """Yield float32 (samples, channels) on the file's clock, from its start."""
        readers = [
            reblocked(self._decoded(stream, edits, samples), samples)
            for stream, edits in zip(self._streams, self.timeline.edits, strict=True)
        ]
        for parts in zip(*readers, strict=False):
            length = min(map(len, parts))
            yield np.hstack([part[:length] for part in parts])

    def _decoded(self, stream: _AudioStream, edits: list[tuple[int, int]], samples: int) -> Iterator[np.ndarray]:
        with tempfile.TemporaryFile() as log:
            with self._ffmpeg.reading(log, "-map", f"0:a:{stream.number}", *_AS_WAV) as pipe:
                if pipe.read(4):
                    read_wav_header(pipe, str(self._path))
                    yield from _edited(pipe, stream.layout, edits, samples)
            errors = log.read(4096).decode(errors="replace")
        if errors.strip() and not self._has_warned:
            self._has_warned = True
            cause = self._ffmpeg.cause(errors)
            _logger.warning("%s is damaged or unfinished (%s), so some audio may be missing", self._path, cause)

    def _format_changes(self, frames: AudioFrames) -> Iterator[str]:
        """Yield a warning if the rate or channels change, which ffmpeg converts. Refuse a lasting channel change."""
        for values, unit in ((frames.channels, "channels"), (frames.sample_rates, "Hz")):
            if (differs := values != values[:1]).any():
                first = differs.argmax()
                time_s = frames.durations_s[:first].sum()
                change = f"changes from {values[0]:.0f} to {values[first]:.0f} {unit} at {time_s:.2f} s of its audio"
                if unit == "channels" and frames.durations_s[differs].sum() > _GLITCH_S:
                    raise InputError(
                        f"{self._path} {change}; cut it there and give each part by itself, "
                        f"as with `ffmpeg -i FILE -ss {np.ceil(10 * time_s) / 10 + 0.1:.1f} -c copy rest.mkv`"
                    )
                yield f"{change}; all of it is converted to {values[0]:.0f} {unit}"

    def _bit_rate_warnings(self, stream: _AudioStream) -> list[str]:
        """Return any warning of a low bit rate. Not every container states that, so the first packets are measured."""
        if stream.codec not in bit_rates.LIMITS or stream.layout.channels < 2:
            return []
        copy = (
            "-map",
            f"0:a:{stream.number}",
            "-c",
            "copy",
            "-frames:a",
            str(_MEASURED_PACKETS),
            "-f",
            "framecrc",
            "-",
        )
        packets = self._ffmpeg.run(*copy)[0].decode(errors="replace")
        return bit_rates.warnings(stream.codec, bit_rates.of_packets(packets), stream.layout.channels)

    def _channel_order(self) -> ChannelOrder:
        codecs, is_from_ffmpeg = [stream.codec for stream in self._streams], bool(re.search(r"Lav[cf]", self._listing))
        if codecs == ["opus"] and self.channels > 4:
            copy = ("-map", f"0:a:{self._streams[0].number}", "-c", "copy", "-frames:a", "1", "-f", "ogg", "pipe:1")
            return order_after_ffmpeg(self._ffmpeg.run(*copy)[0], is_from_ffmpeg)
        if codecs == ["alac"] and self.channels == 7:
            assumed = "ffmpeg's order for a plain WAV file" if is_from_ffmpeg else "ALAC's standard order"
            warning = f"does not say in which order its channels were recorded, so {assumed} is assumed; {ORDER_ADVICE}"
            return ChannelOrder(_FFMPEG_ALAC_INDICES if is_from_ffmpeg else None, warning)
        return ChannelOrder()

    def _layout(self, number: int) -> PcmLayout | None:
        """Return the layout in which ffmpeg delivers an audio stream, or None if it cannot decode the stream."""
        output = BytesIO(self._ffmpeg.run("-map", f"0:a:{number}", "-frames:a", "1", *_AS_WAV)[0])
        header = read_wav_header(output, str(self._path)) if output.read(4) else None
        return header.layout if header else None


def _edited(
    pipe: BufferedIOBase, layout: PcmLayout, edits: list[tuple[int, int]], samples: int
) -> Iterator[np.ndarray]:
    """Yield the pipe's audio with the edits of a `ContainerTimeline` applied, in blocks of at most `samples`."""
    done = 0
    for position, count in edits:
        kept, dropped = max(0, position - done), max(0, -count)
        yield from layout.blocks(pipe, samples, kept * layout.frame_bytes)
        pipe.read(dropped * layout.frame_bytes)
        done += kept + dropped
        for start in range(0, count, samples):
            yield np.zeros((min(samples, count - start), layout.channels), np.float32)
    yield from layout.blocks(pipe, samples)


def reblocked(parts: Iterable[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    """Yield blocks of `samples`, and a shorter last one, from parts of any length."""
    held = np.zeros(0)
    for part in parts:
        held = np.concatenate([held, part]) if len(held) else part
        while len(held) >= samples:
            yield held[:samples]
            held = held[samples:]
    if len(held):
        yield held


def _choose_streams(streams: Sequence[_AudioStream], hints: InputHints) -> list[_AudioStream]:
    """Return the one stream that fits the array best, or all streams if they are mono or fit only together."""

    def rank(stream: _AudioStream) -> tuple[bool, bool, int, bool]:
        channels = stream.layout.channels
        return channels == hints.channels, hints.fits(channels), channels, stream.is_default

    best = max(streams, key=rank)
    can_join = len({stream.layout.sample_rate for stream in streams}) == 1 and not hints.fits(best.layout.channels)
    if can_join and (best.layout.channels == 1 or hints.fits(sum(stream.layout.channels for stream in streams))):
        return list(streams)  # Cameras store one stream for each input.
    return [best]
