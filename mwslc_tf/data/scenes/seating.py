"""Where people sit in a long scene, and how they lean, turn their heads, walk and change seats."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mwslc_tf.core.geometry import MicrophoneArray, normalised, unit_vectors
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.rooms.convolution import STEP, step_count
from mwslc_tf.data.rooms.image_sources import ImageSourceRoom, Panel, Trajectory
from mwslc_tf.data.scenes import staging
from mwslc_tf.data.scenes.distributions import Range, RoomKind
from mwslc_tf.data.scenes.presets import LIFELIKE

STEP_S = STEP / SAMPLE_RATE
_WALL_MARGIN_M = 0.15
_ELBOW_ROOM_M = 0.5  # Seats are at least this far apart, where the room allows.
_CANDIDATES = 1500


@dataclass(frozen=True, eq=False)
class Stage:
    """An array in its room, for a scene of some length. Places are (3,), in metres along the room's axes."""

    array: MicrophoneArray
    room: ImageSourceRoom
    seconds: float
    is_cabin: bool = False

    @classmethod
    def draw(cls, rng: np.random.Generator, seconds: float, kind: RoomKind = "lifelike", clear_m: float = 0) -> "Stage":
        """Return a stage of the lifelike scenes, with `clear_m` of free floor on every side of the array."""
        while True:
            stage = cls(*staging.STAGES[kind](rng), seconds, kind == "cabin")
            if not clear_m or stage.clear_m >= clear_m + 0.7 * stage.array.aperture_m:
                break
        room = staging.with_panels(rng, stage.room, LIFELIKE.rooms)
        return replace(stage, room=staging.with_capsules(rng, room, stage.array, LIFELIKE.rooms))

    @property
    def samples(self) -> int:
        """The scene's length."""
        return round(self.seconds * SAMPLE_RATE)

    @cached_property
    def times_s(self) -> np.ndarray:
        """The time of each step of a trajectory, (steps,)."""
        return STEP_S * np.arange(step_count(self.samples))

    @property
    def clear_m(self) -> float:
        """The radius of the largest circle around the array on which someone can walk."""
        return float(np.minimum(self.room.centre, self.room.size - self.room.centre)[:2].min() - _WALL_MARGIN_M)

    @property
    def nearest_m(self) -> float:
        """The least distance from the array's centre to a seat."""
        return max(0.4 if self.is_cabin else 0.6, 0.7 * self.array.aperture_m)

    def azimuth_deg(self, places: np.ndarray) -> np.ndarray:
        """Return the azimuths (...) of places (..., 3) in the room's axes, as seen from the array."""
        offsets = places - self.room.centre
        return np.degrees(np.arctan2(offsets[..., 1], offsets[..., 0]))

    def inside(self, places: np.ndarray) -> np.ndarray:
        """Return places (..., 3), moved away from the walls where they are too near or beyond."""
        return np.clip(places, _WALL_MARGIN_M, self.room.size - _WALL_MARGIN_M)


def seats(rng: np.random.Generator, stage: Stage, count: int, first_gap_deg: Range | None = None) -> list[np.ndarray]:
    """Return places for people's mouths, around the array or in front of it, and 0.6 to 2.5 m from it.

    As the array sees them, they are at least 12 degrees apart where there is room, and some neighbours are within 20.
    `first_gap_deg` sets the angle between the first two instead.
    """
    sphere, centre, places = Sphere(stage.array), stage.room.centre, _possible_seats(rng, stage, count)
    points = sphere.points(normalised(places - centre))
    least_deg, neighbour_share = rng.choice([12, 20, 20, 30]), rng.choice([0, 0, 0.4])
    gaps_deg, gaps_m, chosen = np.full(len(places), 180.0), np.full(len(places), np.inf), list[np.ndarray]()
    for number in range(count):
        wanted_deg: Range = (12, 20) if number and rng.random() < neighbour_share else (least_deg, 180)
        if number == 1 and first_gap_deg:
            wanted_deg = first_gap_deg
        miss = np.abs(gaps_deg - np.clip(gaps_deg, *wanted_deg)) + 30 * np.maximum(_ELBOW_ROOM_M - gaps_m, 0)
        best = miss.argmin()  # The places are in random order, so this is any one of those that fit.
        chosen.append(places[best])
        gaps_deg = np.minimum(gaps_deg, sphere.gap_deg(points, points[best]))
        gaps_m = np.minimum(gaps_m, np.linalg.norm(places - places[best], axis=1))
    return chosen


