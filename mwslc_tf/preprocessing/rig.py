"""Read a recording once, settle its array and its faults, and return the corrected signals of its microphones."""

import logging
from dataclasses import replace

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.results import Rig
from mwslc_tf.inputs.channels import microphone_channels
from mwslc_tf.inputs.sources import AudioSource
from mwslc_tf.preprocessing.diagnosis.channel_roles import DEAD
from mwslc_tf.preprocessing.diagnosis.diagnose import Diagnosis, diagnose_recording
from mwslc_tf.preprocessing.diagnosis.faults import role_fault
from mwslc_tf.preprocessing.diagnosis.screening import Screening, screen_microphones, screen_recording
from mwslc_tf.preprocessing.envelopes import Dropout
from mwslc_tf.preprocessing.excerpt import RecordingScan
from mwslc_tf.preprocessing.geometry.estimation import estimate_array
from mwslc_tf.preprocessing.signals import MicrophoneSignals
from mwslc_tf.preprocessing.synchronisation.recorders import Synchronisation, synchronise

CHECKED_CLIPS = 16
_logger = logging.getLogger(__name__)


def with_given_array(source: AudioSource, array: MicrophoneArray, repairs: bool = True) -> MicrophoneSignals:
    """Return the signals of this array's microphones. Each fault is logged, and with `repairs` corrected if certain."""
    channels = microphone_channels(array, source.channels)
    source, scan, clock_faults = synchronise(
        source, lambda one: RecordingScan.of(one, channels, CHECKED_CLIPS), array, repairs
    )
    signals, screening = (
        MicrophoneSignals.of(source, array, scan.statistics),
        screen_microphones(scan, scan.live_channels),
    )
    screening.require_aligned_pair()
    is_out = signals.is_dead | np.isin(signals.channels, screening.muted)
    diagnosis = diagnose_recording(screening.excerpt, array, signals.channels, is_out)
    faults = [*clock_faults, *screening.faults.values(), *diagnosis.faults]
    if not repairs:
        faults += [role_fault(channel, DEAD) for channel in np.compress(signals.is_dead, signals.channels)]
        signals = replace(signals, is_dead=np.zeros_like(signals.is_dead))
    return _corrected(signals, screening, replace(diagnosis, faults=faults), repairs)


def with_estimated_array(source: AudioSource, repairs: bool = True) -> MicrophoneSignals:
    """Return the signals as `with_given_array` does, after finding the microphones' channels and positions."""
    return estimated_signals(synchronise(source, repairs=repairs), repairs)


def estimated_signals(recording: Synchronisation, repairs: bool) -> MicrophoneSignals:
    """Do the work of `with_estimated_array` on a recording whose clocks are settled."""
    source, scan, clock_faults = recording
    screening = screen_recording(source, scan)
    estimate, statistics = estimate_array(screening), screening.scan.statistics
    array, channels = estimate.array, estimate.diagnosis.channels
    shape = "on a line" if array.is_line else "in space" if np.ptp(array.positions[:, 2]) else "in a plane"
    summary = f"{len(array)} microphones {shape}, {100 * array.aperture_m:.1f} cm across"
    _logger.info("estimated the array: %s", "; ".join([summary, *estimate.notes]))
    offset, peak = statistics.offset[channels], statistics.peak[channels]
    signals = MicrophoneSignals(source, array, channels, statistics.samples, offset, peak, np.zeros(len(array), bool))
    diagnosis = replace(estimate.diagnosis, faults=[*clock_faults, *estimate.diagnosis.faults])
    return _corrected(signals, screening, diagnosis, repairs, estimate.notes)


def _corrected(
    signals: MicrophoneSignals,
    screening: Screening,
    diagnosis: Diagnosis,
    repairs: bool,
    notes: list[str] | None = None,
) -> MicrophoneSignals:
    """Log the faults, and return the signals with their corrections and `Rig`. Only estimates pass `notes`."""
    dropouts = screening.dropouts + [Dropout(channel, 0.0, np.inf) for channel in screening.unalignable_s]
    if not repairs:
        diagnosis, dropouts = diagnosis.without_repairs(signals.array), []
    offset = signals.offset.copy()
    for microphone, channel in enumerate(signals.channels):
        if channel in screening.faults:
            offset[microphone] = screening.scan.envelopes.offset_while_working(channel, dropouts)
    warnings = [fault.warning for fault in diagnosis.faults]
    for warning in warnings:
        _logger.warning("%s", warning)
    for note in diagnosis.notes:
        _logger.info("%s", note)
    (delay_error_m, distance_error_m), playback = diagnosis.errors_m, diagnosis.playback
    rig = Rig(
        positions=signals.array.positions,
        channels=signals.channels,
        playback=playback,
        is_estimated=notes is not None,
        delay_error_m=delay_error_m,
        distance_error_m=distance_error_m,
        faults=warnings,
        notes=[*(notes or []), *diagnosis.notes],
    )
    signals = replace(signals, offset=offset, dropouts=dropouts, rig=rig)
    return replace(signals, corrections=diagnosis.corrections, playback=playback, canceller=diagnosis.canceller)
