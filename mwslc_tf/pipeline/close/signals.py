"""Recognise close microphones in a recording, and read it as spectra and levels."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.close.levels import BandLevels, LevelMeter, NativeStft
from mwslc_tf.backend.close.masks import BleedMasker
from mwslc_tf.backend.close.people import LevelSample, find_sources, fit_bleed
from mwslc_tf.backend.close.recognition import CLIP_S, LEAST_CONTRAST_DB, RigRecogniser
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.results import Rig
from mwslc_tf.inputs.sources import AudioSource, block_samples
from mwslc_tf.pipeline.request import MAX_CLOSE_SPEAKERS
from mwslc_tf.preprocessing.synchronisation.recorders import Synchronisation

CLOSE = "close"  # This stands in place of an array's description.
MOST_CHANNELS = MAX_CLOSE_SPEAKERS
_BLOCK_FRAMES = 128
_DOUBTFUL_SHARE = 0.5  # From this share of the threshold on, the contrast is that of a wide array and of some cars.
_TAKEN_FOR_ARRAY = (
    "the microphones lie far apart, and are taken for an array; if each person has their own, give --array close"
)
_LOW_CONTRAST = (
    "the channels' levels say little about who speaks; unless each person has their own microphone, "
    "leave out --array close"
)
_logger = logging.getLogger(__name__)


def names_close(spec: object) -> bool:
    """Return whether an array's description asks for close microphones. An array file of that name comes first."""
    return isinstance(spec, str) and spec.strip().lower() == CLOSE and not Path(spec).is_file()


def check_channel_count(channels: int) -> None:
    """Raise an `InputError` unless close microphones can have that many channels."""
    if channels == 1:
        raise InputError("the recording is mono; give one channel, or one mono file, for each person's microphone")
    if channels > MOST_CHANNELS:
        raise InputError(
            f"the recording has {channels} channels, but --array close takes at most {MOST_CHANNELS}; "
            "keep only the people's microphones"
        )


def level_contrast_db(source: AudioSource, can_be_array: bool = True) -> float:
    """Read the source, and return the contrast on which the recognition rests. It is 0 for too many channels."""
    if not 2 <= source.channels <= MOST_CHANNELS:
        return 0.0
    recogniser = RigRecogniser(source.sample_rate)
    for clip in source.blocks(CLIP_S * source.sample_rate):
        recogniser.add(clip)
    return recogniser.contrast_db(can_be_array)


def seems_close(source: AudioSource) -> bool:
    """Return whether the source's levels show a microphone for each person."""
    return level_contrast_db(source) > LEAST_CONTRAST_DB


class MaskedBlock(NamedTuple):
    """Holds the masked `spectrum` and its `masks`, both (frames, bins, channels), and `presence` (frames, channels)."""

    spectrum: np.ndarray
    masks: np.ndarray
    presence: np.ndarray


@dataclass(frozen=True, eq=False)
class CloseSignals:
    """All the channels of a source, which is read again for each use. Spectra are of the audio divided by `scale`."""

    source: AudioSource
    samples: int
    scale: float
    rig: Rig
    # Each channel's recorder starts and stops at these times, (2, channels). By default all run throughout.
    spans_s: np.ndarray = field(default_factory=lambda: np.array([[-np.inf], [np.inf]]))

    @property
    def seconds(self) -> float:
        """Return the recording's duration."""
        return self.samples / self.source.sample_rate

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the audio in blocks (samples, channels)."""
        return self.source.blocks(block_samples(self.source))

    def new_stft(self) -> NativeStft:
        """Return a transform for this recording."""
        return NativeStft(self.source.sample_rate, self.source.channels)

    @cached_property
    def sources(self) -> dict[int, np.ndarray]:
        """The channels with their own sound, which need not be speech, as `find_sources` returns them."""
        return find_sources(self.sample)

    def masked(self, channels: list[int], reduces_noise: bool = True) -> Iterator[MaskedBlock]:
        """Yield consecutive blocks of all channels, without the bleed of the sources among these `channels`."""
        model = fit_bleed(self.sample, {one: frames for one, frames in self.sources.items() if one in channels})
        masker = BleedMasker(self.new_stft(), model, reduces_noise)
        for spectrum, power, noise, _ in self._measured():
            masks, presence = masker(power, noise)
            yield MaskedBlock(spectrum * masks, masks, presence)

    @cached_property
    def sample(self) -> BandLevels:
        """The levels of a bounded number of frames from the whole recording."""
        sample = LevelSample(len(self.new_stft().band_starts), self.source.channels)
        for *_, levels in self._measured():
            sample.add(levels)
        return sample.levels()

    def _measured(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, BandLevels]]:
        """Yield each block's spectrum, followed by its measurements from a `LevelMeter`."""
        stft, spectrum, first = self.new_stft(), None, 0
        meter = LevelMeter(stft.band_starts)
        for block in self.source.blocks(_BLOCK_FRAMES * stft.hop):
            if spectrum is not None:
                yield spectrum, *meter(spectrum, self._is_off(first, len(spectrum)))
                first += len(spectrum)
            spectrum = stft.push(block / np.float32(self.scale or 1))
        spectrum = stft.flush() if spectrum is None else np.concatenate([spectrum, stft.flush()])
        yield spectrum, *meter(spectrum, self._is_off(first, len(spectrum)))

    def _is_off(self, first: int, count: int) -> np.ndarray:
        """Return where a channel's recorder misses some of these frames while another runs, (count, channels)."""
        frames, (starts, stops) = np.arange(first, first + count)[:, None], self.spans_s * self.new_stft().frame_rate
        is_off = (frames - 1 < starts) | (frames + 1 > stops)
        return is_off & ~is_off.all(axis=1, keepdims=True)


def close_rig(channels: int, faults: Sequence[str] = (), notes: Sequence[str] = ()) -> Rig:
    """Return the description of that many close microphones."""
    positions = np.full((channels, 3), np.nan)
    return Rig(positions=positions, channels=[*range(channels)], is_close=True, faults=[*faults], notes=[*notes])


def open_close(recording: Synchronisation, is_forced: bool) -> CloseSignals | None:
    """Return the signals of close microphones. Unless they are forced, return None for what seems to be an array."""
    source, statistics = recording.source, recording.scan.statistics
    if is_forced:
        check_channel_count(source.channels)
    contrast_db = level_contrast_db(source, can_be_array=not is_forced)
    is_doubtful = contrast_db > _DOUBTFUL_SHARE * LEAST_CONTRAST_DB
    if not is_forced and contrast_db <= LEAST_CONTRAST_DB:
        if is_doubtful:
            _logger.info("%s", _TAKEN_FOR_ARRAY)
        return None
    if not is_forced:
        _logger.info("the levels show a microphone for each person, so speakers have channels in place of directions")
    faults = [fault.warning for fault in recording.faults]
    notes = [_LOW_CONTRAST] if np.count_nonzero(statistics.peak) > 1 and not is_doubtful else []
    for warning in [*faults, *notes]:
        _logger.warning("%s", warning)
    peak = float(np.max(statistics.peak + np.abs(statistics.offset)))
    return CloseSignals(source, statistics.samples, peak, close_rig(source.channels, faults, notes), recording.spans_s)
