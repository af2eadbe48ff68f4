"""A recording's microphones on their way to spectra, and separated spectra on their way back to tracks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mwslc_tf.core.block_stft import BlockIstft, BlockStft
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.inputs.channels import microphone_channels
from mwslc_tf.inputs.sources import Source, block_samples
from mwslc_tf.inputs.survey import Survey


@dataclass(frozen=True, eq=False)
class Signals:
    """The checked microphones of a source. Spectra are of the audio less `offset` and divided by `scale`."""

    source: Source
    array: MicrophoneArray
    channels: list[int]
    samples: int
    offset: np.ndarray  # (microphones,)
    peak: np.ndarray
    is_dead: np.ndarray

    @classmethod
    def of(cls, source: Source, array: MicrophoneArray) -> "Signals":
        """Read the source once, and refuse it if it cannot show directions."""
        channels = microphone_channels(array, source.channels)
        survey = Survey.of(source, channels)
        live = np.flatnonzero(~survey.dead())
        if len(live) == 1:
            raise InputError(f"only channel {channels[live[0]]} has sound; check the wiring and the recorder's inputs")
        if survey.copies()[live[0], live].all():
            raise InputError(
                "every channel carries the same signal, which shows no direction; "
                "record the raw microphones, not a mono mix or the device's processed output"
            )
        return cls(source, array, channels, survey.samples, survey.offset, survey.peak, survey.dead())

    @property
    def scale(self) -> float:
        """The peak level; 0 for silence."""
        return float(self.peak.max())

    @property
    def seconds(self) -> float:
        """The duration."""
        return self.samples / self.source.sample_rate

    def without_dead(self) -> "Signals":
        """The same recording, as from an array of the live microphones."""
        live = ~self.is_dead
        channels = np.array(self.channels)[live].tolist()
        array = MicrophoneArray(self.array.positions[live], tuple(channels))
        kept = {name: getattr(self, name)[live] for name in ("offset", "peak", "is_dead")}
        return replace(self, array=array, channels=channels, **kept)

    def blocks(self) -> Iterator[np.ndarray]:
        """(samples, microphones) without the offset. Digital silence stays zero."""
        for block in self.source.blocks(block_samples(self.source)):
            block = block[:, self.channels]
            yield block - self.offset * block.any(axis=1, keepdims=True)

    def spectra(self) -> Iterator[np.ndarray]:
        """Consecutive blocks (frames, bins, microphones)."""
        analyser = BlockStft(self.source.sample_rate, len(self.channels))
        for block in self.blocks():
            yield analyser.push(block / (self.scale or 1.0))
        yield analyser.flush()

    def spectrum(self) -> np.ndarray:
        """All of `spectra` at once."""
        return np.concatenate(list(self.spectra()))

    def tracks(self, spectra: Iterable[np.ndarray], speakers: int) -> Iterator[np.ndarray]:
        """Blocks (samples, speakers) with the recording's rate, length and level, from (frames, bins, speakers)."""
        synthesiser, remaining = BlockIstft(self.source.sample_rate, speakers), self.samples
        for spectrum in spectra:
            block = synthesiser.push(spectrum)[:remaining]
            remaining -= len(block)
            yield block * self.scale
        yield synthesiser.flush()[:remaining] * self.scale
