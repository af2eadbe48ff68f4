"""Microphone positions, directions and steering vectors.

Positions are in metres. Azimuth is in degrees, counter-clockwise from +x; elevation is in degrees above the xy plane.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.rigid_sphere import RigidSphere
from mwslc_tf.core.stft import FREQUENCIES

SPEED_OF_SOUND = 343.0
MAX_MICROPHONES = 32
_MAX_PLAYBACK_CHANNELS = 2
MIN_SPACING_M = 0.001
MAX_APERTURE_M = 2.0
_LINE_THINNESS = 0.05  # An array narrower than this fraction of its length counts as a line.
_WIDEST_LIKELY_CM = 45  # An aperture with a larger number is more likely to be in millimetres.


def angular_distance(first_deg: ArrayLike, second_deg: ArrayLike) -> np.ndarray:
    """Return the wrapped distance between azimuths, from 0 to 180 degrees."""
    return np.abs((np.subtract(first_deg, second_deg) + 180.0) % 360.0 - 180.0)


def wrap_azimuth(azimuth_deg: float) -> float:
    """Return an azimuth as results report it: in [0, 360), rounded to three decimals."""
    return round(azimuth_deg % 360, 3) % 360


def unit_vectors(azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> np.ndarray:
    """Return the unit vectors (..., 3) that point from the array towards the given directions."""
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    x, y = np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation)
    vectors = np.empty((*x.shape, 3), x.dtype)
    vectors[..., 0], vectors[..., 1], vectors[..., 2] = x, y, np.sin(elevation)
    return vectors


def angles_of(towards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the azimuths and elevations in degrees of vectors (..., 3). This is the inverse of `unit_vectors`."""
    x, y, z = (towards[..., axis] for axis in range(3))
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def normalised(vectors: np.ndarray) -> np.ndarray:
    """Return the vectors along the last axis, scaled to unit length. A zero vector stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


@dataclass(frozen=True, eq=False)
class MicrophoneArray:
    """The validated positions (microphones, 3) of an array's microphones, and the roles of a recording's channels.

    `channels` gives each microphone's zero-based channel, or is None if the recording holds just the microphones, in
    order. `playback` lists the loopback channels of the device's loudspeaker, and requires `channels`. `inverted` lists
    the channels of microphones whose polarity is reversed. `body` is a sphere that the sound must go around.
    """

    positions: np.ndarray
    channels: tuple[int, ...] | None = None
    playback: tuple[int, ...] = ()
    inverted: tuple[int, ...] = ()
    body: RigidSphere | None = None

    def __post_init__(self) -> None:
        shape = self.positions.shape
        if len(shape) != 2 or shape[1] != 3:
            raise InputError(f"the microphone positions have shape {shape}; give one [x, y, z] per microphone")
        if not 2 <= len(self) <= MAX_MICROPHONES:
            raise InputError(f"the array has {len(self)} microphone(s); give 2 to {MAX_MICROPHONES}")
        if not np.isfinite(self.positions).all():
            raise InputError("a microphone position is missing or not finite; give [x, y, z] in metres")
        if self.aperture_m > MAX_APERTURE_M:
            unit, divisor = ("centimetres", 100) if self.aperture_m < _WIDEST_LIKELY_CM else ("millimetres", 1000)
            raise InputError(
                f"the array is {self.aperture_m:g} m wide, above the limit of {MAX_APERTURE_M:g} m; give lengths in "
                f"metres, not centimetres or millimetres (if these are {unit}, divide them by {divisor})"
            )
        close = np.argwhere(np.triu(self.distances < MIN_SPACING_M, 1))
        if len(close):
            first, second = close[0] + 1
            raise InputError(
                f"microphones {first} and {second} are less than 1 mm apart; "
                "look for a repeated row or a lost minus sign, and give each its own position in metres"
            )
        if np.ptp(self.positions[:, :2], axis=0).max() < MIN_SPACING_M:
            raise InputError("a vertical line of microphones cannot measure azimuth; give its positions along x")
        if self.channels is not None and not len(set(self.channels)) == len(self.channels) == len(self):
            raise InputError(
                f"the channels {list(self.channels)} do not fit {len(self)} microphones; "
                "give each microphone its own zero-based channel number"
            )
        free_playback = set(self.playback) - set(self.channels or self.playback)
        if not len(self.playback) == len(free_playback) <= _MAX_PLAYBACK_CHANNELS:
            raise InputError(
                f"the playback channels {list(self.playback)} do not fit the array; "
                f"give up to {_MAX_PLAYBACK_CHANNELS} zero-based channel numbers that are not those of microphones"
            )
        if not set(self.inverted) <= set(self.channels or range(len(self))):
            raise InputError(f'the "inverted" channels {list(self.inverted)} are not all microphones; correct them')
        if self.body is not None:
            self.body.check_microphones(self.positions)

    def __len__(self) -> int:
        return len(self.positions)

    def subset(self, kept: np.ndarray, channels: tuple[int, ...] | None = None) -> "MicrophoneArray":
        """Return the microphones with these indices or in this mask, on the same body and on the given `channels`."""
        return MicrophoneArray(self.positions[kept], channels, body=self.body)

    @property
    def needed_channels(self) -> int:
        """The fewest channels that a recording must have to hold all the microphones."""
        return len(self) if self.channels is None else max(self.channels) + 1

    @property
    def used_channels(self) -> int:
        """The fewest channels that a recording must have to hold the optional playback channels as well."""
        return max(self.needed_channels, max(self.playback, default=0) + 1)

    @cached_property
    def distances(self) -> np.ndarray:
        """The distance in metres between every two microphones, (microphones, microphones)."""
        return np.linalg.norm(self.positions[:, None] - self.positions, axis=-1)

    @property
    def aperture_m(self) -> float:
        """The largest distance between two microphones."""
        return float(self.distances.max())

    @cached_property
    def centred(self) -> np.ndarray:
        """The positions relative to their mean, which is the origin of all directions."""
        return self.positions - self.positions.mean(axis=0)

    @cached_property
    def is_line(self) -> bool:
        """Whether the microphones are collinear. Such an array can measure only the angle to its axis."""
        extents = np.linalg.svd(self.centred, compute_uv=False)
        return bool(extents[1] < _LINE_THINNESS * extents[0])

    @cached_property
    def mirror_axis_deg(self) -> float | None:
        """The azimuth of the array's axis, in (-90, 90], if it looks like a line from above, or else None.

        Such an array has a front-back ambiguity. It reports the 180 degrees counter-clockwise from this axis.
        """
        _, extents, axes = np.linalg.svd(self.centred[:, :2])
        if extents[1] >= _LINE_THINNESS * extents[0]:
            return None
        axis_deg = round(float(np.degrees(np.arctan2(axes[0, 1], axes[0, 0]))), 6)
        return 90.0 - (90.0 - axis_deg) % 180.0

    def has_layout_of(self, other: "MicrophoneArray") -> bool:
        """Return whether the arrays' centred positions agree within 1 mm in every coordinate."""
        return len(self) == len(other) and bool(np.abs(self.centred - other.centred).max() <= MIN_SPACING_M)

    def has_body_of(self, other: "MicrophoneArray") -> bool:
        """Return whether neither array has a body, or their bodies agree within 1 mm relative to the microphones."""
        if self.body is None or other.body is None:
            return self.body is other.body
        shift_m = np.subtract(self.body.centre_m, other.body.centre_m) - (self.positions[0] - other.positions[0])
        return bool(max(*np.abs(shift_m), abs(self.body.radius_m - other.body.radius_m)) <= MIN_SPACING_M)

    def azimuth_grid(self) -> np.ndarray:
        """Return the azimuths that the array can distinguish, rising in steps of one degree and not wrapped."""
        return np.arange(360.0) if self.mirror_axis_deg is None else self.mirror_axis_deg + np.arange(181.0)

    def apparent_direction(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> np.ndarray:
        """Return the azimuth and elevation, (2, ...), that the array reports for a source in a true direction."""
        azimuth, elevation = np.broadcast_arrays(np.asarray(azimuth_deg, float), np.asarray(elevation_deg, float))
        axis = self.mirror_axis_deg
        if axis is not None and self.is_line:
            cosine = unit_vectors(azimuth, elevation) @ unit_vectors(axis)
            azimuth, elevation = axis + np.degrees(np.arccos(np.clip(cosine, -1, 1))), np.zeros_like(elevation)
        elif axis is not None:
            azimuth = axis + angular_distance(azimuth, axis)
        return np.stack([azimuth % 360.0, elevation])

    def tdoas_s(self, towards: np.ndarray) -> np.ndarray:
        """Return how much later than at the first microphone plane waves arrive, (microphones, directions).

        `towards` (directions, 3) holds unit vectors. Around a body, these are the delays of the shortest paths, which
        hold at high frequencies.
        """
        paths_m = -self.positions @ towards.T if self.body is None else self.body.ray_paths_m(self.positions, towards)
        return (paths_m - paths_m[0]) / SPEED_OF_SOUND

    def steering_vectors(self, towards: np.ndarray, frequencies: np.ndarray = FREQUENCIES) -> np.ndarray:
        """Return the anechoic far-field steering vectors, (bins, microphones, directions).

        For the positions p, a unit vector v of `towards` (directions, 3), a frequency f in Hz and the speed of sound c,

            a_m(f, v) = exp(j 2 pi f (p_m - p_0) . v / c).

        The first microphone is the reference, so a_0 = 1. This is the vector d of the paper's equation (2). A vector v
        that is not of unit length scales the TDOAs.

        Around a body, a_m has the phase of the pressure at microphone m relative to the first, and still the magnitude
        1. The networks were trained on such vectors, and the beamformers learn the levels from the recording.
        """
        if self.body is not None:
            return self._steering_around(self.body, towards, frequencies)
        lead_seconds = (self.positions - self.positions[0]) @ towards.T / SPEED_OF_SOUND
        phase = (2 * np.pi * frequencies[:, None, None] * lead_seconds).astype(np.float32)
        return np.cos(phase) + 1j * np.sin(phase)

    def _steering_around(self, body: RigidSphere, towards: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        units, stretch = normalised(towards), np.linalg.norm(towards, axis=-1) - 1
        pressures = body.pressures(self.positions, units, 2 * np.pi * frequencies / SPEED_OF_SOUND)
        vectors = pressures * pressures[:, :1].conj()
        vectors *= 1 / (np.abs(vectors) + np.float32(1e-20))
        if np.abs(stretch).max(initial=0) > 1e-3:
            vectors *= np.exp(-2j * np.pi * frequencies[:, None, None] * (stretch * self.tdoas_s(units)))
        return vectors


def diffuse_coherence(array: MicrophoneArray, frequencies: np.ndarray = FREQUENCIES) -> np.ndarray:
    """Return the coherence (bins, microphones, microphones) of a spherically isotropic sound field.

    For omnidirectional microphones at the distance d, a frequency f in Hz and the speed of sound c,

        Gamma(f) = sin(2 pi f d / c) / (2 pi f d / c).

    See Cook et al., "Measurement of correlation coefficients in reverberant sound fields", JASA 27(6), 1955. A body
    lowers the coherence, and makes it complex for microphones at different distances from its centre.
    """
    if array.body is not None:
        return array.body.diffuse_coherence(array.positions, 2 * np.pi * frequencies / SPEED_OF_SOUND)
    return np.sinc(2 * frequencies[:, None, None] * array.distances / SPEED_OF_SOUND)


def linear_positions(count: int, spacing_m: float) -> np.ndarray:
    """Return the positions (count, 3) of a centred line along x, with the first microphone at the lowest x."""
    return np.outer((np.arange(count) - (count - 1) / 2) * spacing_m, [1.0, 0.0, 0.0])


def circular_positions(count: int, radius_m: float) -> np.ndarray:
    """Return the positions (count, 3) of a circle in the xy plane, counter-clockwise from a first microphone on +x."""
    return radius_m * unit_vectors(np.arange(count) * 360.0 / count)
