"""Make an array stream's utterances with the beamformer and the post-filter for files.

An utterance opens when a source has confident speech, and reaches back to the first active peak at its place. While it
lasts, it is separated in blocks, each with filters from the latest few seconds. So only one block is left to compute
when it ends. Its speaker is decided last, when the most is known. Times without a unit are frame numbers.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.diarisation.online import Attribution, Person
from mwslc_tf.backend.estimator import Estimator, Masks
from mwslc_tf.backend.tracking.paths import SAME_PLACE_DEG
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.block_stft import BlockIstft
from mwslc_tf.core.geometry import MicrophoneArray, angles_of, wrap_azimuth
from mwslc_tf.core.results import Utterance
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import BINS, FRAME_RATE
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.streams.output import StreamOutput
from mwslc_tf.pipeline.streams.recent_frames import FADE_FRAMES, RecentFrames, fade_from
from mwslc_tf.pipeline.streams.tracking import StreamTracker
from mwslc_tf.pipeline.utterances import LEAD_S, LOOK_BACK_S, GrowingUtterance, onset_s

_WINDOW_FRAMES = 384  # The filters learn from this many frames.
_BLOCK_FRAMES, _AHEAD_FRAMES = 192, 48  # A block is computed once this many frames have followed it.


class _SpokenStep(NamedTuple):
    """Is a step of a source's speech. `person` is whose it seemed at the time; the attribution can change later."""

    attribution: Attribution
    person: Person
    point: np.ndarray


class _OpenUtterance:
    """Holds one source's utterance, which is separated before the frame `done` and active before `stop`."""

    def __init__(self, first: int, sample_rate: int) -> None:
        self.growing = GrowingUtterance(round(first / FRAME_RATE * sample_rate), sample_rate)
        self.done = self.stop = first
        self.steps: list[_SpokenStep] = []
        self.istft, self._tail = BlockIstft(sample_rate, 1), np.zeros((0, BINS), np.complex64)

    def extend(self, block: np.ndarray, stop: int) -> None:
        """Take the spectrum (frames, bins) from `done` on. What lies beyond `stop` is kept for the next cross-fade."""
        fade_from(self._tail, block)
        taken, self._tail, self.done = block[: stop - self.done], block[stop - self.done :], stop
        self.growing.extend(self.istft.push(taken[..., None])[:, 0])


class _Finished(NamedTuple):
    stop: int
    start_sample: int
    audio: np.ndarray
    steps: list[_SpokenStep]


