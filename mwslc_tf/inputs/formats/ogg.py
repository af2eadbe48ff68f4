"""Ogg files: whether they are whole, and the order in which Vorbis and Opus store channels.

Both prescribe another order than WAV for 3 and for 5 to 8 channels (Vorbis I, 4.3.9; RFC 7845, 5.1.1.2). Most encoders
rearrange their input to suit. SoX and libsndfile do not, and libsndfile never undoes it.
"""

import re
from dataclasses import dataclass
from typing import BinaryIO

from mwslc_tf.inputs.formats.tags import read_at

HEAD_BYTES = 2**16
_LARGEST_PAGE = 65_307
# For each channel of the encoder's input, its place in the stream.
_VORBIS_PLACES = {
    3: (0, 2, 1),
    5: (0, 2, 1, 3, 4),
    6: (0, 2, 1, 5, 3, 4),
    7: (0, 2, 1, 6, 5, 3, 4),
    8: (0, 2, 1, 7, 5, 6, 3, 4),
}
# ffmpeg's libopus encoder, unless it is given a -mapping_family, applies its table for these counts backwards.
_FFMPEG_OPUS_PLACES = {5: (0, 2, 4, 1, 3), 7: (0, 2, 5, 6, 3, 1, 4)}
_FFMPEG_STREAMS_OF_7 = bytes([5, 2])  # streams, and those of them that are coupled; libopus itself takes 4 and 3
_CURE = "if the directions are wrong, use the original recording"


@dataclass(frozen=True)
class ChannelOrder:
    """Which decoded channel is each of the recording's; None if they are in order."""

    places: tuple[int, ...] | None = None
    doubt: str | None = None  # a warning, to follow the file's name


def is_whole_ogg(file: BinaryIO, end: int) -> bool:
    """Whether the last page is whole (RFC 3533). Some encoders never set its end-of-stream flag."""
    page = _last_page(file, end)
    return len(page) >= 27 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])


def has_several_streams(file: BinaryIO, end: int) -> bool:
    """Whether the first and last pages have different serial numbers, as when files are joined end to end."""
    return _last_page(file, end)[14:18] != read_at(file, 14, 4)


def stored_order(head: bytes) -> ChannelOrder:
    """For a decoder that leaves the channels as they are stored, from the file's first `HEAD_BYTES`."""
    if vorbis := re.search(rb"\x01vorbis.{4}(.)", head[:512], re.DOTALL):
        return _vorbis_order(vorbis[1][0], *_vendor_and_comments(head, b"\x03vorbis"))
    channels, family, streams = _opus_mapping(head)
    if family != 1 or channels not in _VORBIS_PLACES:
        return ChannelOrder()
    vendor, comments = _vendor_and_comments(head, b"OpusTags")
    if re.fullmatch(rb"libopus [^ ,]+", vendor) and not re.search(rb"(?i)encoder=opusenc", comments):  # libsndfile
        return ChannelOrder()
    return _ffmpeg_opus_order(channels, streams, vendor.startswith((b"Lavf", b"ffmpeg")))


def order_after_ffmpeg(head: bytes, is_from_ffmpeg: bool) -> ChannelOrder:
    """For Opus that ffmpeg decodes, and so takes out of the prescribed order."""
    channels, family, streams = _opus_mapping(head)
    if family != 1 or channels not in _FFMPEG_OPUS_PLACES:
        return ChannelOrder()
    order = _ffmpeg_opus_order(channels, streams, is_from_ffmpeg)
    return ChannelOrder(tuple(map(_VORBIS_PLACES[channels].index, order.places or ())), order.doubt)


def _last_page(file: BinaryIO, end: int) -> bytes:
    tail = read_at(file, max(0, end - _LARGEST_PAGE), min(end, _LARGEST_PAGE))
    return tail[tail.rfind(b"OggS\0") :]


def _vorbis_order(channels: int, vendor: bytes, comments: bytes) -> ChannelOrder:
    """Comments are copied from file to file, so only the vendor is certain."""
    if channels not in _VORBIS_PLACES:
        return ChannelOrder()
    if vendor.startswith((b"Lavf", b"ffmpeg")) or re.search(rb"(?i)encoder=oggenc", comments):
        return ChannelOrder(_VORBIS_PLACES[channels])
    if re.search(rb"(?i)Processed by SoX|libsndfile", comments):
        return ChannelOrder()
    doubt = f"does not name its encoder, and is taken to be in Vorbis channel order, as from oggenc; {_CURE}"
    return ChannelOrder(_VORBIS_PLACES[channels], doubt)


def _ffmpeg_opus_order(channels: int, streams: bytes, is_from_ffmpeg: bool) -> ChannelOrder:
    if (channels == 5 and is_from_ffmpeg) or (channels == 7 and streams == _FFMPEG_STREAMS_OF_7):
        doubt = f"is taken to have the channel order that ffmpeg gives Opus without -mapping_family; {_CURE}"
        return ChannelOrder(_FFMPEG_OPUS_PLACES[channels], doubt)
    return ChannelOrder(_VORBIS_PLACES[channels])


def _opus_mapping(head: bytes) -> tuple[int, int, bytes]:
    """The channels, the mapping family, and the two counts of streams."""
    found = re.search(rb"OpusHead.(.).{8}(.)(..)", head[:512], re.DOTALL)
    return (found[1][0], found[2][0], found[3]) if found else (0, 0, b"")


def _vendor_and_comments(head: bytes, signature: bytes) -> tuple[bytes, bytes]:
    packet = head.partition(signature)[2]
    end = 4 + int.from_bytes(packet[:4], "little")
    return packet[4:end], packet[end:]
