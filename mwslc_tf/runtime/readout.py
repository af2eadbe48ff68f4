"""From the steered network's heads to likelihoods on the array's one-degree grid of azimuths."""

from collections.abc import Mapping

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.sphere import AZIMUTH_STEP_DEG, AZIMUTHS, RINGS, Sphere

FLOOR = 1e-9  # under a logarithm
RISE_FLOOR = 1e-4  # of the squared likelihoods that weight the elevations; in silence, the rise is 0
_SAMPLED_ELEVATIONS_DEG = np.arange(-84.0, 85, 12)


class Readout:
    """Gives a bundle's outputs `likelihood`, `rise` and, for a network on the sphere, `sphere`.

    The likelihood is the averaged coding's root, which lifts quiet speakers, gated by presence. Its logarithm, ring by
    ring, times `matrix` gives the logarithms at each elevation of `rises` and each azimuth. The highest of them counts.
    """

    def __init__(self, array: MicrophoneArray, on_sphere: bool) -> None:
        self.on_sphere, self.is_line, sphere = on_sphere, array.is_line, Sphere(array)
        self.presence_power = 0.5 if on_sphere else 1.0  # doubt about the ring lowers the presence on each
        self.matrix, elevations_deg = _interpolation_matrix(array), np.zeros(1)
        if on_sphere and array.is_line:
            self.matrix = np.pad(self.matrix, ((0, (RINGS - 1) * AZIMUTHS), (0, 0)))
        elif on_sphere and array.mirror_axis_deg is None and np.allclose(sphere.axes, np.eye(3), atol=1e-3):
            elevations_deg = sphere.ring_elevations_deg
        elif on_sphere:
            self.matrix, elevations_deg = _turning_matrix(sphere), _SAMPLED_ELEVATIONS_DEG
        self.rises = (1 - np.cos(np.radians(elevations_deg))).astype(np.float32)

    def __call__(self, heads: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the heads (frames, azimuths, rings or 1)."""
        gated = np.sqrt(heads["coding"]) * heads["presence"] ** self.presence_power
        logarithms = np.log(gated + FLOOR).swapaxes(1, 2).reshape(-1, len(self.matrix)) @ self.matrix
        sampled = np.exp(logarithms).reshape(len(gated), len(self.rises), -1)
        if not self.on_sphere:
            rise = np.clip(heads["rise"][..., 0] @ self.matrix, 0, 0 if self.is_line else 1)
            return {"likelihood": sampled[:, 0], "rise": rise}
        weights = np.square(sampled)
        rise = self.rises @ weights / (weights.sum(axis=1) + RISE_FLOOR)
        return {"likelihood": sampled.max(axis=1), "rise": rise, "sphere": gated}


def _interpolation_matrix(array: MicrophoneArray) -> np.ndarray:
    """(network azimuths, grid azimuths): cubic interpolation, which is exact for the logarithm of a Gaussian.

    An array that cannot tell front from back gets the mean of the two.
    """
    offsets = np.arange(360)[None] / AZIMUTH_STEP_DEG - np.arange(AZIMUTHS)[:, None]
    gap = np.abs((offsets + AZIMUTHS / 2) % AZIMUTHS - AZIMUTHS / 2)
    near, far = np.polyval([1.5, -2.5, 0, 1], gap), np.polyval([-0.5, 2.5, -4, 2], gap)  # the Catmull-Rom kernel
    matrix = np.select([gap < 1, gap < 2], [near, far]).astype(np.float32)
    if array.mirror_axis_deg is None:
        return matrix
    front = np.arange(181)
    return (matrix[:, front] + matrix[:, -front]) / 2


def _turning_matrix(sphere: Sphere) -> np.ndarray:
    """(rings * azimuths, elevations * grid azimuths): linear interpolation from the array's own frame."""
    towards = unit_vectors(sphere.array.azimuth_grid(), _SAMPLED_ELEVATIONS_DEG[:, None]).reshape(-1, 3)
    azimuth_deg, elevation_deg = sphere.own_angles(towards)
    order = np.argsort(sphere.ring_elevations_deg)
    rings = sphere.height(sphere.ring_elevations_deg[order])
    across = [np.interp(sphere.height(elevation_deg), rings, order == ring) for ring in range(RINGS)]
    along = [
        np.interp(azimuth_deg / AZIMUTH_STEP_DEG, range(AZIMUTHS), one, period=AZIMUTHS) for one in np.eye(AZIMUTHS)
    ]
    return (np.array(across, np.float32)[:, None] * np.array(along, np.float32)).reshape(RINGS * AZIMUTHS, -1)
