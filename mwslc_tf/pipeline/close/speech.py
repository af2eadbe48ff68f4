"""Run the speech detector on the masked sound of close microphones."""

import numpy as np

from mwslc_tf.backend.voices.bands import STEP_FRAMES
from mwslc_tf.backend.voices.beams import Beams
from mwslc_tf.backend.voices.features import DETECTOR_DELAY_STEPS, detector_features, with_detector_delay
from mwslc_tf.core.stft import HOP, SAMPLE_RATE, istft, stft
from mwslc_tf.runtime.small_networks import SmallNetworks


def speech_probability(spectrum: np.ndarray, frame_rate: float, networks: SmallNetworks) -> np.ndarray:
    """Return the probability (frames, channels) that a `NativeStft` spectrum (frames, bins, channels) holds speech.

    Keeping only the bins up to 8 kHz resamples it for the detector.
    """
    frames, hop = len(spectrum), round(SAMPLE_RATE / frame_rate)
    lower = np.zeros((frames + 1, hop + 1, spectrum.shape[2]), np.complex64)
    lower[:frames, : spectrum.shape[1]] = spectrum[:, : hop + 1]
    outputs = stft(istft(lower / (np.abs(lower).max(axis=(0, 1)) + 1e-20) * 100, frames * hop)).T
    power = np.abs(outputs) ** 2
    maps = with_detector_delay(detector_features(Beams(outputs, power, np.zeros_like(power), np.ones_like(power))))
    steps = networks("voice-check").run(maps=maps)[:, DETECTOR_DELAY_STEPS:, 0, 0]
    return steps[:, np.arange(frames) * hop // (HOP * STEP_FRAMES)].T
