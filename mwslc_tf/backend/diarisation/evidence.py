"""Measure the evidence that tracklet segments hold, alone and in pairs.

All of it is additive, so a cluster's evidence is the sum over its segments, and merging two clusters takes a constant
time however long they have spoken.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.motion import nearest_gap_deg, pause_s, speed_deg_s
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.backend.voices.reflections import SIMILARITY_CUES
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.sphere import Sphere

HORIZON_S = 4.0  # Segments that are further apart in time are compared only by place and voice.
_PAUSES_S = np.array([0.3, 1.5])  # Links between segments fade within these two pauses.
_PLACES_DEG = np.array([2.5, 6.0, 18.0])  # Nearness is measured on these three scales.


class OwnEvidence(NamedTuple):
    """Holds sums over steps, (clusters,) each. A step counts by its activity, so all are in seconds of speech.

    For example, `likelihood` / `active_s` is the mean peak likelihood, which rises with the SNR.
    """

    active_s: np.ndarray
    activity: np.ndarray
    likelihood: np.ndarray
    dominance: np.ndarray
    alone_s: np.ndarray  # Each step also counts by the fourth power of its dominance.
    speed_deg_s: np.ndarray
    analysed_s: np.ndarray
    speech_s: np.ndarray  # Each analysed step also counts by the speech detector's output.
    harmonic_s: np.ndarray  # Each analysed step also counts by its harmonicity.
    voice_s: np.ndarray  # This is the sum of `TrackletSegment.embedding_s`.
    voice_square: np.ndarray  # This is the sum of its squares.
    segments: np.ndarray  # This is their number.
    time: np.ndarray  # This and all that follow are moments of the times and points, whose weights sum to `likelihood`.
    time_square: np.ndarray
    room_x: np.ndarray  # This and the next are those of the unit vector at `Heading`'s azimuth in the room.
    room_y: np.ndarray
    square: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray


def own_evidence(sphere: Sphere, segments: Sequence[TrackletSegment], in_room_deg: np.ndarray) -> np.ndarray:
    """Return the segments' `OwnEvidence` as (segments, fields), given their azimuths in the room, (segments,)."""
    lines, rows = lines_of(segments), []
    for segment, speed, in_room in zip(segments, speed_deg_s(sphere, lines), unit_vectors(in_room_deg), strict=True):
        values = [segment.activities, segment.likelihoods, segment.dominances, segment.dominances**4]
        activity, likelihood, dominance, alone_s = STEP_S * (np.array(values) @ segment.activities)
        active_s, speech = segment.active_s, segment.speech_probability
        analysis = np.zeros(3) if speech is None else active_s * np.array([1, speech, segment.harmonicity])
        start_s, end_s = segment.start_s, segment.end_s
        times = (start_s + end_s) / 2, (start_s**2 + start_s * end_s + end_s**2) / 3
        moments = likelihood * np.array([*times, *in_room[:2], segment.point @ segment.point, *segment.point])
        sums = [active_s, activity, likelihood, dominance, alone_s, active_s * speed, *analysis, segment.embedding_s]
        rows.append([*sums, segment.embedding_s**2, 1.0, *moments])
    return np.reshape(rows, (-1, len(OwnEvidence._fields)))


def occupancy(sphere: Sphere, grid: np.ndarray, segments: Sequence[TrackletSegment]) -> np.ndarray:
    """Return where the segments are, as Gaussians of unit norm on a grid of points (places, 3), (segments, places)."""
    gaussians = _nearness(sphere.gap_deg(lines_of(segments).point[:, None], grid), _PLACES_DEG[1])
    return gaussians / (np.linalg.norm(gaussians, axis=1, keepdims=True) + 1e-12)


class SharedEvidence(NamedTuple):
    """Holds sums over the pairs of a segment from each of two clusters. The pairs are on the first axis.

    A link's weight is the geometric mean of the two segments' seconds of speech, and fades with the pause between them.
    Links that are near show continuity, and those that are not show people who take turns.
    """

    together_s: np.ndarray  # Both are active for this long, in different places.
    links: np.ndarray  # The shape is (pairs, pauses).
    near_links: np.ndarray  # The shape is (pairs, pauses, scales of nearness).
    swerve_deg_s: np.ndarray  # This is the change of velocity, weighted like the last near link of the first pause.
    compared_s: np.ndarray  # This is the weight of the `similarities`.
    similarities: np.ndarray  # The shape is (pairs, SIMILARITY_CUES).

    @classmethod
    def of(cls, rows: np.ndarray) -> "SharedEvidence":
        """Return the fields of rows (pairs, SHARED_WIDTH) of `shared_evidence`."""
        links = rows[:, 3 + SIMILARITY_CUES :].reshape(len(rows), len(_PAUSES_S), len(_PLACES_DEG) + 1)
        return cls(rows[:, 0], links[..., 0], links[..., 1:], rows[:, 1], rows[:, 2], rows[:, 3 : 3 + SIMILARITY_CUES])


SHARED_WIDTH = 3 + SIMILARITY_CUES + len(_PAUSES_S) * (len(_PLACES_DEG) + 1)


def shared_evidence(
    sphere: Sphere, segments: Sequence[TrackletSegment], first_new: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two indices (pairs,) and the evidence (pairs, SHARED_WIDTH) of each pair within `HORIZON_S`.

    Pairs of two segments before `first_new` are left out. The segments span a few minutes at most.
    """
    lines, indices = lines_of(segments), np.arange(len(segments))
    pauses_s = pause_s(lines.take(indices[first_new:, None]), lines)
    later, earlier = np.nonzero((pauses_s < HORIZON_S) & (indices[first_new:, None] > indices))
    pauses_s, later = np.maximum(pauses_s[later, earlier], 0), later + first_new
    pair = lines.take(later), lines.take(earlier)
    gaps_deg = np.minimum(nearest_gap_deg(sphere, *pair), nearest_gap_deg(sphere, *pair, _PAUSES_S[-1]))
    nearness = np.hstack([np.ones((len(later), 1)), _nearness(gaps_deg[:, None], _PLACES_DEG)])
    active_s = np.array([segment.active_s for segment in segments])
    weights = np.sqrt(active_s[later] * active_s[earlier])[:, None] * np.exp(-pauses_s[:, None] / _PAUSES_S)
    links = weights[..., None] * nearness[:, None]

    rows = np.zeros((len(later), SHARED_WIDTH))
    rows[:, 1] = links[:, 0, -1] * np.degrees(np.linalg.norm(pair[0].velocity - pair[1].velocity, axis=-1))
    rows[:, 3 + SIMILARITY_CUES :] = links.reshape(len(later), len(_PAUSES_S) * nearness.shape[1])
    for row in np.flatnonzero(pauses_s == 0):
        first, second = segments[later[row]], segments[earlier[row]]
        rows[row, 0] = together_s = _together_s(first, second) * (1 - nearness[row, 2])
        cues = first.similarities.get(second, second.similarities.get(first))
        if cues is not None:
            rows[row, 2], rows[row, 3 : 3 + SIMILARITY_CUES] = together_s, together_s * cues
    return later, earlier, rows


def _together_s(first: TrackletSegment, second: TrackletSegment) -> float:
    """Return the expected seconds in which both segments are active."""
    start = max(first.first_step, second.first_step)
    ours, theirs = first.activities[start - first.first_step :], second.activities[start - second.first_step :]
    return STEP_S * float(ours[: len(theirs)] @ theirs[: len(ours)])


def _nearness(gap_deg: np.ndarray, scale_deg: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (gap_deg / scale_deg) ** 2)
