"""Random shoebox rooms with an array and five source positions, for a bank or for use on the fly."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.spatial.transform import Rotation

from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray, angular_distance, linear_positions, unit_vectors
from mwslc_tf.data.rooms.arrays import random_array
from mwslc_tf.data.rooms.bank import MAX_SPEAKERS, MIN_GAP_DEG, Room

MAX_ELEVATION_DEG = 60.0
NO_BODIES = 'rooms are simulated without a body between the microphones; give an array that has no "body"'
LIBRIMIX_ARRAY = MicrophoneArray(linear_positions(4, 0.05))
_WALL_MARGIN_M = 0.25


@dataclass(frozen=True, eq=False)
class Layout:
    """A room and what stands in it, in metres. The last source is for noise, and the others are speaker positions."""

    array: MicrophoneArray  # as designed, in its own frame
    size: np.ndarray
    t60_s: float  # by Sabine's formula
    absorption: np.ndarray  # (3, 2): the share of the energy, by axis and the wall at 0 or at `size`
    centre: np.ndarray  # the array's
    microphones: np.ndarray  # (microphones, 3), as built
    sources: np.ndarray  # (sources, 3)
    directions_deg: np.ndarray  # (sources, 2): azimuth and elevation, in the array's frame

    def for_speakers(self, count: int) -> "Layout":
        """Return the layout with only the first so many speaker positions, and the one for noise."""
        kept = [*range(count), -1]
        return replace(self, sources=self.sources[kept], directions_deg=self.directions_deg[kept])

    def room(self, responses: np.ndarray, direct: np.ndarray) -> Room:
        """Return the room with these responses of its sources, scaled to direct paths of unit energy."""
        gains = 1 / np.linalg.norm(direct, axis=-1)
        return Room(
            array=MicrophoneArray(self.array.positions),
            responses=responses * gains[:, None, None],
            direct=direct * gains[:, None],
            azimuth_deg=self.directions_deg[:, 0],
            elevation_deg=self.directions_deg[:, 1],
            distance_m=np.linalg.norm(self.sources - self.centre, axis=-1),
            t60_s=self.t60_s,
        )


def varied_layout(rng: np.random.Generator, array: MicrophoneArray | None = None) -> Layout:
    """Return a room of any size, with `array` or a random one anywhere in it, and sources that can be raised."""
    if array is None:
        array = random_array(rng)
        if not array.is_line:
            array = MicrophoneArray(_turned(array.positions, rng.uniform(0, 360)))
    while True:
        size, t60_s, absorption = _random_shoebox(rng)
        margin_m = array.aperture_m + (0.3 if rng.random() < 0.3 else 1.1)
        if size[:2].min() < 2 * margin_m + 0.2:
            continue
        centre = np.append(rng.uniform(margin_m, size[:2] - margin_m), rng.uniform(0.7, 1.9))
        heading_deg = rng.uniform(0, 360) if rng.random() < 0.6 else 90.0 * rng.integers(4)
        placement = _place_sources(rng, array, size, centre, heading_deg)
        if placement is not None and array.aperture_m / 2 < min(centre[2], size[2] - centre[2]):
            break
    directions_deg, sources = placement
    position_error_m = 0.0 if rng.random() < 0.5 else rng.uniform(0, 0.012) * array.aperture_m
    built = array.centred + position_error_m * rng.standard_normal(array.positions.shape)
    return Layout(array, size, t60_s, absorption, centre, centre + _turned(built, heading_deg), sources, directions_deg)


def librimix_layout(rng: np.random.Generator, array: MicrophoneArray | None = None) -> Layout:
    """Return a room with the statistics of MC-LibriMix (Ge et al., L-SpEx, 2022), and its array unless one is given.

    The array stands near the room's centre, and the sources are at its height, 0.75 to 2 m away.
    """
    array = LIBRIMIX_ARRAY if array is None else array
    size, t60_s = rng.uniform([5, 5, 3], [10, 10, 4]), rng.uniform(0.2, 0.6)
    centre = np.append(size[:2] / 2 + rng.uniform(-0.2, 0.2, 2), rng.uniform(1, 2))
    grid_deg = array.azimuth_grid()
    while True:
        azimuth_deg = rng.uniform(grid_deg[0], grid_deg[-1], MAX_SPEAKERS + 1)
        gaps_deg = angular_distance(azimuth_deg[:, None], azimuth_deg)[np.triu_indices(len(azimuth_deg), 1)]
        if gaps_deg.min() >= MIN_GAP_DEG:
            break
    sources = centre + rng.uniform(0.75, 2, (len(azimuth_deg), 1)) * unit_vectors(azimuth_deg)
    directions_deg = np.stack([azimuth_deg % 360, np.zeros_like(azimuth_deg)], axis=-1)
    absorption = np.full((3, 2), _sabine_absorption(size, t60_s))
    return Layout(array, size, t60_s, absorption, centre, centre + array.centred, sources, directions_deg)


STYLES = {"varied": varied_layout, "librimix": librimix_layout}


def _sabine_absorption(size: np.ndarray, t60_s: float) -> float:
    """Return the absorption 24 ln(10) V / (c S T60) for the room's volume V and surface S. It can exceed 1."""
    surface = 2 * np.sum([first * second for first, second in combinations(size, 2)])
    return float(24 * np.log(10) * np.prod(size) / (SPEED_OF_SOUND * surface * t60_s))


