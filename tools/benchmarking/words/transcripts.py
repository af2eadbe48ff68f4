"""Cut a system's tracks at the true turns and at its own segments, and recognise them once."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from benchmarking.people.scenes import SAMPLE_RATE
from benchmarking.people.voices import Turns
from benchmarking.words.meetings import Meeting, samples
from benchmarking.words.systems import TOLD, Track, run_command
from mwslc_tf.core.storage import read_document, write_document
from mwslc_tf.evaluation.separation import si_sdr

_WINDOW = 30 * SAMPLE_RATE
_MARGIN_S = 0.25
_RUNAWAY = re.compile(r"(?<!\S)(\S+(?: \S+)*?)(?: \1){3,}(?!\S)")


class Recogniser(Protocol):
    def recognise(self, clips: Sequence[np.ndarray]) -> list[str]: ...

    def normalise(self, text: str) -> str: ...


@dataclass(frozen=True)
class Transcript:
    """What was recognised, normalised: in each person's true turns, and in each track's own segments."""

    people: list[str]
    tracks: list[str] | None  # None for a system that is told who speaks when


def transcript_path(meeting: Meeting, system: str) -> Path:
    """Where the cache keeps a system's transcript of a meeting."""
    return meeting.folder / "transcripts" / f"{system}.json"


def load_transcript(path: Path) -> Transcript:
    """What `save_transcript` wrote."""
    stored = read_document(path, "transcript", 1)
    return Transcript(stored["people"], stored["tracks"])


def save_transcript(transcript: Transcript, path: Path) -> None:
    """Write it whole, or not at all."""
    path.parent.mkdir(exist_ok=True)
    write_document(path, "transcript", 1, asdict(transcript))


def transcribe(meeting: Meeting, system: str | Sequence[str], recogniser: Recogniser) -> Transcript:
    """Run a system, which is a name in `TOLD` or a command, and recognise its tracks."""
    if isinstance(system, str):
        audio, tracks = TOLD[system](meeting), None
        turns = [audio[turn.person][samples(turn.span)] for turn in meeting.turns]
    else:
        tracks = run_command(system, meeting)
        turns = best_clips(meeting, tracks)
    people = [
        [clip for turn, clip in zip(meeting.turns, turns, strict=True) if turn.person == person]
        for person in range(len(meeting.scene.people))
    ]
    if tracks is None:
        return Transcript(_texts(people, recogniser), None)
    own = [[track.audio[samples(span)] for span in widened(track.segments)] for track in tracks]
    return Transcript(_texts(people, recogniser), _texts(own, recogniser))


def best_clips(meeting: Meeting, tracks: Sequence[Track]) -> list[np.ndarray]:
    """Each turn, from the track with the best SI-SDR in it. So this measures sound, and cpWER also who is who."""
    clips = []
    for turn in meeting.turns:
        direct = meeting.scene.references[samples(turn.span), turn.person]
        candidates = [track.audio[samples(turn.span)] for track in tracks] or [np.zeros_like(direct)]
        clips.append(candidates[np.argmax([si_sdr(clip, direct) for clip in candidates])])
    return clips


def widened(segments: Turns) -> Turns:
    """Segments with a margin for faint first and last sounds, joined where they then meet."""
    spans: Turns = []
    for start, end in segments:
        first = spans.pop()[0] if spans and start - _MARGIN_S <= spans[-1][1] else max(start - _MARGIN_S, 0)
        spans.append((first, end + _MARGIN_S))
    return spans


def windows(clips: Sequence[np.ndarray]) -> list[np.ndarray]:
    """One speaker's clips end to end, in pieces of up to 30 s. Only a longer clip is cut; silent ones are dropped."""
    packed: list[np.ndarray] = []
    for clip in filter(np.any, clips):
        for piece in np.array_split(clip, -(-len(clip) // _WINDOW)):
            if packed and len(packed[-1]) + len(piece) <= _WINDOW:
                packed[-1] = np.concatenate([packed[-1], piece])
            else:
                packed.append(piece)
    return packed


def without_runaways(text: str) -> str:
    """A word or phrase that comes four or more times in a row is a decoder's loop, and is kept once."""
    return _RUNAWAY.sub(r"\1", text)


def _texts(speakers: Sequence[Sequence[np.ndarray]], recogniser: Recogniser) -> list[str]:
    packed = [windows(clips) for clips in speakers]
    texts = iter(recogniser.recognise([window for own in packed for window in own]))
    return [" ".join(without_runaways(recogniser.normalise(next(texts))) for _ in own) for own in packed]
