"""Directions on the whole sphere, as one array can tell them apart, in the array's own frame.

The grid has `RINGS` rings of 90 azimuths around the array's own z axis. A flat array lies in its own xy plane and
hears only a direction's projection onto it, so its rings are evenly spaced in that disc. A line hears only the angle
to its own x axis, and uses the first ring. Other arrays have rings above and below the horizon.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mwslc_tf.core.coding import SIGMA_DEG
from mwslc_tf.core.geometry import MicrophoneArray, normalised, unit_vectors

AZIMUTH_STEP_DEG = 4
AZIMUTHS = 360 // AZIMUTH_STEP_DEG
RING_STRIDES = (1, 1, 2, 3, 6)  # smaller rings are matched at fewer azimuths
RINGS = len(RING_STRIDES)
_FLAT_ELEVATIONS_DEG = np.array([0.0, 32.0, 52.0, 67.7, 81.4])
_SOLID_ELEVATIONS_DEG = np.array([0.0, 32.0, -32.0, 64.0, -64.0])
_LINE_DELAY_SCALES = np.array([1.0, 0.95, 1.05, 1.0, 1.0])  # lets the network look past a line's ends
_FLAT_THINNESS = 0.1  # a layout thinner than this share of its length counts as flat
_ACROSS_WEIGHT = 0.6  # of a step across the rings, or near a line's ends
_RADIUS_SIGMA, _ELEVATION_SIGMA_DEG = 0.18, 25.0  # the coding's width across rings: flat arrays, and others


@dataclass(frozen=True, eq=False)
class Sphere:
    """An array's grid. `towards` is always unit vectors (..., 3) in the frame of the array's positions."""

    array: MicrophoneArray

    @cached_property
    def is_flat(self) -> bool:
        """Whether the microphones lie in a plane, and not on a line. Such an array cannot tell its two sides apart."""
        extents = np.linalg.svd(self.array.centred, compute_uv=False)
        return not self.array.is_line and bool(extents[2] < _FLAT_THINNESS * extents[0])

    @cached_property
    def axes(self) -> np.ndarray:
        """The own x, y and z as rows. A flat array's z points to the side that is reported: up, or else its front."""
        _, _, principal = np.linalg.svd(self.array.centred)
        start = unit_vectors(self.array.mirror_axis_deg or 0.0)
        front = np.cross([0.0, 0.0, 1.0], start)
        if self.array.is_line:
            x = principal[0] * np.copysign(1, principal[0] @ start)
            y = normalised(front - (front @ x) * x)
            return np.stack([x, y, np.cross(x, y)])
        z = np.array([0.0, 0.0, 1.0])
        if self.is_flat:
            z = principal[2] * np.copysign(1, principal[2] @ (z if self.array.mirror_axis_deg is None else front))
        if abs(start @ z) > 0.9:
            start = front
        x = normalised(start - (start @ z) * z)
        return np.stack([x, np.cross(z, x), z])

    @property
    def ring_elevations_deg(self) -> np.ndarray:
        """Above the own xy plane, (RINGS,). All of a line's are 0."""
        if self.array.is_line:
            return np.zeros(RINGS)
        return _FLAT_ELEVATIONS_DEG if self.is_flat else _SOLID_ELEVATIONS_DEG

    def matched_vectors(self) -> np.ndarray:
        """The 270 vectors along which the network listens, ring by ring. `ring_columns` spreads them over the grid."""
        scales = _LINE_DELAY_SCALES if self.array.is_line else np.ones(RINGS)
        rings = [
            scale * self.towards(AZIMUTH_STEP_DEG * (np.arange(0, AZIMUTHS, stride) + (stride - 1) / 2), elevation_deg)
            for stride, elevation_deg, scale in zip(RING_STRIDES, self.ring_elevations_deg, scales, strict=True)
        ]
        return np.concatenate(rings)

    def towards(self, own_azimuth_deg: np.ndarray | float, own_elevation_deg: np.ndarray | float = 0.0) -> np.ndarray:
        """The directions at these angles of the own frame."""
        return unit_vectors(own_azimuth_deg, own_elevation_deg) @ self.axes

    def own_angles(self, towards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Azimuth and elevation in degrees in the own frame, as the array hears them."""
        x, y, z = np.moveaxis(towards @ self.axes.T, -1, 0)
        if self.array.is_line:
            return np.degrees(np.arccos(np.clip(x, -1, 1))), np.zeros_like(x)
        return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(abs(z) if self.is_flat else z, np.hypot(x, y)))

    def height(self, own_elevation_deg: np.ndarray) -> np.ndarray:
        """The place across the rings, in widths of the coding."""
        if self.is_flat:
            return (1 - np.cos(np.radians(own_elevation_deg))) / _RADIUS_SIGMA
        return own_elevation_deg / _ELEVATION_SIGMA_DEG

    def elevation_at(self, height: np.ndarray) -> np.ndarray:
        """The inverse of `height`, held to the sphere."""
        if self.is_flat:
            return np.degrees(np.arccos(np.clip(1 - height * _RADIUS_SIGMA, 0, 1)))
        return np.clip(height * _ELEVATION_SIGMA_DEG, -90, 90)

    def separation(self, first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> np.ndarray:
        """How far apart two `own_angles` are, in widths of the coding: 6 degrees along a ring, and more across."""
        radii = np.cos(np.radians(first[1])) * np.cos(np.radians(second[1]))
        along = 2 * np.sqrt(np.abs(radii)) * np.sin(np.radians(first[0] - second[0]) / 2) / np.radians(SIGMA_DEG)
        return np.hypot(along, self.height(first[1]) - self.height(second[1]))

    def points(self, towards: np.ndarray) -> np.ndarray:
        """Directions as points (..., 3) in which the array resolves about evenly, so that walks are straight lines.

        They are unit vectors in the own frame, but a flat array's lie in its disc, and a line's on a half circle.
        """
        if self.array.is_line:
            return unit_vectors(*self.own_angles(towards))
        points = normalised(towards @ self.axes.T)
        return points * [1, 1, 0] if self.is_flat else points

    def towards_points(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `points`, also for means of them."""
        x, y = points[..., 0], points[..., 1]
        if self.is_flat:
            points = np.stack([x, y, np.sqrt(np.maximum(1 - x**2 - y**2, 0))], axis=-1)
        elif self.array.is_line:
            points = np.stack([x, np.abs(y), np.zeros_like(x)], axis=-1)
        return normalised(points) @ self.axes

    def gap_deg(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The distance between `points`, in degrees along a ring. It counts less where the array resolves less."""
        step = first - second
        if self.is_flat:
            middle = first + second
            across = (step * middle).sum(axis=-1) ** 2 / ((middle * middle).sum(axis=-1) + 1e-9)
        else:
            across = step[..., 1 if self.array.is_line else 2] ** 2
        weight = _ACROSS_WEIGHT if self.is_flat or self.array.is_line else _ACROSS_WEIGHT / 2
        return np.degrees(np.sqrt(np.maximum((step * step).sum(axis=-1) - (1 - weight**2) * across, 0)))

    def gaussians(self, towards: np.ndarray) -> np.ndarray:
        """The spatial likelihood of a speaker in each direction, (..., AZIMUTHS, RINGS)."""
        grid_deg = AZIMUTH_STEP_DEG * np.arange(AZIMUTHS, dtype=np.float32)[:, None]
        source = tuple(angle[..., None, None].astype(np.float32) for angle in self.own_angles(towards))
        if self.array.is_line:
            curve = np.exp(-(self.separation(source, (np.minimum(grid_deg, 360 - grid_deg), np.zeros(1))) ** 2))
            return curve * (np.arange(RINGS) == 0)
        return np.exp(-(self.separation(source, (grid_deg, self.ring_elevations_deg.astype(np.float32))) ** 2))


@cache
def ring_columns(strides: tuple[int, ...]) -> np.ndarray:
    """For each azimuth and ring of the grid, flattened, its index among `Sphere.matched_vectors`."""
    counts = AZIMUTHS // np.array(strides)
    return (np.cumsum(counts) - counts + np.arange(AZIMUTHS)[:, None] // np.array(strides)).reshape(-1)