class StreamUtterances:
    """Takes each frame after the tracker has. `slots` is the most sources for which the estimator gives masks."""

    def __init__(
        self,
        array: MicrophoneArray,
        sample_rate: int,
        beamformer: BeamformerSettings,
        estimator: Estimator,
        slots: int,
        tracker: StreamTracker,
        output: StreamOutput,
    ) -> None:
        self._sphere, self._sample_rate, self._estimator, self._slots = Sphere(array), sample_rate, estimator, slots
        self._tracker, self._output = tracker, output
        self._recent = RecentFrames(array, beamformer, tracker.activities, _WINDOW_FRAMES)
        # Each of these is a step's first frame, and the points (peaks, 3) of its active peaks.
        self._peaks: deque[tuple[int, np.ndarray]] = deque(maxlen=round(LOOK_BACK_S * FRAME_RATE / STEP_FRAMES))
        self._open: dict[int, _OpenUtterance] = {}
        self._ended_at: dict[int, int] = defaultdict(int)
        self._finished: list[_Finished] = []

    def add(self, spectrum: np.ndarray, is_live: np.ndarray, sources: list[int], masks: Masks) -> None:
        """Take (frames, bins, microphones) from within one step, as `RecentFrames.add` does."""
        self._recent.add(spectrum, is_live, sources, masks)
        if (now := self._recent.frames) % STEP_FRAMES:
            return
        self._peaks.append((now - STEP_FRAMES, self._tracker.active_points))
        self._follow_speech(now)
        self._finish([source for source, one in self._open.items() if one.growing.has_ended(now / FRAME_RATE)])
        for source, one in self._open.items():
            if one.growing.needs_cut(now / FRAME_RATE):
                self._separate({source: now - FADE_FRAMES})
                start = one.growing.start
                self._finished.append(_Finished(now, start, one.growing.cut(), one.steps))
                one.steps = one.steps[-1:]
        if any(now - one.done >= _BLOCK_FRAMES + _AHEAD_FRAMES for one in self._open.values()):
            self._separate(dict.fromkeys(self._open, now - _AHEAD_FRAMES))

    def due(self) -> list[Utterance]:
        """Return the finished utterances that the output has passed, so that their ids are in the order of its own."""
        due = [one for one in self._finished if one.stop <= self._output.frames]
        self._finished = [one for one in self._finished if one.stop > self._output.frames]
        return [self._described(one) for one in due if len(one.audio)]

    def flush(self) -> list[Utterance]:
        """Return all remaining utterances, once the output has been flushed."""
        for one in self._open.values():
            one.stop = self._recent.frames
        self._finish(list(self._open))
        return self.due()

    def _follow_speech(self, now: int) -> None:
        """Open or prolong the utterance of each source that spoke in the last step."""
        for source, activity in enumerate(self._tracker.activities):
            spoken, person = activity.latest, activity.latest.attribution.person
            if activity.heard_at < now or spoken.run is None or person is None or not self._tracker.is_wanted(source):
                continue
            if source not in self._open and activity.speech.stop > now:
                first = self._onset(source, now)
                self._recent.supply_masks(source, first, self._estimator, self._slots)  # There is no hurry yet.
                self._open[source] = _OpenUtterance(first, self._sample_rate)
            if (one := self._open.get(source)) is not None:
                one.stop, one.growing.active_until_s = now, now / FRAME_RATE
                one.steps.append(_SpokenStep(spoken.attribution, person, activity.point))

    def _onset(self, source: int, now: int) -> int:
        """Return the frame at which the source's new utterance begins."""
        point, earliest = self._tracker.activities[source].point, self._ended_at[source]
        active_s = [
            first / FRAME_RATE
            for first, points in self._peaks
            if first >= earliest and (self._sphere.gap_deg(points, point) < SAME_PLACE_DEG).any()
        ]
        return max(round((onset_s((now - STEP_FRAMES) / FRAME_RATE, active_s) - LEAD_S) * FRAME_RATE), earliest)

    def _separate(self, stops: Mapping[int, int]) -> None:
        """Separate each of these sources' utterances up to its frame."""
        now, stops = self._recent.frames, {source: at for source, at in stops.items() if at > self._open[source].done}
        wanted = {source: range(self._open[source].done, min(at + FADE_FRAMES, now)) for source, at in stops.items()}
        for source, frames in wanted.items():
            self._recent.supply_masks(source, frames.start, self._estimator, self._slots)
        if wanted:
            for source, block in self._recent.separate(range(now - _WINDOW_FRAMES, now), wanted).items():
                self._open[source].extend(block, stops[source])

    def _finish(self, sources: list[int]) -> None:
        self._separate({source: self._open[source].stop for source in sources})
        for source in sources:
            one = self._open.pop(source)
            one.growing.extend(one.istft.flush()[:, 0])
            audio, self._ended_at[source] = one.growing.finish(self._output.received), one.stop
            self._finished.append(_Finished(one.stop, one.growing.start, audio, one.steps))

    def _described(self, finished: _Finished) -> Utterance:
        """Return the utterance under the id of the person who has most of its speech by now."""
        people = [step.attribution.person or step.person for step in finished.steps]
        ((person, _),) = Counter(person.same_as or person for person in people).most_common(1)
        point = np.mean([step.point for step in finished.steps], axis=0)
        azimuth_deg = wrap_azimuth(float(angles_of(self._sphere.directions_of_points(point))[0]))
        azimuth_deg = self._tracker.given.azimuths_deg.get(person, azimuth_deg)
        return Utterance(
            id=self._output.id_of(person, azimuth_deg),
            start_s=finished.start_sample / self._sample_rate,
            end_s=(finished.start_sample + len(finished.audio)) / self._sample_rate,
            azimuth_deg=azimuth_deg,
            audio=finished.audio,
        )
