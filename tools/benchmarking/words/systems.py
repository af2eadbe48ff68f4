"""What is recognised: tracks that know the truth, and those that a command like `mwslc separate` writes."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from benchmarking.people.voices import Turns
from benchmarking.words import gss
from benchmarking.words.meetings import Meeting

_MWSLC = (sys.executable, "-m", "mwslc_tf")
COMMANDS = {
    "mwslc": (*_MWSLC, "separate"),
    "linear": (*_MWSLC, "separate", "--no-post-filter"),
    "stream": (*_MWSLC, "stream"),
}
TOLD: dict[str, Callable[[Meeting], Sequence[np.ndarray]]] = {  # a track for each person, in their order
    "microphone": lambda meeting: [meeting.scene.audio[:, 0]] * len(meeting.scene.people),
    "direct": lambda meeting: list(meeting.scene.references.T),
    "gss": lambda meeting: list(
        gss.separate(
            meeting.scene.audio,
            [person.segments for person in meeting.scene.people],
            [(turn.person, turn.span) for turn in meeting.turns],
        )
    ),
}


@dataclass(frozen=True, eq=False)
class Track:
    """Audio (samples,) as long as the meeting, and when the system says that it holds speech."""

    audio: np.ndarray
    segments: Turns


def run_command(command: Sequence[str], meeting: Meeting) -> list[Track]:
    """The tracks of a command that takes a recording, --array and -o, and writes result.json."""
    with tempfile.TemporaryDirectory() as temporary:
        inputs, folder = meeting.folder.resolve(), Path(temporary) / "tracks"
        arguments = [str(inputs / "mixture.flac"), "--array", str(inputs / "array.txt"), "-o", str(folder)]
        # From elsewhere, `python -m` would import the package of the current folder in place of the installed one.
        subprocess.run([*command, *arguments], check=True, cwd=temporary, stdout=subprocess.DEVNULL)
        return [
            Track(soundfile.read(folder / speaker["file"], dtype="float32")[0], speaker["segments"])
            for speaker in json.loads((folder / "result.json").read_text())["speakers"]
        ]