def seated(rng: np.random.Generator, stage: Stage, place: np.ndarray, liveliness: float = 1.0) -> Trajectory:
    """Return someone who fidgets, leans by 10 to 30 cm for a while, and looks around, from `place` (3,) or (steps, 3).

    `liveliness` scales how far they lean.
    """
    steps = len(stage.times_s)
    to_array_deg = np.degrees(np.unwrap(np.radians(np.broadcast_to(stage.azimuth_deg(place), steps)))) + 180
    posture = _spells(rng, stage, rng.uniform(5, 25))
    count = posture[-1] + 1
    # People lean forwards and back more often than sideways.
    angles_deg = to_array_deg[0] + rng.choice([0, 180], count) + rng.normal(0, 50, count)
    leans = unit_vectors(angles_deg, rng.uniform(-25, 5, count)) * rng.uniform(0.1, 0.3, (count, 1))
    leans *= (rng.random((count, 1)) < 0.5) & (np.arange(count) > 0)[:, None]
    leans *= liveliness * min(1, np.linalg.norm(place - stage.room.centre, axis=-1).min() / (1.5 * stage.nearest_m))
    gaze = _spells(rng, stage, rng.uniform(1.5, 6))
    spreads_deg = np.where(rng.random(gaze[-1] + 1) < 0.12, 110, rng.uniform(15, 50))
    facing = unit_vectors(to_array_deg + rng.normal(0, 20) + _smoothed(rng.normal(0, spreads_deg)[gaze], 0.2))
    fidgets = _smoothed(rng.standard_normal((steps, 3)), 0.4) * rng.uniform(0.005, 0.06) * [1, 1, 0.5]
    # The mouth lies in front of the neck, so a turn of the head moves it.
    mouth = 0.08 * (facing - unit_vectors(to_array_deg))
    positions = place + _smoothed(leans[posture], rng.uniform(0.25, 0.6)) + fidgets + mouth
    return Trajectory(stage.inside(positions), facing, rng.uniform(0.3, 0.9))


def fixed(rng: np.random.Generator, stage: Stage, place: np.ndarray) -> Trajectory:
    """Return a loudspeaker, or another source that keeps quite still and roughly faces the array."""
    facing = unit_vectors(stage.azimuth_deg(place) + rng.normal(180, 30))
    return Trajectory(place[None], facing[None], rng.uniform(0.3, 0.9))


def swaying(rng: np.random.Generator, stage: Stage, place: np.ndarray) -> np.ndarray:
    """Return the places (steps, 3) of someone who shifts from side to side by up to 40 cm."""
    cycles = np.cumsum(rng.uniform(0.08, 0.4) * STEP_S * np.exp(_smoothed(rng.normal(0, 1.5, len(stage.times_s)), 1)))
    sideways = unit_vectors(stage.azimuth_deg(place) + rng.normal(90, 20))
    return place + np.outer(rng.uniform(0.12, 0.4) * np.sin(2 * np.pi * (cycles + rng.random())), sideways)


