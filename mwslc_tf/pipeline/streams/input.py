"""Turn a stream's samples into STFT frames, with its faults corrected and the device's own playback cancelled."""

from typing import NamedTuple

import numpy as np

from mwslc_tf.core.block_stft import BlockStft
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.inputs.channels import finite_channels, microphone_channels
from mwslc_tf.pipeline.streams.working_microphones import MicrophoneMonitor
from mwslc_tf.preprocessing.corrections import Corrections, Corrector, DcBlocker
from mwslc_tf.preprocessing.diagnosis.monitor import FaultMonitor
from mwslc_tf.preprocessing.echo import EchoCanceller


class InputFrame(NamedTuple):
    """Holds one frame's spectrum (bins, microphones), and flags (microphones,) for the microphones to use."""

    spectrum: np.ndarray
    is_live: np.ndarray


class StreamInput:
    """Turns blocks of samples into frames. The result does not depend on the sizes of the blocks."""

    def __init__(self, array: MicrophoneArray, sample_rate: int, repairs: bool = True) -> None:
        self._array, self._rate, self._repairs, self._received = array, sample_rate, repairs, 0
        self._dc_blocker = DcBlocker(sample_rate, len(array) + len(array.playback))
        declared = Corrections(frozenset(array.inverted))
        self._corrector = Corrector(sample_rate, array.channels or range(len(array)), array.playback, declared)
        self._stft = BlockStft(sample_rate, self._corrector.width)
        self._canceller = self._new_canceller()
        self._fault_monitor: FaultMonitor | None = None
        self._microphone_monitor = MicrophoneMonitor(array, repairs)
        self.look_ahead_s = self._stft.look_ahead_s

    def push(self, samples: np.ndarray) -> list[InputFrame]:
        """Return the frames that these float32 samples (samples, channels) complete. Bad input changes nothing."""
        microphones = microphone_channels(self._array, samples.shape[1])
        if not np.isfinite(samples).all():
            finite_channels(samples, microphones, self._received)
            samples = np.nan_to_num(samples, posinf=0, neginf=0)
        if self._fault_monitor is None or self._fault_monitor.channels != samples.shape[1]:
            self._fault_monitor = FaultMonitor(self._array, microphones, self._rate, samples.shape[1], self._repairs)
        self._received += len(samples)
        frames = []
        while len(samples):  # Each part ends where the monitor renews its diagnosis.
            diagnosis, taken = self._fault_monitor.diagnosis, self._fault_monitor.add(samples)
            part, samples = samples[:taken], samples[taken:]
            signals = np.zeros((len(part), len(microphones) + len(self._array.playback)), np.float32)
            signals[:, : len(microphones) + len(diagnosis.playback)] = part[:, microphones + diagnosis.playback]
            frames += self._frames(self._stft.push(self._corrector(self._dc_blocker(signals))))
            if self._fault_monitor.diagnosis.corrections != diagnosis.corrections:
                self._corrector.use(self._fault_monitor.diagnosis.corrections)
                self._canceller = self._new_canceller()
        return frames

    def flush(self) -> list[InputFrame]:
        """Return the remaining frames, after a last check for faults."""
        if self._fault_monitor is not None:
            self._fault_monitor.update()
        return self._frames(self._stft.flush())

    def _new_canceller(self) -> EchoCanceller | None:
        return EchoCanceller(len(self._array), self._corrector.references) if self._array.playback else None

    def _frames(self, spectrum: np.ndarray) -> list[InputFrame]:
        is_live = self._microphone_monitor(spectrum[..., : len(self._array)])
        return list(map(InputFrame, spectrum if self._canceller is None else self._canceller(spectrum), is_live))
