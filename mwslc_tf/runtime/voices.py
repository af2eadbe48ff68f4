"""Run the speech detector and compute speaker embeddings, for the sources in an excerpt of a recording.

Time is counted in steps of `STEP_FRAMES` frames, or 64 ms.
"""

from dataclasses import dataclass

import numpy as np

from mwslc_tf.backend.voices.bands import step_count
from mwslc_tf.backend.voices.beams import Beams, form_beams
from mwslc_tf.backend.voices.features import (
    DETECTOR_DELAY_STEPS,
    EMBEDDING_SIZE,
    LEAST_GAIN,
    detector_features,
    embedding_input,
    masked_bands,
    with_detector_delay,
)
from mwslc_tf.backend.voices.harmonicity import harmonicity
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.runtime.small_networks import SmallNetworks, pretrained_networks

DETECTOR_FOLDER, EMBEDDING_FOLDER = PRETRAINED / "voice-check", PRETRAINED / "voice-embedding"


@dataclass(frozen=True, eq=False)
class VoiceFeatures:
    """Holds the speech detector's and the embedding network's outputs for each source.

    `speech` (sources, steps) is the probability that the sound from the source's direction is speech. The normalised
    weighted mean of `embeddings` (sources, steps, EMBEDDING_SIZE) identifies the speaker. `harmonicity`
    (sources, steps) is that of the same sound.
    """

    speech: np.ndarray
    embeddings: np.ndarray
    harmonicity: np.ndarray


def compute_voice_features(
    spectrum: np.ndarray,
    array: MicrophoneArray,
    towards: np.ndarray,
    weights: np.ndarray,
    networks: SmallNetworks = pretrained_networks,
) -> VoiceFeatures:
    """Steer a beamformer at each source, and run the speech detector and the embedding network on its output.

    `spectrum` is (frames, bins, microphones) and lasts about 0.5 to 4 s. For each step, `towards` (sources, steps, 3)
    holds the unit vector towards the source, and `weights` (sources, steps) the likelihood, from 0 to 1, that it is
    active. Each source treats the others as interferers. The results are meaningful only where a source is active, so
    average them with these weights.
    """
    frames = len(spectrum)
    shape = (len(towards), step_count(frames))
    if towards.shape != (*shape, 3) or weights.shape != shape:
        raise ValueError(f"{frames} frames are {shape[1]} steps, but got {towards.shape=} and {weights.shape=}")
    if 0 in shape:
        embeddings = np.zeros((*shape, EMBEDDING_SIZE), np.float32)
        return VoiceFeatures(np.zeros(shape, np.float32), embeddings, np.zeros(shape, np.float32))
    beams = form_beams(spectrum, array, towards, weights)
    embeddings = embed(masked_bands(beams.outputs, beams.shares), networks)
    masked = np.abs(beams.outputs) * np.sqrt(np.maximum(beams.shares, LEAST_GAIN))
    return VoiceFeatures(_speech_probability(beams, networks), embeddings, harmonicity(masked))


def embed(bands: np.ndarray, networks: SmallNetworks = pretrained_networks) -> np.ndarray:
    """Return the embeddings (speakers, steps, EMBEDDING_SIZE) of mel band powers (speakers, frames, BANDS)."""
    return networks("voice-embedding").run(bands=embedding_input(bands))[:, :, 0]


def _speech_probability(beams: Beams, networks: SmallNetworks) -> np.ndarray:
    """Return the speech detector's output (sources, steps), without its delay."""
    maps = with_detector_delay(detector_features(beams))
    return networks("voice-check").run(maps=maps)[:, DETECTOR_DELAY_STEPS:, 0, 0]
