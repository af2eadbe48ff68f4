"""Make the array that `mwslc calibrate` stores, from a recording and optionally from a guess whose frame is kept."""

from dataclasses import replace

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.inputs.sources import AudioSource
from mwslc_tf.preprocessing.diagnosis.check import check_recording
from mwslc_tf.preprocessing.diagnosis.fit import GOOD_COST, ArrayFit
from mwslc_tf.preprocessing.diagnosis.screening import screen_recording
from mwslc_tf.preprocessing.geometry.estimation import ArrayEstimate, estimate_array, estimate_positions
from mwslc_tf.preprocessing.synchronisation.recorders import synchronise

_SCALE_TOLERANCE, _MIN_SCALE_GAIN = 0.15, 1.0  # A guess within the tolerance is as exact as the measurement.
_BAD_DISTANCE_COST = 1.5


def calibrate(source: AudioSource, guess: MicrophoneArray | None) -> ArrayEstimate:
    """Return the estimated array, or the corrected guess if there is one. The array lists the inverted channels."""
    result = _estimated(source) if guess is None else _corrected_guess(source, guess)
    return replace(result, array=replace(result.array, inverted=tuple(sorted(result.diagnosis.corrections.inverted))))


def _estimated(source: AudioSource) -> ArrayEstimate:
    source, scan, clock_faults = synchronise(source)
    result = estimate_array(screen_recording(source, scan))
    return replace(result, diagnosis=replace(result.diagnosis, faults=[*clock_faults, *result.diagnosis.faults]))


def _corrected_guess(source: AudioSource, guess: MicrophoneArray) -> ArrayEstimate:
    """Return the guess in the channel order and at the scale that fit, or an estimate if its shape is wrong.

    A guess with a body keeps its positions, since the estimate knows of no body.
    """
    report = check_recording(source, guess)
    if (diagnosis := report.diagnosis) is None or diagnosis.fit is None:
        if not report.faults:
            raise InputError("too little of the recording is usable; record more speech while the device plays nothing")
        causes = " and ".join(fault.text for fault in report.faults[:3])
        raise InputError(f"cannot calibrate, because {causes}; `mwslc check` with this --array says what to do")
    channels, analysis = diagnosis.reordered_channels, diagnosis.fit.analysis
    analysis = replace(analysis, field=analysis.field.select(list(map(diagnosis.channels.index, channels))))
    if not (len(analysis.wavefronts) or analysis.distances.has_reverberation):
        raise InputError("the recording has neither direct sound nor reverberation; record some seconds of speech")
    notes, positions, body = [], guess.positions, guess.body
    scale, gain = ArrayFit(guess, analysis).best_scale()
    is_off = abs(np.log(scale)) > _SCALE_TOLERANCE and gain > _MIN_SCALE_GAIN and (scale > 1 or analysis.shows_size)
    if body is None and (is_off or any(fault.kind == "scale" for fault in report.faults)):
        positions = positions.mean(axis=0) + scale * guess.centred
        notes = [f"the array is {scale:.2f} times as large as --array says, so its positions were scaled"]
    fit = ArrayFit(MicrophoneArray(positions, body=body), analysis)
    is_wrong = fit.tdoa_cost() > GOOD_COST * fit.weights.sum() and fit.distance_cost() > _BAD_DISTANCE_COST
    if is_estimated := bool(is_wrong and body is None):
        positions = _procrustes_aligned(estimate_positions(analysis), guess.positions)
        fit = ArrayFit(MicrophoneArray(positions), analysis)
        notes = ["the shape of --array does not fit, so the positions were estimated and rotated to lie closest to it"]
    playback = tuple(channel for channel in guess.playback if channel not in channels)
    array = MicrophoneArray(positions.round(5) + 0.0, tuple(channels), playback, body=body)
    faults = [fault for fault in report.faults if body or fault.kind not in ("scale", "misfit")]
    return ArrayEstimate(array, replace(diagnosis, faults=faults, fit=fit), notes + report.notes, is_estimated)


def _procrustes_aligned(positions: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return positions (microphones, 3) shifted, rotated and perhaps mirrored to lie closest to `target`."""
    centred, centre = positions - positions.mean(axis=0), target.mean(axis=0)
    left, _, right = np.linalg.svd(centred.T @ (target - centre))
    return centred @ left @ right + centre
