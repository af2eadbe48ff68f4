"""Predict the bleed in each bin of each channel, and derive from it a mask and whether the channel's person speaks."""

from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.close.levels import TINY, NativeStft, RecentPower, across_bins
from mwslc_tf.backend.close.people import BleedModel

DISTINCT_PRESENCE = 0.9  # Above this, a fifth of a frame's bins are the channel's own.
_SPEECH_HZ = (150, 4000)
_OWN_FROM, _OWN_AT = 6.0, 30.0  # A bin counts as a channel's own between these multiples of its bleed and noise.
_HALF_PRESENT = 0.07  # With this share of own bins, the presence is one half.
_HOLD = 0.9  # The presence falls by at most this factor in a frame.
_PRESENT_MARGIN, _ABSENT_MARGIN = 3.0, 100.0


class ChannelMasks(NamedTuple):
    """Holds `masks` (frames, bins, channels), and the `presence` (frames, channels) of own sound, both from 0 to 1."""

    masks: np.ndarray
    presence: np.ndarray


class BleedMasker:
    """Makes the masks of consecutive frames, causally. Its `model` can be replaced between calls.

    With the power P, the noise N, the coupling C and each source's own power S and its recent mean R,

        bleed B_m = sum over sources j of C_jm (S_j + R_j),
        mask_m = 1 / (1 + (margin_m (B_m + N_m) / P_m)^2).

    S comes from a first such mask, with P - N in its place. The margin is low while a channel has sound of its own,
    which is judged by the share of its bins that exceed B + N, and high otherwise. Nothing is gated, so whatever stands
    out from the bleed stays. A channel that shares no sound with the others has a mask of 1.
    """

    def __init__(self, stft: NativeStft, model: BleedModel, reduces_noise: bool = True) -> None:
        self.model, self._reduces_noise = model, reduces_noise
        self._bands = np.searchsorted(stft.band_starts, np.arange(len(stft.frequencies)), "right") - 1
        self._speech = slice(*np.searchsorted(stft.frequencies, _SPEECH_HZ))
        weights = 1 / (stft.frequencies[self._speech] + 300)  # These follow the mel scale.
        self._weights = (weights / weights.sum()).astype(np.float32)
        self._recent_raw, self._recent_own = RecentPower(), RecentPower()
        self._held: np.ndarray | float = 0.0

    def __call__(self, power: np.ndarray, noise: np.ndarray) -> ChannelMasks:
        """Return the masks for the next powers (frames, bins, channels), given the noise (bins, channels)."""
        power = (3 * across_bins(power, 3) + power) / 4 + TINY
        own = np.maximum(power - noise, 0)
        own *= _mask(power, _PRESENT_MARGIN * self._bleed(own + self._recent_raw(own))) ** 2
        bleed = self._bleed(own + self._recent_own(own))

        speech = power[:, self._speech]
        unwanted = bleed[:, self._speech] + noise[self._speech] + 1e-9 * speech + 1e3 * TINY
        excess = np.log(speech / (_OWN_FROM * unwanted)) / float(np.log(_OWN_AT / _OWN_FROM))
        share = self._weights @ np.clip(excess, 0, 1)
        presence, held = share**2 / (share**2 + _HALF_PRESENT**2), np.empty_like(share)
        for frame, row in enumerate(presence):
            held[frame] = self._held = np.maximum(row, _HOLD * self._held)

        margin = _ABSENT_MARGIN * (_PRESENT_MARGIN / _ABSENT_MARGIN) ** held[:, None]
        masks = _mask(power, margin * (bleed + noise if self._reduces_noise else bleed))
        masks[..., self.model.is_isolated] = 1
        return ChannelMasks(masks, presence)

    def _bleed(self, power: np.ndarray) -> np.ndarray:
        """Return the bleed (frames, bins, channels) that these powers at the sources' own microphones cause."""
        return (power[..., self.model.sources].swapaxes(0, 1) @ self.model.coupling[self._bands]).swapaxes(0, 1)


def _mask(power: np.ndarray, unwanted: np.ndarray) -> np.ndarray:
    return 1 / (1 + (unwanted / np.maximum(power, 1e-6 * unwanted)) ** 2)
