"""Turn a recording's microphones into corrected spectra, and turn separated spectra back into tracks."""

from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from mwslc_tf.core.block_stft import BlockIstft, BlockStft
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.results import Rig
from mwslc_tf.core.treble_stft import FullBandIstft, TrebleStft
from mwslc_tf.inputs.channels import microphone_channels
from mwslc_tf.inputs.sources import AudioSource, block_samples
from mwslc_tf.preprocessing.channel_statistics import ONLY_ONE_CHANNEL, SAME_SIGNAL, ChannelStatistics
from mwslc_tf.preprocessing.corrections import Corrections, Corrector
from mwslc_tf.preprocessing.echo import EchoCanceller
from mwslc_tf.preprocessing.envelopes import Dropout


@dataclass(frozen=True, eq=False)
class MicrophoneSignals:
    """The microphones of a source, which is read again for each use. Spectra are of (audio - `offset`) / `scale`.

    Attributes:
        channels: Each microphone's channel in the source.
        offset: The DC offsets (microphones,).
        peak: The largest distances (microphones,) from those offsets.
        is_dead: Which microphones (microphones,) are dead throughout.
        playback: The channels whose echo is cancelled.
        canceller: A canceller that has already learnt that echo at the live microphones.
        rig: The array's description for the result, once the recording has been diagnosed.
        dropouts: The times in which further channels are left out.
    """

    source: AudioSource
    array: MicrophoneArray
    channels: list[int]
    samples: int
    offset: np.ndarray
    peak: np.ndarray
    is_dead: np.ndarray
    corrections: Corrections = field(default_factory=Corrections)
    playback: list[int] = field(default_factory=list)
    canceller: EchoCanceller | None = None
    rig: Rig | None = None
    dropouts: Sequence[Dropout] = ()

    @classmethod
    def of(
        cls, source: AudioSource, array: MicrophoneArray, statistics: ChannelStatistics | None = None
    ) -> "MicrophoneSignals":
        """Return the signals without a diagnosis. The source is read once, unless `statistics` is given.

        A recording that cannot show directions raises an `InputError`.
        """
        channels = microphone_channels(array, source.channels)
        statistics = statistics or ChannelStatistics.of(source, channels)
        is_dead, stated = statistics.dead(), Corrections(frozenset(array.inverted))
        if len(live := np.flatnonzero(~is_dead)) == 1:
            raise InputError(ONLY_ONE_CHANNEL.format(channels[live[0]]))
        if statistics.copies()[live[0], live].all():
            raise InputError(SAME_SIGNAL)
        return cls(source, array, channels, statistics.samples, statistics.offset, statistics.peak, is_dead, stated)

    @property
    def scale(self) -> float:
        """Return the peak level of all microphones, which is 0 for silence."""
        return float(self.peak.max())

    @property
    def seconds(self) -> float:
        """Return the recording's duration."""
        return self.samples / self.source.sample_rate

    def without_dead(self) -> "MicrophoneSignals":
        """Return the same recording as if it came from an array of only the live microphones."""
        live = ~self.is_dead
        channels = np.array(self.channels)[live].tolist()
        array = self.array.subset(live, tuple(channels))
        kept = {name: getattr(self, name)[live] for name in ("offset", "peak", "is_dead")}
        return replace(self, array=array, channels=channels, **kept)

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield corrected blocks (samples, microphones) that still have any echo. Digital silence stays zero."""
        return (block[:, : len(self.channels)] for block in self._corrected())

    def spectra(self) -> Iterator[np.ndarray]:
        """Yield the corrected spectrum in consecutive blocks (frames, bins, microphones), with the echo cancelled."""
        if not self.playback:
            return self._transformed(BlockStft)
        canceller = EchoCanceller(len(self.channels), self._corrector().references)
        if self.canceller is not None and not self.is_dead.any():
            canceller = deepcopy(self.canceller)
        canceller.restart(self.scale or 1.0)
        return map(canceller, self._transformed(BlockStft))

    def spectrum(self) -> np.ndarray:
        """Return all of `spectra` as one array."""
        return np.concatenate(list(self.spectra()))

    def treble(self) -> Iterator[np.ndarray]:
        """Yield the band above 8 kHz in blocks (frames, bins, microphones + references) that still have any echo."""
        return self._transformed(TrebleStft)

    def tracks(self, spectra: Iterable[np.ndarray], speakers: int, with_treble: bool = False) -> Iterator[np.ndarray]:
        """Yield blocks (samples, speakers) at the recording's rate, length and level, from (frames, bins, speakers).

        `with_treble` says that the treble's bins follow the others.
        """
        synthesiser = (FullBandIstft if with_treble else BlockIstft)(self.source.sample_rate, speakers)
        remaining = self.samples
        for spectrum in spectra:
            block = synthesiser.push(spectrum)[:remaining]
            remaining -= len(block)
            yield block * self.scale
        yield synthesiser.flush()[:remaining] * self.scale

    def _corrector(self) -> Corrector:
        return Corrector(self.source.sample_rate, self.channels, self.playback, self.corrections)

    def _corrected(self) -> Iterator[np.ndarray]:
        """Yield the corrector's output (samples, microphones + references), with its lag removed."""
        corrector, skipped = self._corrector(), 0
        for block in self.source.blocks(block_samples(self.source)):
            signals = block[:, self.channels]
            signals = (signals.T - self.offset[:, None] * signals.any(axis=1)).T  # NumPy is slow on short rows.
            if self.playback:
                signals = np.hstack([signals, np.nan_to_num(block[:, self.playback], posinf=0, neginf=0)])
            yield corrector(signals)[corrector.lag - skipped :]
            skipped = min(corrector.lag, skipped + len(block))
        if corrector.lag:
            yield corrector(np.zeros((corrector.lag, signals.shape[1]), np.float32))[corrector.lag - skipped :]

    def _transformed(self, transform: type[BlockStft | TrebleStft]) -> Iterator[np.ndarray]:
        """Yield the transform of the corrected blocks, divided by `scale`."""
        analyser = transform(self.source.sample_rate, self._corrector().width)
        for block in self._corrected():
            yield analyser.push(block / (self.scale or 1.0))
        yield analyser.flush()
