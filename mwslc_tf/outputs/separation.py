"""Separate a recording on disk into a folder of results."""

import hashlib
import logging
import math
import os
import shutil
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from itertools import compress
from pathlib import Path
from typing import Any

from mwslc_tf.core.errors import InputError, MachineError
from mwslc_tf.core.results import RESULT_FILE, Location
from mwslc_tf.core.storage import check_free_space, read_json
from mwslc_tf.core.threads import using_threads
from mwslc_tf.inputs.audio_file import AudioFile
from mwslc_tf.inputs.listing import ListedRecording
from mwslc_tf.inputs.sources import origin_of
from mwslc_tf.inputs.verified import VerifiedSource
from mwslc_tf.outputs.documents import audacity_labels, describe_filters, describe_findings, write_documents
from mwslc_tf.outputs.folder import (
    LABELS_FILE,
    REPORT_FILE,
    RTTM_FILE,
    STEMS,
    TRACK_SUFFIXES,
    recover,
    refuse_to_replace,
    replacing_results,
    stem_name,
    track_name,
)
from mwslc_tf.outputs.report.audio import check_encoder
from mwslc_tf.outputs.report.page import write_report
from mwslc_tf.outputs.stems import write_mixdown, write_room_tone
from mwslc_tf.outputs.track_formats import convert_tracks
from mwslc_tf.outputs.wav import WavWriter
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.files.editing import EditingRequest, tracks_of
from mwslc_tf.pipeline.files.pipeline import FilePipeline
from mwslc_tf.pipeline.request import SpeakerRequest

_FINGERPRINT_BYTES = 2**16
_NO_EDITING = EditingRequest()
_logger = logging.getLogger(__name__)


@using_threads()
def separate_to_folder(
    pipeline: FilePipeline,
    recording: ListedRecording,
    folder: Path,
    details: Mapping[str, Any],
    request: SpeakerRequest,
    *,
    overwrite: bool = False,
    report: bool = False,
    track_format: str = "float",
    editing: EditingRequest = _NO_EDITING,
    labels: bool = False,
    turns_path: Path | None = None,
    progress: bool = False,
) -> list[Location]:
    """Write all the tracks and documents to a claimed folder, or none of them, and return the speakers' locations.

    `details` become further keys of `result.json`. The results are put in place only if every pass over the recording
    read the same samples, and every finished track has the recording's length. If the file of given turns at
    `turns_path` is one of the folder's results, it stays as the user wrote it.
    """
    if report:
        check_encoder()
    source = VerifiedSource(recording)
    with replacing_results(folder) as staging, source.verifying():
        flac_tracks = [path.name for path in folder.glob("speaker_*.flac") if path.stem[8:].isdecimal()]
        also_written = [*([REPORT_FILE] if report else ()), *(flac_tracks if track_format == "flac" else ())]
        stems = {stem: stem_name(stem, track_format) for stem in compress(STEMS, [editing.room_tone, editing.mixdown])}
        kept = [name for name in (RTTM_FILE, LABELS_FILE) if turns_path and _is_same_file(folder / name, turns_path)]
        labels = labels and LABELS_FILE not in kept
        also_written += [*stems.values(), *([LABELS_FILE] if labels else [])]
        refuse_to_replace(folder, overwrite, recording.files, also_written)
        signals = pipeline.open(source)
        origin = origin_of(signals.source)
        check_free_space(folder, 4 * signals.samples)  # One float track must fit, however many speakers there will be.
        located = pipeline.locate_in(signals, request, progress)
        tracks = [staging / track_name(index + 1) for index in range(len(located.locations))]
        with ExitStack() as files:
            writers = [files.enter_context(WavWriter(path, source.sample_rate, 0, origin)) for path in tracks]
            for block in tracks_of(located, pipeline.beamformer, editing.max_attenuation_db):
                for writer, samples in zip(writers, block.T, strict=True):
                    writer.write(samples)
        if report:
            write_report(staging, _title_without_folders(recording), located)
        mixdowns = [write_mixdown(staging, located, tracks)] if editing.mixdown and tracks else []
        tracks += [write_room_tone(staging, located)] if editing.room_tone else []
        gain = convert_tracks(tracks, track_format)  # The room tone shares the tracks' gain, and the mixdown does not.
        convert_tracks(mixdowns, track_format)
        for path in (*tracks, *mixdowns):
            _check_length(path.with_suffix(TRACK_SUFFIXES[track_format]), signals.samples)
        if labels:
            (staging / LABELS_FILE).write_text(audacity_labels(located.locations), encoding="utf-8")
        content = {
            "recording": recording.title,
            "fingerprint": _fingerprint(recording),
            **describe_findings(located, pipeline.array),
            **details,
            **describe_filters(pipeline.beamformer, isinstance(signals, CloseSignals)),
            "sample_rate": source.sample_rate,
            "track_format": track_format,
            "track_gain": gain,
            **({"report": REPORT_FILE} if report else {}),
            **({"labels": LABELS_FILE} if labels else {}),
            **({"turns": turns_path.name} if turns_path else {}),
            **({} if editing.max_attenuation_db is None else {"max_attenuation_db": editing.max_attenuation_db}),
            **{stem: name for stem, name in stems.items() if (staging / name).exists()},
        }
        write_documents(staging, recording.id, located.locations, content, origin)
        for name in kept:
            shutil.copyfile(folder / name, staging / name)
    if gain != 1:
        message = "all tracks were scaled by %g (%+.1f dB) to fit %s; --track-format float keeps their level"
        _logger.info(message, gain, 20 * math.log10(gain), track_format)
    return located.locations


def _is_same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


def _title_without_folders(recording: ListedRecording) -> str:
    """Return a title for a page that is sent to others: the name that the files share, or else their own names."""
    if len(recording.files) > 1 and recording.name.name != recording.files[0].stem:
        return recording.name.name
    return " + ".join(path.name for path in recording.files)


def _check_length(track: Path, expected: int | None) -> None:
    """Raise a MachineError unless the finished file has the expected number of samples."""
    if (samples := AudioFile(track).samples) != expected:
        raise MachineError(
            f"{track.name} came out with {samples} samples instead of the recording's {expected}, "
            "so no results were written; check the disk, and run the command again"
        )


def is_finished(recording: ListedRecording, folder: Path) -> bool:
    """Return whether the folder holds a complete result of this very recording."""
    recover(folder)
    with suppress(InputError, OSError, KeyError, TypeError, AttributeError):
        result = read_json(folder / RESULT_FILE)
        # Some stored results have no fingerprint, and are known only by the recording's name.
        key = "fingerprint" if "fingerprint" in result else "recording"
        value = _fingerprint(recording) if key == "fingerprint" else recording.title
        return result[key] == value and all((folder / speaker["file"]).is_file() for speaker in result["speakers"])
    return False


def _fingerprint(recording: ListedRecording) -> str:
    """Return a hash of each file's size, start, middle and end, which tells recordings apart without reading them."""
    digest = hashlib.sha256()
    for path in recording.files:
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            for start in (0, size // 2, max(0, size - _FINGERPRINT_BYTES)):
                file.seek(start)
                digest.update(str(size).encode() + file.read(_FINGERPRINT_BYTES))
    return digest.hexdigest()[:16]
