"""The public functions of `mwslc_tf.backend`. Each checks its arguments, and calls the code that the pipeline runs."""

import numpy as np
from numpy.typing import ArrayLike

from mwslc_tf.arrays.descriptions import ArraySpec, parse_array
from mwslc_tf.backend.beamforming import mvdr as mvdr_beamformer
from mwslc_tf.backend.beamforming import wpd as wpd_beamformer
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.backend.locating import detection
from mwslc_tf.core import stft as transform
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.shapes import MAX_CHANNELS, checked_array
from mwslc_tf.core.stft import BINS, HOP
from mwslc_tf.inputs.sources import as_float


def stft(audio: ArrayLike) -> np.ndarray:
    """Return the complex64 STFT (frames, 257, channels) of audio (samples, channels), or (frames, 257) of (samples,).

    The transform is unnormalised, with a 512-sample square-root Hann window. Frame t is centred on sample 256 t.
    Integer samples are scaled so that their type's full scale is 1.
    """
    samples = checked_array("audio", audio, ("samples", "channels"), ("samples",))
    if samples.ndim == 2 and samples.shape[1] > max(len(samples), MAX_CHANNELS):
        raise InputError(f"audio has shape {samples.shape}; transpose it to (samples, channels)")
    return transform.stft(as_float(samples))


def istft(spectrum: ArrayLike, samples: int | None = None) -> np.ndarray:
    """Return the audio (samples, channels) of an `stft` (frames, 257, channels), or (samples,) of (frames, 257).

    `samples` is the audio's length. By default it is all that the frames cover, 256 (frames - 1).
    """
    frames = checked_array("spectrum", spectrum, ("frames", BINS, "channels"), ("frames", BINS), is_complex=True)
    covered = max(len(frames) - 1, 0) * HOP
    if samples is not None and not (isinstance(samples, int | np.integer) and 0 <= samples <= covered):
        raise InputError(f"samples is {samples!r}; give an integer from 0 to {covered}, the frames' length at 16 kHz")
    return transform.istft(frames, covered if samples is None else samples)


def steering_vectors(array: ArraySpec, azimuths_deg: ArrayLike, elevations_deg: ArrayLike = 0.0) -> np.ndarray:
    """Return anechoic far-field steering vectors, as complex64 (257, microphones, speakers).

    For microphone m at the position p[m], the frequency f and the unit vector u towards the speaker, the entry is
    exp(2 pi j f (p[m] - p[0]) . u / c), where c is the speed of sound. So the first microphone's is 1.
    If the array has a body, the phases are those of the sound around it, and the magnitudes are still 1.

    `array` is as for `Separator`. The angles are (speakers,), and a single elevation serves for all.
    """
    azimuths = np.atleast_1d(checked_array("azimuths_deg", azimuths_deg, ("speakers",), ()))
    elevations = checked_array("elevations_deg", elevations_deg, (len(azimuths),), ())
    return parse_array(array).steering_vectors(unit_vectors(azimuths, elevations))


def find_peaks(likelihood: ArrayLike, threshold: float = 0.07, circular: bool | None = None) -> np.ndarray:
    """Return True at the paper's peaks, the values above `threshold` that are the highest within 6 degrees either side.

    `likelihood` and the result are (frames, directions) or (directions,), on a one-degree grid. If `circular`, the
    grid's two ends are neighbours. That is the default for 360 directions.
    """
    values = checked_array("likelihood", likelihood, ("frames", "directions"), ("directions",))
    if values.shape[-1] == 0:
        raise InputError(f"likelihood has shape {values.shape}; give at least one direction")
    checked_array("threshold", threshold, ())
    is_circular = values.shape[-1] == 360 if circular is None else circular
    return detection.find_peaks(np.atleast_2d(values), threshold, is_circular).reshape(values.shape)


def cluster_angles(angles_deg: ArrayLike, weights: ArrayLike | None = None) -> list[np.ndarray]:
    """Return clusters of azimuths (peaks,) as arrays of indices into `angles_deg`, the heaviest cluster first.

    This is the paper's hierarchical agglomerative clustering (HAC) with average linkage. Clusters merge while they are
    less than 12 degrees apart, around the circle. An angle of weight w counts as w copies of it.
    """
    angles = checked_array("angles_deg", angles_deg, ("peaks",))
    sizes = np.ones(len(angles)) if weights is None else checked_array("weights", weights, (len(angles),))
    if (sizes <= 0).any():
        raise InputError(f"weights holds the value {sizes.min():g}; give every angle a weight above zero")
    distinct, positions = np.unique(angles.astype(float) % 360, return_inverse=True)
    groups = detection.cluster_angles(distinct, np.bincount(positions, sizes))
    clusters = [np.flatnonzero(np.isin(positions, group)) for group in groups]
    return sorted(clusters, key=lambda cluster: -sizes[cluster].sum())


