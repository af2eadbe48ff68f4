"""Signals and constants that several test files use."""

import json
import multiprocessing.forkserver
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve, istft, lfilter

ROOT = Path(__file__).parent.parent
DEMO_MIXTURE = ROOT / "mwslc_tf" / "demo" / "mixture.flac"
DEMO_ARRAY = "circular:6:0.0463"
SQUARE = "circular:4:0.05"
SQUARE_POSITIONS = 0.05 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
DEMO_AZIMUTHS = [40.0, 155.0, 280.0]
BLOCK_S = 0.016  # of a stream's output
LIBRIMIX_AZIMUTHS = [[20, 100, 150], [170, 60, 120], [75, 135, 30]]


def warm_context():
    """Return a context whose processes start quickly, because they are forked from one that has done the imports."""
    context = multiprocessing.get_context("forkserver")
    modules = ["cli.main", "cli.separate", "cli.stream", "data.rooms.builder", "librimix.builder"]
    context.set_forkserver_preload([*(f"mwslc_tf.{module}" for module in modules), "pytest"])
    multiprocessing.forkserver.ensure_running()  # If a pool started it, it would pass on the pool's blocked SIGINT.
    return context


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


def moving_wave(signal, positions, azimuths_deg):
    """Return a far source with an azimuth for each sample, (samples, microphones). The first channel is `signal`."""
    azimuths = np.radians(azimuths_deg)
    lead_s = np.c_[np.cos(azimuths), np.sin(azimuths)] @ (positions - positions[0])[:, :2].T / 343
    fine = np.fft.irfft(np.fft.rfft(signal), 16 * len(signal)) * 16
    return np.interp(16 * (np.arange(len(signal))[:, None] + 16000 * lead_s), np.arange(len(fine)), fine)


def yelps(samples=48000):
    """Return short falling cries through one resonance, like a small dog's."""
    place = np.arange(samples) % 7000 / 2600
    phase = 2 * np.pi * np.cumsum(620 - 180 * place) / 16000
    wave = sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 11)) * np.sin(np.pi * place.clip(0, 1))
    sound = lfilter([1], [1, -1.5, 0.8], wave + 0.2 * np.random.default_rng(0).standard_normal(samples) * (place < 1))
    return 0.04 * sound / sound.std()


def diffuse_tail(rng, positions):
    """Return a room's late response (4096, microphones): plane waves from all sides, with a T60 of 0.4 s."""
    towards = rng.standard_normal((3, 3000))
    times = rng.uniform(200, 4000, 3000) + positions @ (towards / np.linalg.norm(towards, axis=0)) / 343 * 16000
    gains = rng.standard_normal(3000) * np.exp(-times[0] / 900)
    fine = [np.bincount(np.round(8 * one).astype(int), gains, 8 * 4096) for one in times]
    return np.fft.irfft(np.fft.rfft(fine)[:, :2049]).T


def room_recording(positions, places, seconds=4.0, reverberation=0.5, seed=0):
    """Babble from these places in metres, (samples, microphones). Its tails are sums of plane waves from all sides."""
    rng, samples, positions = np.random.default_rng(seed), round(seconds * 16000), np.asarray(positions, float)
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(4096, 1 / 16000)[:, None] / 343
    audio = rng.normal(0, 1e-4, (samples, len(positions)))
    for place in places:
        distances = np.linalg.norm(positions - place, axis=1)
        direct = np.exp(-1j * wavenumbers * (distances - distances.mean() + 1.5))
        response = np.fft.irfft(direct * distances.mean() / distances, axis=0)
        tail = diffuse_tail(rng, positions)
        response += reverberation * tail / np.linalg.norm(tail[:, 0])
        audio += fftconvolve(babble(rng, samples)[:, None], response, axes=0)[:samples]
    return audio.astype(np.float32)


def plain_si_sdr(tracks, references):
    """SI-SDR in dB of each column, straight from its definition."""
    targets = references * (tracks * references).sum(0) / (references**2).sum(0)
    return 10 * np.log10((targets**2).sum(0) / ((tracks - targets) ** 2).sum(0))


def pinned(measured_db):
    """Return what compares equal to scores within 0.3 dB of those measured, which allows for a processor's rounding.

    A higher score fails too, so that a gain is pinned as soon as it is made. Before lowering a pin, run the benchmarks.
    """
    return pytest.approx(measured_db, abs=0.3)


def streamed(stream, audio, cuts=()):
    """Return all the blocks of a stream that is given the audio in parts, cut at these samples."""
    return [block for part in np.split(audio, cuts) for block in stream.push(part)] + stream.flush()


def stream_tracks(blocks):
    """Return the blocks' audio as (samples, ids)."""
    tracks = np.zeros((blocks[-1].start + blocks[-1].samples, len(blocks[-1].speakers)))
    for block in blocks:
        for speaker in block.speakers:
            tracks[block.start : block.start + block.samples, speaker.id - 1] = speaker.audio
    return tracks


def stream_activity(blocks):
    """Return for each id the rows (time in seconds, azimuth) of the 16 ms blocks in which it is active."""
    rows = [[] for _ in blocks[-1].speakers]
    for block in blocks:
        for speaker in block.speakers:
            if speaker.active:
                rows[speaker.id - 1].append((block.start / 16000, speaker.azimuth_deg))
    return [np.reshape(active, (-1, 2)) for active in rows]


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
