"""Sounds (samples,) that need no recording. Most resemble a voice, and stand for those that a noise corpus lacks."""

import numpy as np
import scipy.fft
import scipy.signal

from mwslc_tf.core.stft import SAMPLE_RATE


def steady(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Return Gaussian noise that falls by 0 to 8 dB an octave above 100 Hz."""
    size = scipy.fft.next_fast_len(samples, real=True)
    slope = (1 + scipy.fft.rfftfreq(size, 100 / SAMPLE_RATE).astype(np.float32)) ** -rng.uniform(0, 1.3)
    return scipy.fft.irfft(scipy.fft.rfft(rng.standard_normal(size, np.float32)) * slope, size)[:samples]


def mains(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Return the buzz of 50 or 60 Hz mains, with harmonics of random strength and phase."""
    spectrum = np.zeros(SAMPLE_RATE // 20 + 1, complex)  # It is that of 0.1 s, which holds 5 or 6 cycles.
    cycles = int(rng.choice([5, 6]))
    harmonics = np.arange(1, len(spectrum) // cycles)
    spectrum[cycles * harmonics] = (
        rng.standard_normal((len(harmonics), 2)) @ [1, 1j] * harmonics ** -rng.uniform(0.3, 2)
    )
    return np.resize(scipy.fft.irfft(spectrum, norm="forward"), samples)


def tones(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Return notes of one timbre, as from a ringtone or an instrument: harmonic like a voice, but without formants."""
    lengths = (SAMPLE_RATE * rng.uniform(0.08, 0.6) * rng.choice([1, 1, 2, 3], samples // 1000 + 1)).astype(int)
    ends = np.cumsum(lengths)
    note = np.searchsorted(ends, np.arange(samples), side="right")
    age = np.arange(samples) - (ends - lengths)[note]
    semitones = rng.integers(-7, 8, len(lengths)) * (rng.random() < 0.75)
    pitch_hz = 110 * 2 ** (rng.uniform(0, 4) + semitones[note] / 12)
    phase = (np.cumsum(pitch_hz) / SAMPLE_RATE % 1 * 2 * np.pi).astype(np.float32)
    harmonics = np.arange(1, min(12, int(SAMPLE_RATE / 2 / pitch_hz.max())) + 1)
    amplitudes = harmonics ** -rng.uniform(0.3, 2.5) * rng.uniform(0.2, 1, len(harmonics))
    wave = amplitudes @ np.sin(np.outer(harmonics.astype(np.float32), phase))
    gate = np.clip(np.minimum(age, lengths[note] * rng.uniform(0.5, 1) - age) / 100, 0, 1)
    return wave * gate * np.exp(-age * rng.uniform(0, 8) / SAMPLE_RATE)


def calls(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Return repeated cries or knocks: gliding harmonics and hiss, through resonances that keep still."""
    sound, start = np.zeros(samples, np.float32), int(rng.integers(max(1, samples // 4)))
    base_hz, typical_s, hiss = 90 * 2 ** rng.uniform(0, 4.7), 0.05 * 2 ** rng.uniform(0, 5), 10 ** rng.uniform(-2, 0.7)
    while start < samples:
        place = np.linspace(0, 1, int(typical_s * rng.uniform(0.6, 1.6) * SAMPLE_RATE), dtype=np.float32)
        tremble = np.sin(2 * np.pi * rng.uniform(4, 30) * np.arange(len(place)) / SAMPLE_RATE) * rng.uniform(0, 1) ** 3
        octaves = np.interp(place, [0, 0.3, 0.7, 1], rng.normal(0, rng.uniform(0, 0.3), 4)) + 0.08 * tremble
        pitch_hz = base_hz * 2**octaves
        phase = (np.cumsum(pitch_hz) / SAMPLE_RATE % 1 * 2 * np.pi).astype(np.float32)
        harmonics = np.arange(1, np.clip(7500 // pitch_hz.max(), 1, 24) + 1, dtype=np.float32)
        wave = harmonics ** -rng.uniform(0.3, 2) @ np.sin(np.outer(harmonics, phase))
        envelope = place ** rng.uniform(0.02, 0.8) * (1 - place) ** rng.uniform(0.2, 3) * (1 + 0.7 * tremble)
        call = (wave + hiss * rng.standard_normal(len(place))) * envelope
        sound[start : start + len(call)] += call[: samples - start]
        start += len(call) + int(rng.uniform(0, 0.7) ** 2 * SAMPLE_RATE)
    for centre_hz in 250 * 2 ** rng.uniform(0, 4.3, 3):
        peak = scipy.signal.iirpeak(centre_hz, rng.uniform(2, 10), SAMPLE_RATE)
        sound = sound + rng.uniform(0, 5) * scipy.signal.lfilter(*peak, sound)
    return sound


def knocks(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Return 1 to 9 blows a second on one object, as from a door, a cup or a keyboard."""
    count = 1 + int(rng.uniform(1, 9) * samples / SAMPLE_RATE)
    blows = np.bincount(rng.integers(samples, size=count), rng.uniform(0.3, 1, count), samples)
    time_s, decay_s = np.arange(SAMPLE_RATE // 4) / SAMPLE_RATE, 0.003 * 15 ** rng.random()
    modes = np.sin(2 * np.pi * np.outer(80 * 2 ** rng.uniform(0, 3) * 2 ** rng.uniform(0, 3.5, 6), time_s)).sum(axis=0)
    blow = modes * np.exp(-time_s / decay_s) + 3 * steady(rng, len(time_s)) * np.exp(-2 * time_s / decay_s)
    return scipy.signal.oaconvolve(blows.astype(np.float32), blow.astype(np.float32))[:samples]


def music(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Return two or three instruments at once, at times with a drum."""
    parts = [tones(rng, samples) for _ in range(rng.integers(2, 4))]
    if rng.random() < 0.5:
        age = np.arange(samples) % rng.integers(SAMPLE_RATE // 4, SAMPLE_RATE)
        parts.append(steady(rng, samples) * np.exp(-age / rng.uniform(200, 1500)))
    return np.sum([part * rng.uniform(0.3, 1) / (part.std() + 1e-9) for part in parts], axis=0)


def far_too_fast_or_slow(rng: np.random.Generator, speech: np.ndarray, samples: int) -> np.ndarray:
    """Return speech that is 2.3 to 4 times too fast or too slow, and so resembles a bird or a beast."""
    speed = rng.uniform(2.3, 4) ** rng.choice([-1, 1])
    excerpt = np.resize(speech[len(speech) // 8 :], max(1, round(samples * speed / 1024)) * 1024)
    return scipy.signal.resample(excerpt.astype(np.float32), samples)


GENERATORS = {"steady": steady, "mains": mains, "tones": tones, "calls": calls}
