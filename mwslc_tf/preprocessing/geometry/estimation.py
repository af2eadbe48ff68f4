"""Estimate the array that made a recording: which channels are its microphones, and where they are."""

from dataclasses import dataclass, replace

import numpy as np

from mwslc_tf.arrays.devices import DEVICES
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MAX_MICROPHONES, MicrophoneArray
from mwslc_tf.preprocessing.acoustics.analysis import AcousticAnalysis
from mwslc_tf.preprocessing.acoustics.distances import DISTANCES_M, DistanceCosts
from mwslc_tf.preprocessing.acoustics.sound_field import cross_correlation
from mwslc_tf.preprocessing.acoustics.wavefronts import Wavefronts
from mwslc_tf.preprocessing.channel_statistics import ONLY_ONE_CHANNEL, SAME_SIGNAL
from mwslc_tf.preprocessing.diagnosis.channel_roles import COPY, DEAD, MICROPHONE, PLAYBACK, microphones_of
from mwslc_tf.preprocessing.diagnosis.diagnose import Diagnosis
from mwslc_tf.preprocessing.diagnosis.faults import channels_that
from mwslc_tf.preprocessing.diagnosis.fit import ArrayFit
from mwslc_tf.preprocessing.diagnosis.playback import remove_echo
from mwslc_tf.preprocessing.diagnosis.screening import Screening
from mwslc_tf.preprocessing.diagnosis.signal_faults import SignalFaultDetector
from mwslc_tf.preprocessing.excerpt import MIN_SECONDS
from mwslc_tf.preprocessing.geometry.positions import fit_positions, in_standard_frame

_MAX_PLAUSIBLE_COST, _CERTAIN_STRENGTH = 3.0, 0.3
_WEIGHT_WITHOUT_REVERBERATION = 0.3
_MIN_SPACING_M, _MIN_CORRELATION, _MIN_ASYMMETRY = 0.012, 0.15, 0.25
_MAX_TREBLE_COHERENCE = 0.45  # Microphones reach about 0.4 if they are 2 cm apart, or have a talker at broadside.
_ADVICE = (
    "record with spaced microphones in one room, or give their positions with --array, "
    "or --array close if each person has their own"
)


@dataclass(frozen=True, eq=False)
class ArrayEstimate:
    """An array with its channels, its diagnosis, and notes for the user.

    `is_estimated` is False if the positions are those of a guess that only needed another order or scale.
    """

    array: MicrophoneArray
    diagnosis: Diagnosis
    notes: list[str]
    is_estimated: bool = True


def estimate_array(screening: Screening) -> ArrayEstimate:
    """Return the array of a screened recording. Raise an `InputError` if the recording does not reveal one."""
    screening.require_aligned_pair()
    if len(screening.excerpt.audio) == 1:
        raise InputError("the recording is mono; give a channel, or a mono file, for each of two or more microphones")
    if screening.excerpt.seconds < MIN_SECONDS:
        raise InputError("there is too little sound to estimate the array; record more speech, or give --array")
    roles = screening.roles()
    channels, playback = _microphones_and_playback(roles)
    echo = remove_echo(screening.excerpt, channels, playback, is_stream=False)
    detector = SignalFaultDetector(echo.excerpt, channels, None)
    _require_raw_microphones(detector.measured.analysis, roles)
    _require_spaced_microphones(detector.measured.analysis)
    positions = estimate_positions(detector.measured.analysis)
    if detector.late_s.any():
        detector.refine_offsets(MicrophoneArray(positions))
        positions = estimate_positions(detector.measured.analysis)
    array, analysis = MicrophoneArray(positions, tuple(channels), tuple(playback)), detector.measured.analysis
    diagnosis = Diagnosis(channels, fit=ArrayFit(array, analysis))
    diagnosis = diagnosis.with_corrections(detector.corrections(), echo)
    diagnosis = replace(diagnosis, faults=[*screening.faults.values(), *diagnosis.faults])
    for channel in set(playback) - set(screening.muted):
        roles[channel] = PLAYBACK
    return ArrayEstimate(array, diagnosis, _notes(roles, analysis.shows_size))


