"""What read speech lacks, made from it with a source-filter model: changes of pitch, whispers, fillers and laughs.

The filter is each frame's spectral envelope, which is the cepstrum below the shortest pitch period (Oppenheim and
Schafer, "Homomorphic analysis of speech", IEEE Trans. Audio Electroacoust. 16(2), 1968). Sounds are (samples,).
"""

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from mwslc_tf.core.stft import BINS, FREQUENCIES, SAMPLE_RATE, istft, stft
from mwslc_tf.data.scenes.phrases import faded
from mwslc_tf.data.scenes.sounds import excerpt, filtered, random_equaliser

_QUEFRENCIES = 30  # The envelope keeps this many samples of the cepstrum.
_PERIODS = (SAMPLE_RATE // 400, SAMPLE_RATE // 70)
_VOWEL_SAMPLES = 1024


def warped(sound: np.ndarray, speed: float, pitch: float = 1.0) -> np.ndarray:
    """Return a sound played `speed * pitch` times faster, with its formants moved by `speed` alone."""
    samples = round(len(sound) / (speed * pitch))
    # Each of the two FFT sizes would be rounded by a few per cent, so only one is chosen for its speed.
    size = scipy.fft.next_fast_len(len(sound) + 256, real=True)
    played = scipy.fft.irfft(scipy.fft.rfft(sound, size), round(size / (speed * pitch)))[:samples]
    if pitch != 1:
        spectrum = stft(played)
        envelopes = _log_envelopes(spectrum)
        restored = envelopes[:, np.minimum(np.rint(np.arange(BINS) * pitch).astype(int), BINS - 1)]
        played = istft(spectrum * np.exp(np.clip(restored - envelopes, -1.5, 1.5)), samples)
    return _as_loud_as(played, sound)


def whispered(rng: np.random.Generator, sound: np.ndarray) -> np.ndarray:
    """Return the sound's formants on noise, with little bass, at the same power."""
    gains = np.exp(_log_envelopes(stft(sound))) * high_pass(350) * np.hypot(0.1, FREQUENCIES / 2800)
    return _as_loud_as(istft(stft(rng.standard_normal(len(sound), np.float32)) * gains, len(sound)), sound)


def filler(rng: np.random.Generator, word: np.ndarray, samples: int) -> np.ndarray:
    """Return an "uh", an "mm" or an "mm-hm" with the pitch and the vowel of a word, at the word's power."""
    place, is_hum = np.linspace(0, 1, samples), rng.random() < 0.55
    semitones = rng.normal(-1.5, 1.2) - rng.uniform(0, 3) * place
    loudness = np.minimum(place / 0.12, 1) * (1 - place) ** rng.uniform(0.3, 0.8)
    if is_hum and rng.random() < 0.6:  # The second syllable of "mm-hm" is higher.
        loudness *= 1 - 0.9 * np.exp(-(((place - 0.45) / 0.08) ** 2))
        semitones += rng.uniform(2, 7) * np.clip((place - 0.4) / 0.4, 0, 1)
    sound = _vowel_of(rng, word, semitones, rng.uniform(0.05, 0.25)) * loudness
    return _as_loud_as(filtered(sound, low_pass(rng.uniform(300, 600)) ** 2) if is_hum else sound, word)


def laugh(rng: np.random.Generator, word: np.ndarray, samples: int) -> np.ndarray:
    """Return 4 to 6 breathy, high bursts a second, which die away, with the vowel and the power of a word."""
    place = np.linspace(0, 1, samples)
    beats = place * (1 - 0.1 * place) * samples / SAMPLE_RATE * rng.uniform(4.4, 6.5)
    bursts = np.sin(np.pi * np.minimum(beats % 1 / rng.uniform(0.5, 0.8), 1)) ** 2
    semitones = rng.uniform(4, 12) - rng.uniform(1, 6) * place + 2 * bursts
    voiced = (
        _vowel_of(rng, word, semitones, rng.uniform(0.1, 0.7)) * bursts * rng.uniform(0.5, 1, 64)[beats.astype(int)]
    )
    breath = whispered(rng, _vowel_of(rng, word, semitones, 1.0)) * np.minimum(place / 0.05, 1)
    return _as_loud_as((voiced + rng.uniform(0.02, 0.07) * breath) * (1 - place) ** rng.uniform(0.3, 1), word)


def through_loudspeaker(rng: np.random.Generator, sound: np.ndarray) -> np.ndarray:
    """Return a sound as a small loudspeaker plays a call: compressed, clipped softly, coloured and band-limited.

    The power stays the same. Generators in the same state give the same loudspeaker.
    """
    power = uniform_filter1d(np.square(sound, dtype=np.float64), SAMPLE_RATE // 10)
    usual = max(float(np.sum(power**2) / (power.sum() + 1e-20)), 1e-20)
    compressed = sound / np.sqrt(usual) * (np.maximum(power, 0) / usual + 0.05) ** -rng.uniform(0, 0.25)
    clipped = np.tanh(compressed / rng.uniform(2, 8)).astype(np.float32)
    band = high_pass(rng.uniform(150, 450)) / (1 + (FREQUENCIES / rng.choice([3500, 5500, 7200])) ** 24)
    return _as_loud_as(excerpt(clipped, len(sound), 1.0, band * random_equaliser(rng, 3.0)), sound)


def low_pass(corner_hz: float) -> np.ndarray:
    """Return gains (bins,) that fall by 6 dB an octave above the corner."""
    return 1 / np.hypot(1, FREQUENCIES / corner_hz)


def high_pass(corner_hz: float) -> np.ndarray:
    """Return gains (bins,) that fall by 12 dB an octave below the corner."""
    return 1 / np.hypot(1, (corner_hz / (FREQUENCIES + 1)) ** 2)


def _vowel_of(rng: np.random.Generator, word: np.ndarray, semitones: np.ndarray, breath: float) -> np.ndarray:
    """Return a word's loudest vowel, drawn out at unit RMS, with its pitch moved by `semitones` (samples,)."""
    samples, padded = len(semitones), np.pad(word, _VOWEL_SAMPLES)
    middle = int(uniform_filter1d(filtered(padded, low_pass(800) ** 2) ** 2, _VOWEL_SAMPLES).argmax())
    vowel = padded[max(0, middle - _VOWEL_SAMPLES // 2) :][:_VOWEL_SAMPLES]
    correlation = scipy.fft.irfft(np.abs(scipy.fft.rfft(vowel, 2 * _VOWEL_SAMPLES)) ** 1.3)
    period = _PERIODS[0] + correlation[slice(*_PERIODS)].argmax()

    def wobble(spread: float, rate_hz: float) -> np.ndarray:
        knots = rng.normal(0, spread, 2 + int(samples / SAMPLE_RATE * rate_hz))
        return np.interp(np.linspace(0, len(knots) - 1, samples), np.arange(len(knots)), knots)

    frequency = np.minimum(2 ** ((semitones + wobble(0.25, 12) + wobble(0.2, 120)) / 12) / period, 600 / SAMPLE_RATE)
    phase = (2 * np.pi * (np.cumsum(frequency) % 1)).astype(np.float32)
    harmonics = np.arange(1, int(0.5 / frequency.max()) + 1, dtype=np.float32)
    pulses = np.cos(np.outer(harmonics, phase)).sum(axis=0) / np.sqrt(len(harmonics) / 2)
    noise = filtered(rng.standard_normal(samples), 0.3 + 2 * high_pass(2500))
    spectrum = stft(pulses * (1 + wobble(0.1, 60)) + breath * noise)
    # The formants glide through the middle of the vowel, since a fixed filter sounds like a machine.
    envelopes = _log_envelopes(stft(vowel))
    early, late = envelopes[len(envelopes) // 2 - 1 : len(envelopes) // 2 + 1]
    gains = np.exp(np.linspace(early, late, len(spectrum))) * high_pass(70)
    sound = faded(istft(spectrum * gains, samples))
    return sound / max(sound.std(), 1e-9)


def _log_envelopes(spectrum: np.ndarray) -> np.ndarray:
    """Return the natural logarithm of the envelopes of a spectrum, both (frames, bins)."""
    peaks = maximum_filter1d(np.abs(spectrum), 5, axis=1)
    cepstrum = scipy.fft.dct(np.log(peaks + 1e-5 * peaks.max() + 1e-12), 1, axis=1)
    return scipy.fft.idct(cepstrum[:, :_QUEFRENCIES], 1, BINS, axis=1)


def _as_loud_as(sound: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (sound * (other.std() / max(sound.std(), 1e-12))).astype(np.float32)
