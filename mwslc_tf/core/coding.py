"""The paper's ratio masks and its four spatial codings, in NumPy."""

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray, angular_distance

SIGMA_DEG = 6.0
MASK_FLOOR = 10 ** (-35 / 20)  # a magnitude in the unnormalised STFT
CODINGS = ("sbc", "slc", "mw-sbc", "mw-slc")
LOSSES = ("bce", "mse", "active-mse", "mse+mask")


def ratio_masks(direct: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
    """Each speaker's share of a bin's power, and zero where the speaker is below `MASK_FLOOR`.

    `direct` is the direct-path spectrum (frames, bins, speakers). The paper has no noise; `noise` (frames, bins)
    takes its own share.
    """
    power = np.abs(direct) ** 2
    total = power.sum(axis=-1) + (0 if noise is None else np.abs(noise) ** 2)
    return np.divide(power, total[..., None], out=np.zeros_like(power), where=power > MASK_FLOOR**2)


def speech_activity(direct: np.ndarray) -> np.ndarray:
    """Who speaks in each frame, (frames, speakers): those whose root mean square over bins is above `MASK_FLOOR`."""
    return np.mean(np.abs(direct) ** 2, axis=1) > MASK_FLOOR**2


def even_grid(array: MicrophoneArray, directions: int) -> np.ndarray:
    """So many azimuths in degrees: around the circle, or from one end of a line to the other."""
    if array.mirror_axis_deg is None:
        return np.linspace(0, 360, directions, endpoint=False)
    return array.mirror_axis_deg + np.linspace(0, 180, directions)


def nearest_directions(azimuth_deg: np.ndarray, grid_deg: np.ndarray) -> np.ndarray:
    """The grid index nearest to each azimuth, in their shape."""
    return angular_distance(azimuth_deg[..., None], grid_deg).argmin(axis=-1)


def mw_sbc(masks: np.ndarray, azimuth_deg: np.ndarray, grid_deg: np.ndarray) -> np.ndarray:
    """Like `mw_slc`, with each mask at its nearest direction alone. With `speech_activity` for masks this is SBC."""
    is_nearest = nearest_directions(azimuth_deg, grid_deg)[:, None] == np.arange(len(grid_deg))
    return (masks[..., None] * is_nearest).max(axis=-2, initial=0.0)


def mw_slc(masks: np.ndarray, azimuth_deg: np.ndarray, grid_deg: np.ndarray) -> np.ndarray:
    """The coding (frames, bins, directions) of masks (frames, bins, speakers) at azimuths (speakers,).

    With `speech_activity` for masks this is SLC.
    """
    gaussians = np.exp(-((angular_distance(azimuth_deg[:, None], grid_deg) / SIGMA_DEG) ** 2))
    return (masks[..., None] * gaussians).max(axis=-2, initial=0.0)
