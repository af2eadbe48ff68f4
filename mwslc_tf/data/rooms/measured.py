"""Measured room responses, listed in a `responses.json`, for evaluation and for training. NumPy only."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from mwslc_tf.arrays.descriptions import parse_array_beside
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray, angular_distance
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.core.storage import read_json
from mwslc_tf.data.rooms.bank import DIRECT_TAPS, MAX_SPEAKERS, MIN_GAP_DEG, RESPONSE_TAPS, Room, fit_length
from mwslc_tf.inputs.audio import microphone_signals, read_audio

RESPONSES_FILE = "responses.json"
_DIRECT_TAPS_AFTER_PEAK = 40
_TAPS_BEFORE_ARRIVAL = 128  # Training keeps this much of a measurement's latency.
_ROUNDING_DEG = 1e-6


@dataclass(frozen=True, eq=False)
class MeasuredRoom:
    """One array's responses at 16 kHz to any number of source positions."""

    array: MicrophoneArray
    files: list[Path]
    responses: np.ndarray  # (positions, microphones, taps)
    azimuth_deg: np.ndarray  # (positions,), true, in the array's frame
    elevation_deg: np.ndarray

    @cached_property
    def apparent_azimuth_deg(self) -> np.ndarray:
        """The positions' azimuths as the array reports them, (positions,)."""
        return self.array.apparent_direction(self.azimuth_deg, self.elevation_deg)[0]

    @cached_property
    def are_apart(self) -> np.ndarray:
        """Whether two positions are far enough apart to hold a speaker each, (positions, positions)."""
        gaps_deg = angular_distance(self.apparent_azimuth_deg[:, None], self.apparent_azimuth_deg)
        return gaps_deg >= MIN_GAP_DEG - _ROUNDING_DEG

    @cached_property
    def most_speakers(self) -> int:
        """How many speakers fit at once, up to the four of a scene."""
        around = np.argsort(self.apparent_azimuth_deg)
        return max(len(self._spread(np.roll(around, start))) for start in range(len(around)))

    def direct_paths(self, positions: Sequence[int]) -> np.ndarray:
        """Return the first microphone's responses without their reflections, (positions, taps)."""
        first = self.responses[list(positions), 0]
        last_taps = np.abs(first).argmax(axis=-1, keepdims=True) + _DIRECT_TAPS_AFTER_PEAK
        return first * (np.arange(first.shape[-1]) <= last_taps)

    def draw(self, rng: np.random.Generator, speakers: int = 1) -> Room:
        """Return a room with random positions for at least `speakers`, which `most_speakers` must allow.

        The noise gets a position of its own if one is left.
        """
        if speakers > self.most_speakers:
            raise ValueError(f"this room has positions for {self.most_speakers} speakers, and not for {speakers}")
        places: list[int] = []
        while len(places) < max(1, speakers):
            places = self._spread(rng.permutation(len(self.files)))
        unused = np.setdiff1d(np.arange(len(self.files)), places)
        sources = [*places, int(rng.choice(unused if len(unused) else places))]
        crossing_taps = round(self.array.aperture_m / SPEED_OF_SOUND * SAMPLE_RATE)
        lead_taps = min(_TAPS_BEFORE_ARRIVAL + crossing_taps, DIRECT_TAPS - _DIRECT_TAPS_AFTER_PEAK - 1)
        responses, direct = [], []
        for response, path in zip(self.responses[sources], self.direct_paths(sources), strict=True):
            start = max(0, int(np.abs(path).argmax()) - lead_taps)
            gain = 1 / np.linalg.norm(path[start:])
            responses.append(gain * fit_length(response[:, start:], RESPONSE_TAPS))
            direct.append(gain * fit_length(path[start:], DIRECT_TAPS))
        return Room(
            array=self.array,
            responses=np.array(responses),
            direct=np.array(direct),
            azimuth_deg=self.azimuth_deg[sources],
            elevation_deg=self.elevation_deg[sources],
            distance_m=np.ones(len(sources)),  # The distance is unknown, and only sets a voice's level.
            t60_s=np.nan,
        )

    def _spread(self, positions: np.ndarray) -> list[int]:
        """Return up to four of the positions. Each is the first that lies apart from all before it."""
        chosen: list[int] = []
        while len(positions) and len(chosen) < MAX_SPEAKERS:
            chosen.append(int(positions[0]))
            positions = positions[self.are_apart[positions[0], positions]]
        return chosen


def response_listings(path: Path) -> list[Path]:
    """Return a `responses.json` itself, or those at or below a folder. Each describes one room."""
    listings = [path] if path.is_file() and path.suffix == ".json" else sorted(path.rglob(RESPONSES_FILE))
    if not listings:
        raise InputError(f"found no {RESPONSES_FILE} at or below {path}; give a folder of measured responses")
    return listings


def read_measured_room(listing: Path, microphones: Sequence[int] | None = None) -> MeasuredRoom:
    """Read a `responses.json` and its files. `microphones` picks some of the array's by their zero-based numbers."""
    content = read_json(listing)
    try:
        spec, entries = content["array"], content["responses"]
        files = [listing.parent / entry["file"] for entry in entries]
        directions = np.array(
            [(float(entry["azimuth_deg"]), float(entry.get("elevation_deg", 0))) for entry in entries]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f'{listing} is incomplete; give an "array", and a list of "responses" that each have a "file" and a number '
            '"azimuth_deg"'
        ) from error
    if not files:
        raise InputError(f'{listing} lists no response; add one to "responses" for each position')
    if not np.isfinite(directions).all() or np.abs(directions[:, 1]).max() > 90:
        raise InputError(
            f'{listing} has an impossible direction; give finite angles in degrees, with "elevation_deg" from -90 to 90'
        )
    whole = parse_array_beside(spec, listing)
    chosen = list(range(len(whole)) if microphones is None else microphones)
    if not all(0 <= number < len(whole) for number in chosen):
        raise InputError(
            f"the array in {listing} lacks one of the microphones {chosen}; choose from 0 to {len(whole) - 1}"
        )
    array = whole.subset(np.array(chosen, int))
    responses = [_read_response(file, whole, chosen) for file in files]
    taps = max(response.shape[-1] for response in responses)
    return MeasuredRoom(array, files, np.array([fit_length(response, taps) for response in responses]), *directions.T)


def _read_response(file: Path, array: MicrophoneArray, microphones: list[int]) -> np.ndarray:
    """Return a file's responses (microphones, taps) at 16 kHz."""
    audio, sample_rate = read_audio(file)
    try:
        signals = microphone_signals(audio, array)[:, microphones]
    except InputError as error:
        raise InputError(f"in the response {file}, {error}") from error
    if not signals[:, 0].any():
        raise InputError(f"the response {file} is silent at the first microphone; measure it again, or leave it out")
    return resample(signals, sample_rate, SAMPLE_RATE).T
