"""Word errors for each person, from meeteval, and their table. This module needs the `words` extra.

cpWER, the concatenated minimum-permutation word error rate (Watanabe et al., CHiME-6, 2020), joins each speaker's words
and pairs people with tracks so that the errors are fewest. So it also counts words given to the wrong person.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from meeteval.wer import cp_word_error_rate, siso_word_error_rate
from scipy.stats import bootstrap
from whisper_normalizer.english import EnglishTextNormalizer

from benchmarks.tables import TableRow, cell


@dataclass(frozen=True, eq=False)
class WordErrors:
    """Each person's number of words in a meeting, and of errors at their true turns and in cpWER, all (people,)."""

    words: np.ndarray
    at_true_turns: np.ndarray
    in_cpwer: np.ndarray
    tracks: int | None  # It is None for a system that is told who speaks when.


def count_errors(said: Sequence[str], at_turns: Sequence[str], in_tracks: Sequence[str] | None) -> WordErrors:
    """Return the errors of the texts from `meeting_texts`, against what each person said.

    Whisper's normaliser first gives all texts one way to write numbers and contractions, without case or punctuation.
    All people share the words of a surplus track equally.
    """
    normalise = EnglishTextNormalizer()
    said, at_turns = list(map(normalise, said)), list(map(normalise, at_turns))
    words = np.array([len(text.split()) for text in said])
    at_true_turns = np.array([siso_word_error_rate(*pair).errors for pair in zip(said, at_turns, strict=True)])
    if in_tracks is None:
        return WordErrors(words, at_true_turns, at_true_turns, None)
    texts = dict(enumerate(map(normalise, in_tracks or [""])))
    total = cp_word_error_rate(dict(enumerate(said)), texts, reference_sort=False, hypothesis_sort=False)
    text_of = {person: texts.get(track, "") for person, track in total.assignment}
    per_person = np.array([siso_word_error_rate(text, text_of[person]).errors for person, text in enumerate(said)])
    return WordErrors(words, at_true_turns, per_person + (total.errors - per_person.sum()) / len(said), len(in_tracks))


def difference(errors: np.ndarray, other_errors: np.ndarray, words: np.ndarray) -> tuple[float, float, float]:
    """Return the difference of two error rates in points, and its paired 95 % bootstrap interval over the people."""

    def points(surplus: np.ndarray, counts: np.ndarray, axis: int = -1) -> np.ndarray:
        return 100 * surplus.sum(axis) / counts.sum(axis)

    people = errors - other_errors, words
    found = bootstrap(people, points, paired=True, method="percentile", random_state=0).confidence_interval
    return float(points(*people)), float(found.low), float(found.high)


def error_rows(systems: Mapping[str, Sequence[WordErrors]], baseline: str) -> Iterator[TableRow]:
    """Yield a row for each system's errors in the same meetings, with its paired differences from the baseline's."""

    def pooled(system: str, field: str) -> np.ndarray:
        return np.concatenate([getattr(meeting, field) for meeting in systems[system]])

    words = pooled(baseline, "words")
    for system, meetings in systems.items():
        right = f"{sum(meeting.tracks == len(meeting.words) for meeting in meetings)} of {len(meetings)}"
        row: TableRow = {"System": system, "Right count": "told" if meetings[0].tracks is None else right}
        for field, title in (("at_true_turns", "WER at true turns"), ("in_cpwer", "cpWER")):
            row[f"{title}, %"] = cell(100 * pooled(system, field).sum() / words.sum(), 1)
            text = "-"
            if system != baseline:
                mean, low, high = difference(pooled(system, field), pooled(baseline, field), words)
                text = f"{mean:+.1f} ({low:+.1f} to {high:+.1f})"
            row[f"{title} less that of {baseline}"] = text
        yield row
