"""The table of a speech recogniser's word errors."""

import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from benchmarks.scene import CACHE
from benchmarks.scenes.scripted import PEOPLE, scripted_meeting
from benchmarks.scores import overlap_share
from benchmarks.tables import Output
from benchmarks.words.transcripts import COMMANDS, TOLD, cached_texts
from benchmarks.words.utterances import UTTERANCES, waits_row
from mwslc_tf.core.errors import InputError, check_choice
from mwslc_tf.transcription import WhisperRecogniser


def words(
    data: Path,
    cache: Path = CACHE,
    systems: Sequence[str] = (*TOLD, "linear", "mwslc"),
    commands: Sequence[str] = (),
    again: Sequence[str] = (),
    against: Sequence[str] = (),
    limit: int = len(PEOPLE),
    recogniser: str = "openai/whisper-tiny",
) -> Output:
    """Count Whisper's word errors on the tracks of simulated meetings. This needs pip install ".[words]".

    The systems microphone, direct, gss and turns are told who speaks when; turns, mwslc, linear, stream and
    utterances are the product. Paths in --commands must be absolute. The cache keeps the meetings, and each system's
    tracks and transcripts under its name, so after changing a system, name it with --again.
    """
    from benchmarks.words.errors import count_errors, error_rows  # Without the extra, --help must still work.

    for name in systems:
        check_choice("system", name, [*TOLD, *COMMANDS, UTTERANCES])
    chosen: dict[str, str | Sequence[str]] = {name: COMMANDS.get(name, name) for name in systems}
    for name, _, command in (text.partition("=") for text in commands):
        if name in {*TOLD, *COMMANDS, UTTERANCES, *chosen} or not re.fullmatch(r"\w[\w.-]*", name) or not command:
            raise InputError(f"--commands cannot use {name!r}; write NAME=COMMAND, with a new alphanumeric name")
        chosen[name] = shlex.split(command)
    if not chosen or not {*again, *against} <= set(chosen):
        raise InputError("give at least one system with --systems, and name only given ones in --again and --against")

    scenes = [scripted_meeting(data, cache, index) for index in range(len(PEOPLE))[:limit]]
    whisper = WhisperRecogniser(recogniser, "en")
    said = [[" ".join(text for *_, text in person.utterances) for person in scene.people] for scene in scenes]
    errors: dict[str, list] = {name: [] for name in chosen}
    for name, system in chosen.items():
        for index, scene in enumerate(tqdm(scenes, name, disable=None)):
            path = cache / f"meeting-{index}" / "systems" / name / f"{Path(recogniser).name}.json"
            if name in again and path.parent.exists():
                shutil.rmtree(path.parent)
            errors[name].append(count_errors(said[index], *cached_texts(path, scene, system, whisper)))
    overlaps = [100 * overlap_share(scene.segments, scene.seconds) for scene in scenes]
    yield {
        "Meetings": len(scenes),
        "Minutes": f"{sum(scene.seconds for scene in scenes) / 60:.1f}",
        "Turns": sum(len(person.utterances) for scene in scenes for person in scene.people),
        "Words": sum(int(meeting.words.sum()) for meeting in next(iter(errors.values()))),
        "Overlap, %": f"{min(overlaps):.0f} to {max(overlaps):.0f}",
    }
    if UTTERANCES in chosen:
        yield waits_row([cache / f"meeting-{index}" / "systems" / UTTERANCES for index in range(len(scenes))])
    for baseline in against or list(chosen)[-1:]:
        yield from error_rows(errors, baseline)
