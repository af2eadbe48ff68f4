"""Measure the steady sound of a room in the pauses of speech, and synthesise it without a break.

The stem is Gaussian noise with the measured power spectrum, which is renewed every few seconds. As it holds none of the
recording's samples, no word can get into it, and it never repeats.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from mwslc_tf.core.stft import inverse_frames, overlap_add, transform_frames

PERIOD_S = 8.0  # One spectrum is measured in each period.
_HOP_S = 0.064
_BAND_EDGES_HZ = (0, 150, 300, 500, 750, 1000, 1500, 2000, 3000, 4000, 6000, 8000, 12_000)
_BEFORE_S, _AFTER_S = 0.2, 0.5  # Faint onsets and reverberation reach this far beyond a speech segment.
_FEWEST_FRAMES = 6
_OWN_WEIGHT = 0.1  # Its own power counts this much when a frame is chosen, which keeps out a loud harmonic.
_MOST_RISE = 30.0  # A frame holds an event, such as a door or missed speech, if a band is this far above its floor.


class ToneSpectrum(NamedTuple):
    """Holds the `power` (bins,) in a period's `pause_frames`. Without those, it is an upper bound."""

    time_s: float
    power: np.ndarray
    pause_frames: int


def measure_room_tone(
    periods: Iterable[np.ndarray], sample_rate: int, speech: Sequence[tuple[float, float]]
) -> list[ToneSpectrum]:
    """Return a spectrum for each consecutive period (samples, microphones), as the mean over the microphones.

    `speech` has the starts and ends of everyone's speech segments, in seconds.
    """
    hop, (starts_s, ends_s), spectra, first = _hop(sample_rate), np.reshape(speech, (-1, 2)).T, [], 0
    edges = np.searchsorted(scipy.fft.rfftfreq(2 * hop, 1 / sample_rate), _BAND_EDGES_HZ)
    edges = edges[edges < 0.8 * hop]
    for audio in periods:
        time_s = (first + len(audio) / 2) / sample_rate
        whole = np.pad(audio, ((0, max(2 * hop - len(audio), 0)), (0, 0)), "symmetric")
        power = sum(np.abs(transform_frames(one - one.mean(), hop)).astype(float) ** 2 for one in whole.T)
        power = np.asarray(power) / audio.shape[1]
        times_s = (first + hop * np.arange(1, len(power) + 1)[:, None]) / sample_rate
        is_pause = ~((times_s > starts_s - _BEFORE_S) & (times_s < ends_s + _AFTER_S)).any(axis=1)
        # Digital silence, such as padding, says nothing of the room. Frames that reach into it are left out.
        has_sound = np.diff(whole[: (len(power) + 1) * hop].reshape(-1, hop, whole.shape[1]), axis=1).any(axis=2)
        is_whole = has_sound.mean(axis=1) > 0.1
        is_whole = np.convolve(~is_whole, np.ones(4))[2:-2] == 0
        if is_whole.any():
            spectra.append(ToneSpectrum(time_s, *_steady_power(power[is_whole], is_pause[is_whole], edges)))
        first += len(audio)
    return _bridged(spectra)


def synthesise_room_tone(spectra: Sequence[ToneSpectrum], sample_rate: int, samples: int) -> Iterator[np.ndarray]:
    """Yield that many samples as float32 blocks, with a spectrum that glides from each measured one to the next."""
    hop, rng, frames = _hop(sample_rate), np.random.default_rng(0), 64
    spectra = spectra or [ToneSpectrum(0.0, np.zeros(hop + 1), 0)]
    known_s, last = [spectrum.time_s for spectrum in spectra], np.zeros((0, 2 * hop), np.float32)
    for start in range(-hop, samples, frames * hop):
        times_s = (start + hop * np.arange(1, frames + 1)) / sample_rate
        places = np.interp(times_s, known_s, np.arange(len(spectra)))
        before, after = (
            np.array([spectra[int(index)].power for index in side(places)]) for side in (np.floor, np.ceil)
        )
        power = before + (places % 1)[:, None] * (after - before)
        # The noise has a variance of 2, which restores the half of the power that the analysis window took.
        noise = rng.standard_normal((frames, hop + 1, 2)).view(complex)[..., 0]
        windowed = np.concatenate([last, inverse_frames(np.sqrt(power) * noise)])
        yield overlap_add(windowed)[: samples - max(start, 0)].astype(np.float32)
        last = windowed[-1:]


def _hop(sample_rate: int) -> int:
    return int(scipy.fft.next_fast_len(round(_HOP_S * sample_rate), real=True))


def _steady_power(power: np.ndarray, is_pause: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the mean power (bins,) in the quiet pauses among these frames (frames, bins), and their number.

    Without enough of them, it is each band's mean over its quietest frames. Half of the bins choose those frames for
    the other half, because frames that were chosen by their own power would be too quiet.
    """
    levels = np.add.reduceat(power, edges, axis=1)
    is_quiet = is_pause & (levels <= _MOST_RISE * np.percentile(levels, 5, axis=0)).all(axis=1)
    if is_quiet.sum() >= _FEWEST_FRAMES:
        return power[is_quiet].mean(axis=0), int(is_quiet.sum())
    bins = np.arange(power.shape[1])
    bands, halves = np.searchsorted(edges, bins, "right") - 1, bins // 4 % 2
    others = np.array([np.add.reduceat(power * (halves != half), edges, axis=1) for half in (0, 1)])
    quietest = np.argsort(others + _OWN_WEIGHT * levels, axis=1)[:, :_FEWEST_FRAMES]
    return power[quietest[halves, :, bands].T, bins].mean(axis=0), 0


def _bridged(spectra: Sequence[ToneSpectrum]) -> list[ToneSpectrum]:
    """Return the spectra that were measured in pauses, between which the stem glides.

    If there are none, the quietest period stands for the whole recording, as it holds the least reverberation.
    """
    measured = [spectrum for spectrum in spectra if spectrum.pause_frames]
    return measured or sorted(spectra, key=lambda spectrum: np.log(spectrum.power + 1e-30).mean())[:1]
