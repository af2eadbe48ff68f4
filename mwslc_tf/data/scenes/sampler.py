"""Draw scenes from a distribution, corpora, and optional stored rooms."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.rooms.arrays import MOST_MICROPHONES
from mwslc_tf.data.rooms.bank import MAX_SPEAKERS
from mwslc_tf.data.rooms.convolution import Response
from mwslc_tf.data.rooms.pool import FreshRooms, RoomPaths, StoredRooms
from mwslc_tf.data.scenes import presets, staging
from mwslc_tf.data.scenes.distributions import Counts, RoomKind, SceneDistribution, choose
from mwslc_tf.data.scenes.responses import (
    error_filters,
    with_echo,
    with_errors,
    with_more_bass,
    with_reflections,
    with_ringing,
)
from mwslc_tf.data.scenes.scene import PointSource, Scene
from mwslc_tf.data.scenes.sounds import Sounds

_Placement: TypeAlias = tuple[MicrophoneArray, list[Response], list[np.ndarray]]
"""The array, and the response and the path of each source. The speakers come first, and the point noises last."""


class SceneSampler:
    """Draws scenes for `render` from a speech corpus and an optional noise corpus. They are plain by default.

    `rooms` is a bank's folder, a folder of measured responses, or a list of `room_paths` and `responses.json` files.
    If it is None, every scene gets a new room. `FreshRooms` also chooses the style and the array of the "bank" rooms.
    """

    def __init__(
        self,
        rooms: RoomPaths | FreshRooms | None,
        speech: Corpus,
        noise: Corpus | None = None,
        distribution: SceneDistribution | None = None,
    ) -> None:
        rooms = FreshRooms() if rooms is None else rooms
        self._bank = rooms if isinstance(rooms, FreshRooms) else StoredRooms(rooms)
        self.rooms = self._bank.paths if isinstance(self._bank, StoredRooms) else None
        self.speech, self.noise, self.distribution = speech, noise, distribution or presets.PLAIN

    @property
    def needs_sphere(self) -> bool:
        """Whether people move or arrays are tilted, so that only a network with `grid="sphere"` can learn from it."""
        return set(self.distribution.rooms.kinds) != {"bank"}

    @property
    def most_microphones(self) -> int:
        """The largest number of microphones in a scene. This reads every stored room."""
        if isinstance(self._bank, StoredRooms):
            in_bank = max(len(array) for _, array in self._bank.arrays())
        else:
            in_bank = MOST_MICROPHONES if self._bank.array is None else len(self._bank.array)
        return max(in_bank, MOST_MICROPHONES) if self.needs_sphere else in_bank

    def draw(self, rng: np.random.Generator, samples: int) -> Scene:
        """Return a scene of that length. A "bank" room holds four speakers, and a measured one can hold fewer."""
        return self._draw(rng, samples, choose(rng, self.distribution.rooms.kinds))

    def draw_at_rest(self, rng: np.random.Generator, samples: int) -> Scene:
        """Return a scene in a "bank" room, where nobody moves and the array is level."""
        return self._draw(rng, samples, "bank")

    def _draw(self, rng: np.random.Generator, samples: int, kind: RoomKind) -> Scene:
        scenes, sounds = self.distribution, Sounds(self.speech, self.noise, samples)
        counts = choose(rng, scenes.counts)
        noises = [sounds.point_noise(rng, scenes.noises) for _ in range(counts.point_noises)]
        if counts.speakers and rng.random() < scenes.noises.burst_share:
            noises.append(sounds.burst(rng, scenes.noises))
        counts = counts._replace(point_noises=len(noises))

        reflections = 10 ** (rng.uniform(-50, -6) / 20) if rng.random() < scenes.rooms.dry_share else 1.0
        if kind == "bank":
            array, responses, paths = self._in_bank_room(rng, counts, reflections)
        else:
            array, responses, paths = self._in_staged_room(rng, counts, reflections, kind, samples)
        if reflections == 1 and rng.random() * (1 - scenes.rooms.dry_share) < scenes.rooms.ringing_share:
            responses = with_ringing(rng, responses, array)

        speakers = len(responses) - len(noises)
        signals = sounds.voices(rng, scenes.voices, speakers) + noises
        sources = tuple(PointSource(*parts) for parts in zip(signals, responses, paths, strict=True))
        background = sounds.background(rng, scenes.background, counts.has_ambience)
        decoy_share = scenes.noises.decoy_share
        has_decoy = bool(noises) and decoy_share > 0 and (speakers == 0 or rng.random() < decoy_share)
        return Scene(array, samples, sources[:speakers], sources[speakers:], background, has_decoy)

    def _in_bank_room(self, rng: np.random.Generator, counts: Counts, reflections: float) -> _Placement:
        rooms = self.distribution.rooms
        has_echoes, has_more_bass, has_faults = rng.random(3) < (rooms.echo_share, rooms.bass_share, rooms.fault_share)
        wanted = counts.speakers + max(0, counts.point_noises - 1)
        room = self._bank.draw(rng, min(max(wanted, 1), MAX_SPEAKERS))
        speakers, places = min(counts.speakers, room.places), rng.permutation(room.places)
        # The first noise takes the position that is meant for it, and others take those that the speakers leave.
        seats = [*places[:speakers], *np.resize([room.places, *places[speakers:]], counts.point_noises)]
        errors = error_filters(rng, len(seats), len(room.array))
        responses = []
        for seat, seat_errors in zip(seats, errors, strict=True):
            response, direct = room.responses[seat].astype(np.float32), room.direct[seat].astype(np.float32)
            if has_more_bass:
                response = with_more_bass(rng, response)
            if has_echoes and rng.random() < 0.7:
                other = (seat + rng.integers(1, len(room.responses))) % len(room.responses)
                response = with_echo(rng, response, room.responses[other].astype(np.float32))
            # A speaker who faces the array sends less into the room than a point source, and one who faces away more.
            gain = reflections * (10 ** (rng.uniform(-8, 2) / 20) if has_faults else 1)
            response = with_reflections(response, direct, room.array, gain)
            responses.append(
                Response.stationary(with_errors(response, seat_errors) if has_faults else response, direct)
            )
        apparent_deg = room.array.apparent_direction(room.azimuth_deg[seats], room.elevation_deg[seats])
        return room.array, responses, list(unit_vectors(*apparent_deg)[:, None])

    def _in_staged_room(
        self, rng: np.random.Generator, counts: Counts, reflections: float, kind: RoomKind, samples: int
    ) -> _Placement:
        rooms, sources = self.distribution.rooms, counts.speakers + counts.point_noises
        array, room = staging.STAGES[kind](rng)
        trajectories = staging.random_talkers(rng, array, room, sources, samples)
        if rng.random() < rooms.fidget_share:
            trajectories = staging.fidgeting(rng, trajectories, samples)
        if not self.distribution.noises.moves:
            trajectories[counts.speakers :] = [
                replace(noise.stationary(), shadow=0.0) for noise in trajectories[counts.speakers :]
            ]
        room = staging.with_capsules(rng, staging.with_panels(rng, room, rooms), array, rooms)
        errors = error_filters(rng, sources, len(array), strength=float(rng.random() < rooms.error_share))
        responses = [room.response(rng, *source, reflections) for source in zip(trajectories, errors, strict=True)]
        return (
            array,
            responses,
            [staging.direction_path(trajectory, room.centre, samples) for trajectory in trajectories],
        )


class HardSceneSampler(SceneSampler):
    """Draws scenes with what misleads a network that already finds speakers: loud noises, echoes and unusual voices."""

    def __init__(self, rooms: RoomPaths | FreshRooms | None, speech: Corpus, noise: Corpus | None = None) -> None:
        super().__init__(rooms, speech, noise, presets.HARD)


class LifelikeSceneSampler(SceneSampler):
    """Draws scenes in which people sway, walk and turn their heads, around arrays that are mounted in any way."""

    def __init__(self, rooms: RoomPaths | FreshRooms | None, speech: Corpus, noise: Corpus | None = None) -> None:
        super().__init__(rooms, speech, noise, presets.LIFELIKE)
