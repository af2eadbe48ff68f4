"""Notice when a stream's microphones die and return, and stand in for the dead ones."""

import logging
from collections.abc import Sequence

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import power_of
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.sphere import AZIMUTH_STEP_DEG, Sphere
from mwslc_tf.inputs.diagnosis.placement import live_part
from mwslc_tf.inputs.survey import DEAD_BELOW_DB

_LOWEST_BIN = 8  # above offset and hum
_DEAD_SHARE, _LIVE_SHARE = 10 ** (-DEAD_BELOW_DB / 10), 0.01  # of the median microphone's power
_RISE = 10.0  # over its power when it died, or a dead microphone's hiss would bring it back in every pause
_DYING_FRAMES, _RETURNING_FRAMES = 8, 16  # in a row
_PREFERENCE = 1e-3  # between directions that sound the same
_logger = logging.getLogger(__name__)


class MicrophoneWatch:
    """Tells frame by frame which microphones to use, and warns when that changes."""

    def __init__(self, array: MicrophoneArray) -> None:
        self._array, self._channels = array, list(array.channels or range(len(array)))
        self._is_dead, self._is_used = np.zeros(len(array), bool), np.ones(len(array), bool)
        self._contrary_frames, self._dead_power = np.zeros(len(array), int), np.zeros(len(array))

    def __call__(self, spectrum: np.ndarray) -> list[np.ndarray]:
        """A flag per microphone for each of the next (frames, bins, microphones)."""
        flags = []
        for power in np.einsum("tkm->tm", power_of(spectrum[:, _LOWEST_BIN:])).tolist():
            if self._is_dead.any() or min(power) < _DEAD_SHARE * max(power):
                self._judge(np.array(power))
            else:
                self._contrary_frames[:] = 0
            flags.append(self._is_used)
        return flags

    def _judge(self, power: np.ndarray) -> None:
        if not len(sounding := np.sort(power[(power > 0) & ~self._is_dead])):
            sounding = np.sort(power)
        median = sounding[len(sounding) // 2]
        is_back = power > np.maximum(_LIVE_SHARE * median, _RISE * self._dead_power)
        self._contrary_frames += 1
        self._contrary_frames *= np.where(self._is_dead, is_back, power < _DEAD_SHARE * median)
        changes = self._contrary_frames >= np.where(self._is_dead, _RETURNING_FRAMES, _DYING_FRAMES)
        if not changes.any():
            return
        self._is_dead ^= changes
        self._contrary_frames[changes], self._dead_power[changes] = 0, power[changes]
        rest = live_part(self._array, self._channels, self._is_dead)
        self._is_used = np.ones_like(changes) if rest is None else ~self._is_dead
        if rest is None:
            effect = ", and the array cannot do without; expect wrong results"
        elif rest[0].mirror_axis_deg is not None and self._array.mirror_axis_deg is None:
            effect = " and left out; the rest form a line, which cannot tell front from back"
        else:
            effect = " and left out"
        for index in np.flatnonzero(changes):
            _logger.warning(
                "channel %d %s", self._channels[index], f"is dead{effect}" if self._is_dead[index] else "is back"
            )


class StandIn:
    """Gives each bin of a dead microphone what it would hear of the plane wave that fits the others best.

    So a network for the whole array runs on, in any runtime.
    """

    def __init__(self, array: MicrophoneArray, is_live: np.ndarray) -> None:
        rest = Sphere(MicrophoneArray(array.positions[is_live]))
        self._towards, self._front = rest.matched_vectors()[::2], rest.axes[1]
        if rest.array.is_line:
            self._towards = rest.towards(np.arange(0.0, 360, AZIMUTH_STEP_DEG))
        vectors = array.steering_vectors(self._towards)
        self._is_live, self._sums, self._dead = is_live, vectors[:, is_live].conj(), vectors[:, ~is_live]

    def __call__(self, spectrum: np.ndarray, known: Sequence[np.ndarray]) -> np.ndarray:
        """Complete (frames, bins, microphones). Where the rest cannot tell, a side with a `known` direction wins."""
        beams = spectrum[..., self._is_live].swapaxes(0, 1) @ self._sums
        nearness = np.max(np.array([self._front / 2, *known]) @ self._towards.T, axis=0)
        best = np.argmax(np.abs(beams) * (1 + _PREFERENCE * nearness).astype(np.float32), axis=-1)
        waves = np.take_along_axis(beams, best[..., None], -1) / self._is_live.sum()
        completed = spectrum.copy()
        completed[..., ~self._is_live] = (waves * self._dead[np.arange(len(best))[:, None], :, best]).swapaxes(0, 1)
        return completed