def walking(rng: np.random.Generator, stage: Stage, past_deg: float, sense: int) -> np.ndarray:
    """Return the places (steps, 3) of someone who walks around the array at 5 to 55 degrees a second, and stops.

    They first pass the azimuth `past_deg`, counter-clockwise if `sense` is 1, and then mostly go to and fro.
    """
    times_s, angles_deg = [0.0], [past_deg - sense * rng.uniform(20, 70)]
    goal_deg, usual_speed = past_deg + sense * rng.uniform(20, 90), rng.uniform(5, 45)
    while times_s[-1] < stage.seconds:
        start_s = times_s[-1] + (rng.uniform(0.5, 6) if rng.random() < 0.5 else 0.01)
        speed = np.clip(usual_speed * rng.uniform(0.7, 1.3), 5, 55)
        times_s += [start_s, start_s + abs(goal_deg - angles_deg[-1]) / speed]
        angles_deg += [angles_deg[-1], goal_deg]
        sense *= -1 if rng.random() < 0.7 else 1
        goal_deg += sense * rng.uniform(30, 150)
    radii_m = stage.nearest_m + rng.uniform(0.2, 1.5) + np.repeat(rng.uniform(0, 0.5, len(times_s)), 2)[: len(times_s)]
    azimuth_deg, radius_m = (
        _smoothed(np.interp(stage.times_s, times_s, knots), 0.3) for knots in (angles_deg, radii_m)
    )
    towards, centre = unit_vectors(azimuth_deg), stage.room.centre
    to_walls_m = (np.where(towards > 0, stage.room.size - centre, centre) - _WALL_MARGIN_M) / (np.abs(towards) + 1e-9)
    places = centre + np.minimum(radius_m, to_walls_m[:, :2].min(axis=1))[:, None] * towards
    places[:, 2] = rng.uniform(1.4, 1.75)
    return places


def turned(stage: Stage, trajectory: Trajectory, heading_deg: np.ndarray) -> Trajectory:
    """Return a trajectory as an array sees it that turns counter-clockwise to these headings (steps,)."""

    def rotated(vectors: np.ndarray) -> np.ndarray:
        level = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(-1j * np.radians(heading_deg))
        return np.stack(np.broadcast_arrays(level.real, level.imag, vectors[:, 2]), axis=-1)

    offsets = rotated(trajectory.positions - stage.room.centre)
    # The walls do not turn, so a far source comes nearer, in the same direction, to stay between them.
    offsets *= min(1, stage.clear_m / np.linalg.norm(offsets[:, :2], axis=1).max())
    return Trajectory(stage.room.centre + offsets, rotated(trajectory.facing), trajectory.shadow)


def beside_board(rng: np.random.Generator, stage: Stage, talker: Trajectory) -> tuple[Stage, Trajectory]:
    """Return the stage with a hard board beside the talker and the array, and the talker, who may face the board."""
    normal = unit_vectors(stage.azimuth_deg(talker.positions[0]) + rng.choice([-1, 1]) * rng.uniform(50, 150))
    offset_m = (np.vstack([talker.positions, stage.room.microphones]) @ normal).max() + rng.uniform(0.1, 0.7)
    panels = (*stage.room.panels, Panel(normal, offset_m, np.full(2, rng.uniform(0.85, 1))))
    if rng.random() < 0.6:
        talker = Trajectory(talker.positions, normalised(talker.facing + 3 * normal), rng.uniform(0.7, 0.95))
    return replace(stage, room=replace(stage.room, panels=panels)), talker


def _possible_seats(rng: np.random.Generator, stage: Stage, count: int) -> np.ndarray:
    """Return many places (places, 3) at which one of `count` people could sit or stand."""
    centre, size = stage.room.centre, stage.room.size
    front_deg, spread_deg = stage.azimuth_deg(size / 2), 80 if rng.random() < 0.3 and count < 6 else 180
    farthest_m = stage.nearest_m + rng.uniform(0.4 + 0.08 * count, 1.9)
    heights_m = (0.8 * size[2], 0.85 * size[2]) if stage.is_cabin else (1.1, 1.3 if rng.random() < 0.8 else 1.75)
    while True:
        towards = unit_vectors(front_deg + rng.uniform(-spread_deg, spread_deg, _CANDIDATES))
        places = centre + rng.uniform(stage.nearest_m, farthest_m, (_CANDIDATES, 1)) * towards
        places[:, 2] = rng.uniform(heights_m[0], heights_m[1], _CANDIDATES)
        if (fits := (places == stage.inside(places)).all(axis=1)).any():
            return places[fits]


def _spells(rng: np.random.Generator, stage: Stage, mean_s: float) -> np.ndarray:
    """Return for each step the number (steps,) of a spell. Spells last that long on average."""
    return np.cumsum(rng.random(len(stage.times_s)) < STEP_S / mean_s)


def _smoothed(values: np.ndarray, sigma_s: float) -> np.ndarray:
    return gaussian_filter1d(values, sigma_s / STEP_S, axis=0)
