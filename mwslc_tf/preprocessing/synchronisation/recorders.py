"""Group a recording's channels by their clocks, put them all on the first one's, and say what was done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.inputs.channels import check_channel_limit
from mwslc_tf.inputs.sources import AudioSource, files_of, origin_of
from mwslc_tf.preprocessing.diagnosis.faults import Fault, channels_that
from mwslc_tf.preprocessing.excerpt import RecordingScan
from mwslc_tf.preprocessing.synchronisation.clock import Clock
from mwslc_tf.preprocessing.synchronisation.drift import MIN_SHIFT_S, Correlograms, clip_spectra
from mwslc_tf.preprocessing.synchronisation.fingerprints import (
    MIN_MATCH_SCORE,
    Fingerprint,
    FingerprintMatch,
    best_match,
    fingerprints_of,
)
from mwslc_tf.preprocessing.synchronisation.pairs import (
    MAX_ACOUSTIC_S,
    MIN_DRIFT_EVIDENCE,
    Channel,
    Measurement,
    largest_move_in,
    measure_clock,
    seem_in_step,
)
from mwslc_tf.preprocessing.synchronisation.resampled import ClockedColumns, SynchronisedSource

_SCREENED_CLIPS, _MAX_ANCHORS = 10, 3
_MIN_SECONDS = 3  # A shorter recording cannot show its clocks.
_ONE_FILE_SLACK_S = 0.5  # The tracks of a single file keep its length, unless that would cut off more than this.
_ONE_CLOCK_ADVICE = "record all channels with one device if you can"


class Synchronisation(NamedTuple):
    """A recording on one clock, its scan, and the faults that say how its recorders differed."""

    source: AudioSource
    scan: RecordingScan
    faults: list[Fault]

    @property
    def spans_s(self) -> np.ndarray:
        """The times (2, channels) at which each channel's recorder starts and stops. Silence fills the rest."""
        spans_s = np.repeat([[-np.inf], [np.inf]], self.source.channels, axis=1)
        if isinstance(self.source, SynchronisedSource):
            for part in self.source.parts:
                spans_s[:, part.channels] = np.array(part.span_s)[:, None] - self.source.start_s
        return spans_s


@dataclass(eq=False)
class _ClockGroup:
    """Channels that share a clock. The first is a live one, and is measured for them all."""

    channels: list[int]
    measurement: Measurement | None = None  # It stays None if the channels are left alone.
    is_linked: bool = False  # This says that they share sound with another recorder.

    @property
    def clock(self) -> Clock:
        return Clock.line() if self.measurement is None else self.measurement.clock


def synchronise(
    source: AudioSource,
    scan_of: Callable[[AudioSource], RecordingScan] | None = None,
    array: MicrophoneArray | None = None,
    repairs: bool = True,
) -> Synchronisation:
    """Return the recording with every drift removed, and every offset between its files.

    A recording whose channels are in step is returned as it is, and is read only once. `scan_of` does that, and
    by default scans all channels. Without `repairs`, the faults are only named. An offset without drift between the
    channels of one file is left to the diagnosis.
    """
    check_channel_limit(source.channels)
    scan_of = scan_of or (lambda whole: RecordingScan.of(whole, range(whole.channels)))
    scan = scan_of(source)
    largest_move_s = largest_move_in(array)
    recorders = _apparent_recorders(source, scan, largest_move_s)
    if len(recorders) < 2:
        return Synchronisation(source, scan, [])
    search = _ClockSearch(source, largest_move_s)
    recorders = search.place(recorders)
    faults = search.unrelated_faults(recorders, needs_one_clock=array is not None)
    if all(recorder.measurement is None for recorder in recorders):
        return Synchronisation(source, scan, faults)
    synchronised, lead_s = search.synchronised_source(recorders)
    faults += [search.clock_fault(recorders[0], recorder, lead_s) for recorder in recorders if recorder.measurement]
    if not repairs:
        return Synchronisation(source, scan, [replace(fault, remedy="") for fault in faults])
    return Synchronisation(synchronised, scan_of(synchronised), faults)


