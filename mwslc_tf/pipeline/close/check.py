"""The report of `mwslc check` for close microphones: who uses which channel."""

import numpy as np

from mwslc_tf.core.messages import collected_messages
from mwslc_tf.pipeline.close.signals import open_close
from mwslc_tf.pipeline.close.turns import detect_turns
from mwslc_tf.preprocessing.diagnosis.check import CheckReport
from mwslc_tf.preprocessing.synchronisation.recorders import Synchronisation
from mwslc_tf.runtime.small_networks import pretrained_networks

_NOTE = "close microphones are not tested for an array's faults, and each one in use gives one track"


def check_close(recording: Synchronisation) -> CheckReport:
    """Return each channel's level and use. Its notes include how separate recorders are aligned."""
    with collected_messages():  # The report has all that these would say.
        signals = open_close(recording, is_forced=True)
        assert signals is not None
        turns = detect_turns(signals, None, pretrained_networks)
    energy = np.sum([np.einsum("sm,sm->m", block, block, dtype=float) for block in signals.blocks()], axis=0)
    roles = ["no speech of its own" if one else "dead" for one in energy]
    for speaker in turns.speakers:
        seconds = sum(end - start for start, end in speaker.segments)
        roles[speaker.channel or 0] = f"a person's microphone, with {seconds:.1f} s of speech"
    levels_db = 10 * np.log10(energy / signals.samples + 1e-20)
    return CheckReport(roles, levels_db.tolist(), [], [*signals.rig.faults, *signals.rig.notes, _NOTE], None)
