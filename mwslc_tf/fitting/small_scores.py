"""Score a small network on validation data, in the NumPy runtime that will use it."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from mwslc_tf.backend.refining.causal_features import CausalEstimates
from mwslc_tf.backend.refining.estimates import SpeakerEstimates
from mwslc_tf.backend.voices.features import DETECTOR_DELAY_STEPS, with_detector_delay
from mwslc_tf.core.geometry import normalised
from mwslc_tf.core.stft import HOP, istft
from mwslc_tf.data.examples.track_store import read_track
from mwslc_tf.evaluation.measures import equal_error_rate, si_sdr
from mwslc_tf.runtime.causal_refiner import CausalRefiner
from mwslc_tf.runtime.refiner import refine
from mwslc_tf.runtime.small_networks import SmallNetwork


def added_si_sdr(network: SmallNetwork, paths: Sequence[Path], is_causal: bool) -> float:
    """Return the mean SI-SDR in dB that a refiner adds to the WPD outputs of these whole tracks."""
    gains = []
    for path in paths:
        if is_causal:
            stream, target = read_track(path, CausalEstimates)
            (refined,) = CausalRefiner(lambda _: network)([0], CausalEstimates._make(part[None] for part in stream))
            wpd = stream.wpd
        else:
            estimates, target = read_track(path, SpeakerEstimates)
            refined, wpd = refine(estimates, networks=lambda _: network), estimates.wpd
        after, before, true = istft(np.stack([refined, wpd, target], axis=-1), len(target) * HOP).T
        gains.append(si_sdr(after, true) - si_sdr(before, true))
    return float(np.mean(gains))


def speech_probabilities(network: SmallNetwork, paths: Sequence[Path]) -> tuple[np.ndarray, np.ndarray]:
    """Return the detector's weighted mean output for each stored stretch of speech, and for each of another sound."""
    means, labels = [], []
    for records in map(np.load, paths):
        outputs = network.run(maps=with_detector_delay(records["maps"].astype(np.float32)))
        means.append(np.average(outputs[:, DETECTOR_DELAY_STEPS:, 0, 0], axis=1, weights=records["weights"]))
        labels.append(records["is_speech"])
    probabilities, is_speech = np.concatenate(means), np.concatenate(labels)
    return probabilities[is_speech], probabilities[~is_speech]


def verification_error(network: SmallNetwork, batches: Iterable[Mapping[str, np.ndarray]]) -> float:
    """Return the embedding's equal error rate in percent, on paired batches in which no person has a second pair."""
    same, different = [], []
    for batch in batches:
        steps = network.run(bands=batch["bands"])[:, :, 0]
        firsts, seconds = np.split(normalised(np.einsum("bt,bte->be", batch["weights"], steps)), 2)
        cosines, is_same = firsts @ seconds.T, np.equal.outer(*np.split(batch["people"], 2))
        same.append(cosines[is_same])
        different.append(cosines[~is_same])
    return equal_error_rate(np.concatenate(same), np.concatenate(different))
