"""Run a stream's beamformers: schedule the updates of the `recursive` filters, and apply them to delayed frames.

The filters always learn from the newest frames. If the output is delayed, a frame can therefore pass through a filter
that has seen what followed it. Times are frame numbers, counted from the start of the stream. The design is our own.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import power_of
from mwslc_tf.backend.beamforming.mvdr import SuperdirectiveBeamformer
from mwslc_tf.backend.beamforming.recursive import RecursiveBeamformer, RecursiveWpe
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.backend.frame_ring import FrameRing
from mwslc_tf.backend.refining.causal_features import CausalEstimates
from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.core.geometry import MicrophoneArray, diffuse_coherence
from mwslc_tf.core.stft import BINS, FRAME_RATE

DEFAULT_DIRECT_MASK = 0.3  # This stands in for the direct-path mask while there is none.
_HISTORY_FRAMES = 96  # An update reaches back this far.
_MAX_LOOK_AHEAD_FRAMES = round(2 * FRAME_RATE)
_STARTUP_FRAMES, _CONVERGED_FRAMES = 64, 256
_MIN_INTERVAL_FRAMES = 8
_MIN_MEAN_MASK = 0.005  # A source with a lower mean ratio mask is silent, and its SCMs are not updated.
_ACTIVE_SHARE = 0.1  # A source is active if its direct-path mask holds this share of a frame's power.
_SAME_PLACE, _STATIONARY = 0.12, 0.03  # These distances between `_Filter.tdoas` are about 10 and 2.5 degrees.


class _Filter(NamedTuple):
    """Holds a source's filters from one update."""

    made_at: int
    tdoas: list[float]  # The TDOAs refer to the array's centre, and are in units of the array's size.
    conjugate: np.ndarray  # The shape is (2, bins, microphones): the adaptive filter, then the superdirective one.


class _SourceState:
    """Holds one source's direction, beamformer, recent filters and recent masks."""

    def __init__(self, towards: np.ndarray, beamformer: RecursiveBeamformer, kept_frames: int) -> None:
        self.towards, self.beamformer = towards, beamformer
        self.filters: deque[_Filter] = deque()
        self.updated_at = self._masked_until = self._written_until = 0
        self._masks, self._kept_frames = FrameRing(kept_frames, (2, BINS), np.float32, fill=1.0), kept_frames

    def add_masks(self, first: int, masks: np.ndarray) -> None:
        """Store the ratio and direct-path masks (frames, 2, bins). After a gap, the next update starts at `first`."""
        if self._masked_until != first:
            self.updated_at = first
            self._fill_until(first)
        self._masks.write(first, masks)
        self._masked_until = self._written_until = first + len(masks)

    def masks(self, first: int, stop: int) -> np.ndarray:
        """Return the masks (frames, 2, bins), which are 1 in frames for which none were stored."""
        self._fill_until(stop)
        return self._masks.read(first, stop)

    def _fill_until(self, stop: int) -> None:
        if (missing := min(stop - self._written_until, self._kept_frames)) > 0:
            self._masks.write(stop - missing, np.ones((missing, 2, BINS), np.float32))
            self._written_until = stop


