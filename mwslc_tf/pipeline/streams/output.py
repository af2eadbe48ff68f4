"""Output a stream's frames after their delay. Each source passes through its gate into its present speaker's track."""

from collections.abc import Callable, Sequence

import numpy as np

from mwslc_tf.backend.diarisation.online import Person
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.block_stft import BlockIstft
from mwslc_tf.core.geometry import wrap_azimuth
from mwslc_tf.core.results import StreamBlock, StreamSpeaker
from mwslc_tf.core.stft import BINS, HOP, SAMPLE_RATE
from mwslc_tf.pipeline.streams.tracking import StreamTracker

SourceSpectra = Callable[[Sequence[int], int, int], np.ndarray]


class StreamOutput:
    """Makes the `StreamBlock`s. A person gets their id when they first speak, or at once if it is given.

    `spectra_of(sources, first, stop)` returns those sources' separated frames, (sources, frames, bins). The caller adds
    each input's length to `received`, and the output never runs past that many samples.
    """

    def __init__(self, tracker: StreamTracker, sample_rate: int, spectra_of: SourceSpectra) -> None:
        self._tracker, self._spectra_of, self._istft = tracker, spectra_of, BlockIstft(sample_rate, 0)
        self._block_samples = HOP * sample_rate / SAMPLE_RATE
        self._azimuths_deg: dict[Person, float] = {}  # The keys are in the order of the ids.
        self._confidences: dict[Person, float] = {}  # This has those who are active.
        self.frames = self._emitted = self.received = 0
        self.look_ahead_s = self._istft.look_ahead_s
        for person, azimuth_deg in tracker.given.azimuths_deg.items():
            self.id_of(person, azimuth_deg)

    def id_of(self, person: Person, azimuth_deg: float) -> int:
        """Return the person's id. Someone who had none is listed from now on, at first with this azimuth."""
        if person not in self._azimuths_deg:
            self._istft.add_channel()
            self._azimuths_deg[person] = azimuth_deg
        return list(self._azimuths_deg).index(person) + 1

    @property
    def people(self) -> list[Person]:
        """Return those who have an id, in the order of their ids."""
        return list(self._azimuths_deg)

    def until(self, frame: int) -> list[StreamBlock]:
        """Return the blocks that the frames before this one complete."""
        blocks = []
        while self.frames < frame:
            first, self.frames = self.frames, min(frame, self.frames + STEP_FRAMES)
            blocks += self._blocks(self._istft.push(self._tracks(first, self.frames)))
        return blocks

    def flush(self) -> list[StreamBlock]:
        """Return all remaining blocks."""
        return self.until(self._tracker.frames) + self._blocks(self._istft.flush())

    def _tracks(self, first: int, stop: int) -> np.ndarray:
        """Return the tracks' spectra (frames, bins, people) for at most a step, and update who is active and where."""
        open_sources: dict[int, tuple[Person, list[float]]] = {}
        self._confidences = {}
        for number, activity in enumerate(self._tracker.activities):
            gains = [activity.gate.gain(frame) for frame in range(first, stop)]
            is_speaking, state = activity.speech.gain(stop - 1) > 0, activity.state_at(stop - 1)
            person = state.attribution.person if self._tracker.is_wanted(number) else None
            if person is None or not (any(gains) or is_speaking):
                continue
            if is_speaking:
                azimuth_deg = self._tracker.given.azimuths_deg.get(person, wrap_azimuth(state.azimuth_deg))
                self.id_of(person, azimuth_deg)
                self._confidences[person], self._azimuths_deg[person] = state.confidence, azimuth_deg
            if person in self._azimuths_deg:
                open_sources[number] = (person, gains)
        people = list(self._azimuths_deg)
        tracks = np.zeros((stop - first, len(people), BINS), np.complex64)
        if open_sources:
            outputs = self._spectra_of(list(open_sources), first, stop)
            outputs *= np.array([gains for _, gains in open_sources.values()], np.float32)[..., None]
            for (person, _), output in zip(open_sources.values(), outputs, strict=True):
                tracks[:, people.index(person)] += output
        return tracks.swapaxes(1, 2)

    def _blocks(self, audio: np.ndarray) -> list[StreamBlock]:
        """Return the tracks (samples, people) as blocks of about one hop each."""
        people, blocks = list(self._azimuths_deg), []
        count = max(1, round(len(audio) / self._block_samples))
        for part in range(count):
            start, stop = part * len(audio) // count, (part + 1) * len(audio) // count
            tracks = audio[start:stop][: self.received - self._emitted]
            if len(tracks) == 0:
                break
            speakers = [
                StreamSpeaker(
                    id=index + 1,
                    azimuth_deg=self._azimuths_deg[person],
                    active=person in self._confidences,
                    audio=tracks[:, index].copy(),
                    same_as=_successor(person, people),
                    confidence=self._confidences.get(person, 0.0),
                )
                for index, person in enumerate(people)
            ]
            blocks.append(StreamBlock(self._emitted, len(tracks), speakers))
            self._emitted += len(tracks)
        return blocks


def _successor(person: Person, people: list[Person]) -> int | None:
    """Return the id of the other person whom this one has turned out to be, or None."""
    return people.index(person.same_as) + 1 if person.same_as in people else None