def _apparent_recorders(source: AudioSource, scan: RecordingScan, largest_move_s: float) -> list[_ClockGroup]:
    """Return the live channels in groups that the scan's excerpt shows to be in step.

    Where a recording has several files, each one's channels are taken to share a clock.
    """
    files, excerpt = files_of(source), scan.excerpt.thinned(_SCREENED_CLIPS)
    if scan.statistics.samples < _MIN_SECONDS * source.sample_rate:
        return []
    file_of = np.repeat(np.arange(len(files)), [file.channels for file in files])
    spectra = {channel: clip_spectra(excerpt.audio[channel]) for channel in scan.live_channels}

    def are_in_step(first: int, second: int) -> bool:
        if len(files) > 1 and file_of[first] == file_of[second]:
            return True
        correlograms = Correlograms.of(spectra[first], spectra[second], excerpt.starts_s)
        return seem_in_step(correlograms, largest_move_s, MAX_ACOUSTIC_S if len(files) > 1 else np.inf)

    recorders: list[_ClockGroup] = []
    for channel in sorted(scan.live_channels):
        # The previous channel comes first, as it is the likeliest to be the nearest microphone.
        owners = {other: one for one in recorders for other in (one.channels[0], one.channels[-1])}
        tried = sorted(owners, reverse=True)[: 2 * _MAX_ANCHORS]
        found = next((owners[other] for other in tried if are_in_step(other, channel)), None)
        if found is None:
            recorders.append(_ClockGroup([channel]))
        else:
            found.channels.append(channel)
    return recorders