class OnlineBeamformers:
    """Runs a beamformer, "wpd" or "mvdr", for each numbered source. With "wpd" they share one WPE filter.

    Updates take turns, so that the load is even and does not grow with the sources. In the middle of each step of the
    tracker, the source that has waited longest is updated, and in some steps also one band of WPE.
    """

    def __init__(self, array: MicrophoneArray, beamformer: str, delay_frames: int) -> None:
        self._array, self._is_wpd, self._delay_frames = array, beamformer == "wpd", delay_frames
        self._kept_frames = delay_frames + _HISTORY_FRAMES
        self._signals = FrameRing(self._kept_frames, (BINS, len(array)), np.complex64)  # These have passed WPE.
        self._microphone = FrameRing(self._kept_frames, (BINS,), np.complex64)
        self._lag_frames = min(delay_frames, _MAX_LOOK_AHEAD_FRAMES)
        self._layout = array.centred / np.linalg.norm(array.centred)
        self._states: dict[int, _SourceState] = {}
        self._frames, self._ones = 0, np.ones(len(array), np.complex64)
        self.use(np.ones(len(array), bool))

    def use(self, is_live: np.ndarray) -> None:
        """Restart all filters with only these microphones. The outputs' phase still refers to the array's first."""
        self._is_live, self._has_dead = is_live, not is_live.all()
        self._superdirective = SuperdirectiveBeamformer(diffuse_coherence(self._array)[:, is_live][..., is_live])
        self._started_at = self._refiltered_until = self._frames
        self._wpe = RecursiveWpe(len(is_live), self._lag_frames) if self._is_wpd else None
        for state in self._states.values():
            state.beamformer, state.updated_at = RecursiveBeamformer(self._is_wpd), self._frames
            self._add_filter(state, self._anechoic(state))

    def steer(self, source: int, towards: np.ndarray) -> None:
        """Set the unit vector towards a source. A new source starts with a delay-and-sum filter."""
        if source not in self._states:
            state = self._states[source] = _SourceState(towards, RecursiveBeamformer(self._is_wpd), self._kept_frames)
            self._add_filter(state, self._anechoic(state))
        self._states[source].towards = towards

    def add(self, spectrum: np.ndarray, sources: Sequence[int], masks: Masks) -> np.ndarray:
        """Add the next (frames, bins, microphones), which lie within one step, with the masks of these sources.

        Return whether each of those sources is active in each frame, as (frames, sources).
        """
        first, self._frames = self._frames, self._frames + len(spectrum)
        if self._has_dead:
            spectrum = spectrum * self._is_live
        self._microphone.write(first, spectrum[..., self._is_live.argmax()])
        if self._wpe is not None:
            direct = masks.direct.sum(axis=-1) if sources else np.full(spectrum.shape[:2], DEFAULT_DIRECT_MASK)
            self._wpe.add(spectrum, direct)
            spectrum = self._wpe.dereverberate(first - self._started_at, self._frames - self._started_at)
        self._signals.write(first, spectrum)
        self._refilter(self._frames - self._lag_frames)
        for source, both in zip(sources, np.array([masks.ratio, masks.direct]).transpose(3, 1, 0, 2), strict=True):
            self._states[source].add_masks(first, both)
        if first % STEP_FRAMES < STEP_FRAMES // 2 <= first % STEP_FRAMES + len(spectrum):
            self._update([self._states[source] for source in sources])
        power = power_of(spectrum[:, None, :, self._is_live.argmax()])
        return (power @ masks.direct)[:, 0] > _ACTIVE_SHARE * power.sum(axis=-1)

    def outputs(self, sources: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Return the outputs (sources, frames, bins), for frames that are no older than the delay plus one step."""
        return self._apply(self._delayed_filters(sources, first, stop)[:, 0], first, stop)

    def estimates(self, sources: Sequence[int], first: int, stop: int) -> CausalEstimates:
        """Return the `outputs` together with the other signals and the masks that the causal refiner reads."""
        outputs, superdirective = self._apply(self._delayed_filters(sources, first, stop), first, stop).swapaxes(0, 1)
        masks = np.array([self._states[source].masks(first, stop) for source in sources])
        microphone, others = self._microphone.read(first, stop)[None], outputs.sum(axis=0) - outputs
        return CausalEstimates(outputs, microphone, superdirective, others, masks[:, :, 0], masks[:, :, 1])

    def _apply(self, conjugates: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Return w^H x[t], shaped (..., frames, bins). A product with ones is quicker than a sum over microphones."""
        return (conjugates[..., None, :, :] * self._signals.read(first, stop)) @ self._ones

    def _delayed_filters(self, sources: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Prepare these frames for output, and return their conjugate filters (sources, 2, bins, microphones)."""
        self._refilter(stop)
        return np.array([self._filter_for(self._states[source], first).conjugate for source in sources])

    def _filter_for(self, state: _SourceState, frame: int) -> _Filter:
        """Return the newest filter within the look-ahead of `frame` that has that frame's direction and microphones."""
        last = self._started_at - 1 if frame < self._started_at else frame + _MAX_LOOK_AHEAD_FRAMES
        chosen = at_frame = state.filters[0]
        for later in state.filters:
            if later.made_at <= frame:
                at_frame = later
            elif later.made_at > last or math.dist(later.tdoas, at_frame.tdoas) > _SAME_PLACE:
                break
            chosen = later
        return chosen

    def _refilter(self, stop: int) -> None:
        """Dereverberate the delayed frames before `stop` again, with a filter that has since learnt from them."""
        if self._wpe is not None and self._lag_frames and self._refiltered_until < stop:
            first, self._refiltered_until = self._refiltered_until, stop
            self._signals.write(first, self._wpe.dereverberate(first - self._started_at, stop - self._started_at))

    def _update(self, states: list[_SourceState]) -> None:
        """Update a band of WPE if it is its turn, and at most one of these sources."""
        age = self._frames - self._started_at
        is_wpe_turn = self._frames // STEP_FRAMES % (2 if age < _CONVERGED_FRAMES else 4) == 0
        if self._wpe is not None and (is_wpe_turn or age < _STARTUP_FRAMES):
            self._wpe.update()
        for state in sorted(states, key=lambda state: state.updated_at):
            span = (max(state.updated_at, self._frames - _HISTORY_FRAMES), self._frames)
            if span[1] - span[0] < _MIN_INTERVAL_FRAMES:
                continue
            state.updated_at, (ratio, direct) = self._frames, state.masks(*span).swapaxes(0, 1)
            if ratio.mean() >= _MIN_MEAN_MASK and (signals := self._signals.read(*span)).any():
                live, anechoic = signals[..., self._is_live] if self._has_dead else signals, self._anechoic(state)
                weights = state.beamformer.update(live, ratio, direct, anechoic, self._is_stationary(state))
                self._add_filter(state, anechoic, weights)
                return

    def _is_stationary(self, state: _SourceState) -> bool:
        return math.dist(self._tdoas(state), state.filters[-1].tdoas) < _STATIONARY

    def _tdoas(self, state: _SourceState) -> list[float]:
        return (self._layout @ state.towards).tolist()

    def _anechoic(self, state: _SourceState) -> np.ndarray:
        return self._array.steering_vectors(state.towards[None])[:, self._is_live, 0]

    def _add_filter(self, state: _SourceState, anechoic: np.ndarray, weights: np.ndarray | None = None) -> None:
        """Store these weights, or delay-and-sum ones, and drop the filters that no delayed frame will need."""
        superdirective = self._superdirective.weights(anechoic[..., None])[..., 0]
        weights = anechoic / anechoic.shape[-1] if weights is None else weights
        conjugate = np.zeros((2, BINS, len(self._array)), np.complex64)
        conjugate[..., self._is_live] = np.conj([weights, superdirective])
        state.filters.append(_Filter(self._frames, self._tdoas(state), conjugate))
        while len(state.filters) > 1 and state.filters[1].made_at <= self._frames - self._delay_frames:
            state.filters.popleft()
