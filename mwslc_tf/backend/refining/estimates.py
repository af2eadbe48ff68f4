"""The estimates of a speaker's direct path that the refiner mixes, and the level of its output.

Each estimate is one channel that refers to the first microphone. Their number depends neither on the array nor on the
number of speakers, so one refiner serves all. The choice is our own.
"""

from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import apply_block_weights, power_of
from mwslc_tf.backend.beamforming.moving import BLOCK_FRAMES, steering_along
from mwslc_tf.backend.beamforming.mvdr import SuperdirectiveBeamformer, weighted_mvdr
from mwslc_tf.backend.beamforming.speech_frames import SpeechFrames
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.geometry import MicrophoneArray, diffuse_coherence

_MVDR_LOADING = 1e-3
_MAX_MAKE_UP_GAIN = 2.0


class SpeakerEstimates(NamedTuple):
    """Holds one speaker's complex spectra and then the two masks, each (frames, bins)."""

    wpd: np.ndarray
    microphone: np.ndarray  # The first microphone shows what WPD did to a recording that was already clean.
    superdirective: np.ndarray
    mvdr: np.ndarray  # Both beamformers use the anechoic steering vector, so they reject early reflections.
    others: np.ndarray  # The sum of the other speakers' WPD outputs shows the crosstalk.
    ratio: np.ndarray
    direct: np.ndarray


class WindowEstimates:
    """Computes `SpeakerEstimates` for the speakers of a window `spectrum` (frames, bins, microphones).

    `towards` (segments, speakers, 3) holds the unit vectors towards them, and `outputs` (frames, bins, speakers) their
    WPD outputs. The MVDR beamformer weights frames by (1 - D)^2 over the microphones' mean magnitude.
    """

    def __init__(
        self, array: MicrophoneArray, spectrum: np.ndarray, masks: Masks, towards: np.ndarray, outputs: np.ndarray
    ) -> None:
        self._signals = np.ascontiguousarray(spectrum.transpose(1, 2, 0), np.complex64)
        self._microphone = np.ascontiguousarray(spectrum[..., 0], np.complex64)
        self._masks, self._outputs = masks, np.ascontiguousarray(np.moveaxis(outputs, -1, 0), np.complex64)
        self._summed_outputs = self._outputs.sum(axis=0)
        self._steering = steering_along(array, towards, len(spectrum))
        self._superdirective = SuperdirectiveBeamformer(diffuse_coherence(array))
        magnitude = np.abs(self._signals).mean(axis=1)
        self._inverse_magnitude = 1 / (magnitude + 0.2 * magnitude.mean(axis=1, keepdims=True) + 1e-12)

    def of(self, speaker: int, own: SpeechFrames | None = None) -> SpeakerEstimates:
        """Return the estimates of the speaker with this index, in their `own` frames or else in all."""
        if own is None:
            own = SpeechFrames(np.ones(len(self._microphone), bool), len(self._microphone))
        rows, signals, steering = own.index, own.of(self._signals), own.of_steering(self._steering[speaker])
        ratio, direct = (mask[rows, :, speaker].astype(np.float32) for mask in (self._masks.ratio, self._masks.direct))
        superdirective = apply_block_weights(self._superdirective.weights(steering), signals, BLOCK_FRAMES)
        weights = own.of(self._inverse_magnitude) * np.square(1 - direct.T)
        mvdr = weighted_mvdr(signals, weights, steering, _MVDR_LOADING)
        superdirective, mvdr = np.ascontiguousarray(superdirective.T), np.ascontiguousarray(mvdr.T)
        wpd = self._outputs[speaker, rows]
        others = self._summed_outputs[rows] - wpd
        return SpeakerEstimates(wpd, self._microphone[rows], superdirective, mvdr, others, ratio, direct)


def restore_level(refined: np.ndarray, estimates: SpeakerEstimates) -> np.ndarray:
    """Return the refiner's output (frames, bins), amplified to the level that the speech has in the WPD output.

    An estimate with minimum squared error is too quiet, and more so in a harder scene. So the window gets the gain
    sqrt(sum D^2 |wpd|^2 / sum D^2 |refined|^2), limited to 0 to 6 dB. Frames that the refiner skipped do not count.
    """
    weights = np.square(estimates.direct) * refined.any(axis=1, keepdims=True)
    target, actual = (float(np.vdot(weights, power_of(spectrum))) for spectrum in (estimates.wpd, refined))
    return refined * float(np.clip(np.sqrt(target / (actual + 1e-24)), 1, _MAX_MAKE_UP_GAIN))
