"""A device program in plain NumPy, written from docs/bundle.md. Each `run_*.py` gives it a runtime.

With a bundle alone it runs the test vectors. With a 16-bit WAV file at 16 kHz it prints the strongest direction of
each half second, and with `--azimuths` it also writes the first microphone through each direction's mask.
"""

import argparse
import json
import sys
import wave
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

Tensors = dict[str, np.ndarray]
Runtime = Callable[[Tensors], Mapping[str, np.ndarray]]

RATE, LENGTH, HOP = 16000, 512, 256
WINDOW = np.sin(np.pi * np.arange(LENGTH) / LENGTH)


def grid_steering(manifest: dict[str, Any]) -> np.ndarray:
    """The steered network's constant input."""
    steering, positions = manifest["steering"], np.array(manifest["array"]["microphones"])
    lead_s = np.array(steering["vectors"]) @ positions.T / steering["speed_of_sound"]
    frequencies = (2 * np.arange(128) + 1.5) * RATE / LENGTH
    phase = 2 * np.pi * frequencies[:, None, None, None] * (lead_s[:, :, None] - lead_s[:, None, :])
    table = (np.cos(phase) + np.sin(phase)) * (1 - np.eye(len(positions))) / (len(positions) - 1)
    return np.ascontiguousarray(np.moveaxis(table, 1, -1), np.float32).reshape(manifest["inputs"]["grid_steering"])


def blocks(run: Runtime, manifest: dict[str, Any], audio: np.ndarray, directions: np.ndarray) -> Iterator[Tensors]:
    """Each block's spectrum and outputs for `audio` (samples, microphones), as they would arrive live."""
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


def listen(run: Runtime, manifest: dict[str, Any], recording: Path, azimuths: list[float], output: Path) -> None:
    """Print directions, and write one masked channel per azimuth."""
    channels, grid = manifest["array"]["channels"], manifest["grid"]
    with wave.open(str(recording)) as file:
        if (file.getframerate(), file.getsampwidth()) != (RATE, 2) or file.getnchannels() <= max(channels):
            sys.exit(f"{recording} must have 16-bit samples at 16 kHz, in at least {max(channels) + 1} channels")
        audio = np.frombuffer(file.readframes(-1), "<i2").reshape(-1, file.getnchannels())[:, channels] / 32768
    if len(azimuths) > manifest["inputs"].get("directions", [0])[0]:
        sys.exit("the bundle has too few slots for these azimuths")
    tracks, recent, frame = np.zeros((len(audio) + HOP, len(azimuths))), [], 0
    for block in blocks(run, manifest, audio, np.reshape([(azimuth, 0, 1) for azimuth in azimuths], (-1, 3))):
        for index, likelihood in enumerate(block["likelihood"]):
            if azimuths:
                first, masks = block["spectrum"][index, :, 0] @ [1, 1j], block["masks"][: len(azimuths), index, :, 0]
                masked = first * np.concatenate([masks[:, :1], masks], axis=1)
                tracks[frame * HOP : frame * HOP + LENGTH] += (np.fft.irfft(masked) * WINDOW).T
            recent.append(likelihood)
            frame += 1
            if len(recent) == 32:
                mean, recent = np.mean(recent, axis=0), []
                if mean.max() > manifest["thresholds"]["peak"]:
                    print(f"{frame * HOP / RATE:.2f} s: {(grid['first_deg'] + mean.argmax()) % 360:.0f} degrees")
    if azimuths:
        with output.open("xb") as raw, wave.open(raw, "wb") as result:
            result.setparams((len(azimuths), 2, RATE, 0, "NONE", ""))
            result.writeframes(np.clip(tracks[HOP:] * 32768, -32768, 32767).astype("<i2").tobytes())


def main(open_runtime: Callable[[Path], Runtime]) -> None:
    """Parse the command line and run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("recording", type=Path, nargs="?")
    parser.add_argument("--azimuths", type=float, nargs="+", default=[], metavar="DEG", help="everyone who speaks")
    parser.add_argument("-o", "--output", type=Path, default=Path("masked.wav"), help="a new file; default: masked.wav")
    options = parser.parse_args()
    try:
        manifest = json.loads((options.bundle / "bundle.json").read_text())
        if (manifest["format"], manifest["version"]) != ("mwslc-bundle", 1):
            sys.exit("this program reads bundles of version 1")
        if options.recording is None:
            run_test_vectors(open_runtime(options.bundle), manifest, options.bundle)
        else:
            listen(open_runtime(options.bundle), manifest, options.recording, options.azimuths, options.output)
    except (OSError, ValueError, wave.Error) as error:
        sys.exit(str(error))
