"""Check what the caller knows of a recording's speakers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray, angular_distance
from mwslc_tf.core.shapes import checked_array
from mwslc_tf.inputs.turns import GivenTurn

MAX_SPEAKERS = 12
MAX_CLOSE_SPEAKERS = 16
MAX_NAMES = 32


@dataclass(frozen=True, eq=False)
class SpeakerRequest:
    """Holds the speakers' count and azimuths (speakers,), or their turns, where known.

    A line array has the azimuths mirrored to its front.
    """

    count: int | None = None
    azimuths_deg: np.ndarray | None = None
    turns: Sequence[GivenTurn] | None = None

    @classmethod
    def of_turns(cls, turns: Sequence[GivenTurn], count: int | None, directions: ArrayLike | None) -> "SpeakerRequest":
        """Return the request for given turns, or raise an `InputError` if they conflict with the other arguments."""
        names = len({turn.name for turn in turns})
        if directions is not None:
            raise InputError("--turns and --direction cannot be combined; leave out --direction, which is then found")
        if count not in (None, names):
            raise InputError(f"--speakers is {count}, but --turns names {names}; leave out --speakers")
        if names > MAX_NAMES:
            raise InputError(f"--turns has {names} different names; give up to {MAX_NAMES}, with one for each speaker")
        return cls(turns=turns)

    @classmethod
    def of(
        cls, array: MicrophoneArray | None, count: int | None, directions: ArrayLike | None = None
    ) -> "SpeakerRequest":
        """Return the request for a count and for azimuths in degrees, or raise an `InputError`.

        Pass None for close microphones. If the array is yet to be estimated, do so too, and call this again later.
        """
        most = MAX_CLOSE_SPEAKERS if array is None else MAX_SPEAKERS
        if count is not None and not (isinstance(count, int | np.integer) and 1 <= count <= most):
            raise InputError(f"--speakers cannot be {count!r}; give 1 to {most}, or leave it out")
        if directions is None:
            return cls(count)
        given_deg = np.atleast_1d(checked_array("directions", directions, ("speakers",), ()))
        if not 1 <= len(given_deg) <= MAX_SPEAKERS:
            raise InputError(
                f"{len(given_deg)} directions are given; give 1 to {MAX_SPEAKERS} azimuths with --direction"
            )
        if count not in (None, len(given_deg)):
            raise InputError(f"--speakers is {count}, but --direction names {len(given_deg)}; leave out --speakers")
        azimuths_deg = given_deg if array is None else array.apparent_direction(given_deg)[0]
        alike = np.argwhere(np.triu(angular_distance(azimuths_deg[:, None], azimuths_deg) < 1, 1))
        if len(alike):
            first, second = given_deg[alike[0]]
            raise InputError(
                f"this array cannot tell the directions {first:g} and {second:g} apart; drop one --direction"
            )
        return cls(len(given_deg), azimuths_deg)
