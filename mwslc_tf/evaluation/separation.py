"""Separation scores against each speaker's direct path."""

import logging
import warnings

import numpy as np
import pesq
from pystoi import stoi
from scipy.optimize import linear_sum_assignment

from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE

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
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # pystoi's way to say that it has no result
        try:
            if with_estoi:
                scores["estoi"] = 100 * float(stoi(reference, estimate, SAMPLE_RATE, extended=True))
            if with_pesq:
                scores["pesq"] = float(pesq.pesq(SAMPLE_RATE, reference, estimate, "wb"))
        except (RuntimeWarning, pesq.PesqError, ValueError):
            _logger.warning("a track has too little speech for ESTOI or PESQ, and is left out of their means")
    return scores
