"""The first step of a file's diagnosis, which sets aside the times and channels that would mislead all other tests."""

from dataclasses import dataclass, replace

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.channels import check_channel_limit
from mwslc_tf.inputs.sources import AudioSource
from mwslc_tf.preprocessing.diagnosis.channel_roles import channel_roles, microphones_of
from mwslc_tf.preprocessing.diagnosis.faults import BEYOND_OFFSET_LIMIT, Fault
from mwslc_tf.preprocessing.envelopes import Dropout
from mwslc_tf.preprocessing.excerpt import Excerpt, RecordingScan

_MIN_INTACT_SHARE = 0.25  # With fewer intact clips than this, it is better to diagnose without the channel.
_MAX_NAMED_DROPOUTS = 3
_ALIGN_ADVICE = "align the channels in an audio editor"


@dataclass(frozen=True, eq=False)
class Screening:
    """The faults that the level envelopes show, and the excerpt that is left for the other tests.

    Attributes:
        excerpt: The scan's clips in which the microphones work, with zeros in the `muted` channels.
        unalignable_s: How late each channel is that is too early or too late to align.
        muted: Those channels, and the ones that are dead in too many clips.
    """

    scan: RecordingScan
    excerpt: Excerpt
    dropouts: list[Dropout]
    unalignable_s: dict[int, float]
    muted: list[int]

    @property
    def faults(self) -> dict[int, Fault]:
        """Return the fault of each channel that has one."""
        faults = {}
        for channel, late_s in self.unalignable_s.items():
            text = f"channel {channel} is about {abs(late_s):.1f} s {'late' if late_s > 0 else 'early'}"
            faults[channel] = Fault("offset", f"{text}, {BEYOND_OFFSET_LIMIT}", _ALIGN_ADVICE, "it is left out")
        for channel in dict.fromkeys(dropout.channel for dropout in self.dropouts):
            text = f"channel {channel} is dead {_times_of([one for one in self.dropouts if one.channel == channel])}"
            faults[channel] = Fault("dropout", text, "check its cable and its power", "it is left out while it is dead")
        return faults

    def roles(self) -> list[str]:
        """Return the `channel_roles` of the excerpt, in which a muted channel is described by its fault."""
        roles = channel_roles(self.excerpt)
        for channel in self.muted:
            roles[channel] = self.faults[channel].text.removeprefix(f"channel {channel} is ")
        return roles

    def require_aligned_pair(self) -> None:
        """Raise an `InputError` if fewer than two live channels are left without the unalignable ones."""
        if self.unalignable_s and len(self.scan.live_channels) - len(self.unalignable_s) < 2:
            raise InputError(f"{self.faults[min(self.unalignable_s)].text}; {_ALIGN_ADVICE}, and try again")


def screen_microphones(scan: RecordingScan, microphones: list[int]) -> Screening:
    """Return the screening of these channels, which are microphones that have sound."""
    excerpt, unalignable_s = scan.excerpt, scan.envelopes.unalignable_channels(microphones)
    aligned = [channel for channel in microphones if channel not in unalignable_s]
    dropouts = scan.envelopes.dropouts(aligned)
    excerpt, failing = without_dropouts(excerpt, excerpt.starts_s, dropouts, len(aligned))
    muted = [*unalignable_s, *failing]
    if muted:
        excerpt = replace(excerpt, audio=excerpt.audio.copy())
        excerpt.audio[muted] = 0
    return Screening(scan, excerpt, dropouts, unalignable_s, muted)


def without_dropouts(
    excerpt: Excerpt, starts_s: np.ndarray, dropouts: list[Dropout], microphones: int
) -> tuple[Excerpt, list[int]]:
    """Return the clips, which begin at these times, without a dropout, or else all clips and the failing channels."""
    is_intact = np.ones(len(starts_s), bool)
    for dropout in dropouts:
        is_intact &= (starts_s + 1 <= dropout.start_s) | (starts_s >= dropout.end_s)
    failing = sorted({dropout.channel for dropout in dropouts})
    if failing and is_intact.any() and (is_intact.mean() >= _MIN_INTACT_SHARE or microphones - len(failing) < 2):
        return excerpt.select_clips(is_intact), []
    return excerpt, failing


def screen_recording(source: AudioSource, scan: RecordingScan | None = None) -> Screening:
    """Read a recording whose microphones' channels are not known, and return its screening.

    A playback channel is also silent at times. So all live channels are screened first, and then only those that are
    microphones in the clips that are left. A `scan` of all channels saves the reading.
    """
    check_channel_limit(source.channels)
    scan = scan or RecordingScan.of(source, range(source.channels))
    first = screen_microphones(scan, scan.live_channels)
    if not first.faults:
        return first
    return screen_microphones(scan, sorted({*microphones_of(first.roles()), *first.muted}))


def _times_of(dropouts: list[Dropout]) -> str:
    """Return words such as "from 1.0 to 3.1 s and from 8.2 s on"."""
    times = [
        f"from {dropout.start_s:.1f} " + ("s on" if np.isinf(dropout.end_s) else f"to {dropout.end_s:.1f} s")
        for dropout in dropouts[:_MAX_NAMED_DROPOUTS]
    ]
    if len(dropouts) > len(times):
        times.append(f"{len(dropouts) - len(times)} more times, last from {dropouts[-1].start_s:.1f} s")
    return " and ".join(times)
