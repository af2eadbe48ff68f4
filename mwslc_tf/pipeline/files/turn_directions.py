"""Find the direction of each given turn among the first pass's tracklet segments, and route the second pass by it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mwslc_tf.backend.diarisation.clustering import SourceCluster
from mwslc_tf.backend.diarisation.matching import Route, Sound, match_turns, unrouted
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.paths import SAME_PLACE_DEG
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.core.results import Location
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.inputs.turns import GivenTurn
from mwslc_tf.pipeline.files.locations import location_during
from mwslc_tf.pipeline.files.second_pass import PathWindow, frame_times_s
from mwslc_tf.pipeline.given_turns import LEAST_LISTED_S, NO_TURN, GivenSpeakers, TurnGates

_LEAST_INTERFERING_S = 0.2
_UNHEARD_ACTIVITY = 1e-3


class TurnDirections:
    """Holds the named `locations` of given turns by rising azimuth, and the `others`, which are in no turn.

    `speakers` and `others` are the sources that diarisation finds among the `segments` without knowing the turns. They
    only inform the matching, and the turns overrule them.
    """

    def __init__(
        self,
        sphere: Sphere,
        turns: Sequence[GivenTurn],
        segments: Sequence[TrackletSegment],
        speakers: Sequence[SourceCluster],
        others: Sequence[SourceCluster],
        seconds: float,
    ) -> None:
        self._sphere, given, sources = sphere, GivenSpeakers(turns), [*speakers, *others]
        segments = sorted(segments, key=lambda segment: segment.first_step)
        sounds, points = _sounds(segments, sources, len(speakers)), lines_of(segments).point

        def nearness(index: int, near: slice) -> np.ndarray:
            return np.exp(-((sphere.gap_deg(points[index], points[near]) / SAME_PLACE_DEG) ** 2))

        routes = match_turns(given.turns, sounds, nearness)
        given.warn_of_silent(routes)
        self._gates = TurnGates(given.turns, [route.part for route in routes])
        self._has_place = [route.sound is not None for route in routes]
        self._routed = [_routed_segment(sphere, route, segments) for route in routes]

        locations = []
        for speaker, name in enumerate(given.names):
            own = [one for one, route in zip(self._routed, routes, strict=True) if route.part.speaker == speaker]
            own, speech = sorted(own, key=lambda segment: segment.first_step), given.segments(speaker)
            locations.append(replace(location_during(sphere, own, speech, [1.0] * len(speech), seconds), name=name))
        order = sorted(range(len(locations)), key=lambda speaker: locations[speaker].azimuth_deg)
        self.locations: list[Location] = [locations[speaker] for speaker in order]
        self._tracks = [order.index(route.part.speaker) for route in routes]

        is_left = dict(zip(segments, unrouted(sounds, routes), strict=True))
        rests = [_rest_of(source, is_left) for source in sources]
        self._interferers = [segment for rest in rests[: len(speakers)] for segment in rest.segments]
        self._interferer_lines = lines_of(self._interferers)
        self.others = [rest for rest in rests if sum(one.active_s for one in rest.segments) >= LEAST_LISTED_S]

    def window(self, first_frame: int, frames: int) -> "GivenTurnsWindow":
        """Return a window of the second pass. Speech without a turn gets a path too, so that it is cancelled.

        A speaker who was never heard gets none, as an arbitrary direction could take another speaker's sound.
        """
        times_s, lines = frame_times_s(first_frame, frames), self._interferer_lines
        parts = {self._routed[part]: part for part in self._gates.parts_during(times_s) if self._has_place[part]}
        tracks = {segment: self._tracks[part] for segment, part in parts.items()}
        gaps_deg = self._sphere.gap_deg
        for index in np.flatnonzero((lines.start_s < times_s[-1]) & (lines.end_s > times_s[0])) if parts else ():
            if gaps_deg(lines.point[index], lines_of(list(parts)).point).min() > SAME_PLACE_DEG:
                tracks[self._interferers[index]] = -1
        return GivenTurnsWindow(self._sphere, tracks, times_s, self._gates, parts, len(self.locations))


class GivenTurnsWindow(PathWindow):
    """Routes each path to the tracks of the turns on it. `parts` maps tracklet segments to the parts of `gates`."""

    def __init__(
        self,
        sphere: Sphere,
        speaker_of: dict[TrackletSegment, int],
        times_s: np.ndarray,
        gates: TurnGates,
        parts: dict[TrackletSegment, int],
        speakers: int,
    ) -> None:
        super().__init__(sphere, speaker_of, times_s)
        links = [
            (parts[one], row, speaker_of[one]) for row, path in enumerate(self.paths) for one in path if one in parts
        ]
        self._gains = gates.gains(times_s, links, (len(self.paths), speakers))

    def gains(self, spectrum: np.ndarray, masks: Masks) -> np.ndarray:
        """Return the gains (frames, paths, speakers), which depend only on the turns."""
        return self._gains


def _sounds(segments: Sequence[TrackletSegment], sources: Sequence[SourceCluster], speakers: int) -> list[Sound]:
    """Return the segments as sounds. One that is not among the first `speakers` sources counts where it dominates."""
    source_of = {segment: number for number, source in enumerate(sources) for segment in source.segments}
    sounds = []
    for index, segment in enumerate(segments):
        source = source_of.get(segment, len(sources) + index)
        weights = segment.activities if source < speakers else segment.activities * segment.dominances**2
        sounds.append(Sound(segment.first_step, weights, source))
    return sounds


def _routed_segment(sphere: Sphere, route: Route, segments: Sequence[TrackletSegment]) -> TrackletSegment:
    """Return the tracklet segment that a route steers by: the part that was heard, or else a faint stand-in."""
    if route.sound is not None and route.steps is not None:
        return _cut(segments[route.sound], route.steps)
    steps = route.part.steps
    activities = np.full(len(steps), _UNHEARD_ACTIVITY, np.float32)
    if route.sound is None:
        return TrackletSegment.at_rest(steps.start, activities, sphere.points(sphere.towards(90.0)))
    place = segments[route.sound]
    return replace(TrackletSegment.at_rest(steps.start, activities, place.point), steering_point=place.steering_point)


def _rest_of(source: SourceCluster, is_left: dict[TrackletSegment, np.ndarray]) -> SourceCluster:
    """Return what is left of a source outside the tracks, given the steps of each segment that are in none."""
    rests = [replace(segment, activities=segment.activities * is_left[segment]) for segment in source.segments]
    return replace(source, segments=[rest for rest in rests if rest.active_s >= _LEAST_INTERFERING_S], reason=NO_TURN)


def _cut(segment: TrackletSegment, steps: range) -> TrackletSegment:
    """Return the part of a segment in these steps, on the same line."""
    rows = slice(steps.start - segment.first_step, steps.stop - segment.first_step)
    shift = segment.velocity * STEP_S * (rows.start + rows.stop - len(segment.activities)) / 2
    per_step = (values[rows] for values in (segment.activities, segment.likelihoods, segment.dominances))
    activities, likelihoods, dominances = per_step
    point, steering_point = segment.point + shift, segment.steering_point + shift
    return TrackletSegment(steps.start, activities, likelihoods, dominances, point, segment.velocity, steering_point)
