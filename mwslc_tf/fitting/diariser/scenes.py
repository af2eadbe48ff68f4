"""Hold a conversation as a network has heard it, with the truth about who speaks when and from where."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from mwslc_tf.backend.diarisation.score import Classifier
from mwslc_tf.backend.locating.activity import LOWEST_MAXIMUM, ActivityStandIn, Peaks, by_step, peak_cues
from mwslc_tf.backend.locating.cuts import without_cuts
from mwslc_tf.backend.locating.step_peaks import STEP_S, LocalMaxima, local_maxima
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.backend.voices.bands import STEP_FRAMES, step_count
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import frame_count, stft
from mwslc_tf.data.scenes import render
from mwslc_tf.data.scenes.conversations import Conversation
from mwslc_tf.fitting.diariser.regression import Examples
from mwslc_tf.pipeline.files.first_pass import CHUNK_FRAMES, FileTracker
from mwslc_tf.pipeline.files.frames import spans
from mwslc_tf.pipeline.segment_analysis import SegmentAnalyser
from mwslc_tf.runtime.model import TrainedModel

Spans = Sequence[tuple[float, float]]  # Each is a start and an end in seconds.

SOURCE_DEG = 12.0  # A peak comes from a source that is active within this distance.
_SEAT_DEG = 6.0  # Any other peak this near to a person is a trace of theirs, which does no harm in their cluster.
_HOLD_S = 0.15  # The network is to hold its activity, so speech counts for this long after its end.
_FULL_SCALE = np.iinfo(np.int16).max


@dataclass(frozen=True, eq=False)
class SceneTruth:
    """Says for each person when they speak, and gives unit vectors (sources, steps, 3) to the people and the noises.

    `noise_towards` is None if the scene can have noises whose directions are unknown.
    """

    turns: Sequence[Spans]
    segments: Sequence[Spans]
    towards: np.ndarray
    noise_towards: np.ndarray | None

    def speaks(self, hold_s: float = 0.0) -> np.ndarray:
        """Return whether each person speaks in each step, or has within `hold_s`, as (people, steps)."""
        flags = np.zeros(self.towards.shape[:2], bool)
        for row, segments in zip(flags, self.segments, strict=True):
            for start_s, end_s in segments:
                row[round(start_s / STEP_S) : max(round((end_s + hold_s) / STEP_S), round(start_s / STEP_S) + 1)] = True
        return flags


@dataclass(eq=False)
class HeardScene:
    """Holds a scene's int16 audio (samples, microphones), the maxima of the network's outputs, and the truth.

    Without `has_activity`, the maxima are those of the stand-in for that output. `track` fills in the last two fields.
    """

    name: str
    array: MicrophoneArray
    audio: np.ndarray
    truth: SceneTruth
    maxima: LocalMaxima
    has_activity: bool
    peaks: list[Peaks] = field(default_factory=list)
    tracklet_segments: list[TrackletSegment] = field(default_factory=list)

    @classmethod
    def of(
        cls, name: str, model: TrainedModel, array: MicrophoneArray, audio: np.ndarray, truth: SceneTruth
    ) -> "HeardScene":
        """Run the model's network on 16 kHz audio."""
        samples = (audio * (_FULL_SCALE / (np.abs(audio).max() or 1))).astype(np.int16)
        spectrum, sphere = _spectrum(samples), Sphere(array)
        maps = model.estimator(array).likelihoods(spectrum)
        if maps.activity is not None:
            return cls(name, array, samples, truth, local_maxima(maps, sphere, LOWEST_MAXIMUM), True)
        return cls(name, array, samples, truth, ActivityStandIn(sphere, model.thresholds)(spectrum, maps), False)

    @classmethod
    def of_conversation(cls, model: TrainedModel, conversation: Conversation) -> "HeardScene":
        """Render the conversation, and run the network on it."""
        rendered, steps = render(conversation.scene), np.arange(steps_in(conversation.scene.samples))
        people, noises = (
            paths[:, np.minimum(STEP_FRAMES * steps, paths.shape[1] - 1)]
            for paths in (rendered.paths, rendered.noise_paths)
        )
        truth = SceneTruth(conversation.turns, conversation.segments, people, noises)
        return cls.of(conversation.kind, model, rendered.array, rendered.audio, truth)

    @cached_property
    def sphere(self) -> Sphere:
        """Return the array's grid of directions."""
        return Sphere(self.array)

    @property
    def steps(self) -> int:
        """Return the scene's length in steps."""
        return self.truth.towards.shape[1]

    @property
    def people(self) -> int:
        """Return the true number of speakers."""
        return len(self.truth.turns)

    def spectrum(self) -> np.ndarray:
        """Return the network's input (frames, bins, microphones)."""
        return _spectrum(self.audio)

    def peak_examples(self) -> Examples:
        """Return the examples for the classifier of peaks."""
        is_speech = self.origins(self.maxima.steps, self.maxima.points) < self.people
        return Examples.binary(peak_cues(self.maxima), is_speech)

    def track(self, peak: Classifier, analyse: SegmentAnalyser) -> None:
        """Make the peaks and the analysed tracklet segments, as a file's first pass does."""
        maxima, spectrum, tracker = self.maxima, self.spectrum(), FileTracker(self.sphere, analyse)
        if self.has_activity:
            maxima = maxima._replace(activities=peak.probability(peak_cues(maxima)))
        self.peaks = by_step(maxima, self.steps)
        for start, stop in spans(len(spectrum), CHUNK_FRAMES, CHUNK_FRAMES // 2):
            tracker.add(spectrum[start:stop], self.peaks[step_count(start) : step_count(stop)], has_elevations=True)
        self.tracklet_segments = tracker.tracklet_segments

    def with_closer_voices(self, share: float) -> "HeardScene":
        """Return the tracked scene with each person's mean embedding moved by this share towards everyone's mean."""
        copies = {segment: copy(segment) for segment in self.tracklet_segments}
        for segment in copies.values():
            segment.similarities = {copies[other]: cues for other, cues in segment.similarities.items()}
        voiced = [(one, one.embedding_sum) for one in copies.values() if one.embedding_sum is not None]
        if voiced and self.people:
            sums, seconds = np.array([total for _, total in voiced]), np.array([one.embedding_s for one, _ in voiced])
            owners = self.tallies([one for one, _ in voiced])[:, : self.people].argmax(axis=1)
            is_theirs = np.eye(self.people)[owners].T
            means = is_theirs @ sums / (is_theirs @ seconds + 1e-9)[:, None]
            shifts = share * (sums.sum(axis=0) / (seconds.sum() + 1e-9) - means)
            for (segment, total), shift in zip(voiced, shifts[owners], strict=True):
                segment.embedding_sum = total + segment.embedding_s * shift
        return replace(self, tracklet_segments=list(copies.values()))

    @property
    def has_own_seats(self) -> bool:
        """Return whether nobody is ever where someone else has been or will be."""
        people = self._places[0][:, :: max(self.steps // 50, 1)]
        return all(self.sphere.gap_deg(one[:, None], other).min() > _SEAT_DEG for one, other in combinations(people, 2))

    def origins(self, steps: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return where peaks (peaks,) at these points (peaks, 3) really come from.

        With P people, 0 to P - 1 are their speech, and P to 2 P - 1 their traces while they are silent. The next three
        numbers stand for a noise, for a reflection of speech, and for a stray.
        """
        people, noises, speaks = self._places
        gaps_deg, to_noise_deg = (self.sphere.gap_deg(places[:, steps], points) for places in (people, noises))
        to_speech_deg = np.where(speaks[:, steps], gaps_deg, np.inf)
        to_noise_deg = to_noise_deg.min(axis=0, initial=np.inf)
        origins = np.where(speaks[:, steps].any(axis=0), 2 * self.people + 1, 2 * self.people + 2)
        if self.people:
            origins = np.where(gaps_deg.min(axis=0) < _SEAT_DEG, self.people + gaps_deg.argmin(axis=0), origins)
        origins = np.where(to_noise_deg < SOURCE_DEG, 2 * self.people, origins)
        if self.people:
            is_speech = to_speech_deg.min(axis=0) < np.minimum(SOURCE_DEG, np.maximum(to_noise_deg, _SEAT_DEG))
            origins = np.where(is_speech, to_speech_deg.argmin(axis=0), origins)
        return origins

    def tallies(self, segments: Sequence[TrackletSegment]) -> np.ndarray:
        """Return each segment's seconds of activity from each of the `origins`, (segments, 2 people + 3)."""
        tallies = np.zeros((len(segments), 2 * self.people + 3))
        if segments:
            rows = np.repeat(np.arange(len(segments)), [len(segment.activities) for segment in segments])
            steps = np.concatenate([segment.steps for segment in segments])
            origins = self.origins(steps, lines_of(segments).take(rows).at(STEP_S * (steps + 0.5)))
            np.add.at(tallies, (rows, origins), STEP_S * np.concatenate([segment.activities for segment in segments]))
        return tallies

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points of the people and of the noises, (sources, steps, 3), and who speaks, (people, steps)."""
        noises = np.zeros((0, self.steps, 3)) if self.truth.noise_towards is None else self.truth.noise_towards
        return self.sphere.points(self.truth.towards), self.sphere.points(noises), self.truth.speaks(_HOLD_S)


def steps_in(samples: int) -> int:
    """Return the number of steps in that much 16 kHz audio."""
    return step_count(frame_count(samples))


def _spectrum(samples: np.ndarray) -> np.ndarray:
    return without_cuts(stft(samples.astype(np.float32) / _FULL_SCALE))
