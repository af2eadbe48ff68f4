"""Diagnose a stream while it runs, since it cannot be read in advance as a file is."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.preprocessing.channel_statistics import SAME_SIGNAL
from mwslc_tf.preprocessing.corrections import Corrections
from mwslc_tf.preprocessing.diagnosis.diagnose import Diagnosis, diagnose_recording
from mwslc_tf.preprocessing.diagnosis.screening import without_dropouts
from mwslc_tf.preprocessing.envelopes import EnvelopeMeter
from mwslc_tf.preprocessing.excerpt import ExcerptSampler

_FIRST_INTERVAL_S, _MAX_INTERVAL_S = 0.5, 64
_MIN_SECONDS_FOR_COPIES, _MIN_SECONDS_FOR_UNCORRECTED = 0.95, 3.0
_MIN_OFFSET_CHANGE_S, _MIN_PLAYBACK_CHANGE_S = 1e-5, 0.008
_MAX_CLIPS = 10
_logger = logging.getLogger(__name__)


class FaultMonitor:
    """Diagnoses an excerpt of all the sound so far, at doubling intervals from the first sample that is not zero.

    Each kind of fault is reported once. A fault that is not corrected is reported only after some seconds of sound.
    """

    def __init__(
        self, array: MicrophoneArray, microphones: Sequence[int], sample_rate: int, channels: int, repairs: bool = True
    ) -> None:
        self._repairs = repairs
        self._array, self._microphones, self._rate, self.channels = array, list(microphones), sample_rate, channels
        self._sampler, self._received = ExcerptSampler(sample_rate, channels, _MAX_CLIPS), 0
        self._due = round(_FIRST_INTERVAL_S * sample_rate)
        self._reported: set[str] = set()
        playback = [channel for channel in array.playback if channel < channels]
        self.diagnosis = Diagnosis(
            self._microphones, corrections=Corrections(frozenset(array.inverted)), playback=playback
        )

    def add(self, block: np.ndarray) -> int:
        """Consume (samples, channels) up to the next diagnosis, and return the number of samples consumed."""
        silent = 0
        if not self._received:
            is_nonzero = block.any(axis=1)
            silent = int(is_nonzero.argmax()) if is_nonzero.any() else len(block)
        part = block[silent:][: self._due - self._received]
        self._sampler.add(part)
        self._received += len(part)
        if self._received == self._due:
            self._due += min(self._due, _MAX_INTERVAL_S * self._rate)
            self.update()
        return silent + len(part)

    def update(self) -> None:
        """Update `diagnosis` from the sound so far, and warn of new faults."""
        excerpt = self._sampler.excerpt()
        if not (seconds := excerpt.seconds):
            return
        statistics = excerpt.select_channels(self._microphones).statistics()
        if statistics.copies().all():
            if seconds >= _MIN_SECONDS_FOR_COPIES:
                self._warn_once("copies", SAME_SIGNAL)
            return
        live, meter = (
            np.compress(~statistics.dead(), self._microphones).tolist(),
            EnvelopeMeter(SAMPLE_RATE, self.channels),
        )
        meter.add(excerpt.audio.reshape(self.channels, -1).T)
        dropouts = meter.envelopes().dropouts(live)
        excerpt, failing = without_dropouts(excerpt, np.arange(len(excerpt.starts_s)), dropouts, len(live))
        is_out = statistics.dead() | np.isin(self._microphones, failing)
        diagnosis = diagnose_recording(excerpt, self._array, self._microphones, is_out, is_stream=True)
        diagnosis = diagnosis if self._repairs else diagnosis.without_repairs(self._array)
        self.diagnosis = replace(diagnosis, corrections=self._with_hysteresis(diagnosis.corrections))
        for fault in diagnosis.faults:
            if fault.remedy:
                self._warn_once(fault.kind, replace(fault, remedy=f"{fault.remedy} from now on").warning)
            elif seconds >= _MIN_SECONDS_FOR_UNCORRECTED:
                self._warn_once(f"uncorrected {fault.kind}", fault.warning)

    def _with_hysteresis(self, corrections: Corrections) -> Corrections:
        """Return the new corrections, but keep each channel that has crackled, and each offset that hardly changed."""
        old, late = self.diagnosis.corrections, dict(corrections.late_samples)
        for channel, samples in old.late_samples.items():
            is_playback = channel in self._array.playback
            change_s = abs(late.get(channel, samples if is_playback else 0) - samples) / self._rate
            if change_s < (_MIN_PLAYBACK_CHANGE_S if is_playback else _MIN_OFFSET_CHANGE_S):
                late[channel] = samples
        return Corrections(corrections.inverted, late, {**corrections.crackling, **old.crackling})

    def _warn_once(self, key: str, text: str) -> None:
        if key not in self._reported:
            self._reported.add(key)
            _logger.warning("%s", text)
