"""Warn of lossy codecs at bit rates that are too low to keep the phase differences between channels."""

import re

# Each of ffmpeg's codecs has its usual name, and the kbit/s for each channel below which it is warned of.
# In stereo, false speakers appear at 16 kbit/s for each channel (Opus: 12). The limits leave a margin above that.
LIMITS = {"mp3": ("MP3", 28), "aac": ("AAC", 28), "opus": ("Opus", 20)}
LIBSNDFILE_CODECS = {"MPEG_LAYER_III": "mp3", "OPUS": "opus"}


def warnings(codec: str, bits_per_second: float, channels: int) -> list[str]:
    """Return the words that follow the file's name if its bit rate is too low, or else no words."""
    name, least_kbit = LIMITS[codec]
    if channels < 2 or not 0 < (kbit := bits_per_second / 1000 / channels) < least_kbit:
        return []
    return [
        f"is {name} at {kbit:.0f} kbit/s for each channel, which blurs directions and can add false speakers; "
        f"record in WAV or FLAC, or with over {least_kbit} kbit/s for each channel"
    ]


def of_packets(listing: str) -> float:
    """Return the bits per second of one stream's packets in ffmpeg's "framecrc" format, or 0 if that is unknown."""
    time_base = re.search(r"^#tb 0: (\d+)/(\d+)", listing, re.MULTILINE)
    packets = re.findall(r"^0, *-?\d+, *-?\d+, *(\d+), *(\d+),", listing, re.MULTILINE)
    ticks, size = (sum(int(packet[column]) for packet in packets) for column in (0, 1))
    return 8 * size * int(time_base[2]) / (ticks * int(time_base[1])) if time_base and ticks else 0.0
