"""Keep clusters of tracklet segments, and give the cues from which the classifiers judge them.

Durations and other unbounded sums enter as logarithms. A cue whose weight should depend on another, as a voice's cosine
does on its duration and SNR, is given with it, and the classifier learns how.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from mwslc_tf.backend.diarisation.evidence import (
    HORIZON_S,
    SHARED_WIDTH,
    OwnEvidence,
    SharedEvidence,
    occupancy,
    own_evidence,
    shared_evidence,
)
from mwslc_tf.backend.tracking.heading import Heading
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.backend.voices.features import EMBEDDING_SIZE
from mwslc_tf.backend.voices.harmonicity import CLEAN_HARMONICITY
from mwslc_tf.core.geometry import angular_distance, normalised
from mwslc_tf.core.sphere import Sphere

_TINY_S = 0.02  # This is added to a duration before its logarithm is taken, or before it divides.
_LONG_S = 120.0  # Longer times are all alike, so hours of sound look like the minutes that were fitted on.
_OWN = len(OwnEvidence._fields)


def log_seconds(seconds: np.ndarray | float) -> np.ndarray:
    """Return the logarithm of a duration, which is bounded on both sides."""
    return np.log(np.minimum(seconds, _LONG_S) + _TINY_S)


class _Profiles(NamedTuple):
    """Holds what follows from each cluster's own evidence. The clusters are on the first axis."""

    traits: np.ndarray  # These are the cues that describe one cluster.
    active_s: np.ndarray
    voice_s: np.ndarray
    place: np.ndarray  # This is the mean point.
    voice: np.ndarray  # This is the mean of the segments' unit embeddings, again at unit norm.
    voice_norm: np.ndarray  # This is that mean's own norm, which is 1 if all segments sound alike.
    voice_freedom_s: np.ndarray  # This is `voice_s` less one average segment, as degrees of freedom are.
    occupancy: np.ndarray  # This is the mean over time, so it has unit norm for someone who never moves.
    stillness: np.ndarray  # This is that norm.
    time_s: np.ndarray  # This and the next are the mean and the standard deviation of the times of its speech.
    spread_s: np.ndarray
    in_room: np.ndarray  # This is the mean unit vector in the room, (clusters, 2).


