"""Whether the sound from a direction is speech. The estimator finds where sound comes from far better than what it is.

A small convolutional network listens to each direction through a beamformer. docs/method.md explains it.
"""

import logging
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit, softmax

from mwslc_tf.backend.beamforming.linear_algebra import (
    apply_weights,
    distortionless_weights,
    loaded,
    weighted_covariance,
)
from mwslc_tf.backend.locating.segments import activity
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.core.stft import FREQUENCIES
from mwslc_tf.core.threads import map_in_threads

WEIGHTS_VERSION = 1
SPEECH_THRESHOLD = 0.3  # for `Thresholds.speech`
BANDS, MAPS = 48, 3
IMAGE_LAYERS = ((16, (2, 1)), (32, (1, 2)), (32, (2, 2)))  # channels, and strides over (frames, bands); all 3 x 3
CHANNELS, DILATIONS = 64, (1, 2, 4, 8)
FRAME_STRIDE = 4
_WEIGHTS = PRETRAINED / "old-voice-check" / "weights.npz"
_LOADING = 1e-2  # enough to keep a mismatched array from cancelling the sound
_RIVALRY_WIDTH, _MATCH_WIDTH = 0.15, 0.6  # of a frequency's usual shortfall from a perfect match
_LEVEL_FLOOR = 1e-4  # of the beamformer's mean band power
_logger = logging.getLogger(__name__)


def speech_shares(
    spectrum: np.ndarray,
    array: MicrophoneArray,
    likelihood: np.ndarray,
    azimuth_deg: Sequence[float],
    elevation_deg: Sequence[float],
) -> list[float]:
    """For each of a recording's sources, the probability of speech, averaged over frames by their likelihood.

    `spectrum` is (frames, bins, microphones), and `likelihood` (frames, directions).
    """
    if not azimuth_deg:
        return []
    maps = band_maps(spectrum, array.steering_vectors(unit_vectors(azimuth_deg, elevation_deg)))

    def share(source: int) -> float:
        probability = np.repeat(expit(logits(maps[source], _pretrained_weights())), FRAME_STRIDE)[: len(spectrum)]
        strength = activity(likelihood, array.azimuth_grid(), azimuth_deg[source])
        return float(np.average(probability, weights=strength + 1e-9))

    return map_in_threads(share, range(len(azimuth_deg)))


def report_left_out(azimuth_deg: float) -> None:
    """Say that a source failed the check, which can be wrong about a shout, a song or a single word."""
    _logger.warning(
        "the sound from %.0f degrees is left out, as it does not seem to be speech; give the speaker count to keep it",
        azimuth_deg % 360,
    )


def band_maps(spectrum: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """(directions, frames, BANDS, MAPS), whatever the recording's level. The log powers are those of the microphones,
    of an MVDR beamformer's output, and of those of its bins that match this direction well and best.
    """
    signals = np.ascontiguousarray(spectrum.transpose(1, 2, 0), np.complex64)
    power = np.mean(signals.real**2 + signals.imag**2, axis=1) + 1e-20
    vectors = np.moveaxis(steering, -1, 0)
    shortfall = 1.001 - np.abs(apply_weights(vectors / vectors.shape[-1], signals)) ** 2 / power
    shortfall /= shortfall.mean(axis=(0, 2), keepdims=True)
    shares = softmax(shortfall / -_RIVALRY_WIDTH, axis=0)
    rivals = np.stack([weighted_covariance(signals, 1.03 - share) for share in shares])
    output = np.abs(apply_weights(distortionless_weights(loaded(rivals, _LOADING), vectors), signals)) ** 2
    won = output * shares**2 * np.exp(shortfall / -_MATCH_WIDTH)
    parts = [_mel_filters() @ values for values in (power, output, won)]
    bands = np.stack(np.broadcast_arrays(*parts), axis=-1).swapaxes(1, 2)
    usual = bands[..., 1:2].mean(axis=(1, 2), keepdims=True) + 1e-20
    return (0.3 * np.log(bands / usual + _LEVEL_FLOOR) + 1).astype(np.float32)


def logits(maps: np.ndarray, weights: Mapping[str, np.ndarray]) -> np.ndarray:
    """The network: (frames, BANDS, MAPS) to the log odds of speech at every `FRAME_STRIDE`th frame."""

    def dense(x: np.ndarray, name: str) -> np.ndarray:
        bias = weights[f"{name}_bias"]
        kernel = weights[f"{name}_kernel"].reshape(-1, len(bias))
        return x.reshape(-1, len(kernel)) @ kernel + bias

    x = maps
    for number, (_, (frame_step, band_step)) in enumerate(IMAGE_LAYERS):
        patches = sliding_window_view(np.pad(x, ((1, 1), (1, 1), (0, 0))), (3, 3), (0, 1))[::frame_step, ::band_step]
        x = np.maximum(dense(np.moveaxis(patches, 2, -1), f"image{number}"), 0).reshape(*patches.shape[:2], -1)
    x = dense(x, "frame")
    for dilation in DILATIONS:
        padded = np.pad(np.maximum(x, 0), ((dilation, dilation), (0, 0)))
        taps = np.concatenate([padded[start : start + len(x)] for start in (0, dilation, 2 * dilation)], axis=1)
        x = x + dense(taps, f"context{dilation}")
    return dense(np.maximum(x, 0), "odds")[:, 0]


@cache
def _mel_filters() -> np.ndarray:
    """Triangles (BANDS, bins) from 60 to 7,600 Hz."""
    mels = np.log1p(FREQUENCIES / 700)
    centres = np.linspace(np.log1p(60 / 700), np.log1p(7600 / 700), BANDS + 2)
    return np.maximum(1 - np.abs(mels - centres[1:-1, None]) / (centres[1] - centres[0]), 0).astype(np.float32)


@cache
def _pretrained_weights() -> dict[str, np.ndarray]:
    with np.load(_WEIGHTS) as stored:
        return {name: values.astype(np.float32) for name, values in stored.items()}
