"""Sources of audio that can be read repeatedly from the start: an array in memory, a file, or a file per channel."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.resampling import Resampler
from mwslc_tf.core.shapes import MAX_CHANNELS
from mwslc_tf.inputs.audio_file import AudioFile
from mwslc_tf.inputs.formats.containers import reblocked
from mwslc_tf.inputs.formats.wav_header import BroadcastTime
from mwslc_tf.inputs.hints import NO_HINTS, InputHints

_MIN_RATE, _MAX_RATE = 8_000, 384_000
_BLOCK_VALUES = 2**19
_logger = logging.getLogger(__name__)


class AudioSource(Protocol):
    """A recording with all its channels, whether they are microphones or not."""

    sample_rate: int
    channels: int

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        """Yield float32 blocks (samples, channels) from the start. The last block can be shorter."""


def block_samples(source: AudioSource) -> int:
    """Return the number of samples in a block of 2 MB, which is efficient to read."""
    return max(1, _BLOCK_VALUES // source.channels)


def origin_of(source: AudioSource) -> BroadcastTime | None:
    """Return the time of day at which a source starts, or None if it has none."""
    return getattr(source, "origin", None)


def files_of(source: AudioSource) -> Sequence[AudioSource]:
    """Return a source for each file that the recording consists of, in the order of the channels."""
    return getattr(source, "files", [source])


class MemorySource:
    """Audio (samples, channels) in memory. It is transposed if only (channels, samples) fits the array."""

    def __init__(self, audio: ArrayLike, sample_rate: float, needed_channels: int) -> None:
        samples = real_samples(audio)
        if samples.size == 0:
            raise InputError("the recording has no samples; check how it was recorded or cut")
        rows, columns = samples.shape
        if columns > max(rows, needed_channels) and (columns > MAX_CHANNELS or rows == needed_channels):
            samples = samples.T
        self._samples, self.sample_rate, self.channels = samples, checked_rate(sample_rate), samples.shape[1]

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        for start in range(0, len(self._samples), samples):
            yield as_float(self._samples[start : start + samples])


class UpsampledFile:
    """A file that is read at the higher sample rate of another recorder."""

    def __init__(self, file: AudioFile, sample_rate: int) -> None:
        self._file, self.path, self.sample_rate, self.channels = file, file.path, sample_rate, file.channels
        self.origin = file.origin and replace(
            file.origin, time_reference=file.origin.time_reference * sample_rate // file.sample_rate
        )

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        return reblocked(self._upsampled(), samples)

    def _upsampled(self) -> Iterator[np.ndarray]:
        resampler = Resampler(self._file.sample_rate, self.sample_rate, (self.channels,))
        yield from map(resampler.push, self._file.blocks(self._file.sample_rate))
        yield resampler.flush()


class ChannelFiles:
    """A recording whose channels are in several files. Silence follows those that end before the longest."""

    def __init__(self, files: Sequence[AudioFile | UpsampledFile]) -> None:
        self.files, self.sample_rate, self.origin = files, files[0].sample_rate, files[0].origin
        self.channels = sum(file.channels for file in files)
        self._has_warned = False
        for file in files:
            if file.sample_rate != self.sample_rate:
                raise InputError(
                    f"{files[0].path} has {self.sample_rate} Hz and {file.path} has {file.sample_rate} Hz; "
                    "give files from one recorder, or convert them to one rate"
                )

    def blocks(self, samples: int) -> Iterator[np.ndarray]:
        edges = np.cumsum([0, *(file.channels for file in self.files)])
        for parts in zip_longest(*(file.blocks(samples) for file in self.files), fillvalue=()):
            lengths = [len(part) for part in parts]
            block = np.zeros((max(lengths), self.channels), np.float32)
            for part, first, stop in zip(parts, edges, edges[1:], strict=False):
                if len(part):
                    block[: len(part), first:stop] = part
            if min(lengths) < len(block) and not self._has_warned:
                self._has_warned = True
                shortest = self.files[lengths.index(min(lengths))]
                _logger.warning("%s ends before the other files, so silence follows it", shortest.path)
            yield block


def open_source(
    paths: Sequence[Path], hints: InputHints = NO_HINTS, converts_rates: bool = False
) -> AudioFile | ChannelFiles:
    """Return the source for one file, or for the files of the channels in this order, and log its warnings.

    Files of different sample rates are refused, or with `converts_rates` are all read at the highest.
    """
    files = [AudioFile(path, hints) for path in paths]
    rate = max(checked_rate(file.sample_rate) for file in files)
    slower = [file for file in files if converts_rates and file.sample_rate < rate]
    parts = [UpsampledFile(file, rate) if file in slower else file for file in files]
    source = files[0] if len(files) == 1 else ChannelFiles(parts)
    for file in files:
        file.log_warnings()
    for file in slower:
        _logger.warning("%s has %d Hz, so it is converted to another file's %d Hz", file.path, file.sample_rate, rate)
    return source


def checked_rate(sample_rate: float) -> int:
    """Return the sample rate as an integer, or raise InputError if it is not supported."""
    is_number = isinstance(sample_rate, int | float | np.integer | np.floating)
    if not (is_number and _MIN_RATE <= sample_rate <= _MAX_RATE and sample_rate == int(sample_rate)):
        raise InputError(
            f"the sample rate is {sample_rate!r}; give a whole number of Hz from {_MIN_RATE} to {_MAX_RATE}"
        )
    return int(sample_rate)


def real_samples(audio: ArrayLike) -> np.ndarray:
    """Return the audio as a two-dimensional array of integers or floats, or raise InputError."""
    try:
        samples = np.asarray(audio)
    except ValueError:
        raise InputError("the audio's rows differ in length; give (samples, channels)") from None
    if samples.dtype.kind not in "fiu" or samples.ndim not in (1, 2):
        raise InputError(f"the audio is {samples.dtype} of shape {samples.shape}; give real (samples, channels)")
    return samples[:, None] if samples.ndim == 1 else samples


def as_float(samples: np.ndarray) -> np.ndarray:
    """Return the samples as float32. An integer type's range is scaled to [-1, 1)."""
    if samples.dtype.kind != "f":
        limits = np.iinfo(samples.dtype)
        half_range = (limits.max - limits.min + 1) / 2
        samples = (samples - (limits.min + half_range)) / half_range
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(samples, np.float32)
