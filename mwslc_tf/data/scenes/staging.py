"""The geometry of a lifelike scene: the room, how the array is mounted, and where people stand, sway and walk."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from mwslc_tf.core.geometry import (
    MAX_APERTURE_M,
    MIN_SPACING_M,
    SPEED_OF_SOUND,
    MicrophoneArray,
    normalised,
    unit_vectors,
)
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import HOP, SAMPLE_RATE, frame_count
from mwslc_tf.data.rooms.arrays import random_array
from mwslc_tf.data.rooms.convolution import STEP, step_count
from mwslc_tf.data.rooms.diffuse import diffuse_mixing
from mwslc_tf.data.rooms.image_sources import Capsules, ImageSourceRoom, Panel, Trajectory
from mwslc_tf.data.scenes.distributions import RoomDistribution

WIDE_M = 0.5  # An array with at least this aperture counts as wide.
_MOUNTS = {"table": 0.56, "tilted": 0.12, "upright": 0.2, "ceiling": 0.12}
_WALL_MARGIN_M = 0.2
_LEAST_SEPARATIONS = (1.1, 1.8, 1.8, 1.8)  # A scene draws one, in widths of the coding.


def random_stage(rng: np.random.Generator) -> tuple[MicrophoneArray, ImageSourceRoom]:
    """Return an array in the room's axes, and the room with the microphones as they were built."""
    size = rng.uniform([3.5, 3.0, 2.4], [10.0, 9.0, 3.8])
    mount = rng.choice(list(_MOUNTS), p=list(_MOUNTS.values()))
    positions = _random_layout(rng)
    tilt_deg = {"tilted": rng.uniform(15, 75), "upright": 90.0}.get(mount, 0.0)
    turn = Rotation.from_euler("xz", [tilt_deg, rng.uniform(0, 360)], degrees=True)
    array = MicrophoneArray(turn.apply(positions))
    reach = np.abs(array.centred).max(axis=0) + 0.02
    margin = reach + (0.05 if rng.random() < 0.3 else 0.6)
    size = np.maximum(size, 2 * margin + 0.2)
    centre = rng.uniform(margin, size - margin)
    centre[2] = size[2] - reach[2] - rng.uniform(0, 0.3) if mount == "ceiling" else max(rng.uniform(0.7, 1.5), reach[2])
    # The microphones stand as drawn, as built with care, or as measured with a ruler or estimated from a recording.
    error_m = rng.choice([0.0, 0.012, 0.04], p=[0.4, 0.45, 0.15]) * rng.random() * min(array.aperture_m, 0.3)
    microphones = centre + array.centred + error_m * rng.standard_normal(array.positions.shape)

    t60_s = rng.uniform(0.18, 0.75) * np.array([rng.uniform(0.9, 1.4), rng.uniform(0.6, 1.0)])
    free_path_m = 2 / np.sum(1 / size)
    loss = 3 * np.log(10) * free_path_m / SPEED_OF_SOUND / t60_s  # Eyring's formula gives these nepers a reflection.
    unevenness = np.exp(rng.uniform(0, 0.8) * rng.standard_normal((3, 2)))
    reflection = np.exp(-loss[:, None, None] * unevenness / unevenness.mean())
    if rng.random() < 0.3:  # The nearest wall is of glass.
        gaps_m = np.stack([centre[:2], size[:2] - centre[:2]], axis=-1)
        reflection[(slice(None), *np.unravel_index(gaps_m.argmin(), gaps_m.shape))] = 0.97
    return array, ImageSourceRoom(size, t60_s, reflection, microphones, diffuse_mixing(array))


def wide_stage(rng: np.random.Generator) -> tuple[MicrophoneArray, ImageSourceRoom]:
    """Return a `random_stage` whose array is wide."""
    while (stage := random_stage(rng))[0].aperture_m < WIDE_M:
        pass
    return stage


def cabin_stage(rng: np.random.Generator) -> tuple[MicrophoneArray, ImageSourceRoom]:
    """Return an array and the inside of a car, which is small, has a short T60, and reflects from close by."""
    array, size = random_array(rng), rng.uniform([2.3, 1.4, 1.15], [3.2, 1.8, 1.5])
    centre = size * rng.uniform([0.15, 0.3, 0.5], [0.6, 0.7, 0.88])
    reflection = rng.uniform(0.3, 0.9, (3, 2)) * np.array([1, 0.9])[:, None, None]
    t60_s = rng.uniform(0.06, 0.16) * np.array([1.3, 1])
    return array, ImageSourceRoom(size, t60_s, reflection, centre + array.centred, diffuse_mixing(array))


STAGES = {"lifelike": random_stage, "wide": wide_stage, "cabin": cabin_stage}


