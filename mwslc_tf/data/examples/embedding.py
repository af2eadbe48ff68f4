"""Batches for the speaker embedding.

Rooms, noise and microphones are imitated on mel band powers, which costs about a hundredth of rendering them.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from mwslc_tf.backend.voices.bands import BANDS, STEP_FRAMES, in_steps, mel_filters
from mwslc_tf.backend.voices.features import embedding_input
from mwslc_tf.core.stft import FRAME_RATE, FREQUENCIES, HOP, WINDOW, stft
from mwslc_tf.data.examples.band_store import BandStore

_T60S_S = np.geomspace(0.15, 1.0, 12)
_RANDOM_FRAMES, _COMBS = 4096, 8192
_OTHER_PITCH_SHARE, _WHISPER_SHARE = 0.4, 0.04
_ENVELOPE_HZ = 120  # This is the standard deviation of the smoothing that removes the harmonics.


class EmbeddingBatches:
    """A batch holds clips: the input `bands`, `weights` (batch, steps) that add up to 1, and the labels `people`.

    Each recording of `voices` is one person. If `in_pairs` is true, every person in a batch has two clips, one from
    each half of that recording. Validation needs such pairs. Some clips take their harmonics from the same speaker's
    next warp, which changes the pitch and keeps the formants, and a few are whispered.
    """

    def __init__(
        self, voices: BandStore, noises: BandStore | None, steps: int, batch_size: int, seed: int, in_pairs: bool
    ) -> None:
        self._voices, self._noises, self._in_pairs = voices, noises, in_pairs
        self.frames, self.batch_size, self.seed = steps * STEP_FRAMES, batch_size, seed
        white = stft(np.random.default_rng(0).standard_normal(_RANDOM_FRAMES * HOP, np.float32))
        white /= np.linalg.norm(WINDOW)
        band_means = mel_filters() / mel_filters().sum(axis=0)
        self._white_power, self._white_real = np.abs(white) ** 2 @ band_means, white.real @ band_means
        self._combs = _comb_filters(np.random.default_rng(0)) @ band_means
        lags = np.subtract.outer(np.arange(self.frames), np.arange(self.frames))
        decays = np.where(lags > 0, 1e-6 ** np.minimum(np.abs(lags) / (_T60S_S[:, None, None] * FRAME_RATE), 2), 0)
        self._decays = (decays / decays[:, -1:].sum(axis=-1, keepdims=True)).astype(np.float32)

    def __call__(self, number: int) -> dict[str, np.ndarray]:
        rng = np.random.default_rng([self.seed, 0, number])
        halves = None
        if self._in_pairs:
            # The halves of a pair lie far apart in the batch, since a clip's neighbour becomes its crosstalk.
            pairs = -(-self.batch_size // 2)
            people = np.resize(np.resize(rng.permutation(len(self._voices)), pairs), self.batch_size)
            halves = np.arange(self.batch_size) // pairs
        else:
            people = _by_length(rng, self._voices, self.batch_size)
        bands, weights = self._recorded(rng, self._spoken(rng, people, halves))
        weights /= weights.sum(axis=1, keepdims=True)
        return {"bands": embedding_input(bands), "weights": weights, "people": people.astype(np.int32)}

    def _spoken(self, rng: np.random.Generator, people: np.ndarray, halves: np.ndarray | None) -> np.ndarray:
        """Return dry powers (clips, frames, BANDS) with a mean of 1. A person's pitch and effort vary between clips."""
        count, places = len(people), self._places(rng, self._voices.lengths[people], halves)
        dry = _powers(self._voices, people, places)

        neighbours = _at_next_warp(rng, people, self._voices.warps)
        moved = np.flatnonzero((rng.random(count) < _OTHER_PITCH_SHARE) & (neighbours != people))
        harmonics = _powers(self._voices, neighbours[moved], places[moved])
        dry[moved] = harmonics * (_envelope(dry[moved]) / (_envelope(harmonics) + 1e-9))

        whispered = np.flatnonzero(rng.random(count) < _WHISPER_SHARE)
        breath = self._white_power[self._random_rows(rng, len(whispered))]
        dry[whispered] = _whisper_envelope(rng, dry[whispered]) * breath
        return _at_unit_power(_with_other_effort(rng, _at_unit_power(dry)))

    def _recorded(self, rng: np.random.Generator, dry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return powers (clips, frames, BANDS) as a beamformer would give them, and a tracker's weights."""
        count = len(dry)
        early_reflections = _gains(rng, count, -18, -2)
        direct = dry * self._with_random_field(
            rng, self._combs[rng.integers(_COMBS, size=(count, 1))], early_reflections
        )
        tail = self._decays[rng.integers(len(_T60S_S), size=count)] @ dry
        tail *= _gains(rng, count, -16, 5, share=0.92) * _colouring(rng, count, 2.0)
        tail *= self._combs[rng.integers(_COMBS, size=(count, 1))]
        crosstalk = np.roll(direct + tail, 1, axis=0) * _gains(rng, count, -20, -3, share=0.3)
        noise = self._background(rng, count)
        bands = self._with_random_field(rng, direct, tail + crosstalk + noise)

        # Masking a rival's bins takes some of the voice with them.
        rival = np.roll(dry, 1, axis=0) * _gains(rng, count, -12, 3, share=0.3)
        bands *= np.maximum(bands / (bands + rival + 1e-12), 0.1)
        bands *= _colouring(rng, count, 3.0) * _passband(rng, count)
        clarity = in_steps(dry / (dry + tail + crosstalk + noise + 1e-3)).mean(axis=(2, 3))
        # Some clips weigh all their steps nearly alike, so the network must itself shorten those that say little.
        clarity **= rng.uniform(0, 1, (count, 1)).astype(np.float32)
        return bands, clarity * rng.uniform(0.3, 1, clarity.shape).astype(np.float32) + 1e-4

    def _places(self, rng: np.random.Generator, lengths: np.ndarray, halves: np.ndarray | None = None) -> np.ndarray:
        """Return frame numbers (clips, frames) from a random start and at a random tempo, within any given half."""
        spans = lengths[:, None] if halves is None else lengths[:, None] // 2
        places = rng.integers(spans) + rng.uniform(0.85, 1.18, spans.shape) * np.arange(self.frames)
        return places.astype(int) % spans + (0 if halves is None else halves[:, None] * spans)

    def _random_rows(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return (rng.integers(_RANDOM_FRAMES, size=(count, 1)) + np.arange(self.frames)) % _RANDOM_FRAMES

    def _background(self, rng: np.random.Generator, count: int) -> np.ndarray:
        steady = _colouring(rng, count, 5.0) * np.geomspace(3, 0.1, BANDS, dtype=np.float32)
        steady = _at_unit_power(steady) * (_gains(rng, count, -45, -15) + _gains(rng, count, -18, 0, share=0.25))
        noise = np.repeat(steady, self.frames, axis=1)
        if self._noises is not None:
            clips = np.flatnonzero(rng.random(count) < 0.35)
            recordings = _by_length(rng, self._noises, len(clips))
            sounds = _powers(self._noises, recordings, self._places(rng, self._noises.lengths[recordings]))
            noise[clips] += _at_unit_power(sounds) * _gains(rng, len(clips), -28, -2)
        return noise

    def _with_random_field(self, rng: np.random.Generator, power: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Return the band powers of a sound plus a Gaussian one whose mean power is `field`."""
        rows = self._random_rows(rng, len(power))
        total = power + field * self._white_power[rows] + 2 * np.sqrt(power * field) * self._white_real[rows]
        return np.abs(total)


def _powers(store: BandStore, recordings: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the powers (clips, frames, BANDS) of recordings (clips,) at the frame numbers (clips, frames)."""
    return np.square(store.frames(recordings, places).astype(np.float32))


def _at_unit_power(power: np.ndarray) -> np.ndarray:
    return power / (power.mean(axis=(1, 2), keepdims=True) + 1e-9)


def _at_next_warp(rng: np.random.Generator, people: np.ndarray, warps: Sequence[float]) -> np.ndarray:
    """Return the same speakers' recordings at the next higher or lower warp, or at their own where there is none."""
    order, own = np.argsort(warps), people % len(warps)
    ranks = np.argsort(order)[own] + rng.choice([-1, 1], len(people))
    return people - own + order[np.clip(ranks, 0, len(warps) - 1)]


@cache
def _band_centres_hz() -> np.ndarray:
    return (FREQUENCIES @ mel_filters() / mel_filters().sum(axis=0)).astype(np.float32)


@cache
def _envelope_filter() -> np.ndarray:
    """Return the matrix (BANDS, BANDS) that smooths band powers over the distance between a voice's harmonics."""
    distances = np.subtract.outer(_band_centres_hz(), _band_centres_hz()) / _ENVELOPE_HZ
    weights, widths = np.where(np.abs(distances) < 3, np.exp(-np.minimum(distances**2, 9) / 2), 0), mel_filters().sum(0)
    return (weights * widths / (widths @ weights)).astype(np.float32)


def _envelope(power: np.ndarray) -> np.ndarray:
    """Return band powers (..., BANDS) with the formants, but without the harmonics."""
    return power @ _envelope_filter()


def _whisper_envelope(rng: np.random.Generator, dry: np.ndarray) -> np.ndarray:
    """Return the formants of powers (clips, frames, BANDS), brighter and without bass, at each frame's own power."""
    hertz, shape = _band_centres_hz(), (len(dry), 1, 1)
    gains = (1 + hertz / 300) ** rng.uniform(0.5, 2.2, shape) / (1 + (rng.uniform(250, 600, shape) / hertz) ** 6)
    whisper = _envelope(dry) * gains.astype(np.float32)
    return whisper * (dry.sum(axis=2, keepdims=True) / (whisper.sum(axis=2, keepdims=True) + 1e-9))


def _with_other_effort(rng: np.random.Generator, dry: np.ndarray) -> np.ndarray:
    """Return powers (clips, frames, BANDS) with a random spectral tilt, and with compressed or expanded dynamics."""
    shape = (len(dry), 1, 1)
    db_per_octave = rng.normal(0, 1.0, shape) - rng.uniform(0, 6, shape) * (rng.random(shape) < 0.15)
    tilt = 10 ** (db_per_octave * np.log2(1 + _band_centres_hz() / 700) / 10)
    dynamics = (dry.mean(axis=2, keepdims=True) + 1e-2) ** rng.uniform(-0.25, 0.2, shape)
    return dry * tilt.astype(np.float32) * dynamics.astype(np.float32)


def _by_length(rng: np.random.Generator, store: BandStore, count: int) -> np.ndarray:
    """Return the indices of random recordings. The root keeps a few long ones from filling most batches."""
    shares = np.sqrt(store.lengths)
    return rng.choice(len(store), count, p=shares / shares.sum())


def _gains(rng: np.random.Generator, count: int, lowest_db: float, highest_db: float, share: float = 1) -> np.ndarray:
    """Return power gains (count, 1, 1), of which all but that share are zero."""
    gains = 10 ** (rng.uniform(lowest_db, highest_db, count) / 10) * (rng.random(count) < share)
    return gains.astype(np.float32)[:, None, None]


def _comb_filters(rng: np.random.Generator) -> np.ndarray:
    """Return power gains (_COMBS, bins) of early reflections. They depend on the seat, and would pass for timbre."""
    delays_s = np.exp(rng.uniform(np.log(0.0005), np.log(0.02), (_COMBS, 6, 1)))
    amplitudes = rng.uniform(0.1, 0.7, (_COMBS, 1, 1)) * rng.random(delays_s.shape)
    phases = (2 * np.pi * delays_s).astype(np.float32) * FREQUENCIES.astype(np.float32)
    gains = amplitudes.astype(np.float32).swapaxes(1, 2)
    power = ((1 + gains @ np.cos(phases)) ** 2 + (gains @ np.sin(phases)) ** 2)[:, 0]
    return (power / power.mean(axis=1, keepdims=True)).astype(np.float32)


def _colouring(rng: np.random.Generator, count: int, spread_db: float) -> np.ndarray:
    """Return smooth random power gains (count, 1, BANDS)."""
    orders = np.arange(1, 9)[:, None]
    shapes = np.cos(np.pi * orders * np.linspace(0, 1, BANDS)) / orders**0.6
    return (10 ** (rng.normal(0, spread_db, (count, 1, len(orders))) @ shapes / 10)).astype(np.float32)


def _passband(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return power gains (count, 1, BANDS) that at times cut the bass, or the treble from as low as 3.4 kHz."""
    bands = np.arange(BANDS)
    lowest = np.where(rng.random(count) < 0.25, rng.uniform(0, 8, count), 0)[:, None, None]
    highest = np.where(rng.random(count) < 0.15, rng.uniform(45, BANDS, count), BANDS)[:, None, None]
    loss_db = 2.5 * np.maximum(lowest - bands, 0) + np.clip(15 * (bands - highest), 0, 60)
    return (10 ** (-loss_db / 10)).astype(np.float32)