class Clusters:
    """Holds the evidence on a recording's clusters, which are numbered from 0, up to the time `now_s`.

    It keeps no segments but the recent ones, with which later segments can still be linked.
    """

    def __init__(self, sphere: Sphere) -> None:
        self.sphere, self.now_s, self._grid = sphere, 0.0, sphere.points(sphere.matched_vectors())
        self._sums = np.zeros((0, _OWN + EMBEDDING_SIZE + len(self._grid)))
        self._shared = np.zeros((0, 0, SHARED_WIDTH))
        self._ends = np.zeros((0, 2, 5))  # Each cluster's start and end have a time, a point and a room azimuth.
        self._heading = Heading()
        self._recent: list[TrackletSegment] = []
        self._recent_clusters = np.zeros(0, int)
        self._profiles = self._profiles_of(self._sums)

    def __len__(self) -> int:
        return len(self._sums)

    @property
    def active_s(self) -> np.ndarray:
        """Return each cluster's expected seconds of speech, (clusters,)."""
        return self._profiles.active_s

    @property
    def mean_likelihoods(self) -> np.ndarray:
        """Return each cluster's mean peak likelihood, (clusters,)."""
        own = OwnEvidence(*self._sums[:, :_OWN].T)
        return own.likelihood / own.active_s

    @property
    def silent_s(self) -> np.ndarray:
        """Return how long ago each cluster was last heard, (clusters,)."""
        return np.maximum(self.now_s - self._ends[:, 1, 0], 0)

    def extended(self, segments: Sequence[TrackletSegment], now_s: float) -> Self:
        """Return a copy with one more cluster for each segment. The segments come after all earlier ones."""
        known, lines, other = len(self), lines_of(segments), copy(self)
        sums = np.zeros((len(segments), self._sums.shape[1]))
        other._heading, in_room_deg = self._heading.after(self.sphere, segments)
        sums[:, :_OWN] = own_evidence(self.sphere, segments, in_room_deg[:, 0])
        sums[:, _OWN + EMBEDDING_SIZE :] = sums[:, :1] * occupancy(self.sphere, self._grid, segments)
        for row, segment in zip(sums, segments, strict=True):
            if segment.embedding_sum is not None and segment.embedding_sum.any():
                row[_OWN : _OWN + EMBEDDING_SIZE] = segment.embedding_s * normalised(segment.embedding_sum)
        ends = [np.column_stack([time_s, lines.at(time_s)]) for time_s in (lines.start_s, lines.end_s)]
        other.now_s, other._sums = now_s, np.vstack([self._sums, sums])
        other._ends = np.vstack([self._ends, np.dstack([np.stack(ends, axis=1), in_room_deg])])
        other._profiles = _Profiles(*map(np.concatenate, zip(self._profiles, self._profiles_of(sums), strict=True)))

        linked, clusters = [*self._recent, *segments], np.append(self._recent_clusters, range(known, len(other)))
        later, earlier, rows = shared_evidence(self.sphere, linked, len(self._recent))
        clusters, added = clusters.astype(int), np.zeros((len(other), len(other), SHARED_WIDTH))
        np.add.at(added, (clusters[later], clusters[earlier]), rows)
        other._shared = added + added.swapaxes(0, 1)
        other._shared[:known, :known] = self._shared
        recent = [index for index, segment in enumerate(linked) if segment.end_s > now_s - HORIZON_S]
        other._recent, other._recent_clusters = [linked[index] for index in recent], clusters[recent]
        return other

    def taken(self, clusters: np.ndarray) -> Self:
        """Return a copy with only these clusters, numbered in this order."""
        other, numbers = copy(self), np.full(len(self), -1)
        other._sums, other._ends = self._sums[clusters], self._ends[clusters]
        other._shared = self._shared[clusters[:, None], clusters]
        other._profiles = _Profiles(*(values[clusters] for values in self._profiles))
        numbers[clusters] = np.arange(len(clusters))
        recent = np.flatnonzero(numbers[self._recent_clusters] >= 0)
        other._recent = [self._recent[index] for index in recent]
        other._recent_clusters = numbers[self._recent_clusters[recent]]
        return other

    def merge(self, kept: int, merged: int) -> None:
        """Add the second cluster's evidence to the first's. The second keeps its number, but is not to be used."""
        self._sums[kept] += self._sums[merged]
        self._shared[kept] += self._shared[merged]
        self._shared[:, kept] = self._shared[kept]
        self._recent_clusters[self._recent_clusters == merged] = kept
        ours, theirs = self._ends[kept], self._ends[merged]
        if theirs[0, 0] < ours[0, 0]:
            ours[0] = theirs[0]
        if theirs[1, 0] > ours[1, 0]:
            ours[1] = theirs[1]
        for values, renewed in zip(self._profiles, self._profiles_of(self._sums[kept : kept + 1]), strict=True):
            values[kept] = renewed[0]

    def pair_cues(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the cues (pairs, cues) on whether these clusters, (pairs,) each, are one source. Order is immaterial.

        They are each cluster's traits, and the pair's directions, motion, overlap, turn-taking and voices.
        """
        profiles, is_lesser = self._profiles, self.active_s[first] < self.active_s[second]
        lesser, greater = np.where(is_lesser, first, second), np.where(is_lesser, second, first)
        shared, lesser_s = SharedEvidence.of(self._shared[lesser, greater]), profiles.active_s[lesser] + _TINY_S

        # The later cluster follows the other after a pause, or starts while the other is still going on.
        ours, theirs = self._ends[lesser], self._ends[greater]
        after_s, before_s = ours[:, 0, 0] - theirs[:, 1, 0], theirs[:, 0, 0] - ours[:, 1, 0]
        is_after = (after_s > before_s)[:, None]
        facing = np.where(is_after, ours[:, 0], ours[:, 1]), np.where(is_after, theirs[:, 1], theirs[:, 0])
        places = np.array([profiles.place[lesser], facing[0][:, 1:4]])
        others = np.array([profiles.place[greater], facing[1][:, 1:4]])
        spans_s = [np.maximum(after_s, before_s), ours[:, 0, 0] - theirs[:, 0, 0], theirs[:, 1, 0] - ours[:, 1, 0]]

        same_places = _dots(profiles.occupancy, lesser, greater)
        stillness, links = profiles.stillness[lesser] * profiles.stillness[greater], shared.links + _TINY_S
        # One person hardly speaks in turn from two fixed seats, however alike the voices are.
        apart_s, in_two_seats = profiles.time_s[lesser] - profiles.time_s[greater], stillness - same_places
        interleaved = np.exp(-((apart_s / (profiles.spread_s[lesser] + profiles.spread_s[greater])) ** 2))
        # With this power, the cosine of two azimuths halves at about 7 degrees.
        same_in_room = np.maximum(_dots(profiles.in_room, lesser, greater), 0) ** 100
        return np.column_stack(
            [
                profiles.traits[lesser],
                profiles.traits[greater],
                np.log1p(self.sphere.gap_deg(places, others)).T,
                np.log1p(angular_distance(facing[0][:, 4], facing[1][:, 4])),
                same_in_room,
                same_in_room * (1 - same_places),
                same_places / stillness,
                in_two_seats,
                interleaved,
                in_two_seats * interleaved,
                log_seconds(shared.near_links[:, 0, -1]),
                log_seconds(shared.links - shared.near_links[..., -1]),
                np.log(same_places + _TINY_S),
                np.arcsinh(np.clip(spans_s, -_LONG_S, _LONG_S)).T,
                log_seconds(shared.together_s),
                shared.together_s / lesser_s,
                *(shared.near_links / links[..., None]).swapaxes(0, 1),
                np.log1p(shared.swerve_deg_s / (shared.near_links[:, 0, -1] + _TINY_S)),
                shared.similarities[:, 0] / (shared.compared_s + _TINY_S),
                *self._voice_cues(lesser, greater),
            ]
        )

    def _voice_cues(self, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
        """Return cues (pairs,) on whether two voices are one. They fade when there is too little clear speech.

        People in one room sound more alike than their cosine allows for. So the squared distance between the mean
        embeddings m is also set against the scatter within the clusters, as in an analysis of variance:

            log(|m_1 - m_2|^2 / V),    V = sum of w (1 - |m|^2) / sum of (w - one average segment's w),

        where w is a cluster's seconds of clear speech.
        """
        profiles, pair = self._profiles, np.array([first, second])
        cosine, seconds, norms = _dots(profiles.voice, first, second), profiles.voice_s[pair], profiles.voice_norm[pair]
        joint_s, freedom_s = seconds.prod(axis=0) / seconds.sum(axis=0), profiles.voice_freedom_s[pair].sum(axis=0)
        distance = np.maximum((norms**2).sum(axis=0) - 2 * norms.prod(axis=0) * cosine, 0) + _TINY_S
        scatter = ((seconds * (1 - norms**2)).sum(axis=0) + _TINY_S) / (freedom_s + 2 * _TINY_S)
        reliability, ratio = joint_s / (joint_s + 1), np.log(distance / np.maximum(scatter, _TINY_S))
        known = freedom_s / (freedom_s + 1)
        return [cosine, reliability, cosine * reliability, known * scatter, known * ratio, known * ratio * reliability]

    def source_cues(self) -> np.ndarray:
        """Return the cues (clusters, cues) on what each cluster is.

        They are its traits, its share of the recording, and how it relates to stronger clusters: to the nearest, to the
        most alike in voice, and to the one that is most often active with it, whose reflection it could be.
        """
        profiles, rows = self._profiles, np.arange(len(self))
        strengths = OwnEvidence(*self._sums[:, :_OWN].T).likelihood
        is_stronger, reliability = strengths > strengths[:, None], profiles.voice_s / (profiles.voice_s + 1)
        cosines = reliability[:, None] * (profiles.voice @ profiles.voice.T)
        gaps_deg = np.where(is_stronger, self.sphere.gap_deg(profiles.place[:, None], profiles.place), 180)
        together_s = np.where(is_stronger, self._shared[..., 0], 0)
        partner, has_partner = together_s.argmax(axis=1), together_s.max(axis=1) > 0
        shared, active_s = SharedEvidence.of(self._shared[rows, partner]), profiles.active_s + _TINY_S
        with_partner = [
            shared.together_s / active_s,
            shared.together_s / active_s[partner],
            shared.compared_s / active_s,
            *(shared.similarities.T / active_s),
            cosines[rows, partner],
            np.log(self.mean_likelihoods / self.mean_likelihoods[partner]),
            np.log1p(gaps_deg[rows, partner]),
        ]
        return np.column_stack(
            [
                profiles.traits,
                log_seconds(np.minimum(self.silent_s, HORIZON_S)),
                log_seconds(self._ends[:, 1, 0] - self._ends[:, 0, 0]),
                np.log(strengths / strengths.max() + _TINY_S / HORIZON_S),
                np.log(self.mean_likelihoods / self.mean_likelihoods[strengths.argmax()]),
                np.log1p(gaps_deg.min(axis=1)),
                np.where(is_stronger, cosines, 0).max(axis=1),
                np.minimum(together_s.sum(axis=1) / active_s, 1),
                np.transpose(with_partner) * has_partner[:, None],
            ]
        )

    def _profiles_of(self, sums: np.ndarray) -> _Profiles:
        own, voice = OwnEvidence(*sums[:, :_OWN].T), sums[:, _OWN : _OWN + EMBEDDING_SIZE]
        place, occupied = sums[:, _OWN - 3 : _OWN] / own.likelihood[:, None], sums[:, _OWN + EMBEDDING_SIZE :]
        occupied, variance = occupied / own.active_s[:, None], own.square / own.likelihood - (place * place).sum(axis=1)
        norms, stillness = np.sqrt((voice * voice).sum(axis=1)), np.sqrt((occupied * occupied).sum(axis=1)) + 1e-9
        traits = [
            *log_seconds(np.array([own.active_s, own.alone_s, own.speech_s, own.voice_s, own.active_s / own.segments])),
            *(np.array([own.activity, own.dominance, own.analysed_s]) / own.active_s),
            np.log(own.likelihood / own.active_s),
            own.speech_s / (own.analysed_s + _TINY_S),
            np.minimum(own.harmonic_s / (own.analysed_s + _TINY_S), CLEAN_HARMONICITY),
            np.log1p(own.speed_deg_s / own.active_s),
            np.log1p(np.degrees(np.sqrt(np.maximum(variance, 0)))),
            stillness,
        ]
        voice_s = own.voice_s + 1e-12
        voices = voice / (norms[:, None] + 1e-12), norms / voice_s, voice_s - own.voice_square / voice_s
        time_s = own.time / own.likelihood
        times = time_s, np.sqrt(np.maximum(own.time_square / own.likelihood - time_s**2, _TINY_S))
        in_room = np.column_stack([own.room_x, own.room_y]) / own.likelihood[:, None]
        described = np.array(traits).T, own.active_s.copy(), voice_s, place
        return _Profiles(*described, *voices, occupied, stillness, *times, in_room)


def _dots(vectors: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the dot products (pairs,) of these rows. For many pairs, all products at once are quicker."""
    if len(first) > len(vectors):
        return (vectors @ vectors.T)[first, second]
    return np.einsum("px,px->p", vectors[first], vectors[second])
