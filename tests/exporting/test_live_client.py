"""export/live is written from docs/bundle.md. Where these tests fail, that page and the client need the same change."""

import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from support import DEMO_ARRAY, ROOT, plain_si_sdr

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import istft, stft


def run_live(*arguments):
    command = [sys.executable, ROOT / "export" / "run_live.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("form", ["onnx", "tflite-int8"])
def test_it_finds_the_speakers_and_tracks_of_the_vectors(bundle, form):
    result = run_live(bundle(form))
    assert result.stdout.endswith("the test vectors pass\n"), result.stdout + result.stderr


def test_it_follows_a_walker_through_a_pause(bundle, voices, rng, tmp_path):
    array, samples = parse_array(DEMO_ARRAY), 80000
    walker, seated = (np.resize(voice, samples) for voice in voices[:2])
    walker[36000:52000] = seated[:20000] = 0
    spectra = stft(np.stack([walker, seated], axis=-1))
    azimuths_deg = np.linspace([20, 250], [80, 250], len(spectra))
    frames = [
        np.einsum("kms,ks->km", array.steering_vectors(unit_vectors(angles)), frame)
        for angles, frame in zip(azimuths_deg, spectra, strict=True)
    ]
    audio = istft(np.array(frames), samples) + rng.normal(0.01, 0.01 * walker.std(), (samples, len(array)))
    soundfile.write(tmp_path / "in.wav", audio, 16000, "FLOAT", format="WAVEX")

    result = run_live(bundle("tflite"), tmp_path / "in.wav", "-o", tmp_path / "out.wav")
    assert [float(line.split()[2]) for line in result.stdout.splitlines()] == pytest.approx([80, 250], abs=8)
    references = np.stack([walker, seated], axis=-1)
    gains_db = plain_si_sdr(soundfile.read(tmp_path / "out.wav")[0], references) - plain_si_sdr(
        audio[:, :1], references
    )
    assert gains_db.min() > 4


def test_it_refuses_a_bundle_without_small_networks(bundle, tmp_path):
    manifest = json.loads((bundle("onnx") / "bundle.json").read_text())
    del manifest["small_networks"]
    (tmp_path / "bundle.json").write_text(json.dumps(manifest))
    assert "needs `steered` with its small networks" in run_live(tmp_path).stderr
