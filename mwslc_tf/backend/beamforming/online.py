"""From frames and masks to each source's spectrum. Filters learn from the newest frames, and may serve older ones."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import power_of
from mwslc_tf.backend.beamforming.recursive import RecursiveBeamformer, RecursiveDereverberation
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.backend.frame_ring import FrameRing
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import BINS, FRAME_RATE

HEARD_FRAMES = 96  # that `latest` can give
_FEWEST_FRAMES = 8  # from which a filter is renewed
_LEAST_MASK = 0.005  # a source with a lower mean is taken as silent, and keeps its statistics as they are
_OPENING_SHARE = 0.25  # of a frame's power under a source's mask: it sounds, even if the tracker has not heard it yet
_UNKNOWN_DIRECT = 0.3  # the direct paths' share while there are no masks
_MOST_AHEAD_FRAMES = round(2 * FRAME_RATE)
_SAME_PLACE = 0.12  # between two filters' `place`: about ten degrees


class _Filter(NamedTuple):
    made_at: int  # a frame
    place: list[float]  # the microphones' leads, in units of the array's size
    conjugate: np.ndarray  # of the weights (bins, microphones)


class _Beam:
    """What is kept of one source."""

    def __init__(self, towards: np.ndarray, statistics: RecursiveBeamformer) -> None:
        self.towards, self.statistics = towards, statistics
        self.filters: deque[_Filter] = deque()
        self.ratio, self.direct = (FrameRing(HEARD_FRAMES, (BINS,), np.float32, fill=1.0) for _ in range(2))
        self.learnt_until = self.masked_until = 0  # frames


class OnlineBeamformers:
    """Shared dereverberation, and a beamformer for each source by its number.

    The work is spread evenly: in the middle of each step, one band and one source get new filters.
    """

    def __init__(self, array: MicrophoneArray, beamformer: str, delay_frames: int) -> None:
        self._array, self._adaptive, self._delay_frames = array, beamformer == "wpd", delay_frames
        self._dry = FrameRing(delay_frames + HEARD_FRAMES, (BINS, len(array)), np.complex64)
        self._lag_frames = min(delay_frames, _MOST_AHEAD_FRAMES)
        self._beams: dict[int, _Beam] = {}
        self._frames, self._ones = 0, np.ones(len(array), np.complex64)
        self.use(np.ones(len(array), bool))

    def use(self, is_live: np.ndarray) -> None:
        """Start afresh with these microphones. Tracks still refer to the place of the array's first."""
        self._is_live, self._has_dead = is_live, not is_live.all()
        self._used_from = self._revised_until = self._frames
        self._dereverberation = RecursiveDereverberation(len(is_live), self._lag_frames) if self._adaptive else None
        for beam in self._beams.values():
            beam.statistics, beam.learnt_until = RecursiveBeamformer(self._adaptive), self._frames
            self._add_filter(beam, self._anechoic(beam) / is_live.sum())

    def steer(self, source: int, towards: np.ndarray) -> None:
        """Set a source's unit vector. A new one starts with delay and sum."""
        if source not in self._beams:
            beam = self._beams[source] = _Beam(towards, RecursiveBeamformer(self._adaptive))
            self._add_filter(beam, self._anechoic(beam) / self._is_live.sum())
        self._beams[source].towards = towards

    def add(self, spectrum: np.ndarray, sources: Sequence[int], masks: Masks) -> np.ndarray:
        """Take the next (frames, bins, microphones), of one step at most, with some sources' masks.

        Returns whether each of those sounds in each frame, (frames, sources).
        """
        first, self._frames = self._frames, self._frames + len(spectrum)
        if self._has_dead:
            spectrum = spectrum * self._is_live
        if self._dereverberation is not None:
            direct = masks.direct.sum(axis=-1) if sources else np.full(spectrum.shape[:2], _UNKNOWN_DIRECT)
            self._dereverberation.add(spectrum, direct)
            spectrum = self._dereverberation.dry(first - self._used_from, self._frames - self._used_from)
        self._dry.write(first, spectrum)
        self._revise(self._frames - self._lag_frames)
        for index, beam in enumerate(self._beams[source] for source in sources):
            if beam.masked_until != first:
                beam.learnt_until = first
            beam.ratio.write(first, masks.ratio[..., index])
            beam.direct.write(first, masks.direct[..., index])
            beam.masked_until = self._frames
        if first % STEP_FRAMES < STEP_FRAMES // 2 <= first % STEP_FRAMES + len(spectrum):
            self._renew([self._beams[source] for source in sources])
        power = power_of(spectrum[:, None, :, self._is_live.argmax()])
        return (power @ masks.direct)[:, 0] > _OPENING_SHARE * power.sum(axis=-1)

    def outputs(self, sources: Sequence[int], first: int, stop: int) -> np.ndarray:
        """(sources, frames, bins) for frames that are no older than the delay and a step."""
        self._revise(stop)
        conjugates = np.array([self._filter_for(self._beams[source], first).conjugate for source in sources])
        return self._applied(conjugates, first, stop)

    def latest(self, source: int, frames: int) -> tuple[np.ndarray, np.ndarray]:
        """A source's output by its newest filter, and its ratio mask, for the last frames: each (frames, bins)."""
        beam, span = self._beams[source], (self._frames - frames, self._frames)
        return self._applied(beam.filters[-1].conjugate[None], *span)[0], beam.ratio.read(*span)

    def _revise(self, stop: int) -> None:
        """Dereverberate delayed frames again. The filter that met a new speaker's first word knew nothing of them."""
        if self._dereverberation is not None and self._lag_frames and self._revised_until < stop:
            first, self._revised_until = self._revised_until, stop
            self._dry.write(first, self._dereverberation.dry(first - self._used_from, stop - self._used_from))

    def _applied(self, conjugates: np.ndarray, first: int, stop: int) -> np.ndarray:
        return (conjugates[:, None] * self._dry.read(first, stop)) @ self._ones

    def _renew(self, beams: list[_Beam]) -> None:
        if self._dereverberation is not None:
            self._dereverberation.renew()
        for beam in sorted(beams, key=lambda beam: beam.learnt_until):
            span = (max(beam.learnt_until, self._frames - HEARD_FRAMES), self._frames)
            if span[1] - span[0] < _FEWEST_FRAMES:
                return
            beam.learnt_until, ratio = self._frames, beam.ratio.read(*span)
            if ratio.mean() >= _LEAST_MASK and (dry := self._dry.read(*span)).any():
                live = dry[..., self._is_live] if self._has_dead else dry
                weights = beam.statistics.renewed(live, ratio, beam.direct.read(*span), self._anechoic(beam))
                self._add_filter(beam, weights)
                return

    def _anechoic(self, beam: _Beam) -> np.ndarray:
        return self._array.steering_vectors(beam.towards[None])[:, self._is_live, 0]

    def _add_filter(self, beam: _Beam, weights: np.ndarray) -> None:
        conjugate = np.zeros((BINS, len(self._array)), np.complex64)
        conjugate[:, self._is_live] = weights.conj()
        place = self._array.centred @ beam.towards / np.linalg.norm(self._array.centred)
        beam.filters.append(_Filter(self._frames, place.tolist(), conjugate))
        while len(beam.filters) > 1 and beam.filters[1].made_at <= self._frames - self._delay_frames:
            beam.filters.popleft()

    def _filter_for(self, beam: _Beam, frame: int) -> _Filter:
        """The filter of that time, or the latest that followed it for the same place and microphones."""
        last = self._used_from - 1 if frame < self._used_from else frame + _MOST_AHEAD_FRAMES
        chosen = own = beam.filters[0]
        for later in beam.filters:
            if later.made_at <= frame:
                own = later
            elif later.made_at > last or math.dist(later.place, own.place) > _SAME_PLACE:
                break
            chosen = later
        return chosen
