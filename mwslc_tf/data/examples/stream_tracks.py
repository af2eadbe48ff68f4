"""Make the tracks that the causal refiner learns from: all that a stream would give it, with the truth."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import power_of
from mwslc_tf.backend.beamforming.online import OnlineBeamformers
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.backend.refining.causal_features import CausalEstimates
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.steering import SEGMENT_FRAMES
from mwslc_tf.core.stft import SAMPLE_RATE, stft
from mwslc_tf.data.examples.file_tracks import ONE_MASK_SHARE, FileTracks, found_speakers, tracked_angles
from mwslc_tf.data.examples.track_store import Track
from mwslc_tf.data.scenes import RenderedScene
from mwslc_tf.pipeline.streams.output import StreamOutput
from mwslc_tf.pipeline.streams.tracking import StreamTracker
from mwslc_tf.runtime.online import OnlineNetwork
from mwslc_tf.runtime.small_networks import pretrained_networks

_TRACKED_SHARE = 0.15  # The other scenes use the true directions with small errors, which is far quicker.
_DELAYED_SHARE = 0.15
_FEWEST_FRAMES = 96
_LEAST_CORRELATION = 0.4  # A source's output must correlate this well with a direct path. A reflection's does not.
_NETWORK_FRAMES = 8
_BLOCK_FRAMES = 2  # With more, the filters would learn from frames before they filter them, as they cannot in a stream.
_SPEECH_LEVEL = 0.01  # A direct path is speech from this share of its highest power on.
_HOLD_FRAMES = 32  # A source is output for this long after its speech, as by a stream's gate.
_DETECTION_FRAMES = (4, 24)  # The tracker takes about this long to find a speaker.


class _SourceEstimates:
    """Keeps the numbers of each source's frames, and its estimates in them."""

    def __init__(self, beamformers: OnlineBeamformers) -> None:
        self._beamformers = beamformers
        self._frames: dict[int, list[int]] = defaultdict(list)
        self._blocks: dict[int, list[list[np.ndarray]]] = defaultdict(list)

    def __call__(self, sources: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Keep these sources' frames, and return their beamformers' outputs (sources, frames, bins)."""
        estimates = self._beamformers.estimates(sources, first, stop)
        for source, *block in zip(sources, *np.broadcast_arrays(*estimates), strict=True):
            self._frames[source] += range(first, stop)
            self._blocks[source].append([values.copy() for values in block])
        return estimates.wpd

    def tracks(self, direct: np.ndarray) -> list[Track[Any]]:
        """Return a track for each source that has one of these direct paths (frames, bins, speakers)."""
        tracks = []
        for source, frames in self._frames.items():
            estimates = CausalEstimates._make(map(np.concatenate, zip(*self._blocks[source], strict=True)))
            voices, output = direct[frames].reshape(-1, direct.shape[-1]), estimates.wpd.ravel()
            sizes = np.linalg.norm(voices, axis=0) * np.linalg.norm(output)
            correlation = (output.conj() @ voices).real / (sizes + 1e-20)
            if len(frames) >= _FEWEST_FRAMES and correlation.max() > _LEAST_CORRELATION:
                tracks.append(Track(estimates, direct[frames, :, correlation.argmax()]))
        return tracks


class StreamTracks(FileTracks):
    """Streams the scenes. A track belongs to a source that is a speaker, and has the frames in which it was active."""

    seconds = (3.0, 7.0, 12.0)

    def _tracks(self, rng: np.random.Generator, scene: RenderedScene) -> list[Track[Any]]:
        spectrum, direct = stft(scene.audio), stft(scene.direct)
        delay_frames = int(rng.integers(8, 80)) if rng.random() < _DELAYED_SHARE else 0
        has_one_mask = rng.random() < ONE_MASK_SHARE
        if rng.random() < _TRACKED_SHARE:
            return self._tracked(scene.array, spectrum, delay_frames, has_one_mask).tracks(direct)
        kept = found_speakers(rng, direct.shape[-1])
        angles_deg = tracked_angles(rng, scene.paths[kept])
        masks = self.model.estimator(scene.array).masks(spectrum, *angles_deg)
        masks = Masks(masks.ratio, masks.ratio) if has_one_mask else masks
        is_open = np.transpose([_open_frames(rng, direct[..., speaker]) for speaker in kept])
        return _steered(scene.array, spectrum, unit_vectors(*angles_deg), masks, is_open, delay_frames).tracks(direct)

    def _tracked(
        self, array: MicrophoneArray, spectrum: np.ndarray, delay_frames: int, has_one_mask: bool
    ) -> _SourceEstimates:
        """Return the estimates for the sources that a stream finds in a spectrum (frames, bins, microphones)."""
        network = OnlineNetwork(self.model, array, _NETWORK_FRAMES)
        tracker = StreamTracker(
            array, replace(self.model.thresholds, speech=0), "wpd", network.slots, delay_frames, pretrained_networks
        )
        collector = _SourceEstimates(tracker.beamformers)
        output = StreamOutput(tracker, SAMPLE_RATE, collector)
        for stop in range(_NETWORK_FRAMES, len(spectrum) + 1, _NETWORK_FRAMES):
            step = spectrum[stop - _NETWORK_FRAMES : stop]
            likelihoods, sources, masks = network.step(step, tracker.steered)
            direct = masks.ratio if has_one_mask else masks.direct
            for start in range(0, _NETWORK_FRAMES, _BLOCK_FRAMES):
                part = slice(start, start + _BLOCK_FRAMES)
                tracker.add(step[part], likelihoods.part(part), sources, Masks(masks.ratio[part], direct[part]))
                output.until(tracker.frames - delay_frames)
        output.until(tracker.frames)
        return collector


def _open_frames(rng: np.random.Generator, direct: np.ndarray) -> np.ndarray:
    """Return in which frames (frames,) a stream would output the speaker with this direct path (frames, bins)."""
    power = power_of(direct).sum(axis=1)
    is_speech = power > _SPEECH_LEVEL * power.max()
    is_open = np.convolve(is_speech, np.ones(_HOLD_FRAMES))[: len(power)] > 0
    is_open[: is_speech.argmax() + rng.integers(*_DETECTION_FRAMES)] = False
    return is_open


def _steered(
    array: MicrophoneArray, spectrum: np.ndarray, towards: np.ndarray, masks: Masks, is_open: np.ndarray, delay: int
) -> _SourceEstimates:
    """Return the estimates for given unit vectors (segments or 1, sources, 3), after a delay in frames.

    A source exists from its first frame in `is_open` (frames, sources) on, and is output in those frames.
    """
    beamformers, exists = OnlineBeamformers(array, "wpd", delay), np.logical_or.accumulate(is_open)
    collector = _SourceEstimates(beamformers)
    for first in range(0, len(spectrum) - _BLOCK_FRAMES + 1, _BLOCK_FRAMES):
        part, sources = slice(first, first + _BLOCK_FRAMES), np.flatnonzero(exists[first]).tolist()
        for source in sources:
            beamformers.steer(source, towards[min(first // SEGMENT_FRAMES, len(towards) - 1), source])
        beamformers.add(spectrum[part], sources, Masks(masks.ratio[part, :, sources], masks.direct[part, :, sources]))
        if (due := first - delay) >= 0 and is_open[due].any():
            collector(np.flatnonzero(is_open[due]).tolist(), due, due + _BLOCK_FRAMES)
    return collector
