"""A quick room renderer for microphones that lie anywhere, and that can be directional or shaded by a body.

`BenchmarkRoom` aims a head's directivity at the microphones' centre, which suits only an array. Here each path has its
own: a mouth or a capsule has the gain 1 - b + b cos(angle), where the dipole share b depends on the frequency. The
direct sound and two orders of reflections are image sources. The rest is a sum of plane waves from all sides, whose
energy follows from Sabine's formula.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft
from scipy.signal import oaconvolve

from mwslc_tf.core.geometry import SPEED_OF_SOUND, normalised
from mwslc_tf.core.stft import SAMPLE_RATE

_EARLY_TAPS, _LEAD_TAPS, _OVERSAMPLING, _WAVES = 1536, 32, 8, 4000
_SHADING = ([250, 1000, 2000, 4000, 8000], [0.0, 0.1, 0.25, 0.36, 0.44])  # These are Hz, and a head's dipole shares.
_CELLS = np.array([cell for cell in product(range(-2, 3), repeat=3) if np.abs(cell).sum() <= 2])


@dataclass(frozen=True, eq=False)
class PlacedMicrophones:
    """Microphones at `places` that point along `axes`, both (microphones, 3).

    Their `dipole_share` is 0 if they are omnidirectional and 0.5 for cardioids. Shaded ones have that of a head.
    """

    places: np.ndarray
    axes: np.ndarray
    dipole_share: float = 0.0
    is_shaded: bool = False

    def shares(self, taps: int) -> np.ndarray:
        """Return the dipole share (bins,) at the frequencies of a transform of that length."""
        return _head_shares(taps) if self.is_shaded else np.full(taps // 2 + 1, self.dipole_share, np.float32)


@dataclass(frozen=True, eq=False)
class CapsuleRoom:
    """A room from the origin to `size` (3,) in metres."""

    size: np.ndarray
    t60_s: float
    capsules: PlacedMicrophones

    def hear(self, rng: np.random.Generator, dry: np.ndarray, mouth: np.ndarray, facing: np.ndarray) -> np.ndarray:
        """Return the image (samples, microphones) of a talker who sways by 3 cm, and turns their head by 30 degrees."""
        knots = rng.random(2 + len(dry) // (2 * SAMPLE_RATE))
        share = np.interp(np.linspace(0, len(knots) - 1, len(dry)), np.arange(len(knots)), knots).astype(np.float32)
        first, second = (
            self._early(mouth + rng.normal(0, 0.012, 3), normalised(facing + rng.normal(0, 0.3, 3))) for _ in range(2)
        )
        response = self.tail(rng)
        response[:, :_EARLY_TAPS] += first
        image = oaconvolve(dry[None], response, axes=1)[:, _LEAD_TAPS:][:, : len(dry)]
        return (image + oaconvolve((share * dry)[None], second - first, axes=1)[:, _LEAD_TAPS:][:, : len(dry)]).T

    def diffuse(self, rng: np.random.Generator, sounds: list[np.ndarray]) -> np.ndarray:
        """Return these sounds (samples,) as diffuse noise (samples, microphones) at unit RMS."""
        images = [oaconvolve(sound[None], self.tail(rng), axes=1)[:, : len(sound)] for sound in sounds]
        return np.sum(images, axis=0).T / np.sum(images, axis=0).std()

    def tail(self, rng: np.random.Generator) -> np.ndarray:
        """Return a late response (microphones, taps), on the scale on which the direct sound is 1 / distance."""
        taps = fft.next_fast_len(_EARLY_TAPS + round(0.7 * self.t60_s * SAMPLE_RATE), real=True)
        towards, times_s = normalised(rng.standard_normal((_WAVES, 3))), rng.uniform(0, 0.7 * self.t60_s, _WAVES)
        gains = rng.standard_normal(_WAVES) * 10 ** (-3 * times_s / self.t60_s)
        absorption = 1 - self._reflection_gain**2
        gains *= np.sqrt(16 * np.pi * (1 - absorption) ** 3 / (self._area * absorption) / (gains @ gains))
        distances = np.linalg.norm(self.size) - (self.capsules.places - self.size / 2) @ towards.T
        arrivals = _LEAD_TAPS + SAMPLE_RATE * (times_s + distances / SPEED_OF_SOUND)
        whole, dipole = (_spectra(arrivals, gains * one, taps) for one in (1, self.capsules.axes @ towards.T))
        shares, head = self.capsules.shares(taps), _head_shares(taps)
        radiated = np.sqrt((1 - head) ** 2 + head**2 / 3)
        return fft.irfft(((1 - shares) * whole + shares * dipole) * radiated, taps).astype(np.float32)

    @property
    def _area(self) -> float:
        return float(2 * self.size @ np.roll(self.size, 1))

    @property
    def _reflection_gain(self) -> float:
        """Return the walls' pressure gain, by Eyring's formula."""
        return float(np.exp(-0.0805 * self.size.prod() / (self._area * self.t60_s)))

    def _early(self, mouth: np.ndarray, facing: np.ndarray) -> np.ndarray:
        """Return the direct sound and the early reflections (microphones, taps)."""
        images = _CELLS * self.size + np.where(_CELLS % 2, self.size - mouth, mouth)
        paths = images - self.capsules.places[:, None]
        distances = np.linalg.norm(paths, axis=2)
        gains = self._reflection_gain ** np.abs(_CELLS).sum(axis=1) / distances
        leaving = -np.sum(paths * np.where(_CELLS % 2, -facing, facing), axis=2) / distances
        arriving = np.einsum("mic,mc->mi", paths, self.capsules.axes) / distances
        arrivals, spectra = _LEAD_TAPS + distances * SAMPLE_RATE / SPEED_OF_SOUND, 0.0
        head, capsule = _head_shares(_EARLY_TAPS), self.capsules.shares(_EARLY_TAPS)
        for (sent, out), (taken, into) in product(
            [(1 - head, 1), (head, leaving)], [(1 - capsule, 1), (capsule, arriving)]
        ):
            spectra = spectra + sent * taken * _spectra(arrivals, gains * out * into, _EARLY_TAPS)
        return fft.irfft(spectra).astype(np.float32)


def _head_shares(taps: int) -> np.ndarray:
    return np.interp(fft.rfftfreq(taps, 1 / SAMPLE_RATE), *_SHADING).astype(np.float32)


def _spectra(arrivals: np.ndarray, gains: np.ndarray, taps: int) -> np.ndarray:
    """Return the spectra (microphones, bins) of pulses with these gains, at times (microphones, pulses) in samples."""
    fine, places = taps * _OVERSAMPLING, np.rint(arrivals * _OVERSAMPLING).astype(int)
    rows = [
        np.bincount(at, row, fine)[:fine] for at, row in zip(places, np.broadcast_to(gains, places.shape), strict=True)
    ]
    return fft.rfft(np.array(rows, np.float32))[:, : taps // 2 + 1]