def _random_shoebox(rng: np.random.Generator) -> tuple[np.ndarray, float, np.ndarray]:
    """Return a room's size, T60 and absorption. Half have hard and soft walls, with the same total absorption."""
    while True:
        size, t60_s = rng.uniform([3.5, 3.0, 2.5], [10.0, 10.0, 4.0]), rng.uniform(0.15, 0.7)
        if (absorption := _sabine_absorption(size, t60_s)) <= 1:
            break
    if rng.random() >= 0.5:
        return size, t60_s, np.full((3, 2), absorption)
    areas, shares = np.repeat(size.prod() / size, 2), np.exp(0.6 * rng.standard_normal(6))
    return size, t60_s, np.clip(shares / np.average(shares, weights=areas) * absorption, 0.02, 0.98).reshape(3, 2)


def _place_sources(
    rng: np.random.Generator, array: MicrophoneArray, size: np.ndarray, centre: np.ndarray, heading_deg: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the sources' directions in the array's frame and their positions, or None if they do not fit."""
    level_share = 0.65 if array.is_line else 0.25  # Raised sources never reach a line's ends.
    lowest_deg, highest_deg = (0.0, 0.0) if rng.random() < level_share else (-15.0, rng.choice([30, MAX_ELEVATION_DEG]))
    farthest_m = array.aperture_m + rng.choice([1.3, 2.0, 2.0, 3.5])
    directions: list[tuple[float, float]] = []
    positions: list[np.ndarray] = []
    for _ in range(300):
        azimuth_deg, elevation_deg = rng.uniform(0, 360), rng.uniform(lowest_deg, highest_deg)
        distance_m = rng.uniform(max(0.5, array.aperture_m), farthest_m)
        position = centre + distance_m * unit_vectors(azimuth_deg + heading_deg, elevation_deg)
        if np.minimum(position, size - position).min() < _WALL_MARGIN_M:
            continue
        apparent_deg = array.apparent_direction(*np.transpose([*directions, (azimuth_deg, elevation_deg)]))[0]
        if (
            len(directions) < MAX_SPEAKERS
            and (angular_distance(apparent_deg[:-1], apparent_deg[-1]) < MIN_GAP_DEG).any()
        ):
            continue
        directions.append((azimuth_deg, elevation_deg))
        positions.append(position)
        if len(directions) > MAX_SPEAKERS:
            return np.array(directions), np.array(positions)
    return None


def _turned(positions: np.ndarray, angle_deg: float) -> np.ndarray:
    return Rotation.from_euler("z", angle_deg, degrees=True).apply(positions)
