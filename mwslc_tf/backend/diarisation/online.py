"""Diarise a stream with the scores of a file, and give its people identities that stay.

The stream is cut into short chunks. At a chunk's end, its segments are analysed and join the settled clusters, which
merge for good only when that is sure. A copy is merged further, as a file's clusters are, and that view says whose each
piece of sound is for now. So a doubtful turn keeps gathering evidence, as in a sequential test, and can still pass to
someone else. Within a chunk, the segments so far are tried against the view whenever a tracklet needs an answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mwslc_tf.backend.diarisation.clustering import SURE_LOG_ODDS, agglomerate, regrouped, worth_keeping
from mwslc_tf.backend.diarisation.evidence import HORIZON_S
from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.score import DiariserScores
from mwslc_tf.backend.diarisation.speech import LONGEST_PAUSE_STEPS, SpeechRun
from mwslc_tf.backend.locating.activity import Peaks
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.tracker import TrackedPeak, Tracklet
from mwslc_tf.backend.tracking.tracklet_segments import SegmentTracker, TrackletSegment

CHUNK_STEPS = 20


@dataclass(eq=False)
class Person:
    """Is an identity. `same_as` is the earlier one with which it now shares a cluster, if there is one."""

    number: int
    same_as: "Person | None" = None
    log_odds: float = 0.0  # These are for being a speaker.
    usual_likelihood: float = 1.0


@dataclass(eq=False)
class Attribution:
    """Says whose one tracklet's sound in one chunk is, or None if it is no speaker's. That can change for a while."""

    first_step: int
    active_s: float = 0.0
    person: Person | None = None
    founded: Person | None = None  # This identity began here, and goes with whichever cluster has this sound.


class SpokenPeak(NamedTuple):
    """Is a speaker's peak in the latest step. `run` is the speech that it is part of, unless it is too faint."""

    tracklet: Tracklet
    peak: TrackedPeak
    attribution: Attribution
    run: SpeechRun | None


@dataclass(eq=False)
class _TrackletState:
    born_at: int
    due_at: int  # From this step on, an active peak has the segments looked at.
    attribution: Attribution
    run: SpeechRun | None = None