def with_panels(rng: np.random.Generator, room: ImageSourceRoom, rooms: RoomDistribution) -> ImageSourceRoom:
    """Return the room, at times with a table under the array, and at times with a board near it."""
    panels, reflection = [], room.reflection.copy()
    if rng.random() < rooms.table_share and room.centre[2] < 1.6:
        height_m = room.microphones[:, 2].min() - rng.uniform(0.02, 0.3)
        panels.append(
            Panel(np.array([0.0, 0, 1]), height_m, rng.uniform(0.5, 0.97) * np.array([rng.uniform(0.5, 1), 1]))
        )
        reflection[:, 2, 0] *= 0.4  # The table hides most of the floor.
    if rng.random() < rooms.board_share:
        normal = unit_vectors(rng.uniform(0, 360), rng.uniform(-15, 15))
        offset_m = (room.microphones @ normal).max() + rng.uniform(0.05, 1.3)
        panels.append(Panel(normal, offset_m, rng.uniform(0.6, 1) * np.array([rng.uniform(0.4, 1), 1])))
    return replace(room, reflection=reflection, panels=tuple(panels))


def with_capsules(
    rng: np.random.Generator, room: ImageSourceRoom, array: MicrophoneArray, rooms: RoomDistribution
) -> ImageSourceRoom:
    """Return the room, at times with shaded or directional microphones that face outwards or mostly one way."""
    style = rng.random()
    if style >= rooms.shaded_share + rooms.directional_share:
        return room
    front = normalised(rng.standard_normal(3) * [1, 1, 0.3])
    facing = normalised(normalised(array.centred + 1e-4 * front) + rng.choice([0, 1, 4]) * front)
    if style >= rooms.shaded_share:
        return replace(room, capsules=Capsules(facing, np.full(2, rng.uniform(0.4, 0.8))))
    # Sound bends around the body, so the microphones seem further apart. A wide array has no single body.
    stretch = rng.uniform(1, 1.1 if array.is_line else 1.4) if array.aperture_m < WIDE_M else 1
    microphones = np.clip(room.centre + stretch * (room.microphones - room.centre), 0, room.size)
    return replace(
        room, microphones=microphones, capsules=Capsules(facing, rng.uniform(0.3, 0.9) * np.array([0.15, 1]))
    )


def fidgeting(rng: np.random.Generator, trajectories: list[Trajectory], samples: int) -> list[Trajectory]:
    """Return the trajectories with a slow wobble of up to 2.5 cm along each axis, since nobody sits quite still."""
    reach_m, steps, wobbling = rng.uniform(0, 0.025), step_count(samples), []
    for trajectory in trajectories:
        positions = trajectory.positions + reach_m * np.stack([_wave(rng, steps, 0.1, 0.9) for _ in range(3)], axis=-1)
        wobbling.append(Trajectory(positions, np.broadcast_to(trajectory.facing, (steps, 3)), trajectory.shadow))
    return wobbling


def random_talkers(
    rng: np.random.Generator, array: MicrophoneArray, room: ImageSourceRoom, count: int, samples: int
) -> list[Trajectory]:
    """Return talkers who start in directions that the array can tell apart, where the room allows. Paths can cross."""
    sphere, centre, steps = Sphere(array), room.centre, step_count(samples)
    nearest_m = max(0.3, 0.7 * array.aperture_m)
    is_lively, least_separation, places = rng.random() < 0.7, rng.choice(_LEAST_SEPARATIONS), list[np.ndarray]()
    for _ in range(count):
        for _ in range(50):
            place = _random_place(rng, sphere, room, nearest_m, places)
            azimuth_deg, elevation_deg = sphere.local_angles(normalised(np.array([*places, place]) - centre))
            gaps = sphere.separation((azimuth_deg[:-1], elevation_deg[:-1]), (azimuth_deg[-1], elevation_deg[-1]))
            if np.linalg.norm(place - centre) >= nearest_m and (gaps >= least_separation).all():
                break
        places.append(place)
    talkers = []
    for place in places:
        path = _random_path(rng, room, place, steps, nearest_m) if is_lively else place[None]
        to_array_deg = np.degrees(np.arctan2(*(centre - place)[1::-1]))
        heading_deg = to_array_deg + rng.normal(0, rng.choice([20, 50, 120]))
        turns_deg = rng.uniform(0, 60) * _wave(rng, len(path), 0.1, 0.6)
        talkers.append(Trajectory(path, unit_vectors(heading_deg + turns_deg), rng.uniform(0.3, 0.9)))
    return talkers


def direction_path(trajectory: Trajectory, centre: np.ndarray, samples: int) -> np.ndarray:
    """Return the directions (frames, 3) of a moving source, or (1, 3) of a stationary one."""
    steps = np.arange(len(trajectory.positions))
    times = np.arange(frame_count(samples) if len(steps) > 1 else 1) * HOP / STEP
    return normalised(np.transpose([np.interp(times, steps, axis) for axis in trajectory.positions.T]) - centre)


