"""Decide whether two channels share a clock, and if they do not, measure one's clock against the other's."""

from dataclasses import dataclass

import numpy as np

from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray
from mwslc_tf.inputs.sources import AudioSource
from mwslc_tf.preprocessing.excerpt import Excerpt
from mwslc_tf.preprocessing.synchronisation.clock import Clock
from mwslc_tf.preprocessing.synchronisation.drift import ClipPairs, Correlograms, advanced, clip_spectra
from mwslc_tf.preprocessing.synchronisation.offset import constant_offset
from mwslc_tf.preprocessing.synchronisation.resampled import ClockedReader

MAX_ACOUSTIC_S = 0.03  # Sound travels 10 m in this time, so a longer delay comes from the recorders.
MIN_DRIFT_EVIDENCE = 7.7  # tools/fit_clock_tests.py fits this.
# These three decide only whether a recording is searched further.
_SUSPICIOUS_EVIDENCE, _MIN_SHARED_SCORE, _MIN_SLOPE_SCORE = 5.0, 6.0, 15.0
_CLEAR_TAILS = 10.0  # With this score, the tails measure a drift better than the direct sound does.
_SHORT_S = 60.0  # Over a longer time, hardly any two of a few clips have the same talker in the same place.
_MIN_CLIPS, _MAX_CLIPS = 3, 128
_MAX_READINGS, _SETTLED_DRIFT = 3, 3e-5  # A drift this small hardly smears a clip.


@dataclass(frozen=True, eq=False)
class Channel:
    """One column of a file that lasts for `seconds`, with its clock as far as it is known."""

    file: AudioSource
    column: int
    seconds: float
    clock: Clock

    @property
    def span_s(self) -> tuple[float, float]:
        """The reference times at which the file starts and ends."""
        return self.clock.reference_time_s(0), self.clock.reference_time_s(self.seconds)

    def spectra(self, starts: np.ndarray, clock: Clock) -> np.ndarray:
        """Return the `clip_spectra` from these rising samples of the reference on, when read with this clock."""
        reader, rate = ClockedReader(self.file, [self.column], clock), self.file.sample_rate
        clips = (np.nan_to_num(reader.read(start, rate), posinf=0, neginf=0) for start in starts.tolist())
        return np.concatenate([clip_spectra(clip) for clip in clips])


@dataclass(frozen=True, eq=False)
class Measurement:
    """A channel's clock, the evidence for its drift as a z-score, and the error of its offset."""

    clock: Clock
    drift_evidence: float
    error_s: float


def seem_in_step(correlograms: Correlograms, largest_move_s: float, max_offset_s: float) -> bool:
    """Return whether a few clips show shared sound, less than `max_offset_s` apart, and no sign of drift.

    This is quick, and lets ordinary recordings skip the search. A movement changes a TDOA by at most `largest_move_s`.
    """
    if len(correlograms.times_s) < _MIN_CLIPS:
        return False
    peaks_s, wholes = correlograms.clear_peaks_s(), correlograms.wholes()
    is_short_and_clear = np.ptp(correlograms.times_s) < _SHORT_S and 2 * len(peaks_s) >= len(correlograms.times_s)
    if not (is_short_and_clear or wholes.score(0) > _MIN_SHARED_SCORE):
        return False
    if len(peaks_s) and abs(np.median(peaks_s)) > max_offset_s:
        return False
    if wholes.score(0) < _MIN_SLOPE_SCORE and abs(_steady_slope(correlograms, 0.0)) > _SETTLED_DRIFT:
        return False
    return likeliest_drift(correlograms, 0.0, largest_move_s)[2] < _SUSPICIOUS_EVIDENCE


def largest_move_in(array: MicrophoneArray | None) -> float:
    """Return the seconds by which a moving talker can change a TDOA, with a margin for an array's wrong size."""
    return MAX_ACOUSTIC_S if array is None else 5 * array.aperture_m / SPEED_OF_SOUND


