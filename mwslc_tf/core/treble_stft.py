"""The band above the processing rate's, in the frames of `BlockStft`, and its way back into the tracks.

The treble is transformed at the recording's own rate. A hop need not be a whole number of samples there, so each
frame's window is sampled from the continuous one.
"""

import numpy as np
import scipy.fft

from mwslc_tf.core.block_stft import BlockIstft
from mwslc_tf.core.stft import BINS, FREQUENCIES, HOP, SAMPLE_RATE

# The bands cross below 8 kHz, because the resampler weakens and aliases what lies nearer to it.
_CROSSOVER_HZ = (6800.0, 7400.0)
_TOP_HZ = (20_000.0, 20_400.0)


class TrebleFrames:
    """Where the frames and the bins lie, at a rate above `SAMPLE_RATE`."""

    def __init__(self, sample_rate: int) -> None:
        self._rate, self._hop = sample_rate, HOP * sample_rate / SAMPLE_RATE
        self.length = scipy.fft.next_fast_len(int(np.ceil(2 * self._hop)), real=True)
        frequencies = scipy.fft.rfftfreq(self.length, 1 / sample_rate)
        self.bins = slice(*np.searchsorted(frequencies, [_CROSSOVER_HZ[0], _TOP_HZ[1]]).tolist())
        self.frequencies = frequencies[self.bins]

    def start(self, frame: int) -> int:
        """The frame's first sample. The first frame begins before the recording."""
        return -((1 - frame) * HOP * self._rate // SAMPLE_RATE)

    def window(self, frame: int) -> np.ndarray:
        """The frame's window (length,)."""
        hops = (self.start(frame) + np.arange(self.length)) / self._hop - (frame - 1)
        return np.sin(np.pi / 2 * np.minimum(hops, 2), dtype=np.float32)


class TrebleStft:
    """(samples, channels) to (frames, treble bins, channels), block by block."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._frames, self._next = TrebleFrames(sample_rate), 0
        self._held = np.zeros((channels, -self._frames.start(0)), np.float32)

    def push(self, audio: np.ndarray) -> np.ndarray:
        """The frames that this block completes."""
        frames, spectra = self._frames, []
        held = np.concatenate([self._held, audio.T], axis=1, dtype=np.float32)
        while held.shape[1] >= frames.length:
            spectra.append(scipy.fft.rfft(held[:, : frames.length] * frames.window(self._next))[:, frames.bins].T)
            held = held[:, frames.start(self._next + 1) - frames.start(self._next) :]
            self._next += 1
        self._held = held
        return np.array(spectra, np.complex64).reshape(-1, len(frames.frequencies), len(held))

    def flush(self) -> np.ndarray:
        """The remaining frames, as if silence followed, and a few silent ones."""
        return self.push(np.zeros((2 * self._frames.length, len(self._held)), np.float32))


class FullBandIstft:
    """(frames, `BINS` + treble bins, channels) to (samples, channels). The output may run past the recording's end."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._lower, self._frames = BlockIstft(sample_rate, channels), TrebleFrames(sample_rate)
        treble_hz = self._frames.frequencies
        shares = [1 - _rise(FREQUENCIES, *_CROSSOVER_HZ), _rise(treble_hz, *_CROSSOVER_HZ) - _rise(treble_hz, *_TOP_HZ)]
        self._lower_share, self._treble_share = (share[:, None].astype(np.float32) for share in shares)
        self._next, self._held_from, self._given = 0, self._frames.start(0), 0
        self._held = np.zeros((0, channels), np.float32)  # the treble, which is complete a little before the rest

    def push(self, spectrum: np.ndarray) -> np.ndarray:
        """The samples that these frames complete."""
        frames = self._frames
        end = frames.start(self._next + len(spectrum)) + frames.length - self._held_from
        self._held = np.pad(self._held, ((0, end - len(self._held)), (0, 0)))
        whole = np.zeros((frames.length // 2 + 1, spectrum.shape[2]), np.complex64)
        for treble in spectrum[:, BINS:]:
            whole[frames.bins] = treble * self._treble_share
            samples = scipy.fft.irfft(whole, frames.length, axis=0) * frames.window(self._next)[:, None]
            self._held[frames.start(self._next) - self._held_from :][: frames.length] += samples
            self._next += 1
        return self._with_treble(self._lower.push(spectrum[:, :BINS] * self._lower_share))

    def flush(self) -> np.ndarray:
        """The remaining samples."""
        return self._with_treble(self._lower.flush())

    def _with_treble(self, lower: np.ndarray) -> np.ndarray:
        treble = self._held[self._given - self._held_from :][: len(lower)]
        self._given += len(lower)
        if self._given:
            self._held, self._held_from = self._held[self._given - self._held_from :].copy(), self._given
        return lower + treble


def _rise(frequencies: np.ndarray, start_hz: float, end_hz: float) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip((frequencies - start_hz) / (end_hz - start_hz), 0, 1)) ** 2
