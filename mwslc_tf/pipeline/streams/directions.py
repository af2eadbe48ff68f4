"""Follow the speakers at azimuths that the user gives. Whatever speaks from near one is that azimuth's speaker."""

from collections.abc import Sequence

import numpy as np

from mwslc_tf.backend.diarisation.online import Attribution, Person, SpokenPeak
from mwslc_tf.backend.diarisation.score import DiariserScores
from mwslc_tf.backend.diarisation.speech import SpeechRun
from mwslc_tf.backend.locating.activity import Peaks
from mwslc_tf.backend.tracking.paths import SAME_PLACE_DEG
from mwslc_tf.backend.tracking.tracker import PeakTracker, TrackedPeak, Tracklet
from mwslc_tf.core.geometry import angles_of, unit_vectors, wrap_azimuth
from mwslc_tf.core.sphere import Sphere


class _Seat:
    """Holds the person at one given azimuth. Their tracklet never ends, and takes the point of their latest speech."""

    def __init__(self, number: int, point: np.ndarray) -> None:
        self.person = Person(number, log_odds=np.inf)
        self.tracklet, self.attribution = Tracklet(point, 0, 1.0), Attribution(0, person=self.person)
        self.run: SpeechRun | None = None
        self._active = self._likelihood = 0.0

    def add(self, peak: TrackedPeak, point: np.ndarray, scores: DiariserScores) -> SpokenPeak:
        """Take an active peak and its tracklet's smoothed point (3,), and return it as this person's."""
        if self.run is None or not self.run.is_continued_at(peak.step):
            self.run = SpeechRun(peak.step, peak.step)
        self.run.add(peak.step, peak.activity, peak.likelihood, peak.dominance)
        self._active, self._likelihood = (
            self._active + peak.activity,
            self._likelihood + peak.activity * peak.likelihood,
        )
        cues = self.run.cues(self._likelihood / self._active, self.person.log_odds)
        self.run.confidence = max(self.run.confidence, float(scores.segment.probability(np.array([cues]))[0]))
        self.tracklet.point = point
        return SpokenPeak(self.tracklet, peak, self.attribution, self.run)


class GivenDirections:
    """Overrules the diariser near the given azimuths, of which there can be none.

    `azimuths_deg` maps their people to them, and `silent_peaks` has a peak for each with which to begin their source.
    """

    def __init__(self, sphere: Sphere, azimuths_deg: Sequence[float], scores: DiariserScores) -> None:
        self._sphere, self._scores, self._tracker = sphere, scores, PeakTracker(sphere)
        self._points = sphere.points(unit_vectors(np.array(azimuths_deg, float)))
        self._seats = [_Seat(number, point) for number, point in enumerate(self._points, 1)]
        self.azimuths_deg = {
            seat.person: wrap_azimuth(deg) for seat, deg in zip(self._seats, azimuths_deg, strict=True)
        }
        self.silent_peaks = [
            SpokenPeak(seat.tracklet, TrackedPeak(0, 0.0, 1e-6, 0.0, seat.tracklet.point), seat.attribution, None)
            for seat in self._seats
        ]

    def __len__(self) -> int:
        return len(self._seats)

    def add(self, peaks: Peaks, diarised: list[SpokenPeak]) -> list[SpokenPeak]:
        """Take a step's peaks, and return the strongest at each given azimuth, and the diariser's from elsewhere."""
        if not self._seats:
            return diarised
        given: dict[_Seat, SpokenPeak] = {}
        for tracklet, peak in self._tracker.add(peaks).items():
            seat = self._seat_at(tracklet.point)
            if seat is not None and seat not in given and peak.activity >= self._scores.thresholds.activity:
                given[seat] = seat.add(peak, tracklet.point, self._scores)
        return [*given.values(), *(spoken for spoken in diarised if self._seat_at(spoken.tracklet.point) is None)]

    def _seat_at(self, point: np.ndarray) -> _Seat | None:
        """Return the seat whose azimuth is nearest to that of the point (3,), if it is near."""
        azimuth_deg, _ = angles_of(self._sphere.directions_of_points(point))
        gaps_deg = self._sphere.gap_deg(self._sphere.points(unit_vectors(azimuth_deg)), self._points)
        return self._seats[gaps_deg.argmin()] if gaps_deg.min() <= SAME_PLACE_DEG else None
