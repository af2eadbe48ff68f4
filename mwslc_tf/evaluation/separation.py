"""Separation scores against each speaker's direct path."""

import logging
import warnings
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from pystoi import stoi
from scipy.optimize import linear_sum_assignment

from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE

# PESQ overruns its table of 50 utterances without a check. An utterance and its pause take at least 0.38 s.
_LONGEST_PESQ_S = 18
_LONGEST_ESTOI_S = 120  # pystoi's memory grows with the length
_LOWEST_PESQ = 1.0
_FRAME_SAMPLES = 320
_SPEECH_RANGE_DB = 40.0
_logger = logging.getLogger(__name__)


def si_sdr(estimate: np.ndarray, reference: np.ndarray) -> float:
    """The scale-invariant signal-to-distortion ratio in dB of two signals (samples,), within +-100 dB."""
    estimate, reference = (signal - signal.mean(dtype=float) for signal in (estimate.astype(float), reference))
    energies = (estimate @ estimate) * (reference @ reference)
    explained = np.clip((estimate @ reference) ** 2 / energies if energies else 0.0, 1e-10, 1 - 1e-10)
    return float(10 * np.log10(explained / (1 - explained)))


def assign_tracks(tracks: list[np.ndarray], references: np.ndarray, mixture: np.ndarray) -> list[np.ndarray]:
    """One estimate per reference (samples, speakers), by the one-to-one assignment with the best total SI-SDR.

    Where tracks are too few, a missed speaker gets the unprocessed `mixture` (samples,).
    """
    candidates = tracks + [mixture] * (references.shape[1] - len(tracks))
    scores = [[si_sdr(candidate, reference) for candidate in candidates] for reference in references.T]
    return [candidates[index] for index in linear_sum_assignment(scores, maximize=True)[1]]


def quality(
    estimate: np.ndarray, reference: np.ndarray, sample_rate: int, with_estoi: bool = True, with_pesq: bool = True
) -> dict[str, float | None]:
    """SI-SDR in dB, ESTOI in percent and wide-band PESQ. A measure that finds too little speech is None."""
    scores: dict[str, float | None] = {"si_sdr_db": si_sdr(estimate, reference), "estoi": None, "pesq": None}
    estimate, reference = (resample(signal, sample_rate, SAMPLE_RATE) for signal in (estimate, reference))
    measures = [("estoi", _estoi, _LONGEST_ESTOI_S)] if with_estoi else []
    if with_pesq:
        measures.append(("pesq", _pesq, _LONGEST_PESQ_S))
    for name, measure, longest_s in measures:
        scores[name] = _mean_over_pieces(measure, estimate, reference, longest_s)
        if scores[name] is None:
            _logger.warning("a track has too little speech for %s, and is left out of its mean", name.upper())
    return scores


def _mean_over_pieces(
    measure: Callable[[np.ndarray, np.ndarray], float | None],
    estimate: np.ndarray,
    reference: np.ndarray,
    longest_s: int,
) -> float | None:
    """Each piece counts by how long the reference speaks in it."""
    frames = len(reference) // _FRAME_SAMPLES
    power = np.square(reference[: frames * _FRAME_SAMPLES], dtype=float).reshape(frames, _FRAME_SAMPLES).sum(axis=1)
    is_speech = power > power.max(initial=0) * 10 ** (-_SPEECH_RANGE_DB / 10)
    values, weights = [], []
    for start, stop in pairwise(_quiet_cuts(power, longest_s * SAMPLE_RATE // _FRAME_SAMPLES)):
        piece = slice(start * _FRAME_SAMPLES, stop * _FRAME_SAMPLES if stop < frames else None)
        if is_speech[start:stop].any() and (value := measure(estimate[piece], reference[piece])) is not None:
            values.append(value)
            weights.append(is_speech[start:stop].sum())
    return float(np.average(values, weights=weights)) if values else None


def _quiet_cuts(power: np.ndarray, longest: int) -> list[int]:
    """The borders of pieces of between half of `longest` and `longest` frames, at the quietest frames."""
    cuts = [0]
    while len(power) - cuts[-1] > longest:
        first, last = cuts[-1] + longest // 2, min(cuts[-1] + longest, len(power) - longest // 2)
        cuts.append(first + int(power[first:last].argmin()))
    return [*cuts, len(power)]


def _estoi(estimate: np.ndarray, reference: np.ndarray) -> float | None:
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # pystoi's way to say that it has no result
        try:
            return 100 * float(stoi(reference, estimate, SAMPLE_RATE, extended=True))
        except (RuntimeWarning, ValueError):
            return None


def _pesq(estimate: np.ndarray, reference: np.ndarray) -> float | None:
    import pesq  # it needs a compiler to install, so it is asked for only here

    if not estimate.any():  # lost speech must count, but PESQ would divide by its level
        return _LOWEST_PESQ
    try:
        return float(pesq.pesq(SAMPLE_RATE, reference, estimate, "wb"))
    except (pesq.PesqError, ValueError):
        return None
