"""Clips for the speaker embedding. Rooms, noise and microphones are imitated on mel band powers, which costs about a
hundredth of simulating them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from mwslc_tf.backend.voices.bands import BANDS, STEP_FRAMES, in_steps, mel_filters
from mwslc_tf.core.stft import FRAME_RATE, FREQUENCIES, HOP, SAMPLE_RATE, WINDOW, stft
from mwslc_tf.data.corpus import Corpus

_PAUSE_LEVEL = 10 ** (-28 / 10)  # of a clip's loud frames
_KEPT_PAUSE_FRAMES = 13
_T60S_S = np.geomspace(0.15, 1.0, 12)
_RANDOM_FRAMES, _COMBS = 4096, 8192


def without_pauses(clip: np.ndarray) -> np.ndarray:
    """A clip (samples,) at unit RMS, with its pauses cut to 0.2 s."""
    hops = clip[: len(clip) // HOP * HOP].astype(np.float32).reshape(-1, HOP)
    power = np.mean(hops**2, axis=1)
    kept = hops[maximum_filter1d(power, _KEPT_PAUSE_FRAMES) >= _PAUSE_LEVEL * np.quantile(power, 0.95)].ravel()
    return kept / (kept.std() + 1e-9)


def joined_speech(clips: Sequence[np.ndarray], most_seconds: float) -> np.ndarray:
    """One speaker's clips end to end, without pauses. If they are too long, each gives a like share of its start."""
    share = min(1.0, most_seconds * SAMPLE_RATE / sum(map(len, clips)))
    return np.concatenate([without_pauses(clip[: max(SAMPLE_RATE, round(share * len(clip)))]) for clip in clips])


class VoiceClipSampler:
    """Draws clips of `steps` steps. A speaker counts as another person at each of the `warps` of frequency."""

    def __init__(self, speech: Corpus, noise: Corpus, warps: Sequence[float], steps: int, most_seconds: float) -> None:
        self.frames = steps * STEP_FRAMES
        self._voices: list[np.ndarray] = []
        for clips in speech.by_group():
            power = np.abs(stft(joined_speech(clips, most_seconds))) ** 2
            self._voices += [power @ mel_filters(warp) for warp in warps]
        shares = np.array([len(voice) for voice in self._voices]) ** 0.5
        self._shares = shares / shares.sum()
        noises = [without_pauses(clip) for clips in noise.by_group() for clip in clips]
        self._noise = np.concatenate([np.abs(stft(clip[: 20 * SAMPLE_RATE])) ** 2 @ mel_filters() for clip in noises])

        white = stft(np.random.default_rng(0).standard_normal(_RANDOM_FRAMES * HOP, np.float32))
        white /= np.linalg.norm(WINDOW)
        band_means = mel_filters() / mel_filters().sum(axis=0)
        self._white_power, self._white_real = np.abs(white) ** 2 @ band_means, white.real @ band_means
        self._combs = _comb_filters(np.random.default_rng(0)) @ band_means
        lags = np.subtract.outer(np.arange(self.frames), np.arange(self.frames))
        decays = np.where(lags > 0, 1e-6 ** np.minimum(np.abs(lags) / (_T60S_S[:, None, None] * FRAME_RATE), 2), 0)
        self._decays = (decays / decays[:, -1:].sum(axis=-1, keepdims=True)).astype(np.float32)

    @property
    def people(self) -> int:
        """How many different labels `draw` gives."""
        return len(self._voices)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Band powers (count, frames, BANDS), a tracker's weights (count, steps), and who speaks (count,)."""
        people = rng.choice(self.people, count, p=self._shares)
        dry = np.stack([self._excerpt(rng, self._voices[person]) for person in people])
        dry /= dry.mean(axis=(1, 2), keepdims=True) + 1e-9

        early_reflections = _gains(rng, count, -18, -2)
        direct = dry * self._with_random_field(
            rng, self._combs[rng.integers(_COMBS, size=(count, 1))], early_reflections
        )
        tail = self._decays[rng.integers(len(_T60S_S), size=count)] @ dry
        tail *= _gains(rng, count, -16, 4, share=0.92) * _colouring(rng, count, 2.0)
        tail *= self._combs[rng.integers(_COMBS, size=(count, 1))]
        crosstalk = np.roll(direct + tail, 1, axis=0) * _gains(rng, count, -20, -4, share=0.35)
        noise = self._background(rng, count)
        heard = self._with_random_field(rng, direct, tail + crosstalk + noise)

        # Turning down a rival's bins takes some of the voice with them.
        rival = np.roll(dry, 1, axis=0) * _gains(rng, count, -12, 3, share=0.3)
        heard *= np.maximum(heard / (heard + rival + 1e-12), 0.1)
        heard *= _colouring(rng, count, 3.5) * _passband(rng, count)
        clarity = in_steps(dry / (dry + tail + crosstalk + noise + 1e-3)).mean(axis=(2, 3))
        return heard, clarity * rng.uniform(0.3, 1, clarity.shape).astype(np.float32) + 1e-4, people

    def _excerpt(self, rng: np.random.Generator, bands: np.ndarray) -> np.ndarray:
        """Frames from a random place, at a random tempo."""
        places = rng.integers(len(bands)) + rng.uniform(0.85, 1.18) * np.arange(self.frames)
        return bands.take(places.astype(int), axis=0, mode="wrap")

    def _background(self, rng: np.random.Generator, count: int) -> np.ndarray:
        recorded = np.stack([self._excerpt(rng, self._noise) for _ in range(count)])
        recorded *= _gains(rng, count, -28, -6, share=0.4) / (recorded.mean(axis=(1, 2), keepdims=True) + 1e-9)
        steady = _colouring(rng, count, 5.0) * np.geomspace(3, 0.1, BANDS, dtype=np.float32)
        return recorded + steady * _gains(rng, count, -45, -12)

    def _with_random_field(self, rng: np.random.Generator, power: np.ndarray, field: np.ndarray) -> np.ndarray:
        """The band powers of a sound plus a Gaussian one whose mean power is `field`."""
        count, frames, _ = power.shape
        rows = rng.integers(_RANDOM_FRAMES - frames, size=(count, 1)) + np.arange(frames)
        total = power + field * self._white_power[rows] + 2 * np.sqrt(power * field) * self._white_real[rows]
        return np.abs(total)


