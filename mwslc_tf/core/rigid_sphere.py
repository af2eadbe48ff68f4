"""The sound around a rigid sphere, which stands for a head, a robot or the baffle of a spherical array.

Let a sphere have the radius a, and let a plane wave of the wavenumber k have the pressure 1 at its centre when it is
absent. At the distance r from the centre, and at the angle t from the direction of the source, the pressure is

    p = sum over n of (2n + 1) b_n P_n(cos t),   b_n = i^n (j_n(kr) - h_n(kr) j_n'(ka) / h_n'(ka)).

P_n are the Legendre polynomials, j_n the spherical Bessel functions, and h_n the spherical Hankel functions of the
second kind, since a delay is exp(-i 2 pi f t) here. The b_n are called mode strengths. This is Rayleigh's solution.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mwslc_tf.core.errors import InputError

_MIN_RADIUS_M, _MAX_RADIUS_M = 0.005, 0.5
_SURFACE_TOLERANCE_M = 0.002  # A microphone this far inside counts as on the surface, which allows for rounding.
_FARTHEST_RADII = 3.0  # If no microphone is this near the centre, the declaration must be a mistake.


@dataclass(frozen=True)
class RigidSphere:
    """A sphere in the frame of the microphones' `positions` (microphones, 3). Lengths are in metres.

    `towards` always means the unit vectors (directions, 3) to far sources, and `wavenumbers` (bins,) are in rad/m.
    """

    radius_m: float
    centre_m: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if not _MIN_RADIUS_M <= self.radius_m <= _MAX_RADIUS_M:
            raise InputError(
                f"the body's radius is {self.radius_m:g}; give {_MIN_RADIUS_M:g} to {_MAX_RADIUS_M:g}, in metres and "
                "not in centimetres or millimetres (a head has about 0.0875)"
            )

    def check_microphones(self, positions: np.ndarray) -> None:
        """Raise InputError if a microphone is inside the sphere, or if none is near it."""
        distances_m = np.linalg.norm(positions - self.centre_m, axis=1)
        where = f"{distances_m.min():.4g} m from the centre of a body whose radius is {self.radius_m:g} m"
        if distances_m.min() < self.radius_m - _SURFACE_TOLERANCE_M:
            raise InputError(
                f"microphone {distances_m.argmin() + 1} is inside the body: it is {where}; "
                'check the "centre", and that the "radius" is in metres and is not the diameter'
            )
        if distances_m.min() > _FARTHEST_RADII * self.radius_m:
            raise InputError(
                f"no microphone is on or near the body: the nearest is {where}; "
                'give the "centre" and the "radius" in metres, in the frame of the microphones'
            )

    def polar(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the microphones' distances (microphones,) from the centre, and their unit vectors (microphones, 3)."""
        offsets = positions - self.centre_m
        distances_m = np.linalg.norm(offsets, axis=1)
        return np.maximum(distances_m, self.radius_m), offsets / distances_m[:, None]

    def series(self, positions: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
        """Return the coefficients (2n + 1) b_n of the pressure, as complex64 (microphones, bins, orders)."""
        distances_m = tuple(self.polar(positions)[0].round(6).tolist())
        return _series(self.radius_m, distances_m, np.asarray(wavenumbers, float).tobytes())

    def pressures(self, positions: np.ndarray, towards: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
        """Return the pressure p of each plane wave, as complex64 (bins, microphones, directions)."""
        series = self.series(positions, wavenumbers)
        legendre = _legendre(self.polar(positions)[1] @ towards.T, series.shape[-1])
        return np.ascontiguousarray((series @ legendre.astype(np.complex64)).swapaxes(0, 1))

    def diffuse_coherence(self, positions: np.ndarray, wavenumbers: np.ndarray) -> np.ndarray:
        """Return the coherence (bins, microphones, microphones) of plane waves from all sides.

        By the addition theorem, two microphones at the angle t have the cross-spectrum sum (2n + 1) b_n conj(b'_n)
        P_n(cos t). It is real if they are equally far from the centre.
        """
        series, outwards = self.series(positions, wavenumbers).astype(complex), self.polar(positions)[1]
        orders = series.shape[-1]
        weights = _legendre(outwards @ outwards.T, orders) / (2 * np.arange(orders)[:, None] + 1)
        cross = np.einsum("akn,bkn,anb->kab", series, series.conj(), weights)
        levels = np.sqrt(np.einsum("kaa->ka", cross).real)
        return cross / (levels[:, :, None] * levels[:, None])

    def ray_paths_m(self, positions: np.ndarray, towards: np.ndarray) -> np.ndarray:
        """Return how much farther than to the centre a wave travels to each microphone, (microphones, directions).

        A ray goes straight to a microphone that sees the source. To reach the shadow it creeps along the surface.
        This is the limit for high frequencies, and gives Woodworth's formula for two ears.
        """
        distances_m, outwards = self.polar(positions)
        angles, distances_m = np.arccos(np.clip(outwards @ towards.T, -1, 1)), distances_m[:, None]
        shadow_edge = np.pi - np.arcsin(self.radius_m / distances_m)
        creeping_m = self.radius_m * np.maximum(angles - shadow_edge, 0)
        return creeping_m - distances_m * np.cos(np.minimum(angles, shadow_edge))


def _legendre(cosines: np.ndarray, orders: int) -> np.ndarray:
    """Return P_n for the cosines (microphones, directions), as (microphones, orders, directions)."""
    from scipy.special import eval_legendre  # Arrays without a body need not wait for this import.

    return eval_legendre(np.arange(orders)[:, None], cosines[:, None])


@lru_cache(maxsize=16)
def _series(radius_m: float, distances_m: tuple[float, ...], wavenumber_bytes: bytes) -> np.ndarray:
    """Return `RigidSphere.series`. It is cached, because a stream needs it whenever a speaker moves."""
    from scipy.special import spherical_jn, spherical_yn

    wavenumbers = np.maximum(np.frombuffer(wavenumber_bytes), 1e-6)[:, None]
    largest = wavenumbers.max() * max(distances_m)
    orders = np.arange(int(largest + 5 * largest ** (1 / 3)) + 3)  # The rest of the series is below 1e-4.
    distinct_m, rows = np.unique(distances_m, return_inverse=True)
    ka, kr = wavenumbers * radius_m, wavenumbers * distinct_m[:, None, None]
    incident, slope = spherical_jn(orders, kr), spherical_jn(orders, ka, True)
    with np.errstate(all="ignore"):  # The Hankel functions overflow only at orders that scatter nothing.
        scattered = (incident - 1j * spherical_yn(orders, kr)) * slope / (slope - 1j * spherical_yn(orders, ka, True))
    strengths = 1j ** (orders % 4) * (incident - np.where(np.isfinite(scattered), scattered, 0))
    series = (2 * orders + 1) * strengths
    series = np.where(np.abs(series) < 1e-12, 0, series).astype(np.complex64)[rows]  # Subnormal numbers are slow.
    series.flags.writeable = False
    return series