def mvdr(spectrum: ArrayLike, masks: ArrayLike, vectors: ArrayLike, *, loading: float = 1e-10) -> np.ndarray:
    """Return the outputs (frames, bins, speakers) of the paper's MVDR beamformer for (frames, bins, microphones).

    For each bin and speaker, with the microphones' coefficients y[t], the mask M[t] and the steering vector a,

        R         = mean over t of (1 - M[t]) y[t] y[t]^H
        output[t] = a^H R^-1 y[t] / (a^H R^-1 a)

    `masks` is (frames, bins, speakers), from 0 to 1, and `vectors` is (bins, microphones, speakers). Any number of bins
    will do. `loading` times the mean of R's diagonal is added to that diagonal. On a real array, about 0.01 keeps the
    speaker from being cancelled.
    """
    frames, steering = _spectrum_and_vectors(spectrum, vectors, "bins")
    ratio = _masks("masks", masks, frames, steering)
    if checked_array("loading", loading, ()) <= 0:
        raise InputError(f"loading is {loading!r}; give a number above zero, such as 0.01")
    try:
        return mvdr_beamformer.mvdr(frames, ratio, _by_speaker(steering), loading)
    except np.linalg.LinAlgError:
        raise InputError(f"a covariance matrix is singular with a loading of {loading!r}; give a larger one") from None


def wpd(
    spectrum: ArrayLike, masks: ArrayLike, vectors: ArrayLike, *, direct_masks: ArrayLike | None = None
) -> np.ndarray:
    """Return the separated and dereverberated speakers (frames, 257, speakers) of an `stft` (frames, 257, microphones).

    This is the WPD beamformer of Nakatani and Kinoshita (2019); docs/method.md has its equations. `masks` and `vectors`
    are as for `mvdr`, but the vectors only start an estimate of each relative transfer function. `direct_masks` holds
    each direct path's share of all the power in a bin, reverberation included. It defaults to `masks`.
    """
    frames, steering = _spectrum_and_vectors(spectrum, vectors, BINS)
    ratio = _masks("masks", masks, frames, steering)
    direct = ratio if direct_masks is None else _masks("direct_masks", direct_masks, frames, steering)
    if steering.shape[-1] == 0:
        return np.zeros(ratio.shape, np.complex64)
    resampled = _by_speaker(wpd_beamformer.resample_steering(steering))
    return wpd_beamformer.wpd(frames.astype(np.complex64), Masks(ratio, direct), resampled)


def _by_speaker(steering: np.ndarray) -> list[np.ndarray]:
    """Return vectors (bins, microphones, speakers) as each stationary speaker's (bins, microphones, 1)."""
    return list(steering.transpose(2, 0, 1)[..., None])


def _spectrum_and_vectors(spectrum: ArrayLike, vectors: ArrayLike, bins: int | str) -> tuple[np.ndarray, np.ndarray]:
    frames = checked_array("spectrum", spectrum, ("frames", bins, "microphones"), is_complex=True)
    if len(frames) < 2 or frames.shape[2] < 2:
        raise InputError(f"spectrum has shape {frames.shape}; give at least two frames and two microphones")
    steering = checked_array("vectors", vectors, (*frames.shape[1:], "speakers"), is_complex=True)
    if not steering.any(axis=1).all():
        raise InputError("vectors holds a steering vector of zeros; give ones such as `steering_vectors` returns")
    return frames, steering


def _masks(name: str, masks: ArrayLike, spectrum: np.ndarray, steering: np.ndarray) -> np.ndarray:
    values = checked_array(name, masks, (*spectrum.shape[:2], steering.shape[-1]))
    if values.size and not -1e-4 <= values.min() <= values.max() <= 1 + 1e-4:
        raise InputError(f"{name} holds values from {values.min():g} to {values.max():g}; clip them to between 0 and 1")
    return np.clip(values, 0, 1).astype(np.float32)