def _random_layout(rng: np.random.Generator) -> np.ndarray:
    """Return the positions (microphones, 3) of a `random_array`, which is at times made solid or wide."""
    array = random_array(rng)
    positions = array.centred
    if len(array) >= 4 and not array.is_line and rng.random() < 0.3:
        positions = positions + np.outer(rng.permutation(np.linspace(-0.3, 0.3, len(array))), [0, 0, array.aperture_m])
    if rng.random() < (0.5 if len(array) == 2 else 0.15):
        widest_m = 0.98 * MAX_APERTURE_M if array.is_line else 1.2
        positions = positions * (0.3 * (widest_m / 0.3) ** rng.random() / pdist(positions).max())
    # The added heights can cancel those of two microphones that lie one above the other. Then draw again.
    return positions if pdist(positions).min() >= MIN_SPACING_M else _random_layout(rng)


def _random_place(
    rng: np.random.Generator, sphere: Sphere, room: ImageSourceRoom, nearest_m: float, others: list[np.ndarray]
) -> np.ndarray:
    """Return a position above or below one of the `others`, close by at any elevation, or at a mouth's height."""
    centre, style = room.centre, rng.random()
    if style < 0.55 and not sphere.array.is_line:
        azimuth_deg = rng.uniform(0, 360)
        if style < 0.22 and others:
            azimuth_deg = sphere.local_angles(normalised(others[-1] - centre))[0] + rng.normal(0, 3)
        elevation_deg = np.degrees(np.arccos(rng.random())) if sphere.is_flat else rng.uniform(-60, 80)
        sides = [sphere.towards(azimuth_deg, sign * elevation_deg) for sign in (1, -1 if sphere.is_flat else 1)]
        places = centre + rng.uniform(nearest_m, nearest_m + 1.2) * np.array(sides)
        place = places[np.minimum(places, room.size - places).min(axis=1).argmax()]
    elif style < 0.55:  # Talkers who are spread over a room are seldom at a line's ends, and would be read inwards.
        azimuth_deg = 180 * rng.beta(0.7, 0.7) * rng.choice([-1, 1])
        towards = sphere.towards(azimuth_deg)
        to_walls_m = (np.where(towards > 0, room.size - centre, centre) - _WALL_MARGIN_M) / (np.abs(towards) + 1e-9)
        place = centre + min(rng.uniform(nearest_m, nearest_m + 2), to_walls_m.min()) * towards
    else:
        place = centre + rng.uniform(nearest_m, nearest_m + rng.choice([1.2, 2, 3.2])) * unit_vectors(
            rng.uniform(0, 360)
        )
        place[2] = rng.uniform(1.1, 1.8)
    return np.clip(place, _WALL_MARGIN_M, room.size - _WALL_MARGIN_M)


def _random_path(
    rng: np.random.Generator, room: ImageSourceRoom, place: np.ndarray, steps: int, nearest_m: float
) -> np.ndarray:
    """Return the positions (steps, 3) of someone who sways or walks, or (1, 3) of someone who stays."""
    centre, style = room.centre, rng.random()
    distance_m = np.linalg.norm(place - centre)
    for _ in range(10 if style > 0.25 else 0):
        if style < 0.6:
            reach_m = min(0.35, 0.3 * distance_m) * rng.random() ** 1.5 * np.array([1, 1, 0.3])
            path = place + reach_m * np.stack([_wave(rng, steps, 0.1, 0.6) for _ in range(3)], axis=-1)
        else:
            speed = min(1.3, distance_m * np.radians(rng.uniform(6, 45)))
            pace = np.clip(1 + rng.uniform(0, 1.5) * _wave(rng, steps, 0.05, 0.3), 0, 1.2)
            heading_deg = rng.uniform(0, 360) + rng.uniform(0, 90) * _wave(rng, steps, 0.02, 0.15)
            path = place + np.cumsum((speed * pace * STEP / SAMPLE_RATE)[:, None] * unit_vectors(heading_deg), axis=0)
        is_inside = np.minimum(path, room.size - path).min() > _WALL_MARGIN_M / 2
        if is_inside and np.linalg.norm(path - centre, axis=-1).min() > max(0.8 * nearest_m, 0.6 * distance_m):
            return path
    return place[None]


def _wave(rng: np.random.Generator, steps: int, lowest_hz: float, highest_hz: float) -> np.ndarray:
    cycles = rng.uniform(lowest_hz, highest_hz) * np.arange(steps) * STEP / SAMPLE_RATE
    return np.sin(2 * np.pi * (cycles + rng.random()))
