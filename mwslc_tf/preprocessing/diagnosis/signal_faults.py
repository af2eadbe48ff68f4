"""Find and correct the faults of the microphones' signals: clicks, polarity, and long and short offsets.

Each fault has its own test, which gives a score and a correction from the same measurements. All tests that pass their
thresholds are applied together. One fault can hide another, so they then run again on the corrected excerpt.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.preprocessing.acoustics.analysis import WAVEFRONTS_TO_CHECK, WAVEFRONTS_TO_ESTIMATE, AcousticAnalysis
from mwslc_tf.preprocessing.corrections import Corrections, declicked
from mwslc_tf.preprocessing.diagnosis.crackle import crackle_scores, donor_gain
from mwslc_tf.preprocessing.diagnosis.faults import Evidence
from mwslc_tf.preprocessing.diagnosis.fit import ArrayFit
from mwslc_tf.preprocessing.diagnosis.long_offsets import long_offsets, unwrapped_offsets_s
from mwslc_tf.preprocessing.diagnosis.offsets import OffsetEvidence, inversions
from mwslc_tf.preprocessing.envelopes import MAX_OFFSET_S
from mwslc_tf.preprocessing.excerpt import Excerpt
from mwslc_tf.preprocessing.thresholds import THRESHOLDS

_MAX_ROUNDS, _WHOLE_SAMPLE_TOLERANCE_S = 4, 1.2e-5


@dataclass(frozen=True, eq=False)
class RigMeasurements:
    """The measurements that the tests share, of an excerpt of microphones whose array can be unknown."""

    excerpt: Excerpt
    array: MicrophoneArray | None

    @property
    def max_wavefronts(self) -> int:
        """Return how many wavefronts are searched for."""
        return WAVEFRONTS_TO_ESTIMATE if self.array is None else WAVEFRONTS_TO_CHECK

    @cached_property
    def analysis(self) -> AcousticAnalysis:
        """Return the sound field with its wavefronts and distances."""
        return AcousticAnalysis.of(self.excerpt, self.max_wavefronts)

    @cached_property
    def fit(self) -> ArrayFit | None:
        """Return the given array's fit."""
        return None if self.array is None else ArrayFit(self.array, self.analysis)

    def evidence(self) -> dict[str, Evidence]:
        """Return the result of each test. The offsets, in seconds, need no test if the TDOAs confirm the array."""
        clicks = crackle_scores(self.excerpt)
        tests = {
            "crackle": Evidence(clicks.max(), clicks > THRESHOLDS["crackle"]),
            "inverted": inversions(self.analysis.field),
        }
        if self.fit is not None and self.fit.is_confirmed:
            return tests
        boxes = OffsetEvidence.of(self.analysis)
        tests["long offset"] = long_offsets(self.excerpt, reference=int(clicks.argmin() * tests["crackle"].values[0]))
        if self.fit is not None and len(self.analysis.wavefronts):
            tests["short offset"] = boxes.offsets_to_fit(self.fit)
        return tests | {"blind offset": boxes.blind_offsets()}


class SignalFaultDetector:
    """Runs the tests on an excerpt of microphones that are on the recording's `channels`.

    Attributes:
        measured: The measurements of the corrected excerpt.
        late_s: The offsets (microphones,) that were corrected.
        unalignable_s: The offsets (microphones,) that are too long to correct.
    """

    def __init__(self, excerpt: Excerpt, channels: list[int], array: MicrophoneArray | None) -> None:
        self.channels, self._excerpt, self.measured = channels, excerpt, RigMeasurements(excerpt, array)
        self.late_s, self.unalignable_s = np.zeros((2, len(channels)))
        self._is_inverted, self._is_crackling = np.zeros((2, len(channels)), bool)
        self._donors: dict[int, tuple[int, float]] = {}
        for _ in range(_MAX_ROUNDS):
            evidence = self.measured.evidence()
            found = {name: values for name, (score, values) in evidence.items() if score > THRESHOLDS[name]}
            if not found:
                break
            if "long offset" in found:
                unwrapped_s = unwrapped_offsets_s(self.measured.excerpt, found["long offset"])
                if np.abs(unwrapped_s).max() > MAX_OFFSET_S:
                    self.unalignable_s = unwrapped_s
                    return
            self._is_crackling |= found.pop("crackle", False)
            if "inverted" in found:  # A negative box has positive side lobes, which would pass for a short offset.
                self._is_inverted ^= found["inverted"]
                self.late_s = self.late_s + found.get("long offset", 0)
            else:  # One offset can pass several tests.
                self.late_s = self.late_s + next(iter(found.values()), 0)
            self._measure_corrected()
            if self.late_s.any():
                self.refine_offsets(array)

    def refine_offsets(self, array: MicrophoneArray | None) -> None:
        """Refine the offsets found so far to a fraction of a sample, with the array's positions if they are given."""
        analysis = self.measured.analysis
        fit = ArrayFit(array, analysis) if array is not None and len(analysis.wavefronts) else None
        further_m = OffsetEvidence.of(analysis).least_squares_offsets_m(self.late_s, fit)
        self.late_s = self.late_s + further_m / SPEED_OF_SOUND
        self._measure_corrected()

    def corrections(self) -> Corrections:
        """Return the corrections by channel. The largest group with one offset, or one polarity, counts as right."""
        rate, (offsets_s, counts) = self._excerpt.sample_rate, np.unique(self.late_s.round(7), return_counts=True)
        late = (self.late_s - offsets_s[counts.argmax()]) * rate
        late = np.where(np.abs(late - late.round()) < _WHOLE_SAMPLE_TOLERANCE_S * rate, late.round(), late.round(2))
        late_samples = {channel: count for channel, count in zip(self.channels, late.tolist(), strict=True) if count}
        is_inverted = self._is_inverted ^ (self._is_inverted.mean() > 0.5)
        inverted = frozenset(np.compress(is_inverted, self.channels).tolist())
        return Corrections(inverted, late_samples, self._donors)

    def _measure_corrected(self) -> None:
        """Correct the excerpt as `Corrector` will. A crackling channel's donor is the most coherent clean channel."""
        excerpt = self._excerpt.aligned(self.late_s) if self.late_s.any() else self._excerpt
        excerpt, clean = excerpt.with_signs(np.where(self._is_inverted, -1, 1)), np.flatnonzero(~self._is_crackling)
        similarity = (np.abs(self.measured.analysis.field.decay_coherence) ** 2).sum(axis=0)
        for index in np.flatnonzero(self._is_crackling & (len(clean) > 0)).tolist():
            donor = clean[similarity[index, clean].argmax()]
            gain = donor_gain(excerpt, index, donor)
            self._donors[self.channels[index]] = self.channels[donor], gain
            excerpt.audio[index] = declicked(excerpt.audio[index], gain * excerpt.audio[donor], SAMPLE_RATE)
        self.measured = replace(self.measured, excerpt=excerpt)
