"""Describe results as JSON, as RTTM and in words."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mwslc_tf.arrays.descriptions import describe_array
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.results import RESULT_FILE, Location
from mwslc_tf.core.storage import write_document
from mwslc_tf.inputs.formats.wav_header import BroadcastTime
from mwslc_tf.inputs.listing import rttm_token
from mwslc_tf.outputs.folder import RTTM_FILE, track_name
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.signals import CLOSE, CloseSignals
from mwslc_tf.pipeline.files.located import Located

RESULT_VERSION = 1


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 speaker" and "2 speakers"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def rounded_azimuth(azimuth_deg: float) -> float:
    """Return the azimuth to a tenth of a degree, in [0, 360)."""
    return round(azimuth_deg % 360, 1) % 360


def describe_place(azimuth_deg: float, channel: int | None) -> dict[str, Any]:
    """Return an azimuth and a close microphone's channel as JSON, with null for what is unknown."""
    return {"azimuth_deg": None if math.isnan(azimuth_deg) else rounded_azimuth(azimuth_deg), "channel": channel}


def describe_location(location: Location) -> dict[str, Any]:
    """Return a speaker's direction or channel, segments and path as JSON."""
    return {
        **describe_place(location.azimuth_deg, location.channel),
        "elevation_deg": location.elevation_deg,
        "segments": [list(segment) for segment in location.segments],
        "segment_azimuths_deg": [rounded_azimuth(azimuth_deg) for azimuth_deg in location.segment_azimuths_deg],
        "segment_confidences": [round(confidence, 3) for confidence in location.segment_confidences],
        "path": [[time, rounded_azimuth(azimuth), elevation] for time, azimuth, elevation in location.path.tolist()],
        **({} if location.name is None else {"name": location.name}),
    }


def describe_findings(recording: Located, given: MicrophoneArray | None) -> dict[str, Any]:
    """Return as JSON the given or estimated array, how well it fits, and the sound that is in no track.

    The value of "array" is itself a valid array file, or else "close".
    """
    signals, rig = recording.signals, recording.signals.rig
    assert rig is not None
    array: dict[str, Any] | str = CLOSE
    if not isinstance(signals, CloseSignals):
        estimated = {"estimated": True} if rig.is_estimated else {}
        array = describe_array(signals.array if given is None else given) | estimated
    errors = describe_errors(rig.delay_error_m, rig.distance_error_m)
    return {
        "array": array,
        "array_fit": {"estimated": rig.is_estimated, **errors, "faults": rig.faults, "notes": rig.notes},
        "left_out": [{"reason": sound.reason, **describe_location(sound)} for sound in recording.left_out],
        "why_no_speakers": recording.why_no_speakers,
    }


def describe_filters(settings: BeamformerSettings, is_close: bool) -> dict[str, Any]:
    """Return as JSON what made the tracks. Close microphones have no beamformer, and their post-filter lowers noise."""
    if is_close:
        return {"beamformer": None, "post_filter": settings.post_filter}
    return {"beamformer": settings.name, "post_filter": settings.is_post_filtered}


def describe_errors(delay_error_m: float | None, distance_error_m: float | None) -> dict[str, float | None]:
    """Return as JSON, in millimetres, how far an array's positions are from the TDOAs and from the reverberation."""
    errors_m = {"delay_error_mm": delay_error_m, "distance_error_mm": distance_error_m}
    return {key: None if error_m is None else round(1000 * error_m, 1) for key, error_m in errors_m.items()}


def fit_sentence(delay_error_m: float | None, distance_error_m: float | None) -> str:
    """Return the two errors of `describe_errors` in words, or an empty text if neither is known."""
    errors_m = {"the speech's times of arrival": delay_error_m, "the room's reverberation": distance_error_m}
    parts = [f"{what} to about {max(1000 * size, 0.1):.1f} mm" for what, size in errors_m.items() if size is not None]
    return f"the positions agree with {', and with '.join(parts)}" if parts else ""


def rttm(name: str, locations: Sequence[Location]) -> str:
    """Return the diarisation in NIST's RTTM format, with one line for each segment in the order of time."""
    return "".join(
        f"SPEAKER {rttm_token(name)} 1 {start:.3f} {end - start:.3f} <NA> <NA> {'_'.join(label.split())} <NA> <NA>\n"
        for start, end, _, label in _labelled_turns(locations)
    )


def audacity_labels(locations: Sequence[Location]) -> str:
    """Return the diarisation as a file of labels that Audacity imports."""
    return "".join(f"{start:.6f}\t{end:.6f}\t{label}\n" for start, end, _, label in _labelled_turns(locations))


def _labelled_turns(locations: Sequence[Location]) -> list[tuple[float, float, int, str]]:
    """Return each segment's start and end, and its speaker's number and label, in the order of time."""
    return sorted(
        (*segment, number, one.name or f"speaker_{number}")
        for number, one in enumerate(locations, 1)
        for segment in one.segments
    )


def write_documents(
    folder: Path, name: str, locations: Sequence[Location], details: Mapping[str, Any], origin: BroadcastTime | None
) -> None:
    """Write `speakers.rttm` with `name` as its file ID, and `result.json` with `details` as further keys."""
    (folder / RTTM_FILE).write_text(rttm(name, locations), encoding="utf-8")
    files = [track_name(index + 1, details.get("track_format", "float")) for index in range(len(locations))]
    speakers = [{"file": file, **describe_location(location)} for file, location in zip(files, locations, strict=True)]
    start = {} if origin is None else {"time_reference": origin.time_reference}
    write_document(folder / RESULT_FILE, "result", RESULT_VERSION, {**details, **start, "speakers": speakers})
