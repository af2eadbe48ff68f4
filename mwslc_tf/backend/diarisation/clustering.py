"""Cluster tracklet segments agglomeratively, the likeliest pair first, and choose a recording's speakers.

The segments are taken in blocks, and only a bounded number of clusters is carried from one block to the next. So time
and memory are linear in the recording's duration.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.score import NOISE, REFLECTION, SPEAKER, STRAY, Classifier, DiariserScores
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment

NOT_SPEECH, TOO_FAINT, BEYOND_COUNT = "not speech", "too faint", "beyond the given count"
LIKELY_REFLECTION = "likely a reflection"
SURE_LOG_ODDS = 3.0  # From here on, about 95 %, a decision counts as sure, and below its negative the opposite does.
_LEAST_NOISE_S = 0.7  # A briefer noise is not worth a warning.
_BLOCK_SEGMENTS = 120
_MOST_CLUSTERS = _BLOCK_SEGMENTS // 4
_Member = TypeVar("_Member")


@dataclass(frozen=True, eq=False)
class SourceCluster:
    """Holds one source's tracklet segments, and what the source is.

    `log_odds` is for a speaker against anything else. `reason` says why it would get no track, and is None for a stray
    that is not worth a mention.
    """

    segments: list[TrackletSegment]
    log_odds: float
    reason: str | None


def agglomerate(
    clusters: Clusters, pair: Classifier, threshold: float, known: int = 0, reluctance: np.ndarray | None = None
) -> tuple[Clusters, np.ndarray]:
    """Merge the likeliest pair of clusters, in place, while its log odds reach the threshold.

    Return the remaining clusters, and each former cluster's number among them. The first `known` clusters are already
    known not to merge as they are. A pair's log odds are lowered by the lesser of its two `reluctance`s (clusters,),
    and a merged cluster keeps the greater.
    """
    numbers, log_odds = np.arange(len(clusters)), np.full((len(clusters), len(clusters)), -np.inf)
    reluctant = np.zeros(len(clusters)) if reluctance is None else reluctance.copy()

    def score(first: np.ndarray, second: np.ndarray) -> None:
        penalties = np.minimum(reluctant[first], reluctant[second])
        log_odds[first, second] = pair.log_odds(clusters.pair_cues(first, second)) - penalties

    owners, is_left = numbers.copy(), np.ones(len(clusters), bool)
    score(*np.nonzero((numbers[:, None] < numbers) & (numbers >= known)))
    while log_odds.max(initial=-np.inf) >= threshold:
        kept, merged = sorted(divmod(int(log_odds.argmax()), len(clusters)))
        clusters.merge(kept, merged)
        owners[owners == merged], is_left[merged], reluctant[kept] = kept, False, reluctant[[kept, merged]].max()
        log_odds[[kept, merged]] = log_odds[:, [kept, merged]] = -np.inf
        others = np.flatnonzero(is_left & (numbers != kept))
        score(np.full(len(others), kept), others)
    return clusters.taken(np.flatnonzero(is_left)), (np.cumsum(is_left) - 1)[owners]


def worth_keeping(clusters: Clusters, source: Classifier) -> np.ndarray:
    """Return the rising numbers of the clusters to carry on: all, or else those that are likeliest to be real."""
    if len(clusters) <= _MOST_CLUSTERS:
        return np.arange(len(clusters))
    probabilities = source.probabilities(clusters.source_cues())
    return np.sort(np.argsort(probabilities[:, STRAY] - probabilities[:, SPEAKER])[:_MOST_CLUSTERS])


def cluster_segments(
    clusters: Clusters, segments: Sequence[TrackletSegment], seconds: float, scores: DiariserScores, threshold: float
) -> tuple[Clusters, list[list[TrackletSegment]]]:
    """Return the clusters of a recording's segments, which are in the order of time, and each cluster's members.

    `clusters` is empty. A stray cluster can be dropped on the way, with its segments.
    """
    members: list[list[TrackletSegment]] = []
    for start in range(0, len(segments), _BLOCK_SEGMENTS):
        if start:
            kept = worth_keeping(clusters, scores.source)
            clusters, members = clusters.taken(kept), [members[number] for number in kept]
        block, stop, known = segments[start : start + _BLOCK_SEGMENTS], start + _BLOCK_SEGMENTS, len(clusters)
        now_s = segments[stop].start_s if stop < len(segments) else seconds
        clusters, owners = agglomerate(clusters.extended(block, now_s), scores.pair, threshold, known)
        members = regrouped([*members, *([segment] for segment in block)], owners)
    return clusters, members


def choose_speakers(
    empty: Clusters, segments: Sequence[TrackletSegment], seconds: float, scores: DiariserScores, count: int | None
) -> tuple[list[SourceCluster], list[SourceCluster]]:
    """Return the speakers, or at most the `count` best, and the sources that are left out with a reason.

    A given count moves the threshold for merging until it is met, but not so far that a sure decision is overturned.
    What is then still wrong is put right by taking in or leaving out the least certain sources.
    """
    sources = find_sources(empty, segments, seconds, scores, scores.thresholds.merge)
    found = sum(source.log_odds >= scores.thresholds.speaker for source in sources)
    if count is None or count == found:
        count = found
    else:
        shifts = np.sign(count - found) * SURE_LOG_ODDS * np.array([0.5, 1, 1.5])
        costs = {0.0: _miscount_cost(sources, count)}
        for shift in shifts.tolist():
            if min(costs.values()) <= abs(shift):
                break
            other = find_sources(empty, segments, seconds, scores, scores.thresholds.merge + shift)
            costs[shift] = abs(shift) + _miscount_cost(other, count)
            if costs[shift] == min(costs.values()):
                sources = other
    others = [
        replace(source, reason=BEYOND_COUNT) if source.log_odds >= scores.thresholds.speaker else source
        for source in sources[count:]
    ]
    return sources[:count], [source for source in others if source.reason is not None]


def find_sources(
    empty: Clusters, segments: Sequence[TrackletSegment], seconds: float, scores: DiariserScores, threshold: float
) -> list[SourceCluster]:
    """Return the sources for this threshold of merging, the likeliest speaker first."""
    if not segments:
        return []
    clusters, members = cluster_segments(empty, segments, seconds, scores, threshold)
    cues, sources = clusters.source_cues(), []
    for own, log_odds, shares in zip(
        members, scores.source.log_odds(cues), scores.source.probabilities(cues), strict=True
    ):
        likeliest = 1 + int(shares[1:].argmax())
        reason = {NOISE: NOT_SPEECH, REFLECTION: LIKELY_REFLECTION, STRAY: TOO_FAINT}[likeliest]
        is_lasting_noise = likeliest == NOISE and sum(segment.active_s for segment in own) >= _LEAST_NOISE_S
        is_listed = is_lasting_noise or log_odds > scores.thresholds.speaker - SURE_LOG_ODDS / 2
        own.sort(key=lambda segment: segment.first_step)
        sources.append(SourceCluster(own, float(log_odds), reason if is_listed else None))
    # Among sure speakers, the one who says most comes first.
    return sorted(sources, key=lambda one: (-min(one.log_odds, SURE_LOG_ODDS), -sum(s.support_s for s in one.segments)))


def _miscount_cost(sources: list[SourceCluster], count: int) -> float:
    """Return the log odds against exactly the first `count` sources being speakers. A missing source is the worst."""
    log_odds = np.array([source.log_odds for source in sources] + [-np.inf] * (count - len(sources)))
    return float(np.clip(np.append(-log_odds[:count], log_odds[count:]), 0, 2 * SURE_LOG_ODDS).sum())


def regrouped(members: list[list[_Member]], owners: np.ndarray) -> list[list[_Member]]:
    """Return the lists joined by their owners. The longest is extended in place, so that none is copied often."""
    joined: dict[int, list[_Member]] = {}
    for own, owner in sorted(zip(members, owners.tolist(), strict=True), key=lambda pair: -len(pair[0])):
        if joined.setdefault(owner, own) is not own:
            joined[owner] += own
    return [joined[owner] for owner in sorted(joined)]
