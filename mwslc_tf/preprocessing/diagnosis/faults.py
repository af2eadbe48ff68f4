"""The faults of a recording setup, in the words of the warnings, of `mwslc check` and of `mwslc calibrate`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from mwslc_tf.preprocessing.corrections import Corrections
from mwslc_tf.preprocessing.envelopes import MAX_OFFSET_S

BEYOND_OFFSET_LIMIT = f"beyond the limit of {MAX_OFFSET_S:g} s for aligning channels"
_CHANNELS_ADVICE = 'give --array a file with "channels": {}, which `mwslc calibrate` can write'
_BODY = 'a head or a housing between the microphones, which an array file can declare as its "body"'


class Evidence(NamedTuple):
    """A test's score, and what each microphone's fault would be if that passes the threshold, (microphones,)."""

    score: float
    values: np.ndarray


@dataclass(frozen=True)
class Fault:
    """What is wrong (`text`), what the user can do (`advice`), and what the program does about it, if anything."""

    kind: Literal["inverted", "offset", "crackle", "drift", "dropout", "order", "scale", "channel", "misfit"]
    text: str
    advice: str
    remedy: str = ""

    @property
    def warning(self) -> str:
        """Return the line for a command that carries on despite the fault."""
        if self.remedy:
            return f"{self.text}; {self.remedy} ({self.advice})"
        return f"{self.text}, so speakers can be missed or misplaced; {self.advice}"


def channels_that(channels: Iterable[int], singular: str, plural: str) -> str:
    """Return the channels with the right form of a verb, such as "channel 2 is" or "channels 2, 3 are"."""
    numbers = [str(channel) for channel in sorted(channels)]
    return f"channel {numbers[0]} {singular}" if len(numbers) == 1 else f"channels {', '.join(numbers)} {plural}"


def corrected_faults(corrections: Corrections, sample_rate: int) -> list[Fault]:
    """Return one fault for the inverted channels, one for each distinct offset, and one for the crackling channels."""
    faults = []
    if corrections.inverted:
        text = f"{channels_that(corrections.inverted, 'is', 'are')} inverted"
        advice = "check the wiring, or store the polarity in an array file with `mwslc calibrate`"
        faults.append(Fault("inverted", text, advice, "the polarity is corrected"))
    for samples in dict.fromkeys(corrections.late_samples.values()):
        channels = [channel for channel, late in corrections.late_samples.items() if late == samples]
        size = f"{1000 * abs(samples) / sample_rate:.2f} ms ({abs(samples):.4g} samples)"
        text = f"{channels_that(channels, 'is', 'are')} {size} {'late' if samples > 0 else 'early'}"
        faults.append(Fault("offset", text, "record all channels with one device if you can", "the offset is removed"))
    if corrections.crackling:
        text = channels_that(corrections.crackling, "crackles", "crackle")
        remedy = "the clicks are replaced with a neighbouring microphone's signal"
        faults.append(Fault("crackle", text, "check the cables and connectors", remedy))
    return faults


def drift_fault(drifts: np.ndarray, channels: Sequence[int]) -> Fault:
    """Return the fault for clock drifts (channels,), in seconds per second."""
    drifting = channels_that(np.compress(drifts != 0, channels), "drifts", "drift")
    text = f"{drifting} against the others by about {1e6 * np.abs(drifts).max():.0f} ppm"
    return Fault("drift", text, "record all channels with one device, or with one clock")


def unalignable_fault(late_s: np.ndarray, channels: Sequence[int]) -> Fault:
    """Return the fault for offsets (channels,) that are too long to correct."""
    latest = channels_that(np.compress(late_s == late_s.max(), channels), "seems", "seem")
    text = f"{latest} about {1000 * np.ptp(late_s):.1f} ms late, {BEYOND_OFFSET_LIMIT}"
    return Fault("offset", text, "align the channels first")


def order_fault(stated: list[int], likely: list[int], is_whole_array: bool) -> Fault:
    """Return the fault for microphones that fit the `likely` channels better than the `stated` ones."""
    moved = [channel for channel, other in zip(stated, likely, strict=True) if channel != other]
    is_rotation = len(moved) > 2 and any(likely == stated[start:] + stated[:start] for start in range(len(stated)))
    text = "the channels seem rotated" if is_rotation else f"{channels_that(moved, 'seems', 'seem')} swapped"
    advice = _CHANNELS_ADVICE.format(likely) if is_whole_array else "check the order of the cables"
    return Fault("order", text, f"{advice}; if the order is right, check the positions")


def misplaced_fault(likely: list[int]) -> Fault:
    """Return the fault for microphones that are on the `likely` channels, and not on those that the array states."""
    rotated = "" if likely == sorted(likely) else ", rotated past the last channel"
    text = f"the microphones seem to be on channels {', '.join(map(str, likely))}{rotated}"
    return Fault("order", text, _CHANNELS_ADVICE.format(likely))


def role_fault(channel: int, role: str) -> Fault:
    """Return the fault for a channel that the array takes for a microphone, but that has another role."""
    advice = 'check the wiring, or give --array a file whose "channels" lists only working microphones'
    return Fault("channel", f"channel {channel} is {role}", advice)


def scale_fault(scale: float) -> Fault:
    """Return the fault for an array that seems `scale` times as large as stated."""
    advice = "check that --array is in metres, that a radius is not a diameter, and that the sample rate is right"
    advice += f"; channels that are out of step have this effect too, and so does {_BODY}" if scale > 1 else ""
    return Fault("scale", f"the array seems {scale:.2g} times as large as stated", advice)


def body_note(scale: float) -> str:
    """Return the remark on an array that seems larger than stated by no more than a body explains."""
    return f"the array seems {scale:.2g} times as large as stated, which can distort angles, and suggests {_BODY}"


def misfit_fault() -> Fault:
    """Return the fault for positions that fit in no channel order and at no scale."""
    text = "the delays between the channels do not fit the array's positions in any channel order"
    return Fault("misfit", text, "check the positions in --array, or measure them with `mwslc calibrate`")
