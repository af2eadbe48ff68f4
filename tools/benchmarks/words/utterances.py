"""Stream a meeting into utterances, and measure how long after its last sound each one is ready."""

import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scene import BenchmarkScene
from benchmarks.tables import TableRow, cell
from mwslc_tf import Stream, Utterance
from mwslc_tf.core.stft import HOP, SAMPLE_RATE
from mwslc_tf.core.storage import read_document, write_document
from mwslc_tf.evaluation.separation import si_sdr

UTTERANCES = "utterances"  # This is the system's name.
_TIMES_FILE = "times.json"


def streamed_utterances(scene: BenchmarkScene, folder: Path) -> list[Utterance]:
    """Return the scene's utterances, and store their waits in the folder.

    The clock is that of a live stream on one core: a block of 16 ms is taken once it has arrived and the earlier ones
    are done, and takes its processor time.
    """
    stream, utterances, waits_s = Stream(scene.array, utterances=True), [], []
    clock_s = busy_s = longest_lag_s = 0.0
    with threadpool_limits(1):
        for start in range(0, len(scene.audio) + HOP, HOP):
            began_s, arrival_s = time.process_time(), min((start + HOP) / SAMPLE_RATE, scene.seconds)
            blocks = stream.push(scene.audio[start : start + HOP]) if start < len(scene.audio) else stream.flush()
            spent_s = time.process_time() - began_s
            clock_s, busy_s = max(clock_s, arrival_s) + spent_s, busy_s + spent_s
            longest_lag_s = max(longest_lag_s, clock_s - arrival_s)
            for utterance in (one for block in blocks for one in block.utterances):
                utterances.append(utterance)
                waits_s.append(clock_s - last_sound_s(utterance, scene))
    times = {"waits_s": waits_s, "longest_lag_s": longest_lag_s, "load": busy_s / scene.seconds}
    write_document(folder / _TIMES_FILE, "utterance-times", 1, times)
    return utterances


def last_sound_s(utterance: Utterance, scene: BenchmarkScene) -> float:
    """Return when the person whom the utterance resembles most last speaks in it, or else its end."""
    scores_db = [si_sdr(utterance.audio, np.asarray(person.reference)[_span(utterance)]) for person in scene.people]
    person = scene.people[int(np.argmax(scores_db))]
    ends_s = [end for start, end in person.segments if start < utterance.end_s and end > utterance.start_s]
    return min(max(ends_s, default=np.inf), utterance.end_s)


def as_tracks(utterances: list[Utterance], samples: int) -> list[np.ndarray]:
    """Return a track (samples,) for each id, which holds its utterances at their times."""
    tracks = {utterance.id: np.zeros(samples, np.float32) for utterance in utterances}
    for utterance in utterances:
        tracks[utterance.id][_span(utterance)] += utterance.audio
    return list(tracks.values())


def waits_row(folders: list[Path]) -> TableRow:
    """Return a summary of the times that `streamed_utterances` stored in these folders."""
    meetings = [read_document(folder / _TIMES_FILE, "utterance-times", 1) for folder in folders]
    waits_s = np.concatenate([meeting["waits_s"] for meeting in meetings])
    return {
        "Utterances": len(waits_s),
        "Median wait, s": cell(np.median(waits_s), 2),
        "Longest wait, s": cell(waits_s.max(), 2),
        "Within 1 s, %": cell(100 * np.mean(waits_s <= 1), 0),
        "Longest lag of a block, s": cell(max(meeting["longest_lag_s"] for meeting in meetings), 2),
        "Processor time / audio": cell(np.mean([meeting["load"] for meeting in meetings]), 2),
    }


def _span(utterance: Utterance) -> slice:
    return slice(round(utterance.start_s * SAMPLE_RATE), round(utterance.end_s * SAMPLE_RATE))
