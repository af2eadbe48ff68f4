"""Count a recogniser's word errors in simulated meetings. Needs pip install ".[words]".

Run: python tools/benchmark_words.py DATA CACHE [--systems gss mwslc] [--command old "old/bin/mwslc separate"]

DATA holds benchmark/transcripts.txt, benchmark/LibriSpeech/dev-clean and noise/ambience. CACHE keeps the recogniser,
the meetings, and each system's transcript of each meeting under the system's name, so nothing runs twice. After
changing a system, name it with --again.
"""

import argparse
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarking.words.meetings import PEOPLE, Meeting, open_meeting, overlap_share
from benchmarking.words.scores import Errors, count_errors, table
from benchmarking.words.systems import COMMANDS, TOLD
from benchmarking.words.transcripts import Recogniser, load_transcript, save_transcript, transcribe, transcript_path


def score(meeting: Meeting, name: str, system: str | Sequence[str], recogniser: Recogniser) -> Errors:
    """A system's errors in a meeting. It runs only if its transcript is not in the cache."""
    path = transcript_path(meeting, name)
    if not path.exists():
        save_transcript(transcribe(meeting, system, recogniser), path)
    said = [
        " ".join(recogniser.normalise(turn.text) for turn in meeting.turns if turn.person == person)
        for person in range(len(meeting.scene.people))
    ]
    return count_errors(said, load_transcript(path))


def summary(meetings: Sequence[Meeting], errors: Sequence[Errors]) -> str:
    """What the meetings hold."""
    scenes = [meeting.scene for meeting in meetings]
    overlaps = 100 * np.array(
        [overlap_share([one.segments for one in scene.people], scene.seconds) for scene in scenes]
    )
    return (
        f"{len(meetings)} meetings, {sum(scene.seconds for scene in scenes) / 60:.1f} minutes, "
        f"{sum(len(meeting.turns) for meeting in meetings)} turns, {sum(one.words.sum() for one in errors)} words, "
        f"{overlaps.min():.0f} to {overlaps.max():.0f} % overlap"
    )


def main(arguments: list[str] | None = None, recogniser: Recogniser | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--systems", nargs="*", choices=[*TOLD, *COMMANDS], default=[*TOLD, "linear", "mwslc"])
    parser.add_argument(
        "--command",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "COMMAND"),
        help="a further system: any `mwslc separate` or `mwslc stream` with its options, and with absolute paths",
    )
    parser.add_argument("--again", nargs="+", default=[], metavar="NAME", help="forget these systems' transcripts")
    parser.add_argument("--baseline", nargs="+", metavar="NAME", help="for differences (default: the last system)")
    parser.add_argument("--meetings", type=int, choices=range(1, len(PEOPLE) + 1), default=len(PEOPLE), metavar="N")
    options = parser.parse_args(arguments)
    systems: dict[str, str | Sequence[str]] = {name: COMMANDS.get(name, name) for name in options.systems}
    for name, command in options.command:
        if name in {*TOLD, *COMMANDS, *systems} or not re.fullmatch(r"\w[\w.-]*", name):
            parser.error(f"{name!r} is taken, or is no plain file name; give the command another name")
        systems[name] = shlex.split(command)
    if not systems or not {*options.again, *(options.baseline or [])} <= set(systems):
        parser.error("give at least one system, and name only given systems after --again and --baseline")

    meetings = [open_meeting(options.data, options.cache, index) for index in range(options.meetings)]
    for name in options.again:
        for meeting in meetings:
            transcript_path(meeting, name).unlink(missing_ok=True)
    if recogniser is None:
        from benchmarking.words.whisper import Whisper  # slow to import

        recogniser = Whisper(options.cache / "whisper-base")
    errors = {
        name: [score(meeting, name, system, recogniser) for meeting in tqdm(meetings, name, disable=None)]
        for name, system in systems.items()
    }
    last = list(systems)[-1]
    print(summary(meetings, errors[last]))
    for baseline in options.baseline or [last]:
        print(f"\n{table(errors, baseline)}")


if __name__ == "__main__":
    main()
