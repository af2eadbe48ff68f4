"""The report of `mwslc check`: what each channel is, and how the recording departs from its array."""

from dataclasses import dataclass

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.inputs.channels import microphone_channels
from mwslc_tf.inputs.sources import AudioSource
from mwslc_tf.preprocessing.diagnosis.channel_roles import COPY, MICROPHONE, PLAYBACK, likely_channels, working_subarray
from mwslc_tf.preprocessing.diagnosis.diagnose import Diagnosis, diagnose
from mwslc_tf.preprocessing.diagnosis.faults import Fault, misplaced_fault, role_fault
from mwslc_tf.preprocessing.diagnosis.fit import ArrayFit
from mwslc_tf.preprocessing.diagnosis.screening import screen_recording
from mwslc_tf.preprocessing.excerpt import MIN_SECONDS, Excerpt
from mwslc_tf.preprocessing.synchronisation.recorders import synchronise

ORIENTATION_NOTE = (
    "a channel order that only rotates or mirrors the array fits equally well; "
    "to confirm the directions, record a talker at a known place and run `mwslc locate`"
)


@dataclass(frozen=True, eq=False)
class CheckReport:
    """Each channel's role and level in dBFS, the faults, and notes on what this recording cannot show.

    `diagnosis` is that of the whole array. It is None if the recording has too few working microphones.
    """

    roles: list[str]
    levels_db: list[float]
    faults: list[Fault]
    notes: list[str]
    diagnosis: Diagnosis | None


def check_recording(source: AudioSource, array: MicrophoneArray) -> CheckReport:
    """Read the recording once, and return the report on an excerpt from all over it."""
    if source.channels < len(array):
        microphone_channels(array, source.channels)  # This raises the error that explains the missing channels.
    source, scan, clock_faults = synchronise(source, array=array)
    screening = screen_recording(source, scan)
    if screening.scan.excerpt.seconds < MIN_SECONDS:
        raise InputError("the recording is silent or too short to check; record some seconds of speech")
    excerpt, roles, stated = screening.excerpt, screening.roles(), list(array.channels or range(len(array)))
    faults, notes = [fault for channel, fault in screening.faults.items() if channel in stated], []
    if source.channels != len(array) if array.channels is None else source.channels < array.needed_channels:
        text = f"the recording has {source.channels} channels, but the array expects {array.needed_channels}"
        faults, stated = [Fault("channel", text, 'give --array a file whose "channels" lists the microphones')], []
    if (diagnosis := _diagnosis_as_stated(excerpt, array, stated, roles)) is None:
        others = [channel for channel in stated if roles[channel] != MICROPHONE]
        faults += [role_fault(channel, roles[channel]) for channel in others if channel not in screening.muted]
        if (likely := likely_channels(excerpt, array, stated, roles)) is not None:
            faults.append(misplaced_fault(likely))
            diagnosis = diagnose(excerpt, MicrophoneArray(array.positions, body=array.body), likely)
        elif live := working_subarray(array, stated, np.isin(stated, others)):
            faults += diagnose(excerpt, *live, is_whole=False).faults
    if diagnosis is not None:
        faults += diagnosis.faults
        notes = [] if diagnosis.fit is None else _open_questions(diagnosis.fit, {fault.kind for fault in faults})
        notes = diagnosis.notes + notes
        for channel in [*diagnosis.channels, *diagnosis.playback]:
            roles[channel] = PLAYBACK if channel in diagnosis.playback else MICROPHONE
    return CheckReport(roles, screening.scan.excerpt.levels_db.tolist(), [*clock_faults, *faults], notes, diagnosis)


def _diagnosis_as_stated(
    excerpt: Excerpt, array: MicrophoneArray, stated: list[int], roles: list[str]
) -> Diagnosis | None:
    """Return the diagnosis of the stated channels, or None if they are not all microphones.

    Channels whose wavefronts fit the array count as microphones, even if their levels suggest another role.
    """
    has_copy = any(roles[channel].startswith(COPY) for channel in stated)
    if not stated or has_copy or excerpt.select_channels(stated).statistics().dead().any():
        return None
    diagnosis = diagnose(excerpt, array, stated)
    fits = diagnosis.fit and len(diagnosis.fit.tdoas_m) and all(fault.remedy for fault in diagnosis.faults)
    return diagnosis if fits or all(roles[channel] == MICROPHONE for channel in stated) else None


def _open_questions(fit: ArrayFit, fault_kinds: set[str]) -> list[str]:
    """Return a note on each thing that this recording could not test."""
    notes = []
    if not len(fit.tdoas_m):
        notes.append("no direct sound was clear enough to test the positions; record one talker, about 1 m away")
    elif not fit.redundancy:
        notes.append("with so few microphones, the talkers' delays cannot test the channel order; check the cables")
    if not fit.analysis.shows_size and "scale" not in fault_kinds:
        notes.append(
            "there is too little reverberation to tell whether the array is smaller than stated; "
            "to test that, record in an ordinary room"
        )
    return [*notes, ORIENTATION_NOTE] if "order" in fault_kinds else notes
