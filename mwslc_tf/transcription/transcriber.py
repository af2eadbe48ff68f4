"""Transcribe the speakers' tracks, one clip at a time, and write the transcript's files."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from mwslc_tf.core.errors import InputError, writing_to
from mwslc_tf.core.interrupts import deferring_signals
from mwslc_tf.core.results import Separation
from mwslc_tf.core.storage import replacing
from mwslc_tf.outputs.folder import REPORT_FILE, TRANSCRIPT_FILES, claiming
from mwslc_tf.outputs.report.transcript import add_transcript
from mwslc_tf.outputs.subtitles import srt, webvtt
from mwslc_tf.outputs.transcript import Transcript, write_transcript_json
from mwslc_tf.outputs.transcript_text import one_line, plain_text
from mwslc_tf.transcription.clips import clips_of
from mwslc_tf.transcription.recognition import Recogniser, recognised_turn, with_estimated_words, with_overlaps
from mwslc_tf.transcription.tracks import SpeakerTrack, read_result, tracks_in, tracks_of
from mwslc_tf.transcription.whisper import WhisperRecogniser

_LANGUAGE_CLIPS = 3  # A short reply could be in any language, so the longest clips decide.
_PROGRESS = "transcribing: {percentage:3.0f}%|{bar}| {n:.0f} of {total:.0f} s of speech [{elapsed}<{remaining}]"
_logger = logging.getLogger(__name__)


def transcribe(
    results: Separation | str | os.PathLike[str],
    recogniser: Recogniser,
    output: str | os.PathLike[str] | None = None,
    *,
    names: Mapping[int, str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Transcript:
    """Return who says what in a `Separation` or in a folder of results, and write it to the folder `output` if given.

    The recogniser gets each turn as float32 (samples,) of up to 30 s at 16 kHz. It returns the text, or the text and a
    list of (word, start, end) in seconds. `names` maps the speakers' numbers, counted from 1, to their names.
    """
    recording = page = None
    if isinstance(results, Separation):
        tracks = tracks_of(results)
    else:
        result = read_result(folder := Path(results))
        tracks, recording = tracks_in(folder, result), result.get("recording")
        page = folder / REPORT_FILE if result.get("report") else None
    all_names = speaker_names(tracks, names or {})
    with ExitStack() as stack:
        if output is not None:
            stack.enter_context(claiming(Path(output)))
            refuse_to_replace_transcript(Path(output), overwrite)
        transcript = replace(_transcript_of(tracks, recogniser, all_names, progress), recording=recording)
        if output is not None:
            _write_files(Path(output), transcript)
            if page is not None:
                _renew_report(page, Path(output) / REPORT_FILE, transcript, overwrite)
    return transcript


def speaker_names(tracks: Sequence[SpeakerTrack], given: Mapping[int, str]) -> dict[int, str]:
    """Return each speaker's name: the given one, or else the result's own, or else one like "Speaker 1"."""
    names: dict[int, str] = {}
    for track in tracks:
        names.setdefault(track.speaker, one_line(track.name or "") or f"Speaker {track.speaker}")
    for number, name in given.items():
        if number not in names:
            known = f"the speakers are {', '.join(map(str, names))}" if names else "the results have no speakers"
            raise InputError(f"there is no speaker {number!r} to name {name!r}; {known}")
        names[number] = one_line(name) or names[number]
    return names


def refuse_to_replace_transcript(folder: Path, overwrite: bool) -> None:
    """Raise InputError if the folder holds a transcript, which someone may have corrected, and it is to be kept."""
    for name in TRANSCRIPT_FILES:
        if (folder / name).exists() and not overwrite:
            raise InputError(f"{folder} already holds {name}; add --overwrite, or change -o")


def _transcript_of(
    tracks: Sequence[SpeakerTrack], recogniser: Recogniser, names: Mapping[int, str], progress: bool
) -> Transcript:
    """Return the transcript of the tracks' confident segments, with one clip in memory at a time."""
    clips = sorted((clip for track in tracks for clip in clips_of(track)), key=lambda clip: clip.start_s)
    model = language = None
    if isinstance(recogniser, WhisperRecogniser):
        longest = sorted(clips, key=lambda clip: clip.start_s - clip.end_s)[:_LANGUAGE_CLIPS]
        recogniser = recogniser.for_language_of([clip.audio() for clip in longest])
        model, language = recogniser.name, recogniser.language
    turns = []
    speech_s = sum(clip.end_s - clip.start_s for clip in clips)
    with tqdm(total=speech_s, bar_format=_PROGRESS, disable=None if progress and clips else True, leave=False) as bar:
        for clip in clips:
            if (turn := recognised_turn(clip, recogniser)) is not None:
                turns.append(turn)
            bar.update(min(clip.end_s - clip.start_s, speech_s - bar.n))
    timed = with_overlaps([turn if turn.words else with_estimated_words(turn) for turn in turns])
    is_estimated = not all(turn.words for turn in turns)
    return Transcript(names, timed, language=language, recogniser=model, estimated_word_times=is_estimated)


def _write_files(folder: Path, transcript: Transcript) -> None:
    """Write all four files, and put them in place only when all are complete."""
    with deferring_signals(), writing_to(folder), ExitStack() as stack:
        *texts, document = (stack.enter_context(replacing(folder / name)) for name in TRANSCRIPT_FILES)
        for path, render in zip(texts, (plain_text, srt, webvtt), strict=True):
            path.write_text(render(transcript), encoding="utf-8")
        write_transcript_json(document, transcript)


def _renew_report(page: Path, target: Path, transcript: Transcript, overwrite: bool) -> None:
    """Write the report with the transcript in it to `target`, which is the page itself or a copy's path."""
    if not page.is_file():
        return
    if target.exists() and not (overwrite or target.samefile(page)):
        _logger.warning("%s was left as it is; add --overwrite to replace it by a report with the transcript", target)
        return
    with writing_to(target.parent):
        if not add_transcript(page, transcript, target):
            _logger.warning("%s is too old to show a transcript; separate the recording again with --report", page)
