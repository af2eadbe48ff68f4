"""Make the tracks that the refiner learns from: the pipeline's estimates of simulated speakers, with the truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mwslc_tf.backend.estimator import Masks
from mwslc_tf.backend.refining.estimates import WindowEstimates
from mwslc_tf.backend.tracking.paths import STATIONARY_DEG
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import angles_of, normalised, unit_vectors
from mwslc_tf.core.steering import SEGMENT_FRAMES
from mwslc_tf.core.stft import SAMPLE_RATE, stft
from mwslc_tf.data.examples.track_store import Track, packed
from mwslc_tf.data.scenes import RenderedScene, SceneSampler, render
from mwslc_tf.data.scenes.distributions import choose
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.files.recording import LocatedRecording
from mwslc_tf.pipeline.request import SpeakerRequest
from mwslc_tf.preprocessing.signals import MicrophoneSignals
from mwslc_tf.runtime.model import TrainedModel

ONE_MASK_SHARE = 0.05  # These scenes use the ratio mask twice, because the paper's networks have no other.
_LOCATED_SHARE = 0.4  # The other scenes use the true directions with small errors, which is quicker.
_MISSED_SHARE = 0.08  # Those scenes leave out this share of the speakers after the first.
_LEAST_CORRELATION = 0.45  # A located path's magnitudes must correlate this well with those of its speaker.


@dataclass(frozen=True, eq=False)
class FileTracks:
    """Draws a scene from one of the samplers, by their shares, and separates it as a file with the model's masks."""

    shares: Mapping[SceneSampler, float]
    model: TrainedModel

    seconds = (1.5, 4.0, 8.0)  # These are the shortest, the most likely and the longest duration of a scene.

    def __call__(self, number: int) -> list[np.ndarray]:
        """Return a packed track for each speaker who is found in the scene with that number."""
        rng = np.random.default_rng(number)
        scene = choose(rng, self.shares).draw(rng, round(rng.triangular(*self.seconds) * SAMPLE_RATE))
        tracks = self._tracks(rng, render(scene)) if scene.speakers else []
        # One odd scene among thousands must not make the loss infinite.
        return [values for values in map(packed, tracks) if np.isfinite(values).all()]

    def _tracks(self, rng: np.random.Generator, scene: RenderedScene) -> list[Track[Any]]:
        spectrum, direct = stft(scene.audio), stft(scene.direct)
        is_located = rng.random() < _LOCATED_SHARE
        if is_located:
            if (found := self._located(scene)) is None:
                return []
            angles_deg, masks = found
        else:
            kept = found_speakers(rng, direct.shape[-1])
            angles_deg, direct = tracked_angles(rng, scene.paths[kept]), direct[..., kept]
            masks = self.model.estimator(scene.array).masks(spectrum, *angles_deg)
        if rng.random() < ONE_MASK_SHARE:
            masks = Masks(masks.ratio, masks.ratio)
        outputs = BeamformerSettings(post_filter=False)(scene.array, spectrum, masks, *angles_deg)
        towards = unit_vectors(*map(np.atleast_2d, angles_deg))
        estimates = WindowEstimates(scene.array, spectrum, masks, towards, outputs)
        pairs = _matches(outputs, direct) if is_located else [(path, path) for path in range(outputs.shape[-1])]
        return [
            Track(estimates.of(path), direct[..., speaker]) for path, speaker in pairs if direct[..., speaker].any()
        ]

    def _located(self, scene: RenderedScene) -> tuple[tuple[np.ndarray, np.ndarray], Masks] | None:
        """Return the angles and masks of the paths that the pipeline finds, or None if it finds none."""
        try:
            signals = MicrophoneSignals.of(MemorySource(scene.audio, SAMPLE_RATE, len(scene.array)), scene.array)
        except InputError:
            return None
        recording = LocatedRecording(
            signals, self.model.estimator(scene.array), self.model.thresholds, SpeakerRequest()
        )
        if not recording.locations:
            return None
        (only,) = recording.windows()
        return None if only.masks is None else (only.window.angles_deg, only.masks)


def found_speakers(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return the indices of the speakers that get a direction. As with the tracker, a few are missed."""
    return np.flatnonzero(np.append(True, rng.random(count - 1) > _MISSED_SHARE))


def tracked_angles(rng: np.random.Generator, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return azimuths and elevations (segments or 1, speakers) for true paths (speakers, frames or 1, 3).

    As with the tracker, the azimuths are about a degree off, and a speaker who hardly moves is stationary.
    """
    towards = paths[:, ::SEGMENT_FRAMES].swapaxes(0, 1)
    towards = (towards + np.concatenate([towards[1:], towards[-1:]])) / 2
    mean = towards.mean(axis=0)
    is_stationary = np.degrees(np.linalg.norm(towards - mean, axis=-1)).mean(axis=0) < STATIONARY_DEG
    azimuth_deg, elevation_deg = angles_of(normalised(np.where(is_stationary[:, None], mean, towards)))
    return azimuth_deg + rng.normal(0, 1, len(paths)), elevation_deg


def _matches(outputs: np.ndarray, direct: np.ndarray) -> list[tuple[int, int]]:
    """Return the pairs (path, speaker) that are each other's best match. A path that matches nobody is left out."""
    paths, speakers = (normalised(np.abs(spectra).reshape(-1, spectra.shape[-1]).T) for spectra in (outputs, direct))
    correlation = paths @ speakers.T
    best = enumerate(correlation.argmax(axis=1).tolist())
    return [
        (path, speaker)
        for path, speaker in best
        if correlation[:, speaker].argmax() == path and correlation[path, speaker] > _LEAST_CORRELATION
    ]
