"""Diagnose a recording against its stated array: remove the echo, test the signals, and then test the geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.preprocessing.corrections import Corrections
from mwslc_tf.preprocessing.diagnosis.channel_roles import MICROPHONE, channel_roles, likely_channels, working_subarray
from mwslc_tf.preprocessing.diagnosis.faults import (
    Fault,
    body_note,
    corrected_faults,
    drift_fault,
    misfit_fault,
    misplaced_fault,
    order_fault,
    role_fault,
    scale_fault,
    unalignable_fault,
)
from mwslc_tf.preprocessing.diagnosis.fit import ArrayFit
from mwslc_tf.preprocessing.diagnosis.playback import EchoFreeExcerpt, playing_clips, remove_echo
from mwslc_tf.preprocessing.diagnosis.signal_faults import SignalFaultDetector
from mwslc_tf.preprocessing.echo import EchoCanceller
from mwslc_tf.preprocessing.excerpt import MIN_SECONDS, Excerpt
from mwslc_tf.preprocessing.synchronisation.pairs import drifts_in
from mwslc_tf.preprocessing.thresholds import THRESHOLDS


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The faults of the microphones on `channels`, and how to correct them.

    Attributes:
        playback: The channels whose echo is to be cancelled.
        canceller: A canceller that has learnt that echo, unless the corrections would change it.
        fit: The array's fit to the corrected excerpt, in the order of `channels`. It is None if it was not tested.
        reordered_channels: The same channels in the order that fits best. It is empty if the order was not tested.
        notes: Remarks that are no fault.
    """

    channels: list[int]
    faults: list[Fault] = field(default_factory=list)
    corrections: Corrections = field(default_factory=Corrections)
    playback: list[int] = field(default_factory=list)
    canceller: EchoCanceller | None = None
    fit: ArrayFit | None = None
    reordered_channels: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def errors_m(self) -> tuple[float | None, float | None]:
        """Return the fit's errors of the TDOAs and of the distances, or None for each if there is no fit."""
        return (None, None) if self.fit is None else self.fit.errors_m

    def without_repairs(self, array: MicrophoneArray) -> "Diagnosis":
        """Return the same faults without remedies. Only the array's stated polarities and the echo are still undone."""
        late = {channel: late for channel, late in self.corrections.late_samples.items() if channel in self.playback}
        faults = [replace(fault, remedy="") for fault in self.faults]
        return replace(self, faults=faults, corrections=Corrections(frozenset(array.inverted), late))

    def with_corrections(self, corrections: Corrections, echo: EchoFreeExcerpt) -> "Diagnosis":
        """Return the diagnosis with these corrections and their faults, and with what it takes to cancel the echo."""
        rate, late_samples = echo.excerpt.sample_rate, dict(corrections.late_samples)
        if echo.playback_late_s:
            late = round(late_samples.get(self.channels[0], 0) + echo.playback_late_s * rate)
            late_samples |= dict.fromkeys(echo.playback, late)
        return replace(
            self,
            faults=corrected_faults(corrections, rate) + self.faults,
            corrections=replace(corrections, late_samples=late_samples),
            playback=echo.playback,
            canceller=None if corrections else echo.canceller,
        )


def diagnose_recording(
    excerpt: Excerpt, array: MicrophoneArray, channels: list[int], is_dead: np.ndarray, is_stream: bool = False
) -> Diagnosis:
    """Return `diagnose` of the microphones that are not dead, unless the microphones seem to be on other channels."""
    playback = [channel for channel in array.playback if channel < len(excerpt.audio)]
    untested = Diagnosis(channels, corrections=Corrections(frozenset(array.inverted)), playback=playback)
    if excerpt.seconds < MIN_SECONDS:
        return untested
    if len(excerpt.audio) > len(array) and (is_dead.any() or playing_clips(excerpt, playback).any()):
        likely = likely_channels(excerpt, array, channels, channel_roles(excerpt))
        if likely is not None:  # The stated playback channels can then be microphones, so nothing is cancelled.
            return replace(untested, faults=[misplaced_fault(likely)], playback=[])
    live = working_subarray(array, channels, is_dead)
    return untested if live is None else diagnose(excerpt, *live, not is_dead.any(), is_stream)


def diagnose(
    excerpt: Excerpt, array: MicrophoneArray, channels: Sequence[int], is_whole: bool = True, is_stream: bool = False
) -> Diagnosis:
    """Return the diagnosis of an array whose microphones are on these of the excerpt's channels.

    `is_whole` says that no microphone of the user's array was left out, so that a list of channels can be suggested.
    """
    channels, playback = list(channels), [channel for channel in array.playback if channel < len(excerpt.audio)]
    echo = remove_echo(excerpt, channels, playback, is_stream)
    if (microphones := echo.excerpt).seconds < MIN_SECONDS:
        diagnosis = Diagnosis(channels).with_corrections(Corrections(), replace(echo, canceller=None))
    else:
        if array.inverted:
            microphones = microphones.with_signs(np.where(np.isin(channels, array.inverted), -1, 1))
        detector = SignalFaultDetector(microphones, channels, array)
        diagnosis, corrections = _diagnose_corrected(detector, is_whole, echo.had_echo), detector.corrections()
        # A file's drift is removed before this. A stream's is left, and mimics the other faults.
        if is_stream and (drifts := drifts_in(microphones, array)).any():
            diagnosis, corrections = Diagnosis(channels, [drift_fault(drifts, channels)]), Corrections()
        diagnosis = diagnosis.with_corrections(corrections, echo)
    if array.inverted:
        corrections = replace(diagnosis.corrections, inverted=diagnosis.corrections.inverted ^ set(array.inverted))
        diagnosis = replace(diagnosis, corrections=corrections, canceller=None)
    return diagnosis


def _diagnose_corrected(detector: SignalFaultDetector, is_whole: bool, had_echo: bool) -> Diagnosis:
    """Return the faults that cannot be corrected. The geometry is tested only if all channels are aligned microphones.

    Roles need no test if the TDOAs confirm the array, and what is left of an echo would mislead it.
    """
    fit, channels = detector.measured.fit, detector.channels
    assert fit is not None
    if detector.unalignable_s.any():
        return Diagnosis(channels, [unalignable_fault(detector.unalignable_s, channels)])
    if not (fit.is_confirmed or had_echo):
        roles = zip(channels, channel_roles(detector.measured.excerpt), strict=True)
        if faults := [role_fault(channel, role) for channel, role in roles if role != MICROPHONE]:
            return Diagnosis(channels, faults)
    found = {name for name, score in fit.scores().items() if score > THRESHOLDS[name]}
    if "misfit" in found:
        return Diagnosis(channels, [misfit_fault()], fit=fit, reordered_channels=channels)
    best = fit.likeliest
    likely = [channels[index] for index in best.order] if "order" in found else channels
    faults, notes = [order_fault(channels, likely, is_whole)] if "order" in found else [], []
    if "scale" in found:
        faults.append(scale_fault(best.scale))
    elif "body" in found:
        notes.append(body_note(best.scale))
    return Diagnosis(channels, faults, notes=notes, fit=fit, reordered_channels=likely)
