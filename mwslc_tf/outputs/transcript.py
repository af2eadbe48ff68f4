"""A transcript, and its JSON file."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import NamedTuple

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.storage import read_document, write_document

TRANSCRIPT_VERSION = 1


class TimedWord(NamedTuple):
    """A word with its punctuation, and its start and end in seconds."""

    text: str
    start_s: float
    end_s: float


@dataclass(frozen=True)
class TranscriptTurn:
    """What one speaker says without a long pause. `overlaps` has the ids of the others who speak meanwhile."""

    speaker: int
    start_s: float
    end_s: float
    text: str
    words: Sequence[TimedWord] = ()
    overlaps: Sequence[int] = ()


@dataclass(frozen=True)
class Transcript:
    """Who said what, with the turns in the order of their starts.

    `names` maps each speaker's id, which is the number of their track, to their name. If the recogniser gave no word
    times, they are estimated from the words' lengths, and `estimated_word_times` is true.
    """

    names: Mapping[int, str]
    turns: Sequence[TranscriptTurn]
    _: KW_ONLY
    language: str | None = None
    recogniser: str | None = None
    recording: str | None = None
    estimated_word_times: bool = False


def write_transcript_json(path: Path, transcript: Transcript) -> None:
    """Write the transcript as a versioned JSON file."""
    content = {
        "recording": transcript.recording,
        "recogniser": transcript.recogniser,
        "language": transcript.language,
        "estimated_word_times": transcript.estimated_word_times,
        "speakers": [{"id": speaker, "name": name} for speaker, name in transcript.names.items()],
        "turns": [vars(turn) | {"words": [word._asdict() for word in turn.words]} for turn in transcript.turns],
    }
    write_document(path, "transcript", TRANSCRIPT_VERSION, content)


def read_transcript(path: Path) -> Transcript:
    """Return the transcript in a JSON file, or raise InputError if the file holds none."""
    stored = read_document(path, "transcript", TRANSCRIPT_VERSION)
    try:
        names = {int(speaker["id"]): str(speaker["name"]) for speaker in stored["speakers"]}
        turns = [
            TranscriptTurn(
                int(turn["speaker"]),
                float(turn["start_s"]),
                float(turn["end_s"]),
                str(turn["text"]),
                [TimedWord(str(word["text"]), float(word["start_s"]), float(word["end_s"])) for word in turn["words"]],
                [int(speaker) for speaker in turn["overlaps"]],
            )
            for turn in stored["turns"]
        ]
        details = {key: stored[key] for key in ("language", "recogniser", "recording", "estimated_word_times")}
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error!r}); run `mwslc transcribe` again with --overwrite") from error
    if unnamed := {speaker for turn in turns for speaker in (turn.speaker, *turn.overlaps)} - names.keys():
        raise InputError(f"{path} has a turn with speaker {min(unnamed)}, whom it does not list; correct the file")
    return Transcript(names, turns, **details)
