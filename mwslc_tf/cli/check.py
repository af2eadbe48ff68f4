"""`mwslc check` lists a recording's channels, and says whether the recording fits an array."""

from argparse import Namespace

from mwslc_tf.cli.array import array_named
from mwslc_tf.cli.hints import hints_from
from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.listing import require_one_recording
from mwslc_tf.pipeline.close.check import check_close
from mwslc_tf.pipeline.close.signals import names_close, seems_close
from mwslc_tf.preprocessing.diagnosis.check import ORIENTATION_NOTE, check_recording
from mwslc_tf.preprocessing.synchronisation.recorders import synchronise

FAULT_STATUS = 3
_SILENT_DB = -190
_CLOSE_NOTE = "the levels suggest a microphone for each person; if so, give --array close"


def run(options: Namespace) -> int:
    """Print the report, and return `FAULT_STATUS` if it has a fault."""
    array = None if options.array is None or names_close(options.array) else array_named(options.array)
    source = require_one_recording(options.recordings, hints_from(options, array)).open()
    if array is not None:
        report = check_recording(source, array)
        notes = report.notes if report.faults else [*report.notes, ORIENTATION_NOTE]
        notes = [*notes, _CLOSE_NOTE] if report.faults and seems_close(synchronise(source).source) else notes
    else:
        recording = synchronise(source)
        if options.array is None and not seems_close(recording.source):
            raise InputError("--array is required, as the recording does not seem to have a microphone for each person")
        report = check_close(recording)
        notes = report.notes
    print("channel  level, dBFS  role")
    for channel, (role, level_db) in enumerate(zip(report.roles, report.levels_db, strict=True)):
        print(f"{channel:7}  {f'{level_db:.0f}' if level_db > _SILENT_DB else 'silent':>11}  {role}")
    print("" if report.faults else "\nNo fault was found.")
    for fault in report.faults:
        print("Fault:", sentence(fault.text), sentence(fault.advice))
    if report.faults and report.diagnosis and all(fault.remedy for fault in report.faults):
        print("Note: `mwslc separate` and `mwslc locate` work around each of these faults by themselves.")
    for note in notes:
        print("Note:", sentence(note))
    return FAULT_STATUS if report.faults else 0


def sentence(text: str) -> str:
    """Return the text with a capital letter and a full stop."""
    return f"{text[0].upper()}{text[1:].removesuffix('.')}."
