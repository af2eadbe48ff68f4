"""The tags that players and taggers put around any audio file."""

import os
from typing import BinaryIO


def read_at(file: BinaryIO, position: int, count: int) -> bytes:
    """Up to `count` bytes; none if the position is outside the file."""
    if not 0 <= position < file.seek(0, os.SEEK_END):
        return b""
    file.seek(position)
    return file.read(count)


def start_after_tags(file: BinaryIO) -> int:
    """The size of a leading ID3v2 tag, or 0."""
    head = read_at(file, 0, 10)
    return _id3v2_bytes(head) if head.startswith(b"ID3") and len(head) == 10 else 0


def end_before_tags(file: BinaryIO) -> int:
    """The file's size without trailing ID3v1, Lyrics3v2, APE and ID3v2 tags."""
    end = file.seek(0, os.SEEK_END)
    if read_at(file, end - 128, 3) == b"TAG":
        end -= 355 if read_at(file, end - 355, 4) == b"TAG+" else 128
    if (footer := read_at(file, end - 15, 15)).endswith(b"LYRICS200") and footer[:6].isdigit():
        end -= 15 + int(footer[:6])
    if (footer := read_at(file, end - 32, 32)).startswith(b"APETAGEX"):
        has_header = bool(footer[23] & 0x80)
        end -= int.from_bytes(footer[12:16], "little") + 32 * has_header
    if (footer := read_at(file, end - 10, 10)).startswith(b"3DI\4"):
        end -= _id3v2_bytes(footer)
    return max(end, 0)


def _id3v2_bytes(head: bytes) -> int:
    has_footer = bool(head[5] & 0x10)
    return 10 + 10 * has_footer + sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:10])))
