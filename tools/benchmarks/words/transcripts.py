"""Run a system on a meeting, and recognise its tracks at the true turns and as `mwslc transcribe` does."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.scene import BenchmarkScene, TruePerson
from benchmarks.scenes.scripted import samples
from benchmarks.words import gss
from benchmarks.words.utterances import UTTERANCES, as_tracks, streamed_utterances
from mwslc_tf import Separator
from mwslc_tf.core.results import RESULT_FILE
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.core.storage import read_document, write_document
from mwslc_tf.evaluation.separation import si_sdr
from mwslc_tf.transcription import transcribe
from mwslc_tf.transcription.recognition import Recogniser, checked_answer

# These are the words in each person's true turns, and those of each speaker in the transcript. A system that is told
# who speaks when has None for the latter.
MeetingTexts = tuple[list[str], list[str] | None]

COMMANDS = {
    name: [sys.executable, "-m", "mwslc_tf", *arguments.split()]
    for name, arguments in {"mwslc": "separate", "linear": "separate --no-post-filter", "stream": "stream"}.items()
}
TOLD: dict[str, Callable[[BenchmarkScene], Sequence[np.ndarray]]] = {  # Each returns a track for each person, in order.
    "microphone": lambda scene: [scene.first_microphone] * len(scene.people),
    "direct": lambda scene: list(scene.references.T),
    "gss": lambda scene: list(gss.separate(scene)),
    "turns": lambda scene: list(separate_given_turns(scene)),
}
_WINDOW = 30 * SAMPLE_RATE


def separate_given_turns(scene: BenchmarkScene) -> np.ndarray:
    """Return the product's tracks (people, samples) for each person's true utterances, as `--turns` gives them."""
    turns = {str(index): [span[:2] for span in person.utterances] for index, person in enumerate(scene.people)}
    speakers = Separator(scene.array.positions).separate(scene.audio, scene.sample_rate, turns=turns).speakers
    track_of = {speaker.name: speaker.audio for speaker in speakers}
    return np.array([track_of[name] for name in turns])


def cached_texts(
    path: Path, scene: BenchmarkScene, system: str | Sequence[str], recogniser: Recogniser
) -> MeetingTexts:
    """Return the texts in this file, after making it if it is missing. A command's results are kept in its folder."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        people, tracks = meeting_texts(scene, system, recogniser, path.parent / "results")
        write_document(path, "meeting-texts", 1, {"people": people, "tracks": tracks})
    stored = read_document(path, "meeting-texts", 1)
    return stored["people"], stored["tracks"]


def meeting_texts(
    scene: BenchmarkScene, system: str | Sequence[str], recogniser: Recogniser, results: Path
) -> MeetingTexts:
    """Return what is recognised in the tracks of a system: one with a name, or a command that writes `results`."""
    if system == UTTERANCES:
        return _utterance_texts(scene, recogniser, results.parent)
    if isinstance(system, str):
        pairs = zip(scene.people, TOLD[system](scene), strict=True)
        return [_text(best_clips(person, [track]), recogniser) for person, track in pairs], None
    if not (results / RESULT_FILE).exists():
        run_command(system, scene, results)
    speakers = json.loads((results / RESULT_FILE).read_text())["speakers"]
    tracks = [soundfile.read(results / speaker["file"], dtype="float32")[0] for speaker in speakers]
    transcript = transcribe(results, recogniser)
    return (
        [_text(best_clips(person, tracks), recogniser) for person in scene.people],
        [" ".join(turn.text for turn in transcript.turns if turn.speaker == number) for number in transcript.names],
    )


def run_command(command: Sequence[str], scene: BenchmarkScene, results: Path) -> None:
    """Run a command that takes a file, --array and -o like `mwslc`, and move its results to that folder."""
    with tempfile.TemporaryDirectory(dir=results.parent) as folder:
        soundfile.write(Path(folder, "mixture.flac"), scene.audio, scene.sample_rate)
        np.savetxt(Path(folder, "array.txt"), scene.array.positions, "%.5f")
        # The command runs in this folder, as `python -m` would otherwise prefer a package in the current one.
        arguments = ["mixture.flac", "--array", "array.txt", "-o", "tracks"]
        subprocess.run([*command, *arguments], check=True, cwd=folder, stdout=subprocess.DEVNULL)
        Path(folder, "tracks").rename(results)


def best_clips(person: TruePerson, tracks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each of a person's utterances from the track with the best SI-SDR in it, whoever's track that is."""
    reference = np.asarray(person.reference)
    return [
        max((track[span] for track in tracks), key=partial(si_sdr, reference=reference[span]), default=np.zeros(0))
        for span in (samples(start_s, end_s) for start_s, end_s, _ in person.utterances)
    ]


def windows(clips: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return one speaker's clips end to end, in windows of up to 30 s. Longer clips are cut, silent ones dropped."""
    packed: list[np.ndarray] = []
    for clip in filter(np.any, clips):
        for part in np.array_split(clip, -(-len(clip) // _WINDOW)):
            if packed and len(packed[-1]) + len(part) <= _WINDOW:
                packed[-1] = np.concatenate([packed[-1], part])
            else:
                packed.append(part)
    return packed


def _utterance_texts(scene: BenchmarkScene, recogniser: Recogniser, folder: Path) -> MeetingTexts:
    """Return the texts of a stream's utterances. For the transcript each is recognised alone, as in live captions."""
    utterances = streamed_utterances(scene, folder)
    tracks, ids = as_tracks(utterances, len(scene.audio)), {utterance.id for utterance in utterances}
    return (
        [_text(best_clips(person, tracks), recogniser) for person in scene.people],
        [" ".join(_text([one.audio], recogniser) for one in utterances if one.id == number) for number in sorted(ids)],
    )


def _text(clips: Sequence[np.ndarray], recogniser: Recogniser) -> str:
    """Return the words in one speaker's clips."""
    return " ".join(checked_answer(recogniser(window))[0] for window in windows(clips))
