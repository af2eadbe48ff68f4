"""Find where two channels hold the same sound, to about 10 ms, even if they start minutes apart.

A fingerprint is the sign of the log spectrogram's difference over both time and frequency, after Haitsma and Kalker
(2002). It ignores levels, colouration and hum, so faint bleed counts as much as a microphone's own talker. Segments of
one channel are correlated with the other, and summed along each possible drift.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from mwslc_tf.inputs.sources import AudioSource, block_samples
from mwslc_tf.preprocessing.synchronisation.clock import Clock

MAX_DRIFT = 1.1e-3
MAX_OFFSET_S = 600.0
MIN_MATCH_SCORE = 7.4  # tools/fit_clock_tests.py fits this.
_STEP_S = 0.032
_BAND_EDGES = np.r_[6:70:2, 70:102:4, 102:231:16]  # The bins are 15.6 Hz apart.
_SEGMENT_STEPS, _MAX_SEGMENTS = 750, 16  # Within a segment, the largest drift stays under one step.
_MAX_ECHO_S = 0.5


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A channel's `signs` (steps, bands), which are 0 in digital silence, and the duration of its file."""

    signs: np.ndarray
    step_s: float
    seconds: float


@dataclass(frozen=True, eq=False)
class FingerprintMatch:
    """The other channel's clock against the anchor's, and its z-score among all offsets."""

    clock: Clock
    score: float


def fingerprints_of(file: AudioSource) -> list[Fingerprint]:
    """Read a file once, and return each channel's fingerprint. They take about 5 MB for each channel and hour."""
    hop, samples = round(_STEP_S * file.sample_rate), 0
    window, size = np.hanning(2 * hop).astype(np.float32), scipy.fft.next_fast_len(2 * hop, real=True)
    rest, slopes = np.zeros((file.channels, hop), np.float32), np.zeros((file.channels, 2, len(_BAND_EDGES) - 3))
    signs = [slopes[:, :0].astype(np.int8)]
    for block in file.blocks(block_samples(file)):
        samples, rest = samples + len(block), np.hstack([rest, np.nan_to_num(block.T, posinf=0, neginf=0)])
        if (steps := rest.shape[1] // hop - 1) < 1:
            continue
        frames = np.lib.stride_tricks.sliding_window_view(rest, 2 * hop, axis=1)[:, ::hop]
        magnitudes = np.abs(scipy.fft.rfft(frames * window, size)[..., : _BAND_EDGES[-1]])
        levels = np.log(np.add.reduceat(magnitudes, _BAND_EDGES[:-1], axis=-1) / np.diff(_BAND_EDGES) + 1e-30)
        slopes = np.concatenate([slopes[:, -2:], levels[..., 2:] - levels[..., :-2]], axis=1)
        signs.append(np.sign(slopes[:, 2:] - slopes[:, :-2]).astype(np.int8))
        rest = rest[:, steps * hop :]
    step_s, seconds = hop / file.sample_rate, samples / file.sample_rate
    return [Fingerprint(channel[2:], step_s, seconds) for channel in np.concatenate(signs, axis=1)]


def best_match(anchor: Fingerprint, other: Fingerprint, expected_late_s: float = 0.0) -> FingerprintMatch:
    """Return the likeliest straight clock of `other`, within `MAX_OFFSET_S` of the expected one.

    The clock is that of the anchor wherever this is about as likely, as it is in a recording that repeats itself. So it
    is if the sound matches both a little earlier and a little later, as when remote talkers hear each other's echo.
    """
    step_s, steps = anchor.step_s, len(other.signs)
    lowest = max(round((expected_late_s - MAX_OFFSET_S) / step_s), -len(anchor.signs))
    highest = min(round((expected_late_s + MAX_OFFSET_S) / step_s), steps)
    first, stop = max(lowest, 0), min(len(anchor.signs) + highest, steps)
    if min(highest - lowest, stop - first, len(anchor.signs)) < 1 / step_s:
        return FingerprintMatch(Clock.line(), 0.0)
    count = min(-(-(stop - first) // _SEGMENT_STEPS), _MAX_SEGMENTS)
    starts = np.linspace(first, max(first, stop - _SEGMENT_STEPS), count).astype(int)
    length = min(_SEGMENT_STEPS, -(-(stop - first) // count))
    starts = starts if length == _SEGMENT_STEPS else first + length * np.arange(count)
    segments = [_correlated(anchor, other, int(start), length, lowest, highest) for start in starts]
    products, variances = np.stack(segments, axis=1)
    # Drifts are tried from the smallest on, in steps that shift the last segment by one lag.
    centres, reach = starts + length / 2, int(MAX_DRIFT * np.ptp(starts)) + 1
    drifts = np.array(sorted(range(-reach, reach + 1), key=abs) if count > 1 else [0]) / max(np.ptp(starts), 1)
    shifts = np.rint(np.outer(drifts, centres - centres.mean())).astype(int)
    spread = np.sqrt(variances.sum(axis=0) + 0.05 * variances.sum(axis=0).max() + 1)
    unit = spread * max(1.0, 1.48 * float(np.median(np.abs(products.sum(axis=0) / spread))))

    def scores_along(shift: np.ndarray) -> np.ndarray:
        return np.sum([np.roll(row, -lags) for row, lags in zip(products, shift, strict=True)], axis=0) / unit

    best = int(np.argmax([scores_along(shift).max() for shift in shifts]))
    scores, lags_s = scores_along(shifts[best]), step_s * np.arange(lowest, highest + 1)
    rivals_s = lags_s[(scores_along(shifts[0]) > max(scores.max() / 2, MIN_MATCH_SCORE)) & (abs(lags_s) < _MAX_ECHO_S)]
    is_slight = np.ptp(shifts[best]) <= 2  # Talkers who take turns at distant microphones can cause this much.
    if is_slight and len(rivals_s) and rivals_s.min() <= 0 <= rivals_s.max():
        return FingerprintMatch(Clock.line(), float(scores.max()))
    drift = 0.0 if is_slight else float(drifts[best])
    late_s = lags_s[scores.argmax()]
    return FingerprintMatch(Clock.line(late_s - drift * (step_s * centres.mean() - late_s), drift), float(scores.max()))


def _correlated(
    anchor: Fingerprint, other: Fingerprint, start: int, length: int, lowest: int, highest: int
) -> np.ndarray:
    """Return a segment's sums of products with the anchor, and their variances by chance, (2, lags)."""
    segment, first = other.signs[start : start + length].T.astype(np.float32), start - highest
    size = scipy.fft.next_fast_len(highest - lowest + length, real=True)
    span = np.zeros((len(segment), size), np.float32)
    present = anchor.signs[max(first, 0) : max(first + size, 0)].T
    span[:, max(-first, 0) :][:, : present.shape[1]] = present
    spectra = [
        np.sum(scipy.fft.rfft(long) * scipy.fft.rfft(short, size).conj(), axis=0)
        for long, short in ((span, segment), (np.abs(span[:1]), np.abs(segment).sum(axis=0, keepdims=True)))
    ]
    return np.maximum(scipy.fft.irfft(spectra, size)[:, highest - lowest :: -1], [[-np.inf], [0.0]]).astype(np.float32)
