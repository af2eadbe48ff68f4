"""The causal filters of docs/bundle.md. Spectra are (frames, bins, microphones), and masks (frames, bins)."""

from collections import deque
from functools import cache

import numpy as np
from client import Microphones

BINS, KEPT_FRAMES, MEMORY_FRAMES, RESTING_MEMORY_FRAMES = 257, 96, 250, 750


def outer_sum(spectrum: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum over frames of weights times y y^H, (bins, channels, channels)."""
    by_bin = spectrum.swapaxes(0, 1)
    return (by_bin * weights.T[..., None]).swapaxes(1, 2) @ by_bin.conj()


def loaded(covariance: np.ndarray, share: float) -> np.ndarray:
    mean = np.einsum("kmm->k", covariance).real / covariance.shape[-1]
    return covariance + (share * mean + 1e-30)[:, None, None] * np.eye(covariance.shape[-1])


def distortionless(covariance: np.ndarray, steering: np.ndarray) -> np.ndarray:
    solved = np.linalg.solve(covariance, steering[..., None])[..., 0]
    return solved / np.sum(steering.conj() * solved, axis=-1, keepdims=True)


@cache
def _smoothing(width: float) -> np.ndarray:
    """A matrix that averages over neighbouring bins."""
    kernel = np.exp(-0.5 * (np.subtract.outer(np.arange(BINS), np.arange(BINS)) / width) ** 2)
    return kernel / kernel.sum(axis=1, keepdims=True)


class Inverse:
    """1 / power, with a floor that follows each bin's mean."""

    def __init__(self) -> None:
        self._mean, self._frames = np.zeros(()), 0

    def __call__(self, power: np.ndarray) -> np.ndarray:
        self._frames += len(power)
        self._mean = self._mean + (power - self._mean).sum(axis=0) / min(self._frames, MEMORY_FRAMES)
        return 1 / np.maximum(power, 0.06 * self._mean + 1e-25)


class Band:
    """Bins whose late reverberation is predicted from `taps` earlier frames."""

    def __init__(self, bins: slice, taps: int, microphones: int) -> None:
        self.bins, self.taps, self.learnt = bins, min(taps, 28 // microphones), 0
        self._filters = np.zeros((bins.stop - bins.start, self.taps * microphones, microphones), complex)
        self._sums, self._inverse, self._frames = np.zeros((), complex), Inverse(), 0

    def _stacked(self, history: np.ndarray, frames: int) -> np.ndarray:
        """Each of the last frames, after its earlier ones."""
        start = len(history) - frames - self.taps
        return np.concatenate([history[start + tap :][:frames, self.bins] for tap in range(self.taps + 1)], axis=-1)

    def predicted(self, history: np.ndarray, frames: int) -> np.ndarray:
        past = self._stacked(history, frames)[..., : self._filters.shape[1]]
        return np.einsum("tku,kum->tkm", past, self._filters.conj())

    def renew(self, history: np.ndarray, direct: np.ndarray, now: int) -> None:
        frames, self.learnt, unknowns = now - self.learnt, now, self._filters.shape[1]
        stacked = self._stacked(history, frames)
        if not unknowns or not stacked.any():
            return
        power = np.sum(np.abs(stacked[..., unknowns:]) ** 2, axis=-1) * (direct[-frames:, self.bins] + 0.05)
        self._sums = np.exp(-frames / MEMORY_FRAMES) * self._sums + outer_sum(stacked, self._inverse(power))
        self._frames += frames
        if self._frames >= 16:
            sums = loaded(self._sums, 1e-5 + 1e-4 * (6 * unknowns / self._frames) ** 4)
            self._filters = np.linalg.solve(sums[:, :unknowns, :unknowns], sums[:, :unknowns, unknowns:])


class Beam:
    """One source's filters: `own`, and a superdirective one."""

    def __init__(self, array: Microphones, towards: np.ndarray) -> None:
        self._array, self.towards = array, towards
        self.masks = deque[np.ndarray](maxlen=KEPT_FRAMES)  # (bins, 2) for each frame since it learnt or got its slot
        self.learnt = self.masked = self._frames = self._measured = 0
        self._sums, self._inverses = np.zeros((), complex), (Inverse(), Inverse())
        self._evidence, self._correction = np.zeros(()), np.ones((), complex)
        self._use(array.steering(towards) / len(array))

    def _use(self, weights: np.ndarray) -> None:
        diffuse = loaded(self._array.diffuse_coherence, 0.01)
        self.own, self._made_for = weights, self.towards
        self.superdirective = distortionless(diffuse, self._array.steering(self.towards))

    def _has_stayed(self) -> bool:
        centred = self._array.positions - self._array.positions.mean(axis=0)
        return bool(np.linalg.norm(centred @ (self.towards - self._made_for)) < 0.03 * np.linalg.norm(centred))

    def is_due(self, is_bands_turn: bool) -> bool:
        if self._frames >= 64 and self._has_stayed():
            return len(self.masks) >= np.clip(self._frames / 16, 16, 48) and not is_bands_turn
        return len(self.masks) >= 8

    def renew(self, dry: np.ndarray, ratio: np.ndarray, direct: np.ndarray) -> None:
        power = np.sum(np.abs(dry) ** 2, axis=-1)
        decay = np.exp(-len(dry) / (RESTING_MEMORY_FRAMES if self._has_stayed() else MEMORY_FRAMES))
        level = self._inverses[1](power)
        unwanted = self._inverses[0](power * (direct * (direct + 0.05) + 1e-9))
        weights = unwanted, level * direct**2, level * (1 - ratio) ** 2
        self._sums = decay * self._sums + np.array([outer_sum(dry, one) for one in weights])
        self._evidence = decay * self._evidence + np.sum(direct**2, axis=0)[:, None]
        self._frames += len(dry)
        loading = 1e-4 + 0.01 * (8 * len(self._array) / self._frames) ** 2
        minimised, expected = loaded(self._sums[0], loading), self._array.steering(self.towards)
        if self._frames - self._measured >= min(self._measured / 4, 128):
            operator = self._sums[1] @ np.linalg.inv(loaded(loaded(self._sums[2], loading), 1e-6))
            measured, trust = _measured(expected, operator, minimised), self._evidence / (self._evidence + 0.2)
            self._correction, self._measured = 1 + trust * (measured * expected.conj() - 1), self._frames
        self._use(distortionless(minimised, expected * self._correction))


def _measured(expected: np.ndarray, operator: np.ndarray, minimised: np.ndarray) -> np.ndarray:
    """The steering vector as the recording shows it."""
    vector = expected
    for _ in range(3):
        vector = np.einsum("kmn,kn->km", loaded(operator, 0), vector)
        vector /= np.sqrt(np.mean(np.abs(vector) ** 2, axis=-1, keepdims=True))
    error = vector * expected.conj()
    direct = expected * np.exp(1j * np.angle(_smoothing(24) @ (error * error[:, :1].conj())))
    vector *= np.exp(1j * np.angle(np.sum(vector.conj() * direct, axis=-1, keepdims=True)))
    vector /= np.maximum(np.sqrt(_smoothing(24) @ np.abs(vector[:, :1]) ** 2), 0.5)
    passed = np.abs(np.sum(distortionless(minimised, expected).conj() * vector, axis=-1, keepdims=True))
    share = 0.6 * (_smoothing(6) @ np.minimum(passed, 1)) ** 2
    return share * expected + (1 - share) * vector


class Filters:
    """The shared dereverberation, and the turns in which it and the beams are renewed."""

    def __init__(self, microphones: int) -> None:
        bands = ((0, 32, 4), (32, 80, 3), (80, 160, 2))
        self._bands = [Band(slice(low, high), taps, microphones) for low, high, taps in bands]
        self.wet = self._dry = np.zeros((KEPT_FRAMES, BINS, microphones), complex)  # the latest frames
        self._direct, self.frames = np.zeros((KEPT_FRAMES, BINS)), 0

    def add(self, spectrum: np.ndarray, masks: dict[Beam, np.ndarray]) -> np.ndarray:
        """Take a part and the masks (frames, bins, 2) of the beams that have slots, and return the dry frames."""
        count, first, self.frames = len(spectrum), self.frames, self.frames + len(spectrum)
        direct = np.sum([both[..., 1] for both in masks.values()], axis=0) if masks else np.full((count, BINS), 0.3)
        self.wet = np.concatenate([self.wet[count:], spectrum])
        self._direct = np.concatenate([self._direct[count:], direct])
        dry = spectrum.copy()
        for band in self._bands:
            dry[:, band.bins] -= band.predicted(self.wet, count)
        self._dry = np.concatenate([self._dry[count:], dry])
        for beam, both in masks.items():
            if beam.masked != first:
                beam.learnt = first
                beam.masks.clear()
            beam.masks.extend(both)
            beam.masked = self.frames
        if first % 4 < 2 <= first % 4 + count:
            self._renew(list(masks))
        return dry

    def _renew(self, beams: list[Beam]) -> None:
        is_bands_turn = self.frames // 4 % (2 if self.frames < 256 else 4) == 0
        if is_bands_turn or self.frames < 64:
            min(self._bands, key=lambda band: band.learnt).renew(self.wet, self._direct, self.frames)
        for beam in sorted(beams, key=lambda beam: beam.learnt):
            if beam.is_due(is_bands_turn):
                (ratio, direct), dry = np.moveaxis(np.array(beam.masks), -1, 0), self._dry[-len(beam.masks) :]
                beam.learnt = self.frames
                beam.masks.clear()
                if ratio.mean() >= 0.005 and dry.any():
                    beam.renew(dry, ratio, direct)
                    return
