"""Guided source separation (Boeddeker et al., CHiME-5 workshop, 2018): WPE, a guided cACGMM and an MVDR beamformer.

The settings are the defaults of its authors' pb_chime5. WPE and the mixture model learn from the whole meeting at once,
and each turn gets its own beamformer. No package on PyPI has the guided model for a CPU, so it is written out here.
"""

from collections.abc import Sequence

import numpy as np
from nara_wpe.wpe import wpe_v8
from scipy.signal import ShortTimeFFT, get_window

from benchmarking.diarisation import Speakers
from benchmarking.people.scenes import SAMPLE_RATE

_FRAME, _HOP = 1024, 256
_WPE_TAPS, _WPE_DELAY, _WPE_ITERATIONS = 10, 2, 3
_ITERATIONS = 20
_TINY = 1e-10


def separate(audio: np.ndarray, segments: Speakers, turns: Sequence[tuple[int, tuple[float, float]]]) -> np.ndarray:
    """Tracks (people, samples) of audio (samples, microphones), which are silent outside their person's turns.

    `segments` tell when each person speaks. A turn is a person's number with (start, end) in seconds.
    """
    transform = ShortTimeFFT(get_window("blackman", _FRAME), _HOP, SAMPLE_RATE)
    spectrum = np.ascontiguousarray(transform.stft(audio.T).swapaxes(0, 1), np.complex64)  # (bins, microphones, frames)
    times_s = transform.t(len(audio))
    is_active = np.array([*(_touched(times_s, spans) for spans in segments), np.ones(len(times_s), bool)])  # and noise
    masks = np.empty((len(spectrum), *is_active.shape), np.float32)
    for index, observed in enumerate(spectrum):
        spectrum[index] = wpe_v8(observed, _WPE_TAPS, _WPE_DELAY, _WPE_ITERATIONS)
        masks[index] = guided_masks(spectrum[index].astype(complex), is_active)
    tracks = np.zeros((len(segments), len(spectrum), len(times_s)), np.complex64)
    for person, span in turns:
        frames = _touched(times_s, [span])
        tracks[person][:, frames] = beamformed(spectrum[..., frames].astype(complex), masks[:, person, frames])
    return transform.istft(tracks, k1=len(audio)).astype(np.float32)


def guided_masks(observed: np.ndarray, is_active: np.ndarray, iterations: int = _ITERATIONS) -> np.ndarray:
    """Posteriors (classes, frames) of a complex angular central Gaussian mixture for one bin (microphones, frames).

    While the model learns, a class may explain only the frames in which it `is_active`. The last posteriors are free.
    """
    microphones = len(observed)
    unit = observed.T / np.maximum(np.linalg.norm(observed, axis=0), _TINY)[:, None]
    # With each frame's outer product as a row of real numbers, both steps are one matrix product.
    outer = np.ascontiguousarray(unit[:, :, None] * unit[:, None].conj()).reshape(len(unit), -1).view(float)
    posteriors, distances = is_active / is_active.sum(axis=0), np.ones(is_active.shape)
    for iteration in range(iterations + 1):
        scatter = ((posteriors / distances) @ outer).view(complex).reshape(-1, microphones, microphones)
        values, vectors = np.linalg.eigh(scatter)
        values = np.maximum(values / np.maximum(values[:, -1:], _TINY), _TINY)
        inverses = (vectors / values[:, None]) @ vectors.conj().swapaxes(1, 2)
        distances = np.maximum(inverses.reshape(len(inverses), -1).view(float) @ outer.T, _TINY)
        posteriors = (posteriors.mean(axis=1) / values.prod(axis=1))[:, None] / distances**microphones
        if iteration < iterations:
            posteriors *= is_active
        posteriors /= posteriors.sum(axis=0)
    return posteriors


def beamformed(observed: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(bins, frames) from (bins, microphones, frames) and the target's mask (bins, frames).

    Souden's MVDR at the microphone with the best expected SNR, with blind analytic normalisation.
    """
    target, noise = (_covariance(observed, weights) for weights in (mask, 1 - mask))
    noise += _TINY * np.eye(observed.shape[1])
    ratio = np.linalg.solve(noise, target)
    filters = ratio / np.maximum(np.trace(ratio, axis1=1, axis2=2).real, _TINY)[:, None, None]  # a column for each
    kept, left = (np.sum(filters.conj() * (one @ filters), axis=1).real for one in (target, noise))
    reference = np.argmax(kept.sum(axis=0) / left.sum(axis=0))
    gains = np.sqrt(np.mean(np.abs(noise @ filters) ** 2, axis=1)) / np.maximum(left, _TINY)
    return np.einsum("fm,fmt->ft", (filters * gains[:, None])[..., reference].conj(), observed)


def _covariance(observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), _TINY)
    return (observed * shares[:, None]) @ observed.conj().swapaxes(1, 2)


def _touched(times_s: np.ndarray, spans: Sequence[tuple[float, float]]) -> np.ndarray:
    """Whether the frames around these times reach into any span."""
    reach_s = _FRAME / 2 / SAMPLE_RATE
    return np.any([(times_s > start - reach_s) & (times_s < end + reach_s) for start, end in spans], axis=0)
