"""The weighted power minimisation distortionless response (WPD) beamformer of Nakatani and Kinoshita (2019).

It filters the present and past frames together, and so separates and dereverberates at once. That filter equals
WPE followed by a distortionless beamformer, both with frames weighted by the inverse of the speaker's power. The
factored form is used here because the steering vector is best estimated between the two steps.
"""

import numpy as np

from mwslc_tf.backend.beamforming.dereverberation import dereverberate, prediction_taps
from mwslc_tf.backend.beamforming.linear_algebra import (
    apply_weights,
    distortionless_weights,
    loaded,
    power_of,
    weighted_covariance,
)
from mwslc_tf.backend.beamforming.moving import Courses, follow_speaker
from mwslc_tf.backend.beamforming.resolution import mask_with_hop, with_hop
from mwslc_tf.backend.beamforming.steering_estimate import equalising_steering
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.stft import HOP, SAMPLE_RATE
from mwslc_tf.core.threads import map_in_threads

HOP_SAMPLES = (
    384  # frames of 48 ms hold more of a room's response than the network's, and still leave early echoes to WPE
)
FREQUENCIES = np.linspace(0, SAMPLE_RATE / 2, HOP_SAMPLES + 1)
_LOADING = 1e-6
_MASK_OFFSET = 0.05
_POWER_FLOOR = 0.03  # of a bin's mean power
_MASKED_POWER_SHARE = 0.3
_PAST_WEIGHTS = np.array([0.15, 0.3, 0.55], np.float32)  # of the three frames before an onset
_LEAST_ONSET = 0.01
_BAND_BINS = 65


def wpd(spectrum: np.ndarray, masks: Masks, steering: np.ndarray, courses: Courses | None = None) -> np.ndarray:
    """Separate (frames, bins, microphones) into (frames, bins, speakers).

    `steering` (bins, microphones, speakers) holds the anechoic vectors at this module's `FREQUENCIES`. `courses`
    has those who move, by their index.
    """
    samples = (len(spectrum) - 1) * HOP
    signals = np.ascontiguousarray(with_hop(spectrum, HOP_SAMPLES, samples).transpose(1, 2, 0))
    ratio, direct = (mask_with_hop(mask, signals.shape[-1], HOP_SAMPLES) for mask in (masks.ratio, masks.direct))
    outputs = _two_passes(signals, ratio, direct, steering.transpose(2, 0, 1).astype(np.complex128), courses or {})
    return with_hop(outputs.T, HOP, samples)


def on_own_bins(steering: np.ndarray) -> np.ndarray:
    """Vectors (bins, microphones, speakers) at this module's `FREQUENCIES`. Delays are interpolated exactly."""
    places = np.linspace(0, len(steering) - 1, len(FREQUENCIES))
    lower = np.minimum(places.astype(int), len(steering) - 2)
    share, below, above = (places - lower)[:, None, None], steering[lower], steering[lower + 1]
    phase = np.angle(below) + share * np.angle(above * below.conj())
    return ((1 - share) * np.abs(below) + share * np.abs(above)) * np.exp(1j * phase)


def _two_passes(
    signals: np.ndarray, ratio: np.ndarray, direct: np.ndarray, anechoic: np.ndarray, courses: Courses
) -> np.ndarray:
    """From signals (bins, microphones, frames) to outputs shaped as the masks, (speakers, bins, frames).

    The first pass takes each speaker's power from the masks and shares one WPE filter. The second refines powers and
    masks with the outputs of the first.
    """
    taps, speakers = prediction_taps(*signals.shape), range(len(anechoic))

    shared = dereverberate(
        signals, _inverse(power_of(signals).mean(axis=1) * (direct.sum(axis=0) + _MASK_OFFSET)), taps
    )
    total_power = power_of(shared).mean(axis=1)
    levelling = np.sqrt(_inverse(total_power))  # keeps a few loud frames from deciding the steering vector

    def beamform(dry: np.ndarray, speaker: int, weights: np.ndarray, own: np.ndarray, rest: np.ndarray) -> np.ndarray:
        if speaker in courses:
            return follow_speaker(dry, weights, courses[speaker].steering)
        speech, interference, minimised = _covariances(dry, [levelling * own**2, levelling * rest**2, weights])
        minimised = loaded(minimised, _LOADING)
        vector = equalising_steering(anechoic[speaker], speech, interference, minimised)
        return apply_weights(distortionless_weights(minimised, vector), dry)

    masked_power, emphasis = total_power * direct, direct + _MASK_OFFSET
    brisk = [i for i, course in courses.items() if course.is_brisk]  # no filter can predict their reverberation
    first = [
        beamform(signals, i, levelling * (1 - direct[i]) ** 4, direct[i], 1 - ratio[i])
        if i in brisk
        else beamform(shared, i, _inverse(masked_power[i] * emphasis[i]), direct[i], 1 - ratio[i])
        for i in speakers
    ]
    output_power = power_of(np.stack(first))
    share = output_power / (output_power.sum(axis=0) + 1e-20)
    outputs = list(first)
    for i in set(speakers).difference(brisk):
        weights = _inverse((output_power[i] + _MASKED_POWER_SHARE * masked_power[i]) * emphasis[i])
        dry = dereverberate(signals, weights, taps)
        own = direct[i] * share[i] * _onsets(output_power[i])
        outputs[i] = beamform(dry, i, weights, own, 1 - np.sqrt(ratio[i] * share[i]))
    return np.stack(outputs)


def _covariances(signals: np.ndarray, weightings: list[np.ndarray]) -> np.ndarray:
    """(weightings, bins, microphones, microphones), in double precision: at low frequencies they are near singular."""

    def in_band(start: int) -> np.ndarray:
        band = slice(start, start + _BAND_BINS)
        precise = signals[band].astype(np.complex128)
        return np.stack([weighted_covariance(precise, weights[band]) for weights in weightings])

    return np.concatenate(map_in_threads(in_band, range(0, len(signals), _BAND_BINS)), axis=1)


def _onsets(power: np.ndarray) -> np.ndarray:
    """The share of each power (bins, frames) that is new against the frames before, and so holds fewer reflections."""
    padded = np.pad(power, ((0, 0), (len(_PAST_WEIGHTS), 0)))
    past = np.lib.stride_tricks.sliding_window_view(padded[:, :-1], len(_PAST_WEIGHTS), axis=1) @ _PAST_WEIGHTS
    return np.maximum(1 - past / (power + 1e-20), _LEAST_ONSET)


def _inverse(power: np.ndarray) -> np.ndarray:
    """Frame weights (bins, frames): the inverse of the power relative to its mean, which is floored."""
    return 1 / np.maximum(power / (power.mean(axis=-1, keepdims=True) + 1e-30), _POWER_FLOOR)
