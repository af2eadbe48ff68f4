"""Play signals through room impulse responses, for sources that are stationary or move."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from mwslc_tf.core.stft import SAMPLE_RATE

STEP = SAMPLE_RATE // 8  # This many samples lie between a moving source's responses.
_TAIL_CYCLES_PER_M = 2
_SHORT_TAPS = 4096  # Shorter responses gain nothing from smaller blocks.


@dataclass(frozen=True, eq=False)
class Response:
    """The impulse responses from one source to an array. A stationary source has one step and one tail.

    A moving source x has an early response e_k for every `STEP` samples, and two independent tails l_0 and l_1:

        y = sum over k of e_k * (w_k x)  +  l_0 * (x cos a)  +  l_1 * (x sin a),   a = 4 pi (metres travelled).

    The w_k are triangular windows that add up to 1. The swing between the tails is our own shortcut: it keeps the
    reverberation's power, and decorrelates it within 12.5 cm of travel, without a long response for every step.
    """

    early: np.ndarray  # (steps, microphones, taps); a stored response lies here in full
    direct: np.ndarray  # (steps, taps): the direct path alone, at the first microphone
    late: np.ndarray  # (tails, microphones, taps)
    travelled_m: np.ndarray  # (steps,)
    steps: np.ndarray | None = None  # (steps,): the steps' numbers, if only the source's `sounding_steps` are here

    @classmethod
    def stationary(cls, responses: np.ndarray, direct: np.ndarray) -> "Response":
        """Return the response for whole responses (microphones, taps) and their direct path (taps,)."""
        return cls(responses[None], direct[None], np.zeros((1, len(responses), 0), np.float32), np.zeros(1))


def convolve(signals: np.ndarray, responses: np.ndarray, samples: int | None = None) -> np.ndarray:
    """Return the sum over sources of each signal convolved with its responses, (..., outputs, samples).

    `signals` is (..., sources, samples) and `responses` is (..., sources, outputs, taps). The result is as long as the
    signals, unless `samples` is given. It is float32 if both inputs are.
    """
    length, taps = signals.shape[-1], responses.shape[-1]
    samples = length if samples is None else samples
    # Overlap-add with blocks of twice the response is 2.5 times quicker than one long FFT.
    size = scipy.fft.next_fast_len(max(1, min(length, 2 * max(taps, _SHORT_TAPS))) + taps - 1, real=True)
    hop = size - taps + 1
    count = -(-max(length, 1) // hop)
    padded = np.pad(signals, [(0, 0)] * (signals.ndim - 1) + [(0, count * hop - length)])
    blocks = scipy.fft.rfft(padded.reshape(*signals.shape[:-1], 1, count, hop), size)
    transfer = scipy.fft.rfft(responses, size)[..., None, :]
    spectra = blocks[..., 0, :, :, :] * transfer[..., 0, :, :, :]
    for source in range(1, signals.shape[-2]):
        spectra += blocks[..., source, :, :, :] * transfer[..., source, :, :, :]
    return _overlap_added(scipy.fft.irfft(spectra, size), hop, samples)


def play(signals: np.ndarray, responses: Sequence[Response]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixture (microphones, samples) of one or more signals (sources, samples), and their direct paths.

    The direct paths are (sources, samples), at the first microphone.
    """
    samples, moving, intermittent = signals.shape[1], [], []
    feeds, fixed, direct = [], [], np.empty(signals.shape, np.float32)
    for source, (signal, response) in enumerate(zip(signals, responses, strict=True)):
        if response.steps is not None:
            intermittent.append((source, response.steps))
            continue
        if len(response.early) == 1:
            feeds.append(signal)
            fixed.append(padded_stack([response.early[0], response.late[0]]).sum(axis=0))
            direct[source] = convolve(signal[None], response.direct[None])[0]
            continue
        feeds += list(_tail_feeds(signal, response.travelled_m))
        fixed += list(response.late)
        moving.append((signal, response.early))
        direct[source] = _cross_faded(signal[None], response.direct[None, :, None])[0]
    shape = (responses[0].early.shape[1], samples)
    mixture = convolve(np.array(feeds), padded_stack(fixed)) if feeds else np.zeros(shape, np.float32)
    if moving:
        walkers, early = zip(*moving, strict=True)
        mixture += _cross_faded(np.array(walkers), padded_stack(early))
    for source, steps in intermittent:
        direct[source] = 0
        for rows in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps) > 1) + 1):
            start, stop = STEP * steps[rows[[0, -1]]]
            _add_stretch(
                signals[source, start:stop], responses[source], rows, mixture[:, start:], direct[source, start:]
            )
    return mixture, direct


