"""Compare a newly converted graph with Keras."""

from dataclasses import replace

import numpy as np

from mwslc_tf.backend.estimator import Estimator
from mwslc_tf.core.errors import ExportError
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.resources import DEMO_FOLDER
from mwslc_tf.core.stft import HOP, istft, stft
from mwslc_tf.inputs.audio import read_audio
from mwslc_tf.runtime.bundles.estimator import BundleEstimator
from mwslc_tf.runtime.bundles.manifest import Manifest

VECTOR_BLOCKS = 3
# These are the largest and the mean absolute difference that pass. The outputs lie between 0 and 1.
TOLERANCES = {"float32": (1e-4, 1e-4), "float16": (0.02, 1e-3), "int8": (0.5, 0.02)}
_DEMO_MIXTURE = DEMO_FOLDER / "mixture.flac"
_SILENT_FRAMES, _LEAST_FRAMES = 3, 96


def check_directions(array: MicrophoneArray) -> np.ndarray:
    """Return three directions that the array can tell apart, as rows of (azimuth, elevation) in degrees."""
    grid_deg = array.azimuth_grid()
    azimuths_deg = grid_deg[[len(grid_deg) // 5, len(grid_deg) // 2, -25]] + 0.3
    return np.stack([azimuths_deg, [0, 0, 0 if array.is_line else 20]], -1)


def check_audio(array: MicrophoneArray, frames: int) -> np.ndarray:
    """Return at least `frames` frames of anechoic speech from `check_directions`, as (samples, microphones)."""
    samples = HOP * max(_LEAST_FRAMES, frames)
    speech = read_audio(_DEMO_MIXTURE)[0][:, 0]
    voices = np.stack([np.resize(speech[16000 * second :], samples) for second in (1, 2, 3)], axis=-1)
    steering = array.steering_vectors(unit_vectors(*check_directions(array).T))
    audio = istft(np.einsum("kms,tks->tkm", steering, stft(voices)), samples)
    audio += np.random.default_rng(0).normal(0, 0.01 * audio.std(), audio.shape)
    return (audio / np.abs(audio).max()).astype(np.float32)


def compare_with_keras(manifest: Manifest, bundle: BundleEstimator, keras: Estimator, spectrum: np.ndarray) -> Manifest:
    """Return the manifest with the check's results, or raise an `ExportError` if the bundle differs from Keras.

    Keras takes the whole spectrum at once and the bundle takes it in blocks, which also tests the state. Some digital
    silence comes first, which would reveal a division by zero.
    """
    spectrum = np.pad(spectrum, ((_SILENT_FRAMES, 0), (0, 0), (0, 0)))
    directions = check_directions(manifest.array)[: manifest.slots]
    exported, reference = (_outputs(estimator, spectrum, directions) for estimator in (bundle, keras))
    differences = {
        name: largest_difference(name, exported[name], reference[name], manifest.precision) for name in reference
    }
    return replace(manifest, check={"frames": len(spectrum), "largest_difference": differences})


def largest_difference(name: str, found: np.ndarray, expected: np.ndarray, precision: str) -> float:
    """Return the largest absolute difference from Keras, or raise an `ExportError` beyond `TOLERANCES`."""
    difference, (largest, mean) = np.abs(found - expected), TOLERANCES[precision]
    if not (difference.max() <= largest and difference.mean() <= mean):
        advice = "report this as a bug" if precision == "float32" else "choose a more precise --quantize, or none"
        raise ExportError(
            f"the exported {name} differs from Keras by up to {difference.max():.2g} (allowed: {largest:g}) and by "
            f"{difference.mean():.2g} on average (allowed: {mean:g}), so no bundle was written; {advice}"
        )
    return float(difference.max())


def _outputs(estimator: Estimator, spectrum: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
    likelihoods = estimator.likelihoods(spectrum)
    outputs = {"likelihood": likelihoods.likelihood, "rise": 1 - np.cos(np.radians(likelihoods.elevation_deg))}
    if likelihoods.on_sphere is not None:
        outputs["sphere"] = likelihoods.on_sphere
    if likelihoods.activity is not None and likelihoods.activity_on_sphere is not None:
        outputs |= {"activity": likelihoods.activity, "sphere_activity": likelihoods.activity_on_sphere}
    if len(directions):
        masks = estimator.masks(spectrum, directions[:, 0], directions[:, 1])
        outputs["masks"] = np.stack([masks.ratio, masks.direct])
    return outputs
