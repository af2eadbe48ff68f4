"""The findings of `mwslc check`: dead or foreign channels, a wrong order, a wrong scale."""

from dataclasses import dataclass, field

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.resampling import Resampler
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.inputs.channels import check_channel_limit, finite_channels, microphone_channels
from mwslc_tf.inputs.diagnosis.delays import SHORTEST_SAMPLES, Delays
from mwslc_tf.inputs.diagnosis.fit import WavefrontFit
from mwslc_tf.inputs.sources import MemorySource, Source, block_samples
from mwslc_tf.inputs.survey import Survey

_SECONDS = 60
_LEAST_CORRELATION = 0.1  # unrelated channels reach about 0.05
_LEAST_RELATIVE_CORRELATION = 0.4
_TOLERABLE_MISFIT, _HOPELESS_MISFIT = 0.12, 0.35  # a near talker's curved wavefront reaches the first
_CLEARLY_BETTER = 0.35
_LARGEST_SCALE, _SMALLEST_SCALE = 1.25, 0.6
_MICROPHONE = "microphone"


@dataclass
class Findings:
    """What each channel is, what is wrong, and what this recording leaves open."""

    channels: list[str]
    levels_db: list[float]
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def check_recording(source: Source, array: MicrophoneArray) -> Findings:
    """Examine the first minute of sound."""
    check_channel_limit(source.channels)
    if source.channels < len(array):
        microphone_channels(array, source.channels)  # refuses it
    audio = _first_minute(source)
    survey = Survey.of(MemorySource(audio, SAMPLE_RATE, source.channels), range(source.channels))
    audio -= survey.offset
    delays = Delays(audio, 0.45 * source.sample_rate, reach_m=max(0.6, 2.5 * array.aperture_m))
    findings = Findings(
        _channel_kinds(survey, delays), (20 * np.log10(audio.std(axis=0, dtype=float) + 1e-10)).tolist()
    )
    usable = [channel for channel, kind in enumerate(findings.channels) if kind == _MICROPHONE]
    stated = list(array.channels or range(len(array)))
    fits = source.channels == len(array) if array.channels is None else source.channels >= array.needed_channels
    if not fits:
        findings.faults.append(
            f"The recording's {source.channels} channels do not fit the array's {len(array)} microphones."
        )
    else:
        findings.faults += [f"Channel {one} is {findings.channels[one]}." for one in stated if one not in usable]
    if fits and (set(stated) <= set(usable) or len(usable) < len(array)):
        live = [channel in usable for channel in stated]
        if sum(live) >= 2:
            _compare(
                findings,
                delays,
                MicrophoneArray(array.positions[live]),
                [one for one in stated if one in usable],
                all(live),
            )
    elif len(usable) >= len(array):
        _suggest_channels(findings, delays, array, usable)
    return findings


def _first_minute(source: Source) -> np.ndarray:
    resampler, parts, samples = Resampler(source.sample_rate, SAMPLE_RATE, (source.channels,)), [], 0
    for block in source.blocks(block_samples(source)):
        block, samples = finite_channels(block, range(source.channels), samples), samples + len(block)
        parts.append(resampler.push(block[block.any(axis=1)]))
        if sum(map(len, parts)) >= _SECONDS * SAMPLE_RATE:
            break
    audio = np.concatenate([*parts, resampler.flush()])
    if len(audio) < SHORTEST_SAMPLES or not np.ptp(audio, axis=0).any():
        raise InputError("the recording is silent or too short to check; record some seconds of speech")
    return audio


def _channel_kinds(survey: Survey, delays: Delays) -> list[str]:
    dead, copies = survey.dead(), survey.copies()
    partners = np.where(copies | dead, 0, delays.strength()).max(axis=1)
    needed = max(_LEAST_CORRELATION, _LEAST_RELATIVE_CORRELATION * float(np.median(partners[~dead])))
    kinds = []
    for channel in range(len(dead)):
        if dead[channel]:
            kinds.append("dead or unused")
        elif copies[channel, :channel].any():
            kinds.append(f"a copy of channel {copies[channel].argmax()}")
        elif partners[channel] < needed and not copies[channel, ~dead].all():
            kinds.append("not a microphone of this array: it does not hear what the others hear, when they hear it")
        else:
            kinds.append(_MICROPHONE)
    return kinds


def _compare(findings: Findings, delays: Delays, array: MicrophoneArray, channels: list[int], is_whole: bool) -> None:
    fit, arrivals = WavefrontFit(array), delays.arrivals(channels)
    if len(arrivals) == 0:
        findings.notes.append(
            "No direct sound was clear enough to judge the geometry. Record one talker, about 1 m away."
        )
        return
    telling = arrivals[np.ptp(arrivals, axis=1) > 0.2 * array.aperture_m]
    stated = list(range(len(array)))
    if not fit.can_judge_order:
        findings.notes.append("Every channel order fits so few microphones.")
    elif len(telling):
        order = fit.best_order(telling, stated)
        misfit, best = fit.misfit(telling, np.array([stated, order]))
        if misfit > _TOLERABLE_MISFIT and best < _CLEARLY_BETTER * misfit:
            moved = ", ".join(map(str, sorted(channels[one] for one in stated if order[one] != one)))
            cure = f'; the delays fit "channels": {[channels[one] for one in order]}' if is_whole else ""
            findings.faults.append(f"Channels {moved} seem swapped{cure}.")
            findings.notes.append("A turned or mirrored order can fit as well: try a talker at a known place.")
            arrivals = arrivals[:, order]
        elif misfit > _HOPELESS_MISFIT:
            findings.faults.append("The delays fit this layout in no channel order; check the positions.")
            return
    scale = fit.scale(arrivals)
    if scale > _LARGEST_SCALE:
        findings.faults.append(
            f"The scale is off: the array is at least {scale:.1f} times as large as stated. "
            "Check the unit and the file's sample rate."
        )
    elif scale < _SMALLEST_SCALE and array.is_line:
        findings.notes.append(
            f"The delays reach {scale:.2f} of the line's length, as from a talker in front of it. "
            "To judge the scale and the order, record one near an end."
        )
    elif scale < _SMALLEST_SCALE:
        findings.faults.append(
            f"The scale is off, unless the talkers were high above the array: "
            f"the delays are {scale:.2f} times the expected ones. "
            "Check the unit, and that a radius is not a diameter."
        )


def _suggest_channels(findings: Findings, delays: Delays, array: MicrophoneArray, usable: list[int]) -> None:
    """Prefer a run of consecutive channels, as devices deliver them."""
    fit, count = WavefrontFit(array), len(array)
    runs = [usable[start : start + count] for start in range(len(usable) - count + 1)]
    measured = [(run, arrivals) for run in runs if len(arrivals := delays.arrivals(run))]
    if not measured:
        findings.notes.append(
            f"Channels {usable} sound like microphones, but no direct sound was clear enough to choose among them."
        )
        return
    run = min(measured, key=lambda pair: float(fit.misfit(pair[1], np.arange(count)[None])[0]))[0]
    findings.faults.append(f'The microphones seem to be "channels": {run}; put that into an array file.')
    _compare(findings, delays, array, run, is_whole=True)
