"""The paper's ratio masks and mask-weighted spatial likelihood coding (MW-SLC), in NumPy."""

import numpy as np

from mwslc_tf.geometry import angular_distance

SIGMA_DEG = 6.0
MASK_FLOOR = 10 ** (-35 / 20)  # a magnitude in the unnormalised STFT


def ratio_masks(direct: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
    """Each speaker's share of a bin's power, and zero where the speaker is below `MASK_FLOOR`.

    `direct` is the direct-path spectrum (frames, bins, speakers). The paper has no noise; `noise` (frames, bins)
    takes its own share.
    """
    power = np.abs(direct) ** 2
    total = power.sum(axis=-1) + (0 if noise is None else np.abs(noise) ** 2)
    return np.divide(power, total[..., None], out=np.zeros_like(power), where=power > MASK_FLOOR**2)


def mw_slc(masks: np.ndarray, azimuth_deg: np.ndarray, grid_deg: np.ndarray) -> np.ndarray:
    """The coding (frames, bins, directions) of masks (frames, bins, speakers) at azimuths (speakers,)."""
    gaussians = np.exp(-((angular_distance(azimuth_deg[:, None], grid_deg) / SIGMA_DEG) ** 2))
    return (masks[..., None] * gaussians).max(axis=-2, initial=0.0)
