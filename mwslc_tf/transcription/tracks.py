"""Open the speakers' tracks, in a folder of results or in memory, to read short clips from them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.results import RESULT_FILE, Separation
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.core.storage import read_document
from mwslc_tf.inputs.audio_file import AudioFile
from mwslc_tf.inputs.formats.sndfile import cause
from mwslc_tf.outputs.documents import RESULT_VERSION
from mwslc_tf.outputs.folder import recover

LEAST_CONFIDENCE = 0.5  # A confidence is a calibrated probability, so speech is more likely than not from here on.


@dataclass(frozen=True, eq=False)
class SpeakerTrack:
    """A track with its confident segments. A stream can have several tracks of one `speaker`."""

    speaker: int
    name: str | None
    segments: Sequence[tuple[float, float]]
    sample_rate: int
    samples: int
    read: Callable[[int, int], np.ndarray]  # It returns the samples from the first index up to the second.

    def audio(self, start_s: float, end_s: float) -> np.ndarray:
        """Return the part between these times as finite float32 (samples,) at 16 kHz."""
        start, stop = (min(round(time_s * self.sample_rate), self.samples) for time_s in (start_s, end_s))
        samples = np.nan_to_num(self.read(start, stop).astype(np.float32), posinf=0, neginf=0)
        return resample(samples, self.sample_rate, SAMPLE_RATE) if len(samples) else samples


def tracks_of(separation: Separation) -> list[SpeakerTrack]:
    """Return the tracks of a separation in memory."""
    tracks, rate = [], separation.sample_rate
    for number, speaker in enumerate(separation.speakers, 1):
        segments = _confident(speaker.segments, speaker.segment_confidences, len(speaker.audio) / rate)
        read = partial(_read_array, speaker.audio)
        tracks.append(SpeakerTrack(number, speaker.name, segments, rate, len(speaker.audio), read))
    return tracks


def read_result(folder: Path) -> dict[str, Any]:
    """Return the `result.json` of a folder that any release's `separate` or `stream` wrote."""
    recover(folder)
    if not (folder / RESULT_FILE).is_file():
        raise InputError(f"{folder} holds no {RESULT_FILE}; give a folder that `mwslc separate` or `stream` wrote")
    return read_document(folder / RESULT_FILE, "result", RESULT_VERSION)


def tracks_in(folder: Path, result: Mapping[str, Any]) -> list[SpeakerTrack]:
    """Return the tracks that a folder's `result.json` lists. A person with several ids in a stream gets the first."""
    tracks = []
    try:
        same_as = {int(later): int(earlier) for later, earlier in result.get("same_as", {}).items()}
        for number, speaker in enumerate(result["speakers"], 1):
            path = folder / speaker["file"]
            AudioFile(path).log_warnings()  # This names a track that is missing or cut short.
            with _opened(path) as sound:
                rate, samples = sound.samplerate, sound.frames
            segments = _confident(speaker["segments"], speaker.get("segment_confidences"), samples / rate)
            while 1 <= same_as.get(number, number) < number:
                number = same_as[number]
            name = None if speaker.get("name") is None else str(speaker["name"])
            tracks.append(SpeakerTrack(number, name, segments, rate, samples, partial(_read_file, path)))
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{folder / RESULT_FILE} is damaged ({error!r}); correct the file or restore it") from error
    return tracks


def _confident(
    segments: Sequence[Sequence[float]], confidences: Sequence[float] | None, seconds: float
) -> list[tuple[float, float]]:
    """Return in order the confident segments within a track of that length. Without confidences, all count."""
    kept = []
    for (start_s, end_s), confidence in zip(segments, confidences or [1.0] * len(segments), strict=True):
        if not (math.isfinite(start_s) and math.isfinite(end_s) and 0 <= start_s <= end_s):
            raise ValueError(f"a segment runs from {start_s} to {end_s} s")
        if confidence >= LEAST_CONFIDENCE and start_s < min(end_s, seconds):
            kept.append((float(start_s), float(min(end_s, seconds))))
    return sorted(kept)


def _read_array(audio: np.ndarray, start: int, stop: int) -> np.ndarray:
    return audio[start:stop]


def _read_file(path: Path, start: int, stop: int) -> np.ndarray:
    with _opened(path) as sound:
        sound.seek(start)
        return sound.read(stop - start, "float32", always_2d=True).mean(axis=1)


@contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    """Yield a track's file, in which one can seek. Its descriptor is used, so that any file name works."""
    try:
        with path.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            yield sound
    except soundfile.LibsndfileError as error:
        raise InputError(f"cannot decode {path} ({cause(error)}); restore the track, or separate again") from error
