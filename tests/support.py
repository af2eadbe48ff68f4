"""Signals and constants that several test files use."""

import json
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import fftconvolve, istft

ROOT = Path(__file__).parent.parent
DEMO_MIXTURE = ROOT / "mwslc_tf" / "demo" / "mixture.flac"
DEMO_ARRAY = "circular:6:0.0463"
SQUARE = "circular:4:0.05"
SQUARE_POSITIONS = 0.05 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
DEMO_AZIMUTHS = [40.0, 155.0, 280.0]
LIBRIMIX_AZIMUTHS = [[20, 100, 150], [170, 60, 120], [75, 135, 30]]


def complex_noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def babble(rng, samples):
    """Noise that is sparse in time and frequency, as speech is."""
    frames = samples // 256 + 2
    envelope = np.kron(rng.random((33, frames // 5 + 1)) ** 8, np.ones((8, 5)))[:257, :frames]
    signal = istft(envelope * complex_noise(rng, 257, frames), nperseg=512)[1][:samples]
    return (0.035 * signal / signal.std()).astype(np.float32)


def plane_wave(signal, positions, azimuth_deg, elevation_deg=0):
    """A far source as these microphones hear it, (samples, microphones). The first one hears `signal` itself."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    towards = [np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
    lead_s = (np.asarray(positions) - positions[0]) @ towards / 343
    shifts = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(len(signal), 1 / 16000), lead_s))
    return np.fft.irfft(np.fft.rfft(signal)[:, None] * shifts, len(signal), axis=0)


def conversation(positions, seconds, turns):
    """The mixture with faint noise, and each turn's reference. A turn is (voice, start in seconds, azimuth)."""
    audio = np.random.default_rng(0).normal(0, 1e-3, (round(seconds * 16000), len(positions)))
    references = np.zeros((len(audio), len(turns)))
    for reference, (voice, start_s, azimuth_deg) in zip(references.T, turns, strict=True):
        span = slice(round(start_s * 16000), round(start_s * 16000) + len(voice))
        audio[span] += plane_wave(voice, positions, azimuth_deg)
        reference[span] = voice
    return audio.astype(np.float32), references


def room_recording(positions, places, seconds=4.0, reverberation=0.5, seed=0):
    """Babble from these places in metres, (samples, microphones). Its tails are sums of plane waves from all sides."""
    rng, samples, positions = np.random.default_rng(seed), round(seconds * 16000), np.asarray(positions, float)
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(4096, 1 / 16000)[:, None] / 343
    audio = rng.normal(0, 1e-4, (samples, len(positions)))
    for place in places:
        distances = np.linalg.norm(positions - place, axis=1)
        direct = np.exp(-1j * wavenumbers * (distances - distances.mean() + 1.5))
        response = np.fft.irfft(direct * distances.mean() / distances, axis=0)
        towards = rng.standard_normal((3, 3000))
        times = rng.uniform(200, 4000, 3000) + positions @ (towards / np.linalg.norm(towards, axis=0)) / 343 * 16000
        gains = rng.standard_normal(3000) * np.exp(-times[0] / 900)
        fine = [np.bincount(np.round(8 * one).astype(int), gains, 8 * 4096) for one in times]
        tail = np.fft.irfft(np.fft.rfft(fine)[:, :2049]).T
        response += reverberation * tail / np.linalg.norm(tail[:, 0])
        audio += fftconvolve(babble(rng, samples)[:, None], response, axes=0)[:samples]
    return audio.astype(np.float32)


def plain_si_sdr(tracks, references):
    """SI-SDR in dB of each column, straight from its definition."""
    targets = references * (tracks * references).sum(0) / (references**2).sum(0)
    return 10 * np.log10((targets**2).sum(0) / ((tracks - targets) ** 2).sum(0))


def write_responses(folder, azimuths_deg, microphones=4, latency=50):
    """A responses.json for a line with 5 cm spacing. Each response is a faint click, and its echo 200 taps later."""
    folder.mkdir(exist_ok=True)
    entries = [{"file": f"{index}.wav", "azimuth_deg": azimuth} for index, azimuth in enumerate(azimuths_deg)]
    channels = np.arange(microphones)
    for entry in entries:
        leads = np.round(0.05 * channels * np.cos(np.radians(entry["azimuth_deg"])) / 343 * 16000).astype(int)
        response = np.zeros((latency + 300, microphones))
        response[latency - leads, channels], response[latency + 200, channels] = 0.01, 0.003
        soundfile.write(folder / entry["file"], response, 16000, "FLOAT")
    (folder / "responses.json").write_text(json.dumps({"array": f"linear:{microphones}:0.05", "responses": entries}))
    return folder / "responses.json"


def write_librimix_source(root):
    """Three mixtures per table, in the published layout, of 1.5 to 2 s of the demo's voices."""
    for folder in ("metadata/Libri2Mix", "metadata/Libri3Mix", "reverb_params/Libri2Mix", "LibriSpeech/dev-clean"):
        (root / folder).mkdir(parents=True)
    demo = soundfile.read(DEMO_MIXTURE)[0][:, 0]
    for voice in range(3):
        clip = demo[8000 + 26000 * voice :][: 24000 + 4000 * voice]
        soundfile.write(root / f"LibriSpeech/dev-clean/{voice}.flac", 0.04 * clip / clip.std(), 16000)
    orders = [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
    for count in (2, 3):
        lines = ["mixture_ID," + ",".join(f"source_{i + 1}_path,source_{i + 1}_gain" for i in range(count))]
        for order in orders:
            sources = [f"dev-clean/{voice}.flac,{1 - 0.1 * i}" for i, voice in enumerate(order[:count])]
            lines.append(",".join(["_".join(map(str, order[:count])), *sources]))
        (root / f"metadata/Libri{count}Mix/libri{count}mix_dev-clean.csv").write_text("\n".join(lines))
    (root / "metadata/Libri2Mix/libri2mix_dev-clean_info.csv").write_text("mixture_ID,speaker_1_ID")
    positions = ",".join(f"s{i}_{axis}" for i in (1, 2, 3) for axis in "xyz")
    lines = [f"mixture_ID,room_x,room_y,room_z,mic1_x,mic2_x,mic3_x,mic4_x,mic_y,mic_z,{positions},T60"]
    for order, azimuths in zip(orders, np.radians(LIBRIMIX_AZIMUTHS), strict=True):
        sources = ",".join(f"{3 + 1.2 * np.cos(angle)},{2.2 + 1.2 * np.sin(angle)},1.4" for angle in azimuths)
        lines.append(f"{order[0]}_{order[1]},6,5,3,2.925,2.975,3.025,3.075,2.2,1.4,{sources},0.2")
    (root / "reverb_params/Libri2Mix/libri2mix_dev-clean.csv").write_text("\n".join(lines))
    return root
