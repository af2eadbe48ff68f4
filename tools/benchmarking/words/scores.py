"""Word errors for each person, from meeteval, and their table. Needs the `words` extra."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from meeteval.wer import cp_word_error_rate, siso_word_error_rate
from scipy.stats import bootstrap

from benchmarking.tables import markdown
from benchmarking.words.transcripts import Transcript


@dataclass(frozen=True, eq=False)
class Errors:
    """Each person's words, and the errors at their true turns and in cpWER, all (people,)."""

    words: np.ndarray
    at_true_turns: np.ndarray
    in_cpwer: np.ndarray
    tracks: int | None  # None for a system that is told who speaks when


def count_errors(said: Sequence[str], transcript: Transcript) -> Errors:
    """Score one meeting against each person's normalised words. All share the words of a surplus track equally."""
    words = np.array([len(text.split()) for text in said])
    at_true_turns = np.array([siso_word_error_rate(*pair).errors for pair in zip(said, transcript.people, strict=True)])
    if transcript.tracks is None:
        return Errors(words, at_true_turns, at_true_turns, None)
    heard = dict(enumerate(transcript.tracks or [""]))
    total = cp_word_error_rate(dict(enumerate(said)), heard, reference_sort=False, hypothesis_sort=False)
    track_of = dict(total.assignment)
    own = np.array(
        [siso_word_error_rate(text, heard.get(track_of[person], "")).errors for person, text in enumerate(said)]
    )
    return Errors(words, at_true_turns, own + (total.errors - own.sum()) / len(said), len(transcript.tracks))


def difference(errors: np.ndarray, other_errors: np.ndarray, words: np.ndarray) -> tuple[float, float, float]:
    """The difference of two error rates in points, and the ends of its paired 95 % interval. People are resampled."""

    def points(surplus: np.ndarray, counts: np.ndarray, axis: int = -1) -> np.ndarray:
        return 100 * surplus.sum(axis) / counts.sum(axis)

    people = errors - other_errors, words
    found = bootstrap(people, points, paired=True, method="percentile", random_state=0).confidence_interval
    return float(points(*people)), float(found.low), float(found.high)


def table(systems: Mapping[str, Sequence[Errors]], baseline: str) -> str:
    """A row for each system's errors in the same meetings, with its paired differences from the baseline's."""

    def pooled(system: str, field: str) -> np.ndarray:
        return np.concatenate([getattr(meeting, field) for meeting in systems[system]])

    rows, words = [], pooled(baseline, "words")
    for system, meetings in systems.items():
        right = sum(meeting.tracks == len(meeting.words) for meeting in meetings)
        row = [system, "told" if meetings[0].tracks is None else f"{right} of {len(meetings)}"]
        for field in ("at_true_turns", "in_cpwer"):
            errors = pooled(system, field)
            row.append(f"{100 * errors.sum() / words.sum():.1f}")
            if system == baseline:
                row.append("-")
            else:
                row.append("{:+.1f} ({:+.1f} to {:+.1f})".format(*difference(errors, pooled(baseline, field), words)))
        rows.append(row)
    return markdown(
        ["System", "Right count", "WER at true turns, %", f"Less {baseline}", "cpWER, %", f"Less {baseline}"], rows
    )
