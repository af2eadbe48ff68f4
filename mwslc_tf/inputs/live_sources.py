"""Where live audio comes from: a pipe, a file or a sound card."""

import queue
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.audio_file import AudioFile
from mwslc_tf.inputs.pcm import WAV_MAGICS, PcmLayout, read_wav_header

_BLOCK_S = 0.016
_BACKLOG_S = 4.0
_STALL_S = 5.0


@dataclass(frozen=True)
class Overrun:
    """Audio was lost. Where the number of samples is known, as much silence follows."""

    samples: int | None


@dataclass(frozen=True)
class LiveInput:
    """Blocks (samples, channels) as they come."""

    name: str
    sample_rate: int
    channels: int
    blocks: Iterator[np.ndarray | Overrun]


def file_input(path: Path) -> LiveInput:
    """A file, as fast as it can be read."""
    file = AudioFile(path)
    return LiveInput(str(path), file.sample_rate, file.channels, file.blocks(_block_samples(file.sample_rate)))


def pipe_input(pipe: BufferedIOBase, sample_rate: int | None, channels: int, encoding: str) -> LiveInput:
    """WAV, whose header counts, or else raw samples of the given kind."""
    start, name = pipe.read(4), "standard input"
    if not start:
        raise InputError("standard input is empty; pipe WAV or raw samples into it")
    if start in WAV_MAGICS:
        header = read_wav_header(pipe, name)
        if header is None or header.layout is None:
            raise InputError("standard input is compressed; pipe uncompressed WAV, as from `ffmpeg -i FILE -f wav -`")
        layout, limit, start = header.layout, header.data_bytes, b""
    elif start in (b"fLaC", b"OggS") or start.startswith(b"ID3"):
        raise InputError("standard input is compressed; give the file's path, or pipe WAV")
    elif sample_rate is None:
        raise InputError("standard input has no WAV header; for raw samples give --rate, and --channels and --encoding")
    else:
        layout, limit = PcmLayout(sample_rate, channels, encoding), None
    return LiveInput(
        name, layout.sample_rate, layout.channels, layout.blocks(pipe, _block_samples(layout.sample_rate), limit, start)
    )


def sound_card_input(device: str | None, sample_rate: int | None, channels: int) -> LiveInput:
    """A device by number or by a part of its name, or the default one, at its own rate unless one is given."""
    library = _sounddevice()
    chosen = int(device) if device is not None and device.isdecimal() else device
    try:
        details = library.query_devices(chosen, "input")
        sample_rate = sample_rate or round(details["default_samplerate"])
        if details["max_input_channels"] < channels:
            raise InputError(
                f"{details['name']} has {details['max_input_channels']} input channel(s), and {channels} are needed; "
                "choose another with --device (see --list-devices), or load the board's raw multichannel firmware"
            )
        library.check_input_settings(chosen, channels, "float32", samplerate=sample_rate)
    except (ValueError, library.PortAudioError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"cannot record ({error}); choose a --device from --list-devices, or another --rate"
        ) from error
    return LiveInput(details["name"], sample_rate, channels, _captured(library, chosen, sample_rate, channels))


def describe_devices() -> str:
    """The sound cards' numbers, names and channels."""
    return str(_sounddevice().query_devices()) or "no sound card was found"


def _captured(
    library: Any, device: int | str | None, sample_rate: int, channels: int
) -> Iterator[np.ndarray | Overrun]:
    """The driver's thread only queues blocks. If the queue is full it drops them, and counts what it dropped."""
    waiting: queue.Queue[tuple[int, bool, np.ndarray]] = queue.Queue(round(_BACKLOG_S / _BLOCK_S))
    dropped = 0

    def take(block: np.ndarray, _samples: int, _time: Any, status: Any) -> None:
        nonlocal dropped
        try:
            waiting.put_nowait((dropped, status.input_overflow, block.copy()))
            dropped = 0
        except queue.Full:
            dropped += len(block)

    settings = {"samplerate": sample_rate, "channels": channels, "blocksize": _block_samples(sample_rate)}
    try:
        with library.InputStream(device=device, dtype="float32", callback=take, **settings):
            while True:
                lost, overflowed, block = waiting.get(timeout=_STALL_S)
                if lost or overflowed:
                    yield Overrun(lost or None)
                    yield np.zeros((lost, channels), np.float32)
                yield block
    except queue.Empty:
        raise InputError("the sound card has stopped delivering audio; check its cable") from None
    except library.PortAudioError as error:
        raise InputError(f"cannot record ({error}); close other programs that use the sound card") from error


def _sounddevice() -> Any:
    try:
        import sounddevice
    except OSError as error:
        raise InputError(
            f"cannot use sound cards ({error}); install PortAudio, as with `apt install libportaudio2`"
        ) from error
    return sounddevice


def _block_samples(sample_rate: int) -> int:
    return max(1, round(_BLOCK_S * sample_rate))
