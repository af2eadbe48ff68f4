"""`mwslc transcribe` writes who says what in a folder of results, or in a recording, which it separates first."""

import logging
from argparse import Namespace
from pathlib import Path

from mwslc_tf.cli.hints import hints_from
from mwslc_tf.cli.locate import print_locations
from mwslc_tf.cli.separate import pipeline_of, separate_one
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.messages import collected_messages
from mwslc_tf.core.results import RESULT_FILE
from mwslc_tf.inputs.audio_file import AudioFile
from mwslc_tf.inputs.listing import recording_or_none, require_one_recording
from mwslc_tf.outputs.documents import counted
from mwslc_tf.outputs.folder import TRANSCRIPT_FILES, refuse_to_replace, track_name
from mwslc_tf.outputs.separation import is_finished
from mwslc_tf.transcription import Transcript, WhisperRecogniser, transcribe
from mwslc_tf.transcription.tracks import read_result, tracks_in
from mwslc_tf.transcription.transcriber import refuse_to_replace_transcript, speaker_names

_logger = logging.getLogger(__name__)


def run(options: Namespace) -> None:
    first, *others = options.recordings
    folder = first.parent if first.name == RESULT_FILE and first.is_file() else first
    if not others and _is_meant_as_results(folder):
        output = options.output or folder
        transcript = _from_results(options, folder, output)
    else:
        output = options.output
        transcript = _from_recording(options)
    for speaker, name in transcript.names.items():
        words = sum(len(turn.words) for turn in transcript.turns if turn.speaker == speaker)
        print(f"{name}: {counted(words, 'word')}")
    if options.language is None and transcript.language is not None:
        _logger.info("the language was taken to be %s; if it is another, give --language", transcript.language)
    print(f"The transcript is in {output / TRANSCRIPT_FILES[0]}, and beside it as SRT, WebVTT and JSON")


def _is_meant_as_results(path: Path) -> bool:
    """Return whether a path is a folder, and not one with a mono file for each microphone."""
    if not path.is_dir():
        return False
    with collected_messages():  # A recording's warnings come again when it is opened.
        return (path / RESULT_FILE).exists() or (path / track_name(1)).exists() or recording_or_none([path]) is None


def _from_results(options: Namespace, folder: Path, output: Path) -> Transcript:
    """Transcribe a folder of results. Mistakes are reported before the recogniser loads, which can mean a download."""
    speaker_names(tracks_in(folder, read_result(folder)), dict(options.names))
    for option in options.separation_options:
        if getattr(options, option.dest) != option.default:
            flag = option.option_strings[-1]
            raise InputError(f"{flag} applies to a recording, and {folder} is already separated; give the recording")
    refuse_to_replace_transcript(output, options.overwrite)
    recogniser = WhisperRecogniser(options.recogniser, options.language)
    return transcribe(folder, recogniser, output, names=dict(options.names), overwrite=options.overwrite, progress=True)


def _from_recording(options: Namespace) -> Transcript:
    """Separate a recording into the output folder, and transcribe it there."""
    pipeline, folder = pipeline_of(options), options.output
    pipeline.require_masks()
    pipeline.request(options.speakers, options.directions)
    recording = require_one_recording(options.recordings, hints_from(options, pipeline.array))
    AudioFile(recording.files[0], recording.hints)  # A wrong path is named before the recogniser is downloaded.
    if folder is None:
        raise InputError(f"give -o a folder for the tracks and the transcript of {recording.title}")
    refuse_to_replace_transcript(folder, options.overwrite)
    if not options.overwrite and is_finished(recording, folder):
        raise InputError(f"{folder} already holds the tracks; run `mwslc transcribe {folder}`, or add --overwrite")
    refuse_to_replace(folder, options.overwrite, recording.files)
    recogniser = WhisperRecogniser(options.recogniser, options.language)
    if len(recording.files) > 1:
        _logger.info("the channels are read in this order: %s", ", ".join(path.name for path in recording.files))
    print_locations(separate_one(options, pipeline, recording, folder, progress=True))
    # Nobody knows the count beforehand, so a name too many is no reason to stop.
    found, names = speaker_names(tracks_in(folder, read_result(folder)), {}), dict(options.names)
    for number in sorted(names.keys() - found.keys()):
        _logger.warning("no speaker %d was found, so the name %r is not used", number, names.pop(number))
    return transcribe(folder, recogniser, folder, names=names, overwrite=options.overwrite, progress=True)
