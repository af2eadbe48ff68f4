"""The benchmarks' own room renderer: a shoebox in which sources move and turn their heads.

It shares no code with the renderers that make training data, so a network gains nothing from their peculiarities. It
uses the image-source method (Allen and Berkley, 1979), with one set of images from pyroomacoustics. At a microphone,
y(t) = sum_i (g_i * s)(t - d_i / c) / d_i, where s is the dry signal, d_i is the distance of image i, and the filter g_i
holds the walls' reflection gains and the head's directivity in five frequency bands.

The direct sound has its exact delay at every sample. Early reflections are recomputed at every step and cross-faded.
The late ones are recomputed only when the source has gone some way, and radiate equally in all directions.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pyroomacoustics as pra
from scipy import fft
from scipy.signal import fftconvolve, oaconvolve, resample_poly

from mwslc_tf.core.stft import SAMPLE_RATE

STEP_RATE = 8  # A source has this many places and head directions per second.
_SPEED_OF_SOUND = 343.0
_OCTAVES_HZ = 125 * 2 ** np.arange(7)
_USED_OCTAVES = [1, 3, 4, 5, 6]
_BANDS_HZ = _OCTAVES_HZ[_USED_OCTAVES]
_T60_BAND = 1
_DIPOLE_SHARES = np.array([0.0, 0.0, 0.25, 0.36, 0.44])  # A head has one for each band; 0.5 is a cardioid.
_EARLY_ORDER = 3
_MAX_ORDER = 44
_TAIL_SPACING_M = 0.8
_KERNEL_S = 0.004
_KERNEL_PHASES = 32
_OVERSAMPLING = 4


@dataclass(frozen=True, eq=False)
class MovingSource:
    """A dry signal (samples,), with its place in metres and the unit vector it faces at each step, both (steps, 3)."""

    dry: np.ndarray
    places: np.ndarray
    facing: np.ndarray | None = None  # Without it, the source radiates equally in all directions.


@dataclass(frozen=True, eq=False)
class _ImageSources:
    """The images of a source at p lie at mirrors * p + offsets, both (images, 3), with gains (bands, images)."""

    mirrors: np.ndarray
    offsets: np.ndarray
    gains: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "_ImageSources":
        return _ImageSources(self.mirrors[chosen], self.offsets[chosen], self.gains[:, chosen])

    def of(self, place: np.ndarray) -> np.ndarray:
        return self.mirrors * place.astype(np.float32) + self.offsets


class BenchmarkRoom:
    """A room from the origin to `size` (3,) in metres, with microphones (microphones, 3) and `t60_s` at 1 kHz.

    With `has_hard_wall`, the reflection from the wall at x = 0 is made as strong as the direct sound.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        size: np.ndarray,
        t60_s: float,
        microphones: np.ndarray,
        has_hard_wall: bool = False,
        sample_rate: int = SAMPLE_RATE,
    ) -> None:
        self._rate, self._step = sample_rate, sample_rate // STEP_RATE
        self._samples_per_m = sample_rate / _SPEED_OF_SOUND
        self._kernels = _kernels(sample_rate)
        self._kernel_taps = self._kernels.shape[-1]
        self._microphones, self._centre = microphones, microphones.mean(axis=0)
        images, orders = _image_sources(rng, size, t60_s, self._centre)
        distances = np.linalg.norm(images.of(size / 2) - self._centre, axis=1)
        images.gains[:] **= _absorption_factor(images.gains[_T60_BAND], distances, t60_s)
        is_early = (orders > 0) & (orders <= _EARLY_ORDER)
        self._early = images[is_early]
        self._late = images[(orders > _EARLY_ORDER) & (distances * self._samples_per_m < 0.9 * t60_s * self._rate)]
        # Real walls scatter. A perfect lattice of like signs would ring, and pile up the lowest frequencies.
        self._late.offsets[:] += rng.uniform(-0.08, 0.08, self._late.offsets.shape)
        self._late.gains[:] *= rng.choice([-1, 1], len(self._late.offsets))
        is_behind_wall = (self._early.mirrors[:, 0] < 0) & (np.abs(self._early.offsets).max(axis=1) < 1e-3)
        self._is_hard = is_behind_wall & (orders[is_early] == 1) & has_hard_wall

    def render(self, source: MovingSource) -> tuple[np.ndarray, np.ndarray]:
        """Return the source's reverberant image and its direct sound alone, both (samples, microphones)."""
        direct = self._direct(source)
        active_steps = [step for step in range(len(source.places)) if source.dry[self._around(step)].any()]
        image = direct.copy()
        self._add_early(image, source, active_steps)
        self._add_late(image, source, active_steps)
        return image.T, direct.T

    def add_seated(self, image: np.ndarray, source: MovingSource) -> np.ndarray:
        """Add a source's sound to an image (microphones, samples), and return its direct sound at the first microphone.

        The source must stay near one place, as it has one set of late reflections. Its silences cost no time.
        """
        stretches = self._stretches(source)
        self._add_early(image, source, [step for first, stop in stretches for step in range(first, stop)])
        tail = self._tail(source.places.mean(axis=0), _mean_gains(source))
        reference = np.zeros(len(source.dry), np.float32)
        for first, stop in stretches:
            steps, span = slice(first, stop + 1), slice(first * self._step, stop * self._step)
            facing = None if source.facing is None else source.facing[steps]
            direct = self._direct(MovingSource(source.dry[span], source.places[steps], facing))
            reference[span] = direct[0]
            _add(image, direct, span.start)
            _add(image, oaconvolve(source.dry[None, span], tail, axes=1), span.start)
        return reference

    def add_held(self, image: np.ndarray, source: MovingSource) -> None:
        """Add a source's sound as `add_seated` does, but several times faster, as it moves only in its silences.

        Each stretch of sound has one response, for the place and the head's direction at its middle.
        """
        lead, click = self._kernel_taps, np.zeros(self._step, np.float32)
        click[lead] = 1
        tail = np.pad(self._tail(source.places.mean(axis=0), _mean_gains(source)), ((0, 0), (lead, 0)))
        for first, stop in self._stretches(source):
            middle, response = [(first + stop - 1) // 2] * 2, tail.copy()
            held = MovingSource(click, source.places[middle], None if source.facing is None else source.facing[middle])
            _add(response, self._direct(held), 0)
            self._add_early(response, held, [0, 1])
            dry = source.dry[None, first * self._step : stop * self._step]
            _add(image, oaconvolve(dry, response, axes=1)[:, lead:], first * self._step)

    def _stretches(self, source: MovingSource) -> list[list[int]]:
        """Return the first step of each stretch in which a source is active, and the step after its last."""
        is_active = [source.dry[self._around(step)].any() for step in range(len(source.places))]
        return np.flatnonzero(np.diff(is_active, prepend=False, append=False)).reshape(-1, 2).tolist()

    def _around(self, step: int) -> slice:
        """Return the samples between the step before this one and the step after it."""
        return slice(max(step - 1, 0) * self._step, (step + 1) * self._step)

    def _direct(self, source: MovingSource) -> np.ndarray:
        """Return the direct sound (microphones, samples), interpolated from an oversampled signal at each delay."""
        samples, radiated = np.arange(len(source.dry)), source.dry
        step_samples = np.arange(len(source.places)) * self._step
        if source.facing is not None:
            cosines = np.sum(_unit(self._centre - source.places) * source.facing, axis=1)
            dipole = oaconvolve(source.dry, _DIPOLE_SHARES @ self._kernels[0], "full")[self._kernel_taps // 2 :]
            radiated = source.dry + (np.interp(samples, step_samples, cosines) - 1) * dipole[: len(samples)]
        fine = resample_poly(radiated.astype(np.float32), 2 * _OVERSAMPLING, 1)
        direct = np.empty((len(self._microphones), len(samples)), np.float32)
        for row, microphone in zip(direct, self._microphones, strict=True):
            distances = np.interp(samples, step_samples, np.linalg.norm(source.places - microphone, axis=1))
            emitted = np.maximum(samples - distances * self._samples_per_m, 0) * 2 * _OVERSAMPLING
            before = emitted.astype(int)
            row[:] = (fine[before] + (emitted - before) * (fine[before + 1] - fine[before])) / distances
        return direct

    def _add_early(self, image: np.ndarray, source: MovingSource, active_steps: list[int]) -> None:
        """Add the early reflections of each step in which the source is active, with triangular cross-fades."""
        for step in active_steps:
            span = self._around(step)
            chunk = source.dry[span]
            fade = 1 - np.abs(np.arange(span.start, span.start + len(chunk)) / self._step - step)
            response = self._early_response(source.places[step], None if source.facing is None else source.facing[step])
            reflected = fftconvolve((chunk * fade).astype(np.float32)[None], response, axes=1)
            _add(image, reflected[:, self._kernel_taps // 2 :], span.start)

    def _early_response(self, place: np.ndarray, facing: np.ndarray | None) -> np.ndarray:
        """Return the response (microphones, taps) of the early reflections, delayed by half a kernel."""
        images, gains, direct_gains = self._early.of(place), self._early.gains, np.ones((len(_BANDS_HZ), 1))
        if facing is not None:
            gains = gains * _directivity((_unit(self._centre - images) * self._early.mirrors) @ facing)
            direct_gains = _directivity(_unit(self._centre - place[None]) @ facing)
        detours = np.linalg.norm(images - self._centre, axis=1) / np.linalg.norm(place - self._centre)
        gains = np.where(self._is_hard, direct_gains * detours, gains)
        distances = np.linalg.norm(images - self._microphones[:, None], axis=2)
        arrivals = np.round(distances * self._samples_per_m * _KERNEL_PHASES).astype(int)
        delays, phases = np.divmod(arrivals, _KERNEL_PHASES)
        pulses = np.einsum("bi,mibt->mit", gains.astype(np.float32), self._kernels[phases]) / distances[..., None]
        taps = delays[..., None] + np.arange(self._kernel_taps)
        length = int(taps.max()) + 1
        rows = [np.bincount(at.ravel(), row.ravel(), length) for at, row in zip(taps, pulses, strict=True)]
        return np.array(rows, np.float32)

    def _add_late(self, image: np.ndarray, source: MovingSource, active_steps: list[int]) -> None:
        """Add the late reflections, from a few anchors along the path, of which the nearest one is used."""
        anchors: list[np.ndarray] = []
        for place in source.places[active_steps]:
            if all(np.linalg.norm(place - anchor) > _TAIL_SPACING_M for anchor in anchors):
                anchors.append(place)
        nearest = np.linalg.norm(source.places[:, None] - np.array(anchors), axis=2).argmin(axis=1)
        mean_gains = _mean_gains(source)
        for index, anchor in enumerate(anchors):
            shares = np.interp(np.arange(len(source.dry)) / self._step, np.arange(len(nearest)), nearest == index)
            dry = (source.dry * np.sqrt(shares)).astype(np.float32)  # Tails are uncorrelated, so their powers add.
            first, last = np.flatnonzero(dry)[[0, -1]]
            _add(image, oaconvolve(dry[None, first : last + 1], self._tail(anchor, mean_gains), axes=1), first)

    def _tail(self, place: np.ndarray, band_gains: np.ndarray) -> np.ndarray:
        """Return the response (microphones, taps) of the late reflections."""
        images = np.ascontiguousarray(self._late.of(place).T)
        microphones = self._microphones.astype(np.float32)
        distances = np.array([np.linalg.norm(images - microphone[:, None], axis=0) for microphone in microphones])
        taps = fft.next_fast_len(int(distances.max() * self._samples_per_m) + self._kernel_taps, real=True)
        shapes = _band_shapes(fft.rfftfreq(taps, 1 / self._rate)) * band_gains[:, None]
        spectra = []
        for row in distances:
            arrivals = np.round(row * (self._samples_per_m * _OVERSAMPLING)).astype(int)
            pulses = [np.bincount(arrivals, gains / row, taps * _OVERSAMPLING) for gains in self._late.gains]
            spectra.append(np.sum(fft.rfft(np.array(pulses, np.float32))[:, : taps // 2 + 1] * shapes, axis=0))
        return fft.irfft(np.array(spectra), taps).astype(np.float32)


def _image_sources(
    rng: np.random.Generator, size: np.ndarray, t60_s: float, listener: np.ndarray
) -> tuple[_ImageSources, np.ndarray]:
    """Return the images and their orders (images,). Each wall's absorption mostly rises with frequency."""
    mean_absorption, order = pra.inverse_sabine(t60_s, size)
    walls = {}
    for wall in ("west", "east", "south", "north", "floor", "ceiling"):
        slope = (_OCTAVES_HZ / 1000) ** rng.uniform(-0.05, 0.35)
        absorption = mean_absorption * rng.uniform(0.6, 1.4) * slope * rng.uniform(0.85, 1.15, len(slope))
        coefficients = {"coeffs": np.clip(absorption, 0.02, 0.9).tolist(), "center_freqs": _OCTAVES_HZ.tolist()}
        walls[wall] = pra.Material(coefficients)
    room = pra.ShoeBox(size, fs=SAMPLE_RATE, materials=walls, max_order=min(order, _MAX_ORDER))
    room.add_source(size / 2)
    room.add_microphone(listener)
    room.image_source_model()
    (source,) = room.sources
    mirrors = np.where(source.orders_xyz.T % 2, -1, 1).astype(np.float32)
    offsets = (source.images.T - mirrors * size / 2).astype(np.float32)
    return _ImageSources(mirrors, offsets, source.damping[_USED_OCTAVES]), source.orders


def _absorption_factor(gains: np.ndarray, distances: np.ndarray, t60_s: float) -> float:
    """Return the exponent for the images' gains that gives this T60, as a shoebox strays from Sabine's formula.

    The T60 is three times the time in which Schroeder's backward integral falls from -5 to -25 dB.
    """
    arrivals, factor = (distances * (SAMPLE_RATE / _SPEED_OF_SOUND)).astype(int), 1.0
    for _ in range(5):
        energy = np.bincount(arrivals, (gains**factor / distances) ** 2 * (gains < 1))
        remaining = np.cumsum(energy[::-1])[::-1] / energy.sum()
        decay_s = np.count_nonzero((remaining < 10**-0.5) & (remaining > 10**-2.5)) / SAMPLE_RATE
        factor *= 3 * decay_s / t60_s
    return factor


def _band_shapes(frequencies_hz: np.ndarray) -> np.ndarray:
    """Return the bands' gains (bands, frequencies), which add up to one at each frequency."""
    return np.array([np.interp(frequencies_hz, _BANDS_HZ, row) for row in np.eye(len(_BANDS_HZ))])


@cache
def _kernels(sample_rate: int) -> np.ndarray:
    """Return each band's filter (phases, bands, taps), delayed by half its length and phase / phases of a sample."""
    taps = round(_KERNEL_S * sample_rate)
    frequencies = fft.rfftfreq(taps)
    delays = taps // 2 + np.arange(_KERNEL_PHASES) / _KERNEL_PHASES
    spectra = _band_shapes(frequencies * sample_rate) * np.exp(-2j * np.pi * frequencies * delays[:, None, None])
    return (fft.irfft(spectra) * np.hanning(taps + 1)[:-1]).astype(np.float32)


def _directivity(cosines: np.ndarray) -> np.ndarray:
    """Return a head's gains (bands, directions), 1 - b + b cos(angle to the nose), where b is the dipole share."""
    return 1 + _DIPOLE_SHARES[:, None] * (cosines - 1)


def _mean_gains(source: MovingSource) -> np.ndarray:
    """Return a source's RMS gain over all directions, (bands,)."""
    dipole = _DIPOLE_SHARES * (source.facing is not None)
    return np.sqrt((1 - dipole) ** 2 + dipole**2 / 3)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _add(image: np.ndarray, reflected: np.ndarray, start: int) -> None:
    """Add a signal (microphones, samples) to the image from the sample `start` on, as far as it fits."""
    target = image[:, start : start + reflected.shape[1]]
    target += reflected[:, : target.shape[1]]
