"""The one type of scene that every generator makes and every scorer takes, and its folder in the cache."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import soundfile

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.cases import Case

Segments = list[tuple[float, float]]  # Each is a start and an end in seconds.

CACHE = Path("build/benchmarks")
# These folders lie in the data folder.
LIBRIMIX, TEST_SPEECH, VALIDATION_SPEECH = "benchmark", "benchmark/LibriSpeech/dev-clean", "speech/valid"
AMBIENCE = "noise/ambience"


@dataclass(frozen=True, eq=False)
class TruePerson:
    """What is known of one person in a scene. Directions are in degrees, seen from the array's centre."""

    reference: np.ndarray | None = None  # This is the direct sound (samples,) at the first microphone.
    segments: Segments = field(default_factory=list)  # The person speaks within these.
    azimuth_deg: float = np.nan  # Only a stationary person has this label.
    path: list[list[float]] = field(default_factory=list)  # Each row is seconds, azimuth and elevation.
    utterances: list[tuple[float, float, str]] = field(default_factory=list)  # Each has a start, an end and words.
    voice: str = ""  # This is the speaker's name in the corpus.
    turns: Segments = field(default_factory=list)  # Each runs from a first sound to a last, and can hold pauses.


@dataclass(frozen=True, eq=False)
class BenchmarkScene:
    """A mixture (samples, channels) and the truth about it.

    `given_array` is the array as a user would describe it, or None if it is unknown. The microphones can really lie a
    little elsewhere, at `true_positions` (microphones, 3) in metres.
    """

    audio: np.ndarray
    given_array: MicrophoneArray | None
    people: list[TruePerson]
    sample_rate: int = SAMPLE_RATE
    name: str = ""
    t60_s: float | None = None
    true_positions: np.ndarray | None = None

    @classmethod
    def from_case(cls, case: Case, t60_s: float | None = None) -> "BenchmarkScene":
        """Return the scene of a recording that `mwslc evaluate` reads."""
        references = [None] * len(case.azimuth_deg) if case.references is None else list(case.references.T)
        people = [TruePerson(sound, azimuth_deg=deg) for sound, deg in zip(references, case.azimuth_deg, strict=True)]
        return cls(case.audio, case.array, people, case.sample_rate, case.name, t60_s)

    @property
    def array(self) -> MicrophoneArray:
        """Return the given array, or raise an error if it is unknown."""
        if self.given_array is None:
            raise InputError(f"the array of {self.name} is unknown; add it to the recording's listing")
        return self.given_array

    @property
    def positions(self) -> np.ndarray:
        """Return the true positions (microphones, 3) in metres if they are known, and otherwise the given ones."""
        return self.array.positions if self.true_positions is None else self.true_positions

    @property
    def seconds(self) -> float:
        """Return the mixture's duration."""
        return len(self.audio) / self.sample_rate

    @property
    def first_microphone(self) -> np.ndarray:
        """Return the mixture (samples,) at the microphone to which the references refer."""
        return self.audio[:, self.array.channels[0] if self.array.channels else 0]

    @property
    def has_references(self) -> bool:
        """Return whether separation can be scored."""
        return any(person.reference is not None for person in self.people)

    @property
    def references(self) -> np.ndarray:
        """Return each person's direct sound, (samples, people)."""
        if not self.has_references:
            raise InputError(f"{self.name} has no clean references; give data with a reference for each speaker")
        return np.stack([person.reference for person in self.people if person.reference is not None], axis=1)

    @property
    def segments(self) -> list[Segments]:
        """Return the segments in which each person speaks."""
        return [person.segments for person in self.people]

    @property
    def azimuths_deg(self) -> np.ndarray:
        """Return each person's labelled azimuth in degrees, (people,)."""
        return np.array([person.azimuth_deg for person in self.people])


def cached_scene(folder: Path, render: Callable[[], BenchmarkScene]) -> BenchmarkScene:
    """Return the simulated 16 kHz scene in this folder, which is rendered first if it is not there.

    The audio always comes from the 16-bit files, so a first run scores the same samples as later ones.
    """
    truth_file, stored_fields = folder / "truth.json", ("segments", "path", "utterances", "voice", "turns")
    references_file = folder / "references.flac"
    if not truth_file.exists():
        scene = render()
        folder.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / "mixture.flac", scene.audio, SAMPLE_RATE)
        if scene.has_references:
            soundfile.write(references_file, scene.references, SAMPLE_RATE)
        described = [{key: getattr(person, key) for key in stored_fields} for person in scene.people]
        truth = {"positions": scene.array.positions.tolist(), "t60_s": scene.t60_s, "people": described}
        truth_file.with_suffix(".part").write_text(json.dumps(truth))
        truth_file.with_suffix(".part").replace(truth_file)  # It comes last, and so marks a whole scene.
    stored = json.loads(truth_file.read_text())
    audio, _ = soundfile.read(folder / "mixture.flac", dtype="float32", always_2d=True)
    references = [None] * len(stored["people"])
    if references_file.exists():
        references = list(soundfile.read(references_file, dtype="float32", always_2d=True)[0].T)
    labels = [{key: person[key] for key in stored_fields if key in person} for person in stored["people"]]
    people = [TruePerson(reference, **known) for reference, known in zip(references, labels, strict=True)]
    return BenchmarkScene(audio, MicrophoneArray(np.array(stored["positions"])), people, t60_s=stored["t60_s"])
