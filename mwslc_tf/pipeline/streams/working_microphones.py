"""Detect when a stream's microphones die and when they work again, by comparing their powers with hysteresis."""

import logging

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import power_of
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.stft import FRAME_RATE
from mwslc_tf.preprocessing.diagnosis.channel_roles import working_subarray
from mwslc_tf.preprocessing.diagnosis.faults import channels_that
from mwslc_tf.preprocessing.envelopes import DEAD_BELOW_DB

_LOWEST_BIN = 8  # Lower bins hold the DC offset and mains hum.
_DEAD_SHARE, _LIVE_SHARE = 10 ** (-DEAD_BELOW_DB / 10), 0.01  # These are relative to the median microphone's power.
_RISE = 10.0  # A dead microphone's power must also rise by this factor, or its hiss would revive it in every pause.
_DYING_FRAMES, _RETURNING_FRAMES = 8, 16  # A change needs this many frames in a row.
_logger = logging.getLogger(__name__)


class MicrophoneMonitor:
    """Decides frame by frame which microphones to use, and warns when that changes.

    All stay in use without `repairs`, and also if the live ones are too few to find a direction.
    """

    def __init__(self, array: MicrophoneArray, repairs: bool = True) -> None:
        self._array, self._channels, self._repairs = array, list(array.channels or range(len(array))), repairs
        self._is_dead, self._is_used = np.zeros(len(array), bool), np.ones(len(array), bool)
        self._contrary_frames, self._dead_power = np.zeros(len(array), int), np.zeros(len(array))
        self._frames = 0

    def __call__(self, spectrum: np.ndarray) -> list[np.ndarray]:
        """Return flags (microphones,) for those to use in each of the next frames (frames, bins, microphones)."""
        flags = []
        for power in np.einsum("tkm->tm", power_of(spectrum[:, _LOWEST_BIN:])).tolist():
            self._frames += 1
            if self._is_dead.any() or min(power) < _DEAD_SHARE * max(power):
                self._update(np.array(power))
            else:
                self._contrary_frames[:] = 0
            flags.append(self._is_used)
        return flags

    def _update(self, power: np.ndarray) -> None:
        """Count a frame's powers (microphones,) against each microphone's state, and change it after enough frames."""
        if not len(live_power := np.sort(power[(power > 0) & ~self._is_dead])):
            live_power = np.sort(power)
        median = live_power[len(live_power) // 2]
        is_back = power > np.maximum(_LIVE_SHARE * median, _RISE * self._dead_power)
        self._contrary_frames += 1
        self._contrary_frames *= np.where(self._is_dead, is_back, power < _DEAD_SHARE * median)
        changes = self._contrary_frames >= np.where(self._is_dead, _RETURNING_FRAMES, _DYING_FRAMES)
        if not changes.any():
            return
        self._is_dead ^= changes
        self._contrary_frames[changes], self._dead_power[changes] = 0, power[changes]
        rest = working_subarray(self._array, self._channels, self._is_dead)
        self._is_used = np.ones_like(changes) if rest is None or not self._repairs else ~self._is_dead
        if rest is None:
            working = channels_that(np.array(self._channels)[~self._is_dead], "works", "work")
            effect = f"; only {working}, which is not enough to find a direction, so expect silent or wrong tracks"
        elif not self._repairs:
            effect = ""
        elif rest[0].mirror_axis_deg is not None and self._array.mirror_axis_deg is None:
            effect = "; it is left out, and the rest form a line, which cannot tell front from back"
        else:
            effect = "; it is left out until it works again"
        for channel, is_dead in zip(np.array(self._channels)[changes], self._is_dead[changes], strict=True):
            if is_dead:
                start_s = max(self._frames - _DYING_FRAMES - 1, 0) / FRAME_RATE
                _logger.warning("channel %d is dead from %.1f s on, so check its wiring%s", channel, start_s, effect)
            else:
                _logger.warning("channel %d works again at %.1f s", channel, self._frames / FRAME_RATE)
