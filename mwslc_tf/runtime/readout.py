"""Turn the steered network's outputs into likelihoods on the array's one-degree grid of azimuths."""

from collections.abc import Mapping

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.sphere import AZIMUTH_STEP_DEG, AZIMUTHS, RINGS, Sphere

FLOOR = 1e-9  # It is added before taking a logarithm.
RISE_FLOOR = 1e-4  # It is added to the sum of the elevations' weights, so that the rise is 0 in silence.
_CACHED_FRAMES = 64
_SAMPLED_ELEVATIONS_DEG = np.arange(-84.0, 85, 12)


class Readout:
    """Computes the outputs that have a value for each direction, as docs/bundle.md defines them.

    The method is our own. On the network's grid of 90 azimuths and one or five rings of elevation,

        g = sqrt(coding) * presence ** presence_power

    where `coding` is the MW-SLC averaged over frequency. The root lifts quiet speakers, and `presence` suppresses
    directions from which nobody has spoken. The peaks are roughly Gaussian, so log(g) is what `matrix` interpolates.
    That gives s[e, theta] at whole degrees of azimuth theta, for each elevation e, and then

        likelihood[theta] = max over e of s[e, theta]
        rise[theta]       = sum over e of (1 - cos(e)) * s[e, theta]^2 / sum over e of s[e, theta]^2

    `rises` holds the values 1 - cos(e), and the output `sphere` is g itself. A network with the grid "azimuth"
    estimates the rise directly.

    If the network has the head `activity`, that is the output `sphere_activity`. The output `activity` is computed from
    it as `likelihood` is from g, and limited to 1, as the interpolation can overshoot.
    """

    def __init__(self, array: MicrophoneArray, on_sphere: bool) -> None:
        self.on_sphere, self.is_line, sphere = on_sphere, array.is_line, Sphere(array)
        # On the sphere, an uncertain elevation spreads the presence over several rings, and the root makes up for that.
        self.presence_power = 0.5 if on_sphere else 1.0
        self.matrix, elevations_deg = _interpolation_matrix(array), np.zeros(1)
        if on_sphere and array.is_line:
            self.matrix = np.pad(self.matrix, ((0, (RINGS - 1) * AZIMUTHS), (0, 0)))
        elif on_sphere and array.mirror_axis_deg is None and np.allclose(sphere.axes, np.eye(3), atol=1e-3):
            elevations_deg = sphere.ring_elevations_deg
        elif on_sphere:
            self.matrix, elevations_deg = _rotation_matrix(sphere), _SAMPLED_ELEVATIONS_DEG
        self.rises = (1 - np.cos(np.radians(elevations_deg))).astype(np.float32)

    def __call__(self, heads: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the outputs for the network's `heads`, each of which is (frames, 90, rings or 1)."""
        starts = range(0, len(heads["coding"]), _CACHED_FRAMES)
        if len(starts) <= 1:
            return self._of_block(heads)
        blocks = [self._of_block({name: x[start:][:_CACHED_FRAMES] for name, x in heads.items()}) for start in starts]
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def _of_block(self, heads: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        gated = np.sqrt(heads["coding"]) * heads["presence"] ** self.presence_power
        frames, has_activity = len(gated), self.on_sphere and "activity" in heads
        # One product serves both maps, since reading a tilted array's large matrix takes most of the time.
        maps = np.concatenate([gated, heads["activity"]]) if has_activity else gated
        logarithms = np.log(maps + FLOOR).swapaxes(1, 2).reshape(-1, len(self.matrix)) @ self.matrix
        logarithms = logarithms.reshape(len(maps), len(self.rises), -1)
        sampled = np.exp(logarithms[:frames])
        if not self.on_sphere:
            rise = np.clip(heads["rise"][..., 0] @ self.matrix, 0, 0 if self.is_line else 1)
            return {"likelihood": sampled[:, 0], "rise": rise}
        weights = np.square(sampled)
        rise = self.rises @ weights / (weights.sum(axis=1) + RISE_FLOOR)
        outputs = {"likelihood": sampled.max(axis=1), "rise": rise, "sphere": gated}
        if has_activity:
            outputs["activity"] = np.exp(np.minimum(logarithms[frames:].max(axis=1), 0))
            outputs["sphere_activity"] = heads["activity"]
        return outputs


def _interpolation_matrix(array: MicrophoneArray) -> np.ndarray:
    """Return the matrix (90, azimuths) of Catmull-Rom interpolation from the network's azimuths to whole degrees.

    It is exact for a parabola, and so for the logarithm of a Gaussian peak. An array that cannot tell front from back
    gets the mean of the two.
    """
    offsets = np.arange(360)[None] / AZIMUTH_STEP_DEG - np.arange(AZIMUTHS)[:, None]
    gap = np.abs((offsets + AZIMUTHS / 2) % AZIMUTHS - AZIMUTHS / 2)
    near, far = np.polyval([1.5, -2.5, 0, 1], gap), np.polyval([-0.5, 2.5, -4, 2], gap)
    matrix = np.select([gap < 1, gap < 2], [near, far]).astype(np.float32)
    if array.mirror_axis_deg is None:
        return matrix
    front = np.arange(181)
    return (matrix[:, front] + matrix[:, -front]) / 2


def _rotation_matrix(sphere: Sphere) -> np.ndarray:
    """Return the matrix that interpolates linearly from the grid in the array's own frame to the user's frame.

    Its shape is (rings * 90, sampled elevations * azimuths). It serves arrays that are tilted or upright.
    """
    towards = unit_vectors(sphere.array.azimuth_grid(), _SAMPLED_ELEVATIONS_DEG[:, None]).reshape(-1, 3)
    azimuth_deg, elevation_deg = sphere.local_angles(towards)
    order = np.argsort(sphere.ring_elevations_deg)
    rings = sphere.ring_coordinate(sphere.ring_elevations_deg[order])
    across = [np.interp(sphere.ring_coordinate(elevation_deg), rings, order == ring) for ring in range(RINGS)]
    along = [
        np.interp(azimuth_deg / AZIMUTH_STEP_DEG, range(AZIMUTHS), one, period=AZIMUTHS) for one in np.eye(AZIMUTHS)
    ]
    return (np.array(across, np.float32)[:, None] * np.array(along, np.float32)).reshape(RINGS * AZIMUTHS, -1)
