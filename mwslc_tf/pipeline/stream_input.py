"""A stream's samples on their way to spectra: checked, watched, mended and freed of the device's own sound."""

import numpy as np

from mwslc_tf.core.block_stft import BlockStft
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.inputs.channels import finite_channels, microphone_channels
from mwslc_tf.inputs.diagnosis.watch import RigWatch
from mwslc_tf.inputs.echo import EchoCanceller
from mwslc_tf.inputs.mending import Mender, Mends
from mwslc_tf.inputs.offset import OffsetRemover


class StreamInput:
    """(samples, channels) to (frames, bins, microphones). The result does not depend on how the samples are cut."""

    def __init__(self, array: MicrophoneArray, sample_rate: int) -> None:
        self._array, self._rate, self._received = array, sample_rate, 0
        self._offset = OffsetRemover(sample_rate, len(array) + len(array.playback))
        self._mender = Mender(sample_rate, array.channels or range(len(array)), array.playback, Mends())
        self._stft = BlockStft(sample_rate, self._mender.width)
        self._canceller = self._new_canceller()
        self._watch: RigWatch | None = None
        self.look_ahead_s = self._stft.look_ahead_s

    def push(self, samples: np.ndarray) -> np.ndarray:
        """The frames that these float32 samples complete. Bad input changes nothing."""
        microphones = microphone_channels(self._array, samples.shape[1])
        finite_channels(samples, microphones, self._received)
        if not np.isfinite(samples).all():
            samples = np.nan_to_num(samples, posinf=0, neginf=0)
        if self._watch is None or self._watch.channels != samples.shape[1]:
            self._watch = RigWatch(self._array, microphones, self._rate, samples.shape[1])
        self._received += len(samples)
        parts = []
        while len(samples):
            verdict = self._watch.verdict
            part, samples = np.split(samples, [self._watch.add(samples)])
            signals = np.zeros((len(part), len(microphones) + len(self._array.playback)), np.float32)
            signals[:, : len(microphones) + len(verdict.playback)] = part[:, microphones + verdict.playback]
            parts.append(self._without_echo(self._stft.push(self._mender(self._offset(signals)))))
            if self._watch.verdict.mends != verdict.mends:
                self._mender.use(self._watch.verdict.mends)
                self._canceller = self._new_canceller()
        return np.concatenate(parts)

    def flush(self) -> np.ndarray:
        """The remaining frames, after a last look for faults."""
        if self._watch is not None:
            self._watch.look()
        return self._without_echo(self._stft.flush())

    def _new_canceller(self) -> EchoCanceller | None:
        return EchoCanceller(len(self._array), self._mender.references) if self._array.playback else None

    def _without_echo(self, spectrum: np.ndarray) -> np.ndarray:
        return spectrum if self._canceller is None else self._canceller(spectrum)
