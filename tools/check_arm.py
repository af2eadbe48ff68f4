"""Run bundles on aarch64 under qemu: their test vectors, then `mwslc stream`, whose result must match this machine's.

With --c-library, it builds export/c for aarch64 and runs `mwslc-check` instead. That needs gcc-aarch64-linux-gnu, and
for ONNX bundles the headers in ONNXRUNTIME_ROOT.

It needs an x86 Debian. The first run fills the folder with qemu, Python and wheels. Emulation cannot show speed.
Run: python tools/check_arm.py --folder arm BUNDLE...
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.commands.c_library import C_RUNTIMES, build_c_library
from benchmarks.tables import TableRow, cell, print_table
from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.runtime.bundles.manifest import VECTORS_FOLDER, Manifest

_TOOLS = Path(__file__).parent
_CROSS_COMPILER = "aarch64-linux-gnu-gcc"
_MAX_GAP_DEG = 1.0
_MIN_MATCH_DB = {"float32": 40.0, "float16": 40.0, "int8": 20.0}


def write_recording(bundle: Path, manifest: Manifest, path: Path) -> None:
    """Write the audio of the stream's test vectors, in the channels that the array's device delivers."""
    array = manifest.array
    audio = np.fromfile(bundle / VECTORS_FOLDER / "stream" / "audio.f32", "<f4").reshape(-1, len(array))
    recording = np.zeros((len(audio), array.used_channels), np.float32)
    recording[:, array.channels or range(len(array))] = audio
    soundfile.write(path, recording, SAMPLE_RATE, "FLOAT")


def stream(python: Path, bundle: Path, recording: Path, output: Path) -> tuple[np.ndarray, np.ndarray]:
    """Run `mwslc stream`, and return the speakers' last azimuths in degrees and their tracks (speakers, samples)."""
    lines = subprocess.check_output([python, "-m", "mwslc_tf", "stream", recording, "--model", bundle, "-o", output])
    speakers = json.loads(lines.splitlines()[-1])["speakers"]
    tracks = [soundfile.read(output / f"speaker_{speaker['id']}.wav")[0] for speaker in speakers]
    return np.array([speaker["azimuth_deg"] for speaker in speakers]), np.array(tracks)


def check(arm_python: Path, bundle: Path) -> TableRow:
    """Return a bundle's row of the table, whose last cell says whether ARM and x86 agree."""
    manifest = Manifest.load(bundle)
    program = _TOOLS.parent / "export" / f"run_{manifest.runtime}.py"
    passes = subprocess.run([arm_python, program, bundle], stdout=subprocess.DEVNULL, check=False).returncode == 0
    with tempfile.TemporaryDirectory() as temporary:
        recording = Path(temporary, "recording.wav")
        write_recording(bundle, manifest, recording)
        arm_deg, arm_tracks = stream(arm_python, bundle, recording, Path(temporary, "arm"))
        x86_deg, x86_tracks = stream(Path(sys.executable), bundle, recording, Path(temporary, "x86"))
    gap_deg = match_db = np.nan
    if len(arm_deg) == len(x86_deg) > 0:
        gap_deg = angular_distance(arm_deg, x86_deg).max()
        errors = np.sum((arm_tracks - x86_tracks) ** 2, axis=1) + 1e-20
        match_db = 10 * np.log10(np.sum(x86_tracks**2, axis=1) / errors).min()
    agrees = passes and gap_deg <= _MAX_GAP_DEG and match_db >= _MIN_MATCH_DB[manifest.precision]
    return {
        "Format": manifest.runtime,
        "Precision": manifest.precision,
        "Test vectors": "pass" if passes else "fail",
        "Speakers, ARM / x86": cell([len(arm_deg), len(x86_deg)]),
        "Azimuths apart, degrees": cell(gap_deg, 1),
        "Tracks match, dB": cell(match_db),
        "Agrees": "yes" if agrees else "no",
    }


def check_c_library(folder: Path, bundle: Path) -> TableRow:
    """Return a bundle's row of the table, whose last cell says whether C on ARM passes the vectors of Python on x86."""
    manifest, root = Manifest.load(bundle), folder / "root"
    build = folder / f"c-{manifest.runtime}"
    os.environ.update(PKG_CONFIG_SYSROOT_DIR=str(root), PKG_CONFIG_LIBDIR=f"{root}/usr/lib/aarch64-linux-gnu/pkgconfig")
    libraries = {
        "onnx": f"-DONNXRUNTIME_LIBRARY={folder}/libonnxruntime.so.1",
        "tflite": f"-DLITERT_LIBRARY={folder}/packages/ai_edge_litert/libLiteRt.so",
    }
    build_c_library(
        build,
        manifest.runtime,
        "-DCMAKE_SYSTEM_NAME=Linux",
        f"-DCMAKE_C_COMPILER={_CROSS_COMPILER}",
        f"-DCMAKE_EXE_LINKER_FLAGS=-Wl,-rpath-link,{root}/usr/lib/aarch64-linux-gnu:{root}/lib/aarch64-linux-gnu",
        libraries[manifest.runtime],
    )
    result = subprocess.run(
        [folder / "qemu", build / "mwslc-check", bundle], stdout=subprocess.PIPE, text=True, check=False
    )
    comparisons = [line.partition(": ")[2] for line in result.stdout.splitlines() if "tracks: " in line]
    return {
        "Format": manifest.runtime,
        "Precision": manifest.precision,
        "Last comparison": comparisons[-1] if comparisons else "-",
        "Agrees": "no" if result.returncode else "yes",
    }


def main() -> None:
    """Print the table, and exit with an error if any bundle disagrees."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("bundles", type=Path, nargs="+", help="TFLite, ONNX or NumPy bundles of `steered`")
    parser.add_argument("--folder", type=Path, required=True, help="the folder that keeps the emulated system")
    parser.add_argument("--c-library", action="store_true", help="check export/c in place of the Python package")
    options = parser.parse_args()
    if options.c_library and not shutil.which(_CROSS_COMPILER):
        parser.error("--c-library needs a cross-compiler; run apt install gcc-aarch64-linux-gnu")
    for bundle in options.bundles:
        if not (bundle / VECTORS_FOLDER / "stream").is_dir() or Manifest.load(bundle).runtime == "savedmodel":
            parser.error(f"{bundle} is not a TFLite, ONNX or NumPy bundle of `steered`; export one")
        if options.c_library and Manifest.load(bundle).runtime not in C_RUNTIMES:
            parser.error(f"the C library cannot run {bundle}; export a TFLite or ONNX bundle")
    folder = options.folder.absolute()
    if not (folder / "libonnxruntime.so.1").exists():  # The script makes this last.
        subprocess.run([_TOOLS / "make_arm_python.sh", folder], check=True)
    rows = [
        check_c_library(folder, bundle) if options.c_library else check(folder / "python", bundle)
        for bundle in options.bundles
    ]
    print_table(rows)
    if any(row["Agrees"] == "no" for row in rows):
        sys.exit("A bundle's results differ between ARM and x86; the table says where.")


if __name__ == "__main__":
    main()
