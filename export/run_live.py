"""Track and separate causally, with NumPy and a bundle's runtime alone: python run_live.py BUNDLE [IN.wav -o OUT]

With a bundle alone it runs the stream's test vectors. Copy it with client.py, live/ and the runtime's run_*.py.
"""

import argparse
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import client
import numpy as np
from live.chain import Chain


def check_bundle(manifest: dict[str, Any]) -> None:
    """Exit with an error unless the bundle has what this program needs."""
    versions = {
        manifest.get("small_networks", {}).get(name, {}).get("version") for name in ("voice-check", "causal-refiner")
    }
    if manifest["runtime"] not in ("tflite", "onnx", "savedmodel") or "sphere" not in manifest or versions != {1}:
        sys.exit("this program needs `steered` with its small networks, exported to tflite, onnx or savedmodel")


def open_chain(bundle: Path, manifest: dict[str, Any], refines: bool = True) -> Chain:
    """Return a new chain of tracker, beamformer and, if `refines` is true, refiner, for one recording."""
    open_runtime = import_module(f"run_{manifest['runtime']}").open_runtime
    return Chain(open_runtime(bundle), lambda name: open_runtime(bundle / "small_networks" / name), manifest, refines)


def run_test_vectors(bundle: Path, manifest: dict[str, Any]) -> None:
    """Exit with an error unless this program finds the speakers of the stream's vectors, and similar tracks.

    The package made the vectors with its own tracker, which finds a speaker at another moment than this one does.
    """
    folder = bundle / "test_vectors" / "stream"
    audio = np.fromfile(folder / "audio.f32", "<f4").reshape(-1, len(manifest["array"]["microphones"]))
    expected_deg = np.fromfile(folder / "azimuths.f32", "<f4").reshape(len(audio) // client.HOP, -1)[-1]
    for name, refines in (("linear_tracks", False), ("tracks", True)):
        chain = open_chain(bundle, manifest, refines)
        tracks, expected = chain.separate(audio), np.fromfile(folder / f"{name}.f32", "<f4").reshape(len(audio), -1)
        if tracks.shape != expected.shape:
            sys.exit(f"found {tracks.shape[1]} speakers, where the test vectors have {expected.shape[1]}")
        for speaker, track in zip(chain.speakers, tracks.T, strict=True):
            gaps_deg = np.abs((expected_deg - speaker.angles_deg[0] + 180) % 360 - 180)
            wanted = expected[:, gaps_deg.argmin()]
            both_sound = (track != 0) & (wanted != 0)
            correlation = np.corrcoef(track[both_sound], wanted[both_sound])[0, 1]
            print(f"{name}: {gaps_deg.min():.1f} degrees off, with a correlation of {correlation:.2f}")
            if not (gaps_deg.min() <= 5 and correlation >= 0.8):
                sys.exit(f"{name} differ from their test vectors")
    print("the test vectors pass")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("recording", type=Path, nargs="?")
    parser.add_argument("-o", "--output", type=Path, help="a new file, with a channel for each speaker")
    options = parser.parse_args()
    try:
        manifest = client.read_manifest(options.bundle)
        check_bundle(manifest)
        if options.recording is None:
            run_test_vectors(options.bundle, manifest)
            return
        chain = open_chain(options.bundle, manifest)
        tracks = chain.separate(client.read_microphones(options.recording, manifest))
        if not chain.speakers:
            sys.exit("found no speaker")
        for number, speaker in enumerate(chain.speakers, 1):
            print(f"speaker {number}: {speaker.angles_deg[0]:.0f} degrees")
        if options.output:
            client.write_wav(options.output, tracks)
    except (OSError, ValueError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
