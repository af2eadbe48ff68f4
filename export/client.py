"""An example of a device program in plain NumPy, written from docs/bundle.md. Each `run_*.py` gives it a runtime.

With a bundle alone, it runs the bundle's test vectors. With a WAV file at 16 kHz, it prints the strongest direction of
each half second. With `-o` or `--azimuths`, it also writes a channel for each speaker, from a causal MVDR beamformer.
"""

import argparse
import json
import struct
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

Tensors = dict[str, np.ndarray]
Runtime = Callable[[Tensors], Mapping[str, np.ndarray]]

RATE, LENGTH, HOP = 16000, 512, 256
WINDOW = np.sin(np.pi * np.arange(LENGTH) / LENGTH)
PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE  # These are WAV's format tags.
SPEED_OF_SOUND = 343.0
WAVENUMBERS = 2 * np.pi * np.fft.rfftfreq(LENGTH, 1 / RATE) / SPEED_OF_SOUND
UPDATE_FRAMES, MEMORY_FRAMES, LOADING, GAIN_FLOOR = 8, 250, 0.003, 0.1


def read_wav(path: Path) -> np.ndarray:
    """Return a WAV file's audio (samples, channels). It may hold floats, or integers of 16, 24 or 32 bits."""
    content, position, chunks = path.read_bytes(), 12, {}
    while content[:4] == b"RIFF" and position + 8 <= len(content) and b"data" not in chunks:
        name, size = struct.unpack_from("<4sI", content, position)
        chunks[name] = content[position + 8 : position + 8 + size]
        position += 8 + size + size % 2
    if len(chunks.get(b"fmt ", b"")) < 16 or b"data" not in chunks:
        raise ValueError(f"{path} is not a WAV file; convert it to one at 16 kHz")
    tag, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", chunks[b"fmt "])
    if tag == EXTENSIBLE:
        tag = int.from_bytes(chunks[b"fmt "][24:26], "little")  # The subformat's GUID starts with the tag.
    if rate != RATE or not channels or bits not in {PCM: (16, 24, 32), FLOAT: (32, 64)}.get(tag, ()):
        raise ValueError(f"{path} must have floats or 16 to 32-bit integers at 16 kHz; convert it first")
    width = bits // 8
    raw = np.frombuffer(chunks[b"data"], np.uint8, len(chunks[b"data"]) // (width * channels) * width * channels)
    if tag == FLOAT:
        return raw.view(f"<f{width}").reshape(-1, channels)
    return np.pad(raw.reshape(-1, width), ((0, 0), (4 - width, 0))).view("<i4").reshape(-1, channels) / 2**31


def read_manifest(bundle: Path) -> dict[str, Any]:
    """Return the content of the bundle's bundle.json, and the tables of its body as "tables"."""
    manifest = json.loads((bundle / "bundle.json").read_text())
    if manifest["format"] != "mwslc-bundle" or manifest["version"] not in (1, 2):
        raise ValueError("this program reads bundles of versions 1 and 2; use the one from the bundle's release")
    names = ["series", "grid_phases"][: 1 + ("steering" in manifest)] if manifest["version"] == 2 else []
    return manifest | {"tables": {name: np.fromfile(bundle / "body" / f"{name}.f32", "<f4") for name in names}}


class Microphones:
    """The array's response to sound, in free field or around its body."""

    def __init__(self, manifest: dict[str, Any]) -> None:
        self.positions, self._series = np.array(manifest["array"]["microphones"]), None
        if "series" in manifest.get("tables", {}):
            self._series = manifest["tables"]["series"].reshape(len(self), len(WAVENUMBERS), -1, 2) @ [1, 1j]
            offsets = self.positions - manifest["array"]["body"]["centre"]
            self._outwards = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        self.diffuse_coherence = self._diffuse_coherence()

    def __len__(self) -> int:
        return len(self.positions)

    def steering(self, towards: np.ndarray) -> np.ndarray:
        """Return the anechoic steering vector (bins, microphones) for a unit vector."""
        if self._series is None:
            return np.exp(1j * np.outer(WAVENUMBERS, (self.positions - self.positions[0]) @ towards))
        legendre = legvander(self._outwards @ towards, self._series.shape[-1] - 1)
        phases = np.angle(np.einsum("mkn,mn->km", self._series, legendre))
        return np.exp(1j * (phases - phases[:, :1]))

    def _diffuse_coherence(self) -> np.ndarray:
        """Return the coherence (bins, microphones, microphones) of sound from all sides."""
        if self._series is None:
            distances = np.linalg.norm(self.positions[:, None] - self.positions, axis=-1)
            return np.sinc(WAVENUMBERS[:, None, None] * distances / np.pi)
        orders = np.arange(self._series.shape[-1])
        weights = legvander(self._outwards @ self._outwards.T, orders[-1]) / (2 * orders + 1)
        cross = np.einsum("akn,bkn,abn->kab", self._series, self._series.conj(), weights)
        levels = np.sqrt(np.einsum("kaa->ka", cross).real)
        return cross / (levels[:, :, None] * levels[:, None])


def read_microphones(path: Path, manifest: dict[str, Any]) -> np.ndarray:
    """Return the array's microphone signals (samples, microphones) from a WAV file with all the device's channels."""
    audio, channels = read_wav(path), manifest["array"]["channels"]
    if not len(audio) or audio.shape[1] <= max(channels) or not np.isfinite(audio[:, channels]).all():
        raise ValueError(f"{path} must have samples in at least {max(channels) + 1} channels, without NaN or infinity")
    return audio[:, channels]


def write_wav(path: Path, audio: np.ndarray) -> None:
    """Write `audio` (samples, channels) as 32-bit floats. The file must not exist yet."""
    samples, channels = audio.shape
    layout = struct.pack("<HHIIHHH", FLOAT, channels, RATE, 4 * channels * RATE, 4 * channels, 32, 0)
    chunks = {b"fmt ": layout, b"fact": struct.pack("<I", samples), b"data": audio.astype("<f4").tobytes()}
    body = b"".join(name + struct.pack("<I", len(data)) + data for name, data in chunks.items())
    with path.open("xb") as file:
        file.write(b"RIFF" + struct.pack("<I", 4 + len(body)) + b"WAVE" + body)


def grid_steering(manifest: dict[str, Any]) -> np.ndarray:
    """Return the steered network's constant input, (128 pairs of bins, M^2 pairs of microphones, directions).

    An entry is (cos(phase) + sin(phase)) / (M - 1), with the phase between that pair of microphones for that direction.
    In free field, it is 2 pi f TDOA. The entries of a microphone with itself are zero.
    """
    steering, positions = manifest["steering"], np.array(manifest["array"]["microphones"])
    if "grid_phases" in manifest.get("tables", {}):
        phases = manifest["tables"]["grid_phases"].reshape(128, len(positions), -1)
    else:
        frequencies = (2 * np.arange(128) + 1.5) * RATE / LENGTH
        advances_s = positions @ np.transpose(steering["vectors"]) / steering["speed_of_sound"]
        phases = 2 * np.pi * frequencies[:, None, None] * advances_s
    phase = phases[:, :, None] - phases[:, None]
    table = (np.cos(phase) + np.sin(phase)) * (1 - np.eye(len(positions)))[..., None] / (len(positions) - 1)
    return np.ascontiguousarray(table, np.float32).reshape(manifest["inputs"]["grid_steering"])


def blocks(run: Runtime, manifest: dict[str, Any], audio: np.ndarray, directions: np.ndarray) -> Iterator[Tensors]:
    """Yield each block's spectrum and outputs for `audio` (samples, microphones), as they would arrive live."""
    inputs = {name: np.zeros(shape, np.float32) for name, shape in manifest["inputs"].items()}
    if "grid_steering" in inputs:
        inputs["grid_steering"] = grid_steering(manifest)
    if "directions" in inputs:
        inputs["directions"][: len(directions)] = directions
    step, previous = HOP * len(inputs["spectrum"]), np.zeros((HOP, audio.shape[1]))
    for start in range(0, len(audio) - step + 1, step):
        samples = np.concatenate([previous, audio[start : start + step]])
        previous = samples[-HOP:]
        spectrum = np.array([np.fft.rfft(samples[i : i + LENGTH].T * WINDOW).T for i in range(0, step, HOP)])
        inputs["spectrum"] = np.ascontiguousarray(np.stack([spectrum.real, spectrum.imag], axis=-1), np.float32)
        outputs = run(inputs)
        inputs |= {name: outputs[f"next_{name}"] for name in inputs if name.startswith("state_")}
        yield {**outputs, "spectrum": inputs["spectrum"]}


def run_test_vectors(run: Runtime, manifest: dict[str, Any], bundle: Path) -> None:
    """Exit with an error unless this program and its runtime reproduce the bundle's vectors."""
    vectors = {path.stem: np.fromfile(path, "<f4") for path in (bundle / "test_vectors").glob("[!.]*.f32")}
    audio = vectors.pop("audio").reshape(-1, len(manifest["array"]["microphones"]))
    directions = vectors.pop("directions").reshape(3, -1, 3)[0] if "masks" in vectors else np.zeros((0, 3))
    results = list(blocks(run, manifest, audio, directions))
    for name, expected in vectors.items():
        difference = np.abs(np.ravel([result[name] for result in results]) - expected).max()
        if not difference <= (0.1 if manifest["precision"] == "int8" and name != "spectrum" else 1e-3):
            sys.exit(f"{name} differs from its test vector by {difference:.2g}")
    print("the test vectors pass")


def locate(run: Runtime, manifest: dict[str, Any], audio: np.ndarray) -> list[float]:
    """Print each half second's strongest direction, and return the speakers' azimuths with the strongest first.

    A peak is a likelihood above the threshold that is the highest within 6 degrees. A speaker is a direction around
    which the peak likelihoods, summed over time, pass the bundle's thresholds.
    """
    grid, thresholds = manifest["grid"], manifest["thresholds"]
    azimuths = (grid["first_deg"] + np.arange(grid["count"])) % 360
    gaps = np.abs((azimuths[:, None] - azimuths + 180) % 360 - 180)
    support_s, recent, frames = np.zeros(len(azimuths)), [], 0
    for block in blocks(run, manifest, audio, np.zeros((0, 3))):
        for likelihood in block["likelihood"]:
            is_peak = (likelihood > thresholds["peak"]) & (likelihood >= np.max(likelihood * (gaps <= 6), axis=1))
            support_s += likelihood * is_peak * HOP / RATE
            recent.append(likelihood)
            frames += 1
            if len(recent) == 32:
                mean, recent = np.mean(recent, axis=0), []
                if mean.max() > thresholds["peak"]:
                    print(f"{frames * HOP / RATE:.2f} s: {azimuths[mean.argmax()]:.0f} degrees")
    found, needed_s = [], max(thresholds["support_s"], thresholds["share"] * np.max((gaps <= 6) @ support_s), 1e-9)
    while np.max((gaps <= 6) @ support_s) >= needed_s:
        centre = np.argmax(np.maximum(7 - gaps, 0) @ support_s)
        found.append(float(azimuths[centre]))
        support_s[gaps[centre] < 12] = 0
    return found


def separate(run: Runtime, manifest: dict[str, Any], audio: np.ndarray, azimuths: list[float]) -> np.ndarray:
    """Return the tracks (samples, speakers) from a causal MVDR beamformer for each azimuth, followed by the ratio mask.

    With the anechoic steering vector d, the ratio mask m and the microphones' spectrum y, for each speaker and bin:

        R = (1 - 1 / MEMORY_FRAMES) R + (1 - m) y y^H
        w = R^-1 d / (d^H R^-1 d), with diagonal loading, every UPDATE_FRAMES frames
        output = max(m, GAIN_FLOOR) w^H y
    """
    array, angles = Microphones(manifest), np.radians(azimuths)
    steering = np.array([array.steering(np.array([np.cos(angle), np.sin(angle), 0])) for angle in angles])
    weights = steering / len(array)  # (speakers, bins, microphones)
    covariance = np.zeros((*steering.shape, len(array)), complex)
    padded = np.pad(audio, ((0, HOP * (manifest["inputs"]["spectrum"][0] + 1)), (0, 0)))
    tracks, frames = np.zeros((len(padded) + HOP, len(azimuths))), 0
    for block in blocks(run, manifest, padded, np.array([(azimuth, 0, 1) for azimuth in azimuths])):
        ratios = np.pad(block["masks"][: len(azimuths), ..., 0], ((0, 0), (0, 0), (1, 0)), "edge")
        for frame, ratio in zip(block["spectrum"] @ [1, 1j], ratios.swapaxes(0, 1), strict=True):
            outputs = np.sum(weights.conj() * frame, axis=-1) * np.maximum(ratio, GAIN_FLOOR)
            tracks[frames * HOP : frames * HOP + LENGTH] += (np.fft.irfft(outputs) * WINDOW).T
            covariance *= 1 - 1 / MEMORY_FRAMES
            covariance += (1 - ratio)[..., None, None] * frame[:, :, None] * frame[:, None].conj()
            frames += 1
            if frames % UPDATE_FRAMES == 0:
                loading = LOADING * np.einsum("skmm->sk", covariance).real / len(array) + 1e-20
                loaded = covariance + loading[..., None, None] * np.eye(len(array))
                solved = np.linalg.solve(loaded, steering[..., None])[..., 0]
                weights = solved / np.sum(steering.conj() * solved, axis=-1, keepdims=True)
    return tracks[HOP : HOP + len(audio)]


def process_recording(
    run: Runtime, manifest: dict[str, Any], recording: Path, azimuths: list[float], output: Path | None
) -> None:
    """Print directions, and write the tracks of the given azimuths, or else of those that are found."""
    audio, slots = read_microphones(recording, manifest), manifest["inputs"].get("directions", [0])[0]
    if len(azimuths) > slots or (output and not slots):
        sys.exit(f"the bundle has too few slots ({slots}); give fewer --azimuths, or export with more --slots")
    found = locate(run, manifest, audio)
    if not azimuths and output:
        if not (azimuths := sorted(found[:slots])):
            sys.exit("found no speaker in the recording; give their directions with --azimuths")
        angles = " ".join(str(round(azimuth)) for azimuth in azimuths)
        print(f"separating {len(azimuths)} of {len(found)} speakers, at {angles} degrees", file=sys.stderr)
    if azimuths:
        write_wav(output or Path("masked.wav"), separate(run, manifest, audio, azimuths))


def main(open_runtime: Callable[[Path], Runtime]) -> None:
    """Parse the command line and run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("recording", type=Path, nargs="?")
    parser.add_argument(
        "--azimuths",
        type=float,
        nargs="+",
        default=[],
        metavar="DEG",
        help="the speakers' azimuths (default: those that are found)",
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="a new WAV file for the tracks (default with --azimuths: masked.wav)"
    )
    options = parser.parse_args()
    try:
        manifest = read_manifest(options.bundle)
        if options.recording is None:
            run_test_vectors(open_runtime(options.bundle), manifest, options.bundle)
        else:
            process_recording(
                open_runtime(options.bundle), manifest, options.recording, options.azimuths, options.output
            )
    except (OSError, ValueError) as error:
        sys.exit(str(error))