class _ClockSearch:
    """Measures the clocks of a recording's recorders, by reading its files again."""

    def __init__(self, source: AudioSource, largest_move_s: float) -> None:
        self._source, self._files, self._largest_move_s = source, files_of(source), largest_move_s
        self._places = [(file, column) for file in self._files for column in range(file.channels)]
        self._fingerprints: Callable[..., list[Fingerprint]] = cache(fingerprints_of)

    def place(self, recorders: Sequence[_ClockGroup]) -> list[_ClockGroup]:
        """Return the recorders with their clocks, merged where those agree. The first is the reference.

        Each is tried against a few of those that are placed, since far microphones may share sound only through a
        third. If none of the rest can be placed, the next stays as it is, and the others are tried against that.
        """
        placed: list[_ClockGroup] = []
        waiting, anchors = list(recorders), list[_ClockGroup]()
        while waiting:
            anchors = [waiting.pop(0)]
            placed.append(anchors[0])
            for anchor in anchors:  # This list grows.
                for recorder in [one for one in waiting if self._measure(anchor, one)]:
                    waiting.remove(recorder)
                    anchors += [recorder][: _MAX_ANCHORS - len(anchors)]
                    self._merge_or_add(recorder, placed)
        return placed

    def synchronised_source(self, recorders: Sequence[_ClockGroup]) -> tuple[SynchronisedSource, float]:
        """Return the recording from the earliest start to the latest end, and how long it precedes the reference."""
        owners = {channel: recorder for recorder in recorders for channel in recorder.channels}
        parts, spans_s = [], []
        for file in self._files:
            channels = [channel for channel, place in enumerate(self._places) if place[0] is file]
            default = next((owners[channel] for channel in channels if channel in owners), recorders[0])
            for recorder in recorders:
                if own := [channel for channel in channels if owners.get(channel, default) is recorder]:
                    spans_s.append(self._channel(own[0], recorder.clock).span_s)
                    columns = [one - channels[0] for one in own]
                    parts.append(ClockedColumns(file, columns, own, recorder.clock, spans_s[-1]))
        slack_s, rate = MAX_ACOUSTIC_S if len(self._files) > 1 else _ONE_FILE_SLACK_S, self._source.sample_rate
        own_end_s = self._channel(recorders[0].channels[0], Clock.line()).seconds
        start_s, end_s = min(start_s for start_s, _ in spans_s), max(end_s for _, end_s in spans_s)
        start_s, end_s = start_s if start_s < -slack_s else 0.0, end_s if end_s > own_end_s + slack_s else own_end_s
        return SynchronisedSource(self._source, parts, round(start_s * rate), round(end_s * rate)), -start_s

    def clock_fault(self, reference: _ClockGroup, recorder: _ClockGroup, lead_s: float) -> Fault:
        """Return the fault that describes a recorder's clock, and what is done about it."""
        assert recorder.measurement is not None
        channels, clock, error_s = recorder.channels, recorder.clock, recorder.measurement.error_s
        start_s, end_s = self._channel(channels[0], clock).span_s
        drifts, name = abs(clock.drift) * (end_s - start_s) >= MIN_SHIFT_S, f"channel {reference.channels[0]}"
        size = f"{abs(start_s):.3f} s" if abs(start_s) >= 1 else f"{1000 * abs(start_s):.2f} ms"
        started = f"{size} {'after' if start_s > 0 else 'before'} {name}"
        drifted = f"by {1e6 * clock.drift:+.1f} ppm"
        if not start_s:
            text = f"{channels_that(channels, 'drifts', 'drift')} against {name} {drifted}"
        else:
            text = f"{channels_that(channels, 'starts', 'start')} {started}"
            text += f" and {'drifts' if len(channels) == 1 else 'drift'} {drifted}" if drifts else ""
        remedy = f"the audio is resampled to the clock of {name}"
        if lead_s:
            remedy += f", and tracks and times start {lead_s:.3f} s before that channel"
        if start_s:
            remedy += (
                f"; sound cannot tell an offset from a microphone's distance, so up to {1000 * error_s:.2g} ms can "
                "remain, which biases an array's directions"
            )
        return Fault("drift" if drifts else "offset", text, _ONE_CLOCK_ADVICE, remedy)

    def unrelated_faults(self, recorders: Sequence[_ClockGroup], needs_one_clock: bool) -> list[Fault]:
        """Return a fault for each file that cannot be aligned, if it is an array's or its length suggests an offset."""
        if len(self._files) < 2:
            return []
        faults, reference = [], self._channel(recorders[0].channels[0], Clock.line())
        for recorder in recorders[1:]:
            seconds = self._channel(recorder.channels[0], Clock.line()).seconds
            if not recorder.is_linked and (needs_one_clock or abs(seconds - reference.seconds) > MAX_ACOUSTIC_S):
                text = f"{channels_that(recorder.channels, 'shares', 'share')} no sound with channel "
                advice = "if they do not, align them in an audio editor"
                remedy = "the files are taken to start together"
                faults.append(Fault("offset", f"{text}{recorders[0].channels[0]}", advice, remedy))
        return faults

    def _channel(self, channel: int, clock: Clock) -> Channel:
        file, column = self._places[channel]
        return Channel(file, column, self._fingerprints(file)[column].seconds, clock)

    def _match(self, anchor: Channel, channel: int) -> FingerprintMatch:
        """Return the fingerprints' match. Broadcast WAV times only suggest a second place to search."""
        file, column = self._places[channel]
        prints = self._fingerprints(anchor.file)[anchor.column], self._fingerprints(file)[column]
        match, first, second = best_match(*prints), origin_of(anchor.file), origin_of(file)
        if match.score < MIN_MATCH_SCORE and first and second and first.time_reference != second.time_reference:
            return best_match(*prints, (first.time_reference - second.time_reference) / file.sample_rate)
        return match

    def _measure(self, anchor: _ClockGroup, recorder: _ClockGroup) -> bool:
        """Measure the recorder's clock, and return whether it shares enough sound with the anchor for that."""
        fixed = self._channel(anchor.channels[0], anchor.clock)
        if (match := self._match(fixed, recorder.channels[0])).score < MIN_MATCH_SCORE:
            return False
        guess = anchor.clock + Clock.line(float(match.clock.late_at(anchor.clock.late_at(0))), match.clock.drift)
        found = measure_clock(fixed, self._channel(recorder.channels[0], guess), self._largest_move_s)
        start_gap_s = float(found.clock.late_at(0) - anchor.clock.late_at(0))
        is_apart = len(self._files) > 1 and abs(start_gap_s) > MAX_ACOUSTIC_S
        if not (is_apart or found.drift_evidence > MIN_DRIFT_EVIDENCE):
            found = replace(anchor.measurement or found, clock=anchor.clock)
        elif abs(start_gap_s) <= found.error_s and not anchor.clock.late_at(0):  # They may well have started together.
            found = replace(found, clock=found.clock + Clock.line(-start_gap_s))
        recorder.measurement, recorder.is_linked = found, True
        return True

    def _merge_or_add(self, recorder: _ClockGroup, placed: list[_ClockGroup]) -> None:
        """Add the recorder's channels to a placed one with the same clock, so that their TDOAs stay exact."""
        span_s = self._channel(recorder.channels[0], recorder.clock).span_s
        for other in placed:
            gaps_s = recorder.clock.late_at(span_s) - other.clock.late_at(span_s)
            if np.ptp(gaps_s) < MIN_SHIFT_S and np.abs(gaps_s).max() <= MAX_ACOUSTIC_S:
                other.channels += recorder.channels
                return
        placed.append(recorder)
