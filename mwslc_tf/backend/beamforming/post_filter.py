"""Turn down the bins of a beamformer's output that hold mostly what it could not remove.

A perceptron of 1,300 weights gives each bin's gain. It reads the masks, the levels around the bin, and how much the
output holds at that frequency while its speaker is silent. So it does little after a beamformer that worked well.
"""

from functools import cache

import numpy as np

from mwslc_tf.backend.beamforming.moving import Courses
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.core.storage import read_document
from mwslc_tf.core.threads import map_in_threads

Layers = list[tuple[np.ndarray, np.ndarray]]  # kernels (inputs, outputs) and biases

DOCUMENT_KIND, DOCUMENT_VERSION = "post-filter", 1
LOWEST_GAIN, HIGHEST_GAIN = 0.05, 1.2
_WEIGHTS = PRETRAINED / "post-filter" / "weights.json"
_BLOCK_FRAMES = 32
_MOST_MAKE_UP = 2.5
_LEVEL_FLOOR = 1e-4  # of the output's mean power at that frequency


def post_filter(spectrum: np.ndarray, masks: Masks, outputs: np.ndarray, moving: Courses | None = None) -> np.ndarray:
    """Scale the outputs (frames, bins, speakers) that were made from the spectrum (frames, bins, microphones)."""
    features, layers = BinFeatures(spectrum, masks, outputs, moving or {}), _pretrained_layers()

    def level_keeping_gains(speaker: int) -> np.ndarray:
        """Gains with the least error shrink the speech too, so they are raised to a mean of 1 over its clear bins."""
        raw = gains(features.of(speaker), layers)
        clear = np.square(masks.direct[..., speaker] * np.abs(outputs[..., speaker])) + 1e-20
        return raw / max(float(np.sum(raw * clear) / clear.sum()), 1 / _MOST_MAKE_UP)

    return outputs * np.stack(map_in_threads(level_keeping_gains, range(outputs.shape[-1])), axis=-1)


def gains(features: list[np.ndarray], layers: Layers) -> np.ndarray:
    """The perceptron's gains (frames, bins) for features of that shape."""
    blocks = []
    for start in range(0, len(features[0]), _BLOCK_FRAMES):
        x = np.stack([feature[start : start + _BLOCK_FRAMES] for feature in features]).reshape(len(features), -1)
        for number, (kernel, bias) in enumerate(layers):
            x = kernel.T @ (np.maximum(x, np.zeros(x.shape[1], x.dtype), out=x) if number else x)
            x += bias[:, None]
        blocks.append(x.reshape(-1, features[0].shape[1]))
    return LOWEST_GAIN + (HIGHEST_GAIN - LOWEST_GAIN) / 2 * (1 + np.tanh(np.concatenate(blocks) / 2))


class BinFeatures:
    """What the perceptron reads. No feature depends on the recording's level, or on the array."""

    def __init__(self, spectrum: np.ndarray, masks: Masks, outputs: np.ndarray, moving: Courses) -> None:
        self._masks, self._outputs, self._moving = masks, outputs, moving
        parts = np.ascontiguousarray(spectrum, np.complex64).view(np.float32)
        self._mixture = np.einsum("tkc,tkc->tk", parts, parts) / spectrum.shape[-1]
        self._first = spectrum[..., 0].conj() / (np.abs(spectrum[..., 0]) + 1e-20)
        self._reverberation = _fading_mean(self._mixture, 0.9)
        self._powers = np.ascontiguousarray(np.moveaxis(np.abs(outputs) ** 2, -1, 0), np.float32)

    def of(self, speaker: int) -> list[np.ndarray]:
        """One speaker's features, each float32 (frames, bins)."""
        power, others = self._powers[speaker], np.delete(self._powers, speaker, axis=0).sum(axis=0)
        ratio, direct = (np.ascontiguousarray(mask[..., speaker]) for mask in (self._masks.ratio, self._masks.direct))
        usual = power.mean(axis=0) + 1e-6 * self._mixture.mean(axis=0) + 1e-20

        def level(values: np.ndarray) -> np.ndarray:
            return 0.25 * np.log(values / usual + _LEVEL_FLOOR)

        own, mixture, absence = level(power), level(self._mixture), np.square(np.square(np.square(1 - direct)))
        per_bin = [
            *(own, *_neighbours(own), level(_across_bins(power)), level(_fading_mean(power, 0.75))),
            *(mixture, _neighbours(mixture)[1], level(self._reverberation), level(others), level(_across_bins(others))),
            *(ratio, direct, *_neighbours(direct), _across_bins(direct)),
            (self._outputs[..., speaker] * self._first).real / np.sqrt(power + 1e-20),
        ]
        per_frame = [values.mean(axis=1, keepdims=True) for values in (direct, own)]
        per_frequency = [
            level((absence * power).sum(axis=0) / (absence.sum(axis=0) + 1e-6)),
            level(self._mixture.mean(axis=0)),
            level((direct * self._mixture).mean(axis=0)),
            (direct * power).mean(axis=0) / usual,
            0.5 * np.log((np.arange(len(usual)) + 1) / 24),
        ]
        course = self._moving.get(speaker)  # a moving speaker's output keeps more of the room
        motion = 0.0 if course is None else 1.0 if course.is_brisk else 0.5
        features = [*per_bin, *per_frame, *per_frequency, motion]
        return [np.broadcast_to(np.asarray(one, np.float32), power.shape) for one in features]


def _neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames before and after each."""
    padded = np.concatenate([values[:1], values, values[-1:]])
    return padded[:-2], padded[2:]


def _across_bins(values: np.ndarray) -> np.ndarray:
    """The mean of the two bins on each side."""
    padded = np.pad(values, ((0, 0), (2, 2)), "edge")
    return 0.25 * (padded[:, :-4] + padded[:, 1:-3] + padded[:, 3:-1] + padded[:, 4:])


def _fading_mean(values: np.ndarray, decay: float) -> np.ndarray:
    """An exponential mean over the last 32 frames, by doubling its reach."""
    total = (1 - decay) * values
    for lag in (1, 2, 4, 8, 16):
        total[lag:] += decay**lag * total[:-lag]
    return total


@cache
def _pretrained_layers() -> Layers:
    layers = read_document(_WEIGHTS, DOCUMENT_KIND, DOCUMENT_VERSION)["layers"]
    return [(np.array(layer["kernel"], np.float32), np.array(layer["bias"], np.float32)) for layer in layers]
