"""Compute the inputs of the speech detector and of the speaker embedding network."""

import numpy as np

from mwslc_tf.backend.voices.bands import STEP_FRAMES, compressed, in_steps, mel_filters, recent_peak
from mwslc_tf.backend.voices.beams import Beams

EMBEDDING_SIZE = 128
DETECTOR_CHANNELS = 3 * STEP_FRAMES
DETECTOR_DELAY_STEPS = 5  # The detector gives a step's result this many steps later.
_MATCH_WIDTH = 0.6  # A bin's weight has fallen to 1 / e at this `Beams.mismatch`.
LEAST_GAIN = 0.1  # A bin of another source keeps this share of its power.


def detector_features(beams: Beams) -> np.ndarray:
    """Return the speech detector's input, (sources, steps, BANDS, DETECTOR_CHANNELS).

    The channels are three log-mel spectra for each frame of the step: the microphones' mean power, the beam's power,
    and the beam's power times share^2 exp(-mismatch / _MATCH_WIDTH). The last keeps only the bins that match the
    source's direction well, and better than any other source's. All are relative to the beam's `recent_peak`.
    """
    output = np.abs(beams.outputs) ** 2
    matched = output * beams.shares**2 * np.exp(np.maximum(beams.mismatch / -_MATCH_WIDTH, -20))
    spectra = [in_steps(_mel_bands(power)) for power in (beams.power, output, matched)]
    level = recent_peak(spectra[1])
    return np.ascontiguousarray(np.concatenate([compressed(bands, level) for bands in spectra], axis=2).swapaxes(2, 3))


def with_detector_delay(maps: np.ndarray) -> np.ndarray:
    """Return `detector_features` followed by the blank steps in which the detector gives its last results."""
    return np.pad(maps, ((0, 0), (0, DETECTOR_DELAY_STEPS), (0, 0), (0, 0)))


def masked_bands(outputs: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Return the masked mel powers (sources, frames, BANDS) of beamformer outputs and masks (sources, bins, frames)."""
    return _mel_bands(np.abs(outputs) ** 2 * np.maximum(masks, LEAST_GAIN))


def embedding_input(bands: np.ndarray) -> np.ndarray:
    """Return the log-mel input (voices, steps, STEP_FRAMES, BANDS) for mel powers (voices, frames, BANDS)."""
    power = in_steps(bands)
    return compressed(power, recent_peak(power))


def _mel_bands(power: np.ndarray) -> np.ndarray:
    """Return the mel powers (..., frames, BANDS) of powers (..., bins, frames)."""
    return power.swapaxes(-1, -2) @ mel_filters()