class OnlineDiariser:
    """Takes each step's peaks. `empty` has no clusters yet, and attributions can change for at least `kept_steps`.

    `analyse` fills in the voices of the segments that it is given, which lie within the last `CHUNK_STEPS`.
    """

    def __init__(
        self, empty: Clusters, scores: DiariserScores, analyse: Callable[[list[TrackletSegment]], None], kept_steps: int
    ) -> None:
        self._scores, self._thresholds, self._analyse, self._kept_steps = scores, scores.thresholds, analyse, kept_steps
        self._tracker, self._people = SegmentTracker(empty.sphere, splits=False), 0
        self._settled = self._view = empty
        self._settled_members: list[list[Attribution]] = []
        self._view_members: list[list[Attribution]] = []
        self._states: WeakKeyDictionary[Tracklet, _TrackletState] = WeakKeyDictionary()

    def add(self, peaks: Peaks) -> list[SpokenPeak]:
        """Take the next step's peaks, and return the strongest of each speaker."""
        tracked, is_due = self._tracker.add(peaks), False
        for tracklet, peak in tracked.items():
            state = self._state_of(tracklet, peak.step)
            if peak.activity >= self._thresholds.activity:
                if state.run is None or not state.run.is_continued_at(peak.step):
                    state.run = SpeechRun(peak.step, peak.step)
                state.run.add(peak.step, peak.activity, peak.likelihood, peak.dominance)
                is_due |= peak.step >= state.due_at
        if self._tracker.steps - self._tracker.first_step == CHUNK_STEPS:
            self._settle()
        elif is_due:
            self._look()

        spoken: dict[Person, SpokenPeak] = {}
        for tracklet, peak in tracked.items():
            state = self._states[tracklet]
            if (person := state.attribution.person) is not None and person not in spoken:
                run = state.run if peak.activity >= self._thresholds.activity else None
                if run is not None:
                    run.confidence = max(run.confidence, self._confidence(run, person))
                spoken[person] = SpokenPeak(tracklet, peak, state.attribution, run)
        return list(spoken.values())

    def _state_of(self, tracklet: Tracklet, step: int) -> _TrackletState:
        """Return the tracklet's state. In a new chunk, its sound goes to the same person until that is looked at."""
        if (state := self._states.get(tracklet)) is None:
            state = self._states[tracklet] = _TrackletState(step, step, Attribution(step))
        elif state.attribution.first_step < self._tracker.first_step:
            state.attribution = Attribution(step, person=state.attribution.person)
        return state

    def _confidence(self, run: SpeechRun, person: Person) -> float:
        cues = run.cues(person.usual_likelihood, person.log_odds)
        return float(self._scores.segment.probability(np.array([cues]))[0])

    def _look(self) -> None:
        """Attribute the chunk's segments so far. They are analysed only if one of them could be a new speaker's."""
        segments = self._tracker.segments()
        newcomers = self._attribute(*self._with(self._view, self._view_members, segments), founds=False)
        attributions = [self._states[_tracklet_of(segment)].attribution for segment in segments]
        if max((newcomers.get(one, -np.inf) for one in attributions), default=-np.inf) > self._analysis_log_odds:
            self._analyse(segments)
            newcomers = self._attribute(*self._with(self._view, self._view_members, segments), founds=True)
        for state in self._states.values():
            # A known speaker or a sure noise is looked at again when their tracklet is twice as old.
            is_undecided = newcomers.get(state.attribution, -np.inf) > -SURE_LOG_ODDS
            wait = (
                LONGEST_PAUSE_STEPS if is_undecided else max(LONGEST_PAUSE_STEPS, self._tracker.steps - state.born_at)
            )
            state.due_at = self._tracker.steps - 1 + wait

    @property
    def _analysis_log_odds(self) -> float:
        """Return the log odds below which an analysis could hardly earn a cluster an identity."""
        return self._thresholds.new_id - SURE_LOG_ODDS

    def _settle(self) -> None:
        """End the chunk: merge what is sure, renew the view, and merge what has long lain together in it."""
        segments = self._tracker.segments()
        self._analyse(segments)
        self._tracker.begin_chunk()
        settled, members = self._with(self._settled, self._settled_members, segments, self._thresholds.settle)
        view, owners = self._merged(settled.taken(np.arange(len(settled))), members, self._thresholds.merge)
        self._view, self._view_members = view, regrouped([list(own) for own in members], owners)
        self._attribute(view, self._view_members, founds=True)

        is_left, oldest_step = np.ones(len(settled), bool), self._tracker.steps - self._kept_steps - CHUNK_STEPS
        for number in np.flatnonzero(settled.silent_s > HORIZON_S).tolist():
            main = int(np.argmax(settled.active_s * (owners == owners[number]) * is_left))
            if main != number and not any(one.founded for one in members[number]):
                settled.merge(main, number)
                members[main], is_left[number] = members[main] + members[number], False
        settled, left = settled.taken(np.flatnonzero(is_left)), np.flatnonzero(is_left)
        kept = worth_keeping(settled, self._scores.source)
        self._settled = settled.taken(kept)
        self._settled_members = [_without_old(members[number], oldest_step) for number in left[kept]]

    def _with(
        self,
        clusters: Clusters,
        members: list[list[Attribution]],
        segments: Sequence[TrackletSegment],
        threshold: float | None = None,
    ) -> tuple[Clusters, list[list[Attribution]]]:
        """Return copies of the clusters and their members with the segments merged in, by default as in a file."""
        members = [list(own) for own in members]
        for segment in segments:
            attribution = self._states[_tracklet_of(segment)].attribution
            attribution.active_s = segment.active_s
            members.append([attribution])
        extended = clusters.extended(segments, self._tracker.steps * STEP_S)
        threshold = self._thresholds.merge if threshold is None else threshold
        merged, owners = self._merged(extended, members, threshold, known=len(clusters))
        return merged, regrouped(members, owners)

    def _merged(
        self, clusters: Clusters, members: list[list[Attribution]], threshold: float, known: int = 0
    ) -> tuple[Clusters, np.ndarray]:
        """Return `agglomerate`'s result, in which two clusters that both have an identity need more evidence.

        A stream cannot know yet whether someone who seems to have changed seats will speak from the old one again.
        """
        has_identity = np.array([any(one.founded for one in own) for own in members], float)
        return agglomerate(clusters, self._scores.pair, threshold, known, self._thresholds.reluctance * has_identity)

    def _attribute(
        self, clusters: Clusters, members: list[list[Attribution]], founds: bool
    ) -> dict[Attribution, float]:
        """Give each cluster's sound to its earliest identity, or with `founds` to a new one if it has earned one.

        Return the log odds of being a speaker for the members of the clusters that have no identity.
        """
        if not members:
            return {}
        newcomers, all_log_odds = {}, self._scores.source.log_odds(clusters.source_cues()).tolist()
        # An identity cannot be withdrawn, so it needs a margin. That shrinks as less evidence is still to come.
        margins = (self._thresholds.new_id - self._thresholds.speaker) * np.exp(-2 * clusters.active_s / HORIZON_S)
        for own, log_odds, likelihood, margin in zip(
            members, all_log_odds, clusters.mean_likelihoods.tolist(), margins.tolist(), strict=True
        ):
            if founds and log_odds >= self._thresholds.speaker + margin and not any(one.founded for one in own):
                self._people += 1
                max(own, key=lambda one: one.active_s).founded = Person(self._people)
            people = sorted((one.founded for one in own if one.founded), key=lambda person: person.number)
            for person in people:
                person.same_as = None if person is people[0] else people[0]
                person.log_odds, person.usual_likelihood = log_odds, likelihood
            for one in own:
                one.person = people[0] if people and log_odds >= self._thresholds.speaker else None
                if not people:
                    newcomers[one] = log_odds
        return newcomers


def _tracklet_of(segment: TrackletSegment) -> Tracklet:
    assert segment.tracklet is not None
    return segment.tracklet


def _without_old(members: list[Attribution], oldest_step: int) -> list[Attribution]:
    """Return the members that are recent or have founded an identity, or else the latest, which could found one."""
    kept = [one for one in members if one.first_step >= oldest_step or one.founded]
    return kept or [max(members, key=lambda one: one.first_step)]
