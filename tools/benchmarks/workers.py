"""The work that runs in fresh processes.

It uses only the public names of mwslc_tf, so that it runs with any version, and imports little, as its memory counts.
"""

import runpy
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import redirect_stdout
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

import mwslc_tf
from benchmarks.processes import memory_mb

_warmed_up: set[str] = set()
_streams: list[Iterator[tuple[float, int]]] = []


def time_file(audio: np.ndarray, rate: int, positions: np.ndarray, method: str, settings: dict) -> tuple[float, int]:
    """Return the processor seconds that a method of `Separator` takes once it is warm, and the speakers it finds."""
    run = getattr(mwslc_tf.Separator(positions, **settings), method)
    if (key := repr((positions, method, settings))) not in _warmed_up:
        run(audio[: 2 * rate], rate)
        _warmed_up.add(key)
    started = time.process_time()
    result = run(audio, rate)
    return time.process_time() - started, len(result if method == "locate" else result.speakers)


def start_stream(audio: np.ndarray, array: str, model: str, block_samples: int) -> None:
    """Open this process's stream, which `time_pushes` feeds with the audio (samples, microphones) over and over."""

    def pushes(stream: "mwslc_tf.Stream") -> Iterator[tuple[float, int]]:
        speakers = 0
        for start in cycle(range(0, len(audio), block_samples)):
            started = time.process_time()
            blocks = stream.push(audio[start : start + block_samples])
            speakers = len(blocks[-1].speakers) if blocks else speakers
            yield time.process_time() - started, speakers

    _streams.append(pushes(mwslc_tf.Stream(array, model=model)))


def time_pushes(count: int) -> dict[str, Any]:
    """Push that many more blocks, and return the processor seconds of each, the speaker count and the memory."""
    times_s = np.empty(count)
    for index in range(count):
        times_s[index], speakers = next(_streams[-1])
    return {"times_s": times_s, "speakers": speakers, "resident_mb": memory_mb("VmRSS"), "peak_mb": memory_mb()}


def command_peak_mb(arguments: list[str]) -> float:
    """Run `mwslc` with these arguments, and return the process's peak memory in MB."""
    sys.argv[1:] = arguments
    try:
        with redirect_stdout(sys.stderr):
            runpy.run_module("mwslc_tf", run_name="__main__")
    except SystemExit as stop:
        if stop.code:
            raise
    return memory_mb()


class FoundSpeaker(NamedTuple):
    """What a file or a stream says of one speaker. A version that gives no confidences leaves that list empty."""

    segments: list[tuple[float, float]]
    confidences: list[float]  # There is one for each segment.
    direction_deg: tuple[float, float | None]  # These are the azimuth and the elevation.
    track: np.ndarray | None
    ids: int = 1  # A stream can report one speaker under several ids, which `same_as` joins.


def find_speakers(audio: np.ndarray, rate: int, positions: np.ndarray, model: str, quick: bool) -> list[FoundSpeaker]:
    """Return the speakers of a file (samples, microphones). `quick` omits their tracks."""
    separator = mwslc_tf.Separator(positions, model)
    speakers: list[Any] = separator.locate(audio, rate) if quick else separator.separate(audio, rate).speakers
    return [
        FoundSpeaker(
            speaker.segments,
            getattr(speaker, "segment_confidences", []),
            (speaker.azimuth_deg, speaker.elevation_deg),
            None if quick else speaker.audio,
        )
        for speaker in speakers
    ]


def stream_speakers(audio: np.ndarray, rate: int, positions: np.ndarray, model: str, quick: bool) -> list[FoundSpeaker]:
    """Return the speakers of a stream (samples, microphones), after following `same_as`.

    `quick` omits their tracks, and with them the post-filter, on which no segment depends.
    """
    stream = mwslc_tf.Stream(positions, rate, model, post_filter=not quick)

    def blocks() -> Iterator["mwslc_tf.StreamBlock"]:
        for start in range(0, len(audio), rate):
            yield from stream.push(audio[start : start + rate])
        yield from stream.flush()

    return speakers_of_blocks(blocks(), rate, None if quick else len(audio))


def speakers_of_blocks(blocks: Iterable["mwslc_tf.StreamBlock"], rate: int, samples: int | None) -> list[FoundSpeaker]:
    """Return the speakers of a stream's blocks, after following `same_as`. Given `samples`, they have their tracks.

    A segment is a run of blocks in which one id is active, and its confidence is their highest, as in result.json.
    """
    runs: dict[int, list[tuple[int, int, list[float]]]] = defaultdict(list)
    tracks: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(samples or 0, np.float32))
    latest: dict[int, Any] = {}
    for block in blocks:
        stop = block.start + block.samples
        for speaker in block.speakers:
            latest[speaker.id], own = speaker, runs[speaker.id]
            if samples:
                tracks[speaker.id][block.start : stop] = speaker.audio
            if speaker.active:
                start, _, confidences = own.pop() if own and own[-1][1] == block.start else (block.start, stop, [])
                confidences += [speaker.confidence] if hasattr(speaker, "confidence") else []
                own.append((start, stop, confidences))
    ids_of: dict[int, list[int]] = defaultdict(list)
    for number in latest:
        last = number
        while latest[last].same_as is not None:
            last = latest[last].same_as
        ids_of[last].append(number)
    found = []
    for last, ids in ids_of.items():
        joined = sorted(run for number in ids for run in runs[number])
        segments = [(start / rate, stop / rate) for start, stop, _ in joined]
        highest = [max(confidences) for *_, confidences in joined if confidences]
        track = np.sum([tracks[number] for number in ids], axis=0) if samples else None
        found.append(FoundSpeaker(segments, highest, (latest[last].azimuth_deg, None), track, len(ids)))
    return found


def run_product(audio: np.ndarray, positions: np.ndarray, count: int, model: str, settings: dict) -> dict[str, Any]:
    """Separate 16 kHz audio (samples, microphones), and return an output as `MixtureScorer` takes it.

    The time includes setting the model up for the array, but not the second search, which is told the count.
    """
    started = time.process_time()
    separator = mwslc_tf.Separator(positions, model, **settings)
    speakers = separator.separate(audio, 16000).speakers
    seconds = time.process_time() - started
    told = speakers if count in (0, len(speakers)) else separator.locate(audio, 16000, count)
    found_deg, told_deg = ([speaker.azimuth_deg for speaker in group] for group in (speakers, told))
    output = {"tracks": [speaker.audio for speaker in speakers], "found_deg": found_deg, "told_deg": told_deg}
    return output | {"seconds": seconds, "memory_mb": memory_mb()}