def estimate_positions(analysis: AcousticAnalysis) -> np.ndarray:
    """Return the positions (microphones, 3) in metres, in the standard frame.

    A weak wavefront is dropped if a TDOA far exceeds its pair's plausible distances, as happens when one microphone has
    locked onto a reflection. The distances count for less if there is little reverberation.
    """
    wavefronts, costs, (first, second) = analysis.wavefronts, analysis.distances.costs, analysis.field.pairs
    longest_m = np.where(costs < _MAX_PLAUSIBLE_COST, DISTANCES_M, 0).max(axis=1)
    tdoas_m = np.abs(wavefronts.tdoas_m[:, first] - wavefronts.tdoas_m[:, second])
    is_kept = (tdoas_m < 1.5 * longest_m + _MIN_SPACING_M).all(axis=1) | (wavefronts.strengths > _CERTAIN_STRENGTH)
    kept = Wavefronts(wavefronts.tdoas_m[is_kept], wavefronts.strengths[is_kept])
    weight = 1 if analysis.shows_size else _WEIGHT_WITHOUT_REVERBERATION
    return in_standard_frame(fit_positions(DistanceCosts(weight * costs), kept))


def _microphones_and_playback(roles: list[str]) -> tuple[list[int], list[int]]:
    """Return the microphones' channels, and the playback channels if the layout is that of a known device.

    Playback is not guessed otherwise, because a channel without reverberation can also be a talker's own microphone.
    """
    channels = microphones_of(roles)
    if len(channels) > MAX_MICROPHONES:
        raise InputError(
            f"{len(channels)} channels are microphones, above the limit of {MAX_MICROPHONES}; "
            'give --array a file whose "channels" lists those to use'
        )
    if len(channels) < 2:
        has_copy = any(role.startswith(COPY) for role in roles)
        raise InputError(SAME_SIGNAL if has_copy else ONLY_ONE_CHANNEL.format(*channels))
    for device in DEVICES.values():
        if device.recorded_channels == len(roles) and list(device.array().channels or ()) == channels:
            return channels, list(device.playback)
    return channels, []


def _require_raw_microphones(analysis: AcousticAnalysis, roles: list[str]) -> None:
    """Raise an `InputError` if a device seems to have delivered only its two processed outputs.

    Its microphones' channels are then silent. Outputs that are mixed from the same microphones stay in phase in the
    treble of the reverberation and the noise, where spaced microphones are incoherent.
    """
    channels, dead = microphones_of(roles), [channel for channel, role in enumerate(roles) if role == DEAD]
    field = analysis.field
    coherence = field.decay_coherence[:, 0, 1].real + field.common_share * field.noise_shares
    if len(channels) == 2 and len(dead) >= 2 and coherence[len(coherence) // 2 :].mean() > _MAX_TREBLE_COHERENCE:
        raise InputError(
            f"no two microphones are live: {channels_that(dead, 'is', 'are')} silent, and "
            f"{channels_that(channels, 'seems', 'seem')} to be a device's processed outputs, which show no direction; "
            'switch its raw channels on, or give --array a file whose "channels" lists the microphones'
        )


def _require_spaced_microphones(analysis: AcousticAnalysis) -> None:
    """Raise an `InputError` unless the distances, or a GCC-PHAT that is asymmetric around lag 0, show some spacing."""
    if np.mean(analysis.distances.is_informative & (analysis.distances.best_m > _MIN_SPACING_M)) >= 0.5:
        return
    correlations = cross_correlation(analysis.field.onset_coherence())
    highest, asymmetry = np.abs(correlations).max(), np.abs(correlations - correlations[:, ::-1]).max()
    if not len(analysis.wavefronts) and highest < _MIN_CORRELATION:
        raise InputError(f"the channels share too little sound to estimate the array; {_ADVICE}")
    if asymmetry < _MIN_ASYMMETRY * highest:
        raise InputError(
            "cannot estimate the array, because sound reaches all channels at the same time, "
            f"as with coincident capsules, a panned mix or Ambisonics B-format; {_ADVICE}"
        )


def _notes(roles: list[str], shows_size: bool) -> list[str]:
    """Return notes on the frame, on a doubtful size, and on each kind of channel that is no microphone."""
    notes = ["angles are relative to the first microphones and can be mirrored (--array sets your own frame)"]
    if not shows_size:
        notes.append("there is too little reverberation to measure the array's size, so angles can be distorted")
    for role in dict.fromkeys(role for role in roles if role != MICROPHONE):
        channels = [channel for channel, other in enumerate(roles) if other == role]
        notes.append(f"{channels_that(channels, 'is', 'are')} left out ({role})")
    return notes
