"""Follow speakers from frame to frame: they appear, move slowly, fall silent and return. Causal."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.clustering import MERGE_BELOW_DEG
from mwslc_tf.backend.locating.peaks import find_peaks
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.tracking.motion import Motion, turn
from mwslc_tf.core.stft import FRAME_RATE

_EVIDENCE_DECAY = float(np.exp(-1 / (2.0 * FRAME_RATE)))
_NEEDED_SUPPORTS = 1.5  # a speaker is never withdrawn, so it takes more than in a whole short recording
_NEEDED_SHARE = 0.2  # of the strongest evidence at that moment
_SPEECH_SHARE, _TOP_DECAY = 0.22, 0.9999
_CANDIDATE_LIFE = round(0.6 * FRAME_RATE)
_SPEAKING_FRAMES = round(0.5 * FRAME_RATE)
_SPEAKING_ADVANTAGE_DEG = 6.0
_FARTHEST_WALK_DEG = 70.0


class Peak(NamedTuple):
    """A local maximum of one frame's likelihood."""

    height: float
    azimuth_deg: float
    elevation_deg: float


@dataclass(eq=False)
class Track:
    """Peaks that follow on from each other. A candidate until it has a `number`."""

    motion: Motion
    heard_at: int  # the frame of its latest peak
    number: int | None = None
    height: float = 0.0  # of that peak
    top_height: float = 0.0  # of its peaks in the last minutes of speech
    evidence_s: float = 0.0  # summed heights, which fade within seconds
    successor: "Track | None" = field(default=None, repr=False)  # the speaker that a candidate turned out to be

    def speaks(self, frame: int, threshold: float) -> bool:
        """Whether this frame's peak is speech. Noise and others' echoes leave low peaks at a silent speaker."""
        return self.heard_at == frame and self.height > max(threshold, _SPEECH_SHARE * self.top_height)

    def reach_deg(self, frame: int) -> float:
        """How far from their last direction the speaker may be by then."""
        return MERGE_BELOW_DEG + min(
            1.5 * self.motion.speed_deg_s * (frame - self.heard_at) / FRAME_RATE, _FARTHEST_WALK_DEG
        )


def frame_peaks(likelihoods: LikelihoodMap, grid_deg: np.ndarray, threshold: float) -> Iterator[list[Peak]]:
    """Each frame's peaks, the highest first."""
    frames, columns = np.nonzero(find_peaks(likelihoods.likelihood, threshold, circular=len(grid_deg) == 360))
    fields = (likelihoods.likelihood[frames, columns], grid_deg[columns], likelihoods.elevation_deg[frames, columns])
    peaks = list(map(Peak, *(values.tolist() for values in fields)))
    for start, stop in pairwise(np.searchsorted(frames, np.arange(len(likelihoods.likelihood) + 1)).tolist()):
        yield sorted(peaks[start:stop], reverse=True)


class Tracker:
    """A peak feeds one track at most, so one talker is never two speakers at once."""

    def __init__(self, thresholds: Thresholds) -> None:
        self.speakers: list[Track] = []  # by number, from 1
        self.frame = -1
        self._candidates: list[Track] = []
        self._needed_s = _NEEDED_SUPPORTS * thresholds.support_s

    def step(self, peaks: list[Peak]) -> list[tuple[Track, Peak]]:
        """Take the next frame's peaks, the highest first, and say which track each used one went to."""
        self.frame += 1
        self._candidates = [track for track in self._candidates if self.frame - track.heard_at <= _CANDIDATE_LIFE]
        for track in (*self.speakers, *self._candidates):
            track.evidence_s *= _EVIDENCE_DECAY
        fed = []
        for peak in peaks:
            if (owner := self._owner(peak)) is not None:
                owner.motion.add(self.frame, *peak)
                owner.heard_at, owner.height = self.frame, peak.height
                owner.top_height = max(peak.height, _TOP_DECAY * owner.top_height)
                owner.evidence_s += peak.height / FRAME_RATE
                fed.append((owner, peak))
        for track, _ in fed:
            if track.number is None and track.evidence_s >= max(self._needed_s, _NEEDED_SHARE * self.strongest_s()):
                self._confirm(track)
        return fed

    def strongest_s(self) -> float:
        """The highest evidence of any track now."""
        return max((track.evidence_s for track in (*self.speakers, *self._candidates)), default=0.0)

    def _owner(self, peak: Peak) -> Track | None:
        """The nearest track, with an advantage for one in mid-speech. None for a side lobe of a higher peak."""
        near = []
        for track in (*self.speakers, *self._candidates):
            if (gap_deg := _gap_deg(track, peak.azimuth_deg)) < MERGE_BELOW_DEG:
                is_speaking = self.frame - track.heard_at <= _SPEAKING_FRAMES
                near.append((gap_deg - _SPEAKING_ADVANTAGE_DEG * is_speaking, track))
        if not near:
            self._candidates.append(Track(Motion(peak.azimuth_deg, peak.elevation_deg), self.frame))
            return self._candidates[-1]
        track = min(near, key=lambda pair: pair[0])[1]
        return None if track.heard_at == self.frame else track

    def _confirm(self, candidate: Track) -> None:
        """Make it a new speaker, unless a silent one can have got there."""
        self._candidates.remove(candidate)
        azimuth_deg = candidate.motion.azimuth_deg
        possible = [
            track
            for track in self.speakers
            if _gap_deg(track, azimuth_deg)
            < (track.reach_deg(self.frame) if self.frame - track.heard_at > _SPEAKING_FRAMES else MERGE_BELOW_DEG)
        ]
        if not possible:
            self.speakers.append(candidate)
            candidate.number = len(self.speakers)
            return
        known = candidate.successor = min(possible, key=lambda track: _gap_deg(track, azimuth_deg))
        known.motion.jump_to(candidate.motion)
        known.heard_at, known.height = candidate.heard_at, candidate.height
        known.evidence_s += candidate.evidence_s


def _gap_deg(track: Track, azimuth_deg: float) -> float:
    return abs(turn(track.motion.azimuth_deg, azimuth_deg))
