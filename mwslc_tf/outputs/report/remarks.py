"""Say what the report's reader must know about the microphones and about missing sound."""

from collections.abc import Iterator

from mwslc_tf.core.results import Rig
from mwslc_tf.outputs.report.markup import duration
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.files.located import Located

_GOOD_FIT = 0.05  # An error of this share of the array's width turns a direction by about 3 degrees.
_MOST_PLACES = 5


def remarks(recording: Located) -> Iterator[str]:
    """Yield the remarks as sentences without a full stop."""
    signals, rig = recording.signals, recording.signals.rig
    array = None if isinstance(signals, CloseSignals) else signals.array
    if rig is not None:
        if rig.is_estimated and array is not None:
            yield f"the microphones' positions were estimated from the recording{_how_well(rig, array.aperture_m)}"
        yield from [*rig.notes, *(f"warning: {fault}" for fault in rig.faults)]
    if array is not None and array.mirror_axis_deg is not None:
        yield "this array cannot tell front from back, so all speakers are shown on one side"
    if recording.why_no_speakers is not None:
        yield f"no speaker was found: {recording.why_no_speakers}"
    for number, location in enumerate(recording.locations, 1):
        if not location.segments:
            yield f"no speech was found for speaker {number}; check --speakers or --direction"
    places, has_given_turns = [], any(location.name for location in recording.locations)
    remedy = "add a turn" if has_given_turns else "raise --speakers"
    for sound in recording.left_out:
        if sound.channel is not None:
            yield f"the sound at channel {sound.channel} is in no track ({sound.reason}); to keep it, {remedy}"
        elif len(sound.path):
            places.append(f"{sound.azimuth_deg:.0f}° at {duration(sound.path[0, 0])} ({sound.reason})")
        else:
            times = " and ".join(f"from {duration(start)} to {duration(end)}" for start, end in sound.segments)
            yield f"the tracks are silent {times}, because there are {sound.reason}"
    if places:
        remedy += "" if has_given_turns else " or add a --direction"
        more = f" and {len(places) - _MOST_PLACES} more (see result.json)" if len(places) > _MOST_PLACES else ""
        yield f"the sound from {', '.join(places[:_MOST_PLACES])}{more} is in no track; to keep it, {remedy}"


def _how_well(rig: Rig, aperture_m: float) -> str:
    """Return the end of the sentence on estimated positions. It calls them good only if both errors are known."""
    errors_m = [error_m for error_m in (rig.delay_error_m, rig.distance_error_m) if error_m is not None]
    if max(errors_m, default=0) > _GOOD_FIT * aperture_m:
        return ", and fit it only roughly; for more exact directions, measure them and give --array"
    return ", and fit it well" if len(errors_m) == 2 else ""