def drifts_in(excerpt: Excerpt, array: MicrophoneArray) -> np.ndarray:
    """Return the seconds per second (microphones,) by which each falls behind the clock that most of them share."""
    spectra, drifts = clip_spectra(excerpt.audio), np.zeros(len(array))
    for index in range(1, len(array)):
        correlograms = Correlograms.of(spectra[0], spectra[index], excerpt.starts_s)
        if len(correlograms.times_s) >= _MIN_CLIPS:
            _, drift, evidence = likeliest_drift(correlograms, 0.0, largest_move_in(array))
            drifts[index] = drift * (evidence > MIN_DRIFT_EVIDENCE)
    return drifts if np.mean(drifts != 0) <= 0.5 else -np.median(drifts[drifts != 0]) * (drifts == 0)


def measure_clock(anchor: Channel, other: Channel, largest_move_s: float) -> Measurement:
    """Return the clock of `other`, whose present one must be right to about 30 ms.

    The clock has the anchor's drift, unless there is evidence of another. Between recorders that start apart, which
    surely have their own crystals, even a slight drift counts.
    """
    rate, clock = anchor.file.sample_rate, other.clock
    first_s, last_s = max(anchor.span_s[0], other.span_s[0]), min(anchor.span_s[1], other.span_s[1])
    if (count := min(int(last_s - first_s), _MAX_CLIPS)) < 1:
        return Measurement(clock, 0.0, MAX_ACOUSTIC_S)
    starts = np.rint(rate * np.linspace(first_s, last_s - 1, count)).astype(np.int64)
    times_s, anchor_spectra = starts / rate + 0.5, anchor.spectra(starts, anchor.clock)
    middle_s, evidence = float(times_s.mean()), 0.0
    start_gap_s = float(clock.late_at(middle_s) - anchor.clock.late_at(middle_s))
    for reading in range(1, _MAX_READINGS + 1):
        spectra, applied = other.spectra(starts, clock), clock.drift - anchor.clock.drift
        correlograms, correction = Correlograms.of(anchor_spectra, spectra, times_s), Clock.line()
        if len(correlograms.times_s) < _MIN_CLIPS:
            break
        pairs, drift, evidence = likeliest_drift(correlograms, applied, largest_move_s)
        trial = drift if evidence > _SUSPICIOUS_EVIDENCE else _steady_slope(correlograms, applied)
        if abs(trial) > _SETTLED_DRIFT and reading < _MAX_READINGS:
            clock += Clock.line(-trial * middle_s, trial)
            continue
        is_apart = abs(start_gap_s) > 2 * MAX_ACOUSTIC_S and correlograms.tails().score(drift) > _CLEAR_TAILS
        is_slight = abs(drift + applied) * np.ptp(times_s) < largest_move_s
        evidence = 0.0 if is_slight and not pairs.is_steady(drift, applied) else evidence
        is_drifting = evidence > MIN_DRIFT_EVIDENCE or is_apart
        correction = pairs.fitted_clock(drift) if is_drifting else Clock.line(applied * middle_s, -applied)
        break
    clock += correction
    offset = constant_offset(anchor_spectra, advanced(spectra, correction.late_at(times_s)), times_s)
    if offset is None:
        return Measurement(clock, evidence, MAX_ACOUSTIC_S)
    return Measurement(clock + Clock.line(offset.late_s), evidence, offset.error_s)


def likeliest_drift(
    correlograms: Correlograms, applied: float, largest_move_s: float
) -> tuple[ClipPairs, float, float]:
    """Return the pairs that show the drift best, the drift that remains after the `applied` one, and its evidence."""
    tails = correlograms.tails()
    drift = tails.best_drift()
    evidence = tails.evidence(drift, applied)
    if tails.score(drift) > _CLEAR_TAILS:
        return tails, drift, evidence
    wholes = correlograms.wholes()
    whole_drift = wholes.best_drift()
    whole_evidence = wholes.evidence(whole_drift, applied, largest_move_s)
    return (wholes, whole_drift, whole_evidence) if whole_evidence > evidence else (tails, drift, evidence)


def _steady_slope(correlograms: Correlograms, applied: float) -> float:
    """Return the rate at which the direct sound's TDOA keeps changing, or 0 if it does not.

    That can be a walk. But it can also be a drift so fast that it smears the tails, which shows once it is removed.
    """
    wholes = correlograms.wholes()
    slope = wholes.best_drift()
    return slope if wholes.evidence(slope, applied) > _MIN_SLOPE_SCORE else 0.0
