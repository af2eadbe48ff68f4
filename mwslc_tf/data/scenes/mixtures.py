"""Noiseless mixtures for one array, as the paper trains on them. NumPy only."""

import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mwslc_tf.arrays.descriptions import ArraySpec, parse_array
from mwslc_tf.core.errors import InputError, check_choice
from mwslc_tf.core.geometry import MicrophoneArray, angular_distance, unit_vectors
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.rooms.bank import MAX_SPEAKERS, MIN_GAP_DEG
from mwslc_tf.data.rooms.convolution import Response
from mwslc_tf.data.rooms.layouts import LIBRIMIX_ARRAY, NO_BODIES, STYLES
from mwslc_tf.data.rooms.pool import FreshRooms, RoomPaths, StoredRooms
from mwslc_tf.data.scenes.rendering import render
from mwslc_tf.data.scenes.scene import PointSource, Scene

_LEVEL_RANGE_DB = (-33.0, -25.0)  # LibriMix draws the loudness in LUFS from this range. Here it is the RMS.


@dataclass(frozen=True, eq=False)
class Mixture:
    """A stretch of audio at 16 kHz and the truth about it."""

    audio: np.ndarray  # (samples, microphones)
    references: np.ndarray  # (samples, speakers): direct paths at the first microphone
    azimuth_deg: np.ndarray  # (speakers,), as the array reports them


class MixtureSource(Protocol):
    """Numbered mixtures with one array and one speaker count."""

    array: MicrophoneArray
    speakers: int

    def draw(self, seed: int, index: int, samples: int) -> Mixture:
        """Return a mixture of that length, which depends on the arguments alone."""


class RoomMixtures:
    """Fully overlapping voices from a speech corpus, played in rooms that have one array.

    `rooms` is a bank's folder, a folder of measured responses, or a list of `room_paths` and `responses.json` files.
    If it is None, every mixture gets a new room in a `style` of `mwslc simulate`. That is "varied" by default if there
    is an `array`, and otherwise "librimix", with MC-LibriMix's array.
    """

    def __init__(
        self,
        rooms: RoomPaths | None,
        speech: Corpus,
        speakers: int = 2,
        array: ArraySpec | None = None,
        style: str | None = None,
    ) -> None:
        self._pool: FreshRooms | StoredRooms
        if rooms is None:
            style = style or ("librimix" if array is None else "varied")
            check_choice("style", style, STYLES)
            given = LIBRIMIX_ARRAY if array is None else parse_array(array)
            if given.body is not None:
                raise InputError(NO_BODIES)
            self.array = MicrophoneArray(given.positions)
            self._pool, self.rooms = FreshRooms(style, self.array), None
        elif array is not None or style is not None:
            raise InputError("stored rooms have their own array and style; leave out `rooms`, or `array` and `style`")
        else:
            self._pool = StoredRooms(rooms)
            self.array, self.rooms = _common_array(self._pool), self._pool.paths
        self._check_space_for(speakers)
        self.speech, self.speakers = speech, speakers

    def with_speakers(self, speakers: int) -> "RoomMixtures":
        """Return the same rooms and speech with another number of voices. No file is read again."""
        self._check_space_for(speakers)
        other = copy.copy(self)
        other.speakers = speakers
        return other

    def draw(self, seed: int, index: int, samples: int) -> Mixture:
        """Return a mixture of that length, which depends on the arguments alone."""
        rng = np.random.default_rng([seed, index])
        room = self._pool.draw(rng, self.speakers)
        apparent_deg, elevation_deg = room.array.apparent_direction(room.azimuth_deg, room.elevation_deg)
        last_is_apart = (angular_distance(apparent_deg[:-1], apparent_deg[-1]) >= MIN_GAP_DEG).all()
        places = rng.permutation(room.places + last_is_apart)[: self.speakers]
        speakers = [
            PointSource(
                (_voice(rng, clip, samples) / room.distance_m[place]).astype(np.float32),
                Response.stationary(room.responses[place].astype(np.float32), room.direct[place].astype(np.float32)),
                unit_vectors(apparent_deg[place], elevation_deg[place])[None],
            )
            for place, clip in zip(places, self.speech.draw(rng, self.speakers), strict=True)
        ]
        rendered = render(Scene(self.array, samples, tuple(speakers)))
        return Mixture(rendered.audio, rendered.direct, apparent_deg[places])

    def _check_space_for(self, speakers: int) -> None:
        if not 1 <= speakers <= MAX_SPEAKERS:
            raise InputError(f"cannot mix {speakers} speakers in a room; give `speakers` from 1 to {MAX_SPEAKERS}")
        if isinstance(self._pool, StoredRooms):
            self._pool.check_space_for(speakers)


def _common_array(rooms: StoredRooms) -> MicrophoneArray:
    """Return the array that all the rooms have, and refuse rooms with different ones."""
    arrays = rooms.arrays()
    first, common = next(arrays)
    for path, array in arrays:
        if not common.has_layout_of(array):
            raise InputError(
                f"the rooms {first} and {path} have different arrays, but this network is trained for a single "
                "array; build a bank with `mwslc simulate --array ARRAY` or `--style librimix`"
            )
    return common


def _voice(rng: np.random.Generator, clip: np.ndarray, samples: int) -> np.ndarray:
    """Return a stretch (samples,) of an utterance, which repeats if it is too short, at a level as in LibriMix."""
    start = 0 if rng.random() < 0.2 else rng.integers(max(1, len(clip) - samples))
    rms = max(float(clip[::16].std()), 30.0)
    return np.resize(clip[start : start + samples], samples) * (10 ** (rng.uniform(*_LEVEL_RANGE_DB) / 20) / rms)