def sounding_steps(signal: np.ndarray) -> np.ndarray:
    """Return the numbers of the steps whose windows hold any sound. A moving source needs no others."""
    has_sound = np.pad(signal != 0, (0, -len(signal) % STEP)).reshape(-1, STEP).any(axis=1)
    return np.flatnonzero(np.append(has_sound, False) | np.append(False, has_sound))


def padded_stack(responses: Sequence[np.ndarray]) -> np.ndarray:
    """Return responses (..., any number of taps) stacked as float32, with zeros after the shorter ones."""
    taps = max(response.shape[-1] for response in responses)
    stacked = np.zeros((len(responses), *responses[0].shape[:-1], taps), np.float32)
    for row, response in zip(stacked, responses, strict=True):
        row[..., : response.shape[-1]] = response
    return stacked


def step_count(samples: int) -> int:
    """Return the number of steps that cover a signal of that length."""
    return -(-samples // STEP) + 1


def _tail_feeds(signal: np.ndarray, travelled_m: np.ndarray) -> np.ndarray:
    """Return what a moving source sends into its two tails, (2, samples)."""
    travelled_m = np.interp(np.arange(len(signal)), STEP * np.arange(len(travelled_m)), travelled_m)
    angle = (2 * np.pi * _TAIL_CYCLES_PER_M * travelled_m).astype(np.float32)
    return np.array([signal * np.cos(angle), signal * np.sin(angle)])


def _add_stretch(
    sound: np.ndarray, response: Response, rows: np.ndarray, mixture: np.ndarray, direct: np.ndarray
) -> None:
    """Add a sound that spans these consecutive rows of a response to the start of a mixture and of a direct path."""
    samples = min(len(direct), len(sound) + max(response.early.shape[-1], response.late.shape[-1]))
    mixture[:, :samples] += convolve(_tail_feeds(sound, response.travelled_m[rows]), response.late, samples)
    mixture[:, :samples] += _cross_faded(sound[None], response.early[None, rows], samples)
    direct[:samples] += _cross_faded(sound[None], response.direct[None, rows, None], samples)[0]


def _cross_faded(signals: np.ndarray, responses: np.ndarray, length: int | None = None) -> np.ndarray:
    """Return signals (sources, samples) through responses (sources, steps, outputs, taps), as (outputs, samples).

    Each step's responses get the signal under a triangular window around that step. The result is as long as the
    signals, unless `length` is given.
    """
    (sources, samples), (_, steps, _, taps) = signals.shape, responses.shape
    hops = np.pad(signals, ((0, 0), (STEP, steps * STEP - samples))).reshape(sources, steps + 1, STEP).swapaxes(0, 1)
    rise = np.arange(STEP, dtype=np.float32) / STEP
    segments = np.concatenate([hops[:-1] * rise, hops[1:] * (1 - rise)], axis=-1)
    played = convolve(segments, responses.swapaxes(0, 1), 2 * STEP + taps - 1)
    return _overlap_added(played.swapaxes(0, 1), STEP, STEP + (length or samples))[:, STEP:]


def _overlap_added(blocks: np.ndarray, hop: int, samples: int) -> np.ndarray:
    """Return the first samples (..., samples) of the sum of blocks (..., blocks, size) that start `hop` apart."""
    *others, count, size = blocks.shape
    if count == 1 and samples <= size:
        return blocks[..., 0, :samples]
    total = np.zeros((*others, max(samples, (count - 1) * hop + size)), blocks.dtype)
    for block in range(count):
        total[..., block * hop : block * hop + size] += blocks[..., block, :]
    return total[..., :samples]
