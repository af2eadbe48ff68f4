"""Remember each source's activity and direction between a stream's newest frame and the frame that is being output.

A source is a place from which speech comes, and has masks and a beamformer. It can move, and people can share it. All
times are frame numbers.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.diarisation.online import Attribution, SpokenPeak
from mwslc_tf.backend.diarisation.speech import LONGEST_PAUSE_STEPS
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.geometry import angles_of
from mwslc_tf.core.sphere import Sphere

_LEAD_FRAMES, _HOLD_FRAMES, _FADE_FRAMES = 4, 20, 8  # A track's gate opens early, stays open, and fades by these.
_SPEECH_HOLD_FRAMES = (LONGEST_PAUSE_STEPS + 1) * STEP_FRAMES
_POINT_MEMORY = 3.0  # A point is smoothed over this sum of peak likelihoods, or about half a second of clear speech.
_MOST_LAG_DEG = 4.0  # A point that lags this far behind its tracklet catches up at once.
_UNDETECTED_FRAMES = 6  # Speech is taken to begin this long before its first peak.


class Gate:
    """Gives a gain that is 1 in the added ranges of frames, and falls linearly to 0 within `fade` frames of them.

    Each range is extended by `lead` frames before it and `hold` frames after it. `stop` is where the last has faded.
    """

    def __init__(self, hold: int, fade: int = 1, lead: int = 0) -> None:
        self._hold, self._fade, self._lead, self.stop = hold, fade, lead, 0
        self._ranges: deque[tuple[int, int]] = deque()

    def add(self, first: int, last: int) -> None:
        """Open the gate from `first` to `last`, inclusive. Ranges must come in the order of their ends."""
        first, last = first - self._lead, last + self._hold
        while self._ranges and first <= self._ranges[-1][1]:
            earlier = self._ranges.pop()
            first, last = min(first, earlier[0]), max(last, earlier[1])
        self._ranges.append((first, last))
        self.stop = last + self._fade

    def is_open_within(self, first: int, stop: int) -> bool:
        """Return whether the gain is above 0 anywhere from `first` up to `stop`."""
        return any(start - self._fade < stop - 1 and first < last + self._fade for start, last in self._ranges)

    def gain(self, frame: int) -> float:
        """Return the gain at this frame, and forget the ranges that have faded before it."""
        while self._ranges and self._ranges[0][1] + self._fade <= frame:
            self._ranges.popleft()
        gain = 0.0
        for first, last in self._ranges:
            gain = max(gain, 1 - max(first - frame, frame - last, 0) / self._fade)
            if first >= frame:
                break
        return gain


class SourceSnapshot(NamedTuple):
    """Describes a source from the frame `first` on. `confidence` is that of its latest confident speech."""

    first: int
    azimuth_deg: float
    attribution: Attribution
    confidence: float


class SourceActivity:
    """Holds a source's smoothed `point` (3,), the same as a unit vector and as angles, and its recent history.

    `gate` lets its audio into a track, and opens at any sign of speech. `speech` is open only during confident speech,
    which is reported as active. `latest` is its last peak, whose step ended at the frame `heard_at`.
    """

    def __init__(self, sphere: Sphere, first: SpokenPeak) -> None:
        self._sphere, self.latest, self.point, self.heard_at = sphere, first, first.tracklet.point, 0
        self.towards, self.angles_deg = np.zeros(3), (0.0, 0.0)
        self.gate, self.speech = Gate(_HOLD_FRAMES, _FADE_FRAMES, _LEAD_FRAMES), Gate(_SPEECH_HOLD_FRAMES)
        self._states: deque[SourceSnapshot] = deque()
        self._weight = self._confidence = 0.0

    def add(self, spoken: SpokenPeak, stop: int, least_confidence: float) -> None:
        """Take the peak of the step that ends before the frame `stop`.

        The gates open back to the onset of the peak's run of speech, which a delayed stream can still output.
        """
        self._weight = min(self._weight + spoken.peak.likelihood, _POINT_MEMORY)
        lag = float(self._sphere.gap_deg(self.point, spoken.tracklet.point)) / _MOST_LAG_DEG
        share = min(spoken.peak.likelihood / self._weight + lag**2, 1)
        self.point = self.point + share * (spoken.tracklet.point - self.point)
        self.towards = self._sphere.directions_of_points(self.point)
        azimuth_deg, elevation_deg = map(float, angles_of(self.towards))
        self.angles_deg, first = (azimuth_deg, elevation_deg), stop - STEP_FRAMES
        if (run := spoken.run) is not None:
            first = run.first_step * STEP_FRAMES - _UNDETECTED_FRAMES
            self.gate.add(first, stop + STEP_FRAMES - 2)  # The gate stays open until the next step has been tracked.
            if run.confidence >= least_confidence:
                self.speech.add(first, stop - 1)
                self._confidence = run.confidence
        state = SourceSnapshot(max(first, self.heard_at), azimuth_deg, spoken.attribution, self._confidence)
        self._states.append(state)
        self.latest, self.heard_at = spoken, stop

    def state_at(self, frame: int) -> SourceSnapshot:
        """Return the state at this frame, and forget the earlier ones.

        Speech is reported from its onset, so it gets the confidence that it has gained since.
        """
        while len(self._states) > 1 and self._states[1].first <= frame:
            self._states.popleft()
        state = self._states[0]
        return state if state.confidence else state._replace(confidence=self._confidence)