def _gains(rng: np.random.Generator, count: int, lowest_db: float, highest_db: float, share: float = 1) -> np.ndarray:
    """Power gains (count, 1, 1), of which all but that share are zero."""
    gains = 10 ** (rng.uniform(lowest_db, highest_db, count) / 10) * (rng.random(count) < share)
    return gains.astype(np.float32)[:, None, None]


def _comb_filters(rng: np.random.Generator) -> np.ndarray:
    """Power gains (_COMBS, bins) of early reflections. They stay while a talker sits, and would pass for timbre."""
    delays_s = np.exp(rng.uniform(np.log(0.0005), np.log(0.02), (_COMBS, 6, 1)))
    amplitudes = rng.uniform(0.1, 0.7, (_COMBS, 1, 1)) * rng.random(delays_s.shape)
    power = np.abs(1 + np.sum(amplitudes * np.exp(-2j * np.pi * FREQUENCIES * delays_s), axis=1)) ** 2
    return (power / power.mean(axis=1, keepdims=True)).astype(np.float32)


def _colouring(rng: np.random.Generator, count: int, spread_db: float) -> np.ndarray:
    """Smooth random power gains (count, 1, BANDS)."""
    orders = np.arange(1, 9)[:, None]
    shapes = np.cos(np.pi * orders * np.linspace(0, 1, BANDS)) / orders**0.6
    return (10 ** (rng.normal(0, spread_db, (count, 1, len(orders))) @ shapes / 10)).astype(np.float32)


def _passband(rng: np.random.Generator, count: int) -> np.ndarray:
    """Power gains (count, 1, BANDS) that at times cut the bass, or the treble from as low as 3.4 kHz."""
    bands = np.arange(BANDS)
    lowest = np.where(rng.random(count) < 0.25, rng.uniform(0, 8, count), 0)[:, None, None]
    highest = np.where(rng.random(count) < 0.15, rng.uniform(45, BANDS, count), BANDS)[:, None, None]
    loss_db = 2.5 * np.maximum(lowest - bands, 0) + np.clip(15 * (bands - highest), 0, 60)
    return (10 ** (-loss_db / 10)).astype(np.float32)
