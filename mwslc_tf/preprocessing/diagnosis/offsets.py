"""Find inverted channels and fixed time offsets from the cross-correlation of the reverberation.

Diffuse sound reaches two microphones at a distance d with every TDOA from -d to d equally often. Their coherence
sin(k d) / (k d) is therefore the spectrum of a box of half-width d around lag 0. An offset between the channels shifts
the box, and an inverted channel makes it negative. A talker adds a peak inside the box, but can do neither.

Boxes of several widths serve as matched filters. Only near microphones are coherent enough, so the tests run on the
links of a spanning tree, and the links' results are summed along it. Offsets are in metres, like TDOAs.
"""

from dataclasses import dataclass

import numpy as np

from mwslc_tf.core.geometry import SPEED_OF_SOUND
from mwslc_tf.preprocessing.acoustics.analysis import AcousticAnalysis
from mwslc_tf.preprocessing.acoustics.distances import wavefront_basis
from mwslc_tf.preprocessing.acoustics.sound_field import LAG_STEP_M, LAGS_M, SoundField, cross_correlation
from mwslc_tf.preprocessing.diagnosis.faults import Evidence
from mwslc_tf.preprocessing.diagnosis.fit import ArrayFit

_HALF_WIDTHS_M = np.array([0.012, 0.025, 0.045, 0.08, 0.14, 0.25, 0.5])
_TRUSTED_HALF_WIDTH_M = 0.08
_CHANCE_Z_SCORE = 5.0  # The best of all boxes and lags reaches about this by chance.
_MIN_OFFSET_M = 0.015  # A housing or a misplaced microphone explains less.
_OFFSET_STD_M, _OFFSET_STD_PER_HALF_WIDTH = 0.005, 0.25


@dataclass(frozen=True, eq=False)
class _SpanningTree:
    """Links (links,) that join each microphone but the first to a near one. A parent is linked before its children."""

    children: np.ndarray
    parents: np.ndarray

    @classmethod
    def of(cls, field: SoundField) -> "_SpanningTree":
        """Return the maximum spanning tree, by Prim's algorithm, of the magnitude-squared decay coherence."""
        similarity = np.einsum("f,fij->ij", 1 / (1 + field.wavenumbers / 20), np.abs(field.decay_coherence) ** 2)
        joined, parents = [0], []
        while rest := [microphone for microphone in range(field.microphones) if microphone not in joined]:
            child, parent = np.unravel_index(similarity[np.ix_(rest, joined)].argmax(), (len(rest), len(joined)))
            parents.append(joined[parent])
            joined.append(rest[child])
        return cls(np.array(joined[1:]), np.array(parents))

    def differences(self, values: np.ndarray) -> np.ndarray:
        """Return each child's value less its parent's, (links, ...), from values (microphones, ...)."""
        return values[self.children] - values[self.parents]

    def accumulate(self, differences: np.ndarray) -> np.ndarray:
        """Return the values (microphones,) that have these differences (links,), and are 0 at the first microphone."""
        values = np.zeros(len(differences) + 1)
        for child, parent, difference in zip(self.children, self.parents, differences, strict=True):
            values[child] = values[parent] + difference
        return values


def inversions(field: SoundField) -> Evidence:
    """Return which microphones are inverted against the first.

    A link's score is the logarithm of the ratio of the matched filters' most negative output to their most positive,
    at any lag, after adding to both what chance reaches. The score is that of the clearest link.
    """
    tree, onset_count = _SpanningTree.of(field), field.onsets.shape[1]
    onsets = np.einsum("fnl,fnl->fl", field.onsets[..., tree.children], field.onsets[..., tree.parents].conj())
    coherence = (field.decay_coherence[:, tree.children, tree.parents] + onsets / onset_count) / 2
    outputs = cross_correlation(coherence[..., None] * _box_spectra(field)[:, None]) * len(coherence)
    chance = _CHANCE_Z_SCORE * np.hypot(field.chance_coherence, onset_count**-0.5) / 2
    scores = np.log((chance - outputs.min(axis=(1, 2))) / (chance + outputs.max(axis=(1, 2))))
    return Evidence(scores.max(), tree.accumulate(scores > abs(scores.max()) / 4) % 2 == 1)


@dataclass(frozen=True, eq=False)
class OffsetEvidence:
    """How well a box at each lag explains each link's decay coherence, beyond what the wavefronts explain.

    Attributes:
        energies: The explained energy (links, widths, lags) at `LAGS_M`, plus the most that chance explains.
        best_m: The lag (links,) of each link's best box, which is how late the child is against its parent.
        half_widths_m: The half-width (links,) of that box.
        tdoas_m: The links' TDOAs (links, wavefronts) for the strong wavefronts.
        has_diffuse_sound: Whether the boxes are evidence. In a dry room they only match the talker's own peak.
    """

    tree: _SpanningTree
    energies: np.ndarray
    best_m: np.ndarray
    half_widths_m: np.ndarray
    tdoas_m: np.ndarray
    has_diffuse_sound: bool

    @classmethod
    def of(cls, analysis: AcousticAnalysis) -> "OffsetEvidence":
        """Match every box at every lag to the decay coherence, after projecting the wavefronts out of both."""
        field, wavefronts, tree = analysis.field, analysis.wavefronts, _SpanningTree.of(analysis.field)
        basis = wavefront_basis(field, wavefronts, (tree.children, tree.parents)).view(np.complex64)
        coherence = field.decay_coherence[:, tree.children, tree.parents].T
        residual = coherence - np.einsum("lt,ltf->lf", np.einsum("ltf,lf->lt", basis.conj(), coherence).real, basis)
        spectra = np.concatenate([residual[:, None], basis], axis=1).transpose(2, 0, 1)
        scores = len(spectra) * cross_correlation(spectra[..., None] * _box_spectra(field)[:, None, None])
        energies = np.maximum(scores[:, 0], 0) ** 2 / np.maximum(1 - (scores[:, 1:] ** 2).sum(axis=1), 0.1)
        energies += 2 * (_CHANCE_Z_SCORE * field.chance_coherence) ** 2
        best_m = LAGS_M[energies.max(axis=1).argmax(axis=1)]
        half_widths_m = _HALF_WIDTHS_M[energies.max(axis=2).argmax(axis=1)]
        strong_m = wavefronts.tdoas_m[wavefronts.relative_strengths > 0.5]
        return cls(tree, energies, best_m, half_widths_m, tree.differences(strong_m.T), analysis.has_diffuse_sound)

    def blind_offsets(self) -> Evidence:
        """Return offsets in seconds from the reverberation alone. The score is the clearest link's `_gains`.

        A link counts only if its box and all strong wavefronts lie to one side of lag 0. A narrow box counts for
        less, down to nothing, as it also matches one talker's early reflections. Two talkers rule that out sooner.
        """
        spread_m = np.abs(self.tdoas_m.T - self.best_m).max(axis=0, initial=0)
        is_aside = np.abs(self.best_m) > np.maximum(spread_m, self.half_widths_m) + _MIN_OFFSET_M
        trusted_m = _TRUSTED_HALF_WIDTH_M / np.clip(self.tdoas_m.shape[1], 1, 2)
        trust = np.interp(np.log(self.half_widths_m), np.log([_HALF_WIDTHS_M[0], trusted_m]), [0, 1])
        scores = self._gains(self.best_m, self.half_widths_m) * is_aside * trust
        return Evidence(scores.max(), self._grouped(self.best_m * (scores > scores.max() / 2)) / SPEED_OF_SOUND)

    def offsets_to_fit(self, fit: ArrayFit) -> Evidence:
        """Return the offsets in seconds that best explain a given array's boxes and TDOAs together.

        Each plausible grouping of the channels is tried. Its score is the sum of the links' `_gains`, plus the amount
        by which it lowers the TDOAs' cost below that of any channel order and scale. The boxes must have about the
        array's widths, since a reflection is narrower and a drift makes them wider.
        """
        tree, best = self.tree, Evidence(0.0, np.zeros(len(fit.array)))
        distances_m = fit.array.distances[tree.children, tree.parents]
        cost = fit.likeliest.tdoa_cost(at_any_scale=True)
        for groups in _plausible_groupings(self._grouped(self.best_m * (self._gains(self.best_m, distances_m) > 0))):
            late_m = self.least_squares_offsets_m(groups, fit)
            steps_m = tree.differences(late_m)
            if np.abs(steps_m).max() > _MIN_OFFSET_M:
                gain = (
                    self._gains(steps_m, distances_m)[steps_m != 0].sum() + cost - fit.tdoa_cost(fit.tdoas_m - late_m)
                )
                best = max(best, Evidence(gain, late_m / SPEED_OF_SOUND), key=lambda evidence: evidence.score)
        return best

    def least_squares_offsets_m(self, groups: np.ndarray, fit: ArrayFit | None) -> np.ndarray:
        """Return the offsets (microphones,), given that microphones with equal `groups` share one.

        Iteratively reweighted least squares matches the boxes' lags. With an array it also minimises the residuals of
        the TDOAs and, very weakly, the length of the talkers' direction vectors, which cannot be far above 1.
        """
        tree, stds_m, late_m = self.tree, self._stds_m(), np.zeros(len(groups))
        members = (groups[:, None] == np.unique(groups[groups != groups[0]])).astype(float)
        crossings = tree.differences(members)
        box_weights = np.minimum(np.ptp(self.energies, axis=(1, 2)), 1) ** 4 / stds_m**2
        for is_robust in (False, True, True, True):
            errors_m = self.best_m - late_m[tree.children] + late_m[tree.parents]
            weights = box_weights / (1 + is_robust * (errors_m / stds_m / 2) ** 2)
            gram, right_side = crossings.T * weights @ crossings, (weights * errors_m) @ crossings
            if fit is not None:
                residuals_m, shapes = fit.residuals_m(fit.tdoas_m - late_m), fit.to_residual @ members
                weights = 4 * fit.weights**2 / (fit.tdoa_stds_m**2 + is_robust * np.mean(residuals_m**2, axis=1))
                turns, directions = members.T @ fit.to_direction, (fit.tdoas_m - late_m) @ fit.to_direction
                gram = gram + weights.sum() * shapes.T @ shapes + 0.3 * (fit.weights**2).sum() * turns @ turns.T
                right_side = right_side + weights @ residuals_m @ shapes + 0.3 * turns @ (fit.weights**2 @ directions)
            late_m = late_m + members @ np.linalg.lstsq(gram, right_side, rcond=None)[0]
        return late_m

    def _gains(self, lags_m: np.ndarray, half_widths_m: np.ndarray) -> np.ndarray:
        """Return the log ratio (links,) of the energy of boxes of about these sizes at these lags to any at lag 0."""
        indices = np.clip(((lags_m - LAGS_M[0]) / LAG_STEP_M).round().astype(int), 0, len(LAGS_M) - 1)
        ratios = half_widths_m.clip(*_HALF_WIDTHS_M[[0, -1]])[:, None] / _HALF_WIDTHS_M
        is_allowed = np.maximum(ratios, 1 / ratios) < 1.7  # This admits the two nearest widths.
        shifted = (self.energies[np.arange(len(indices)), :, indices] * is_allowed).max(axis=1)
        return self.has_diffuse_sound * np.log(shifted / self.energies[..., len(LAGS_M) // 2].max(axis=1))

    def _stds_m(self) -> np.ndarray:
        """Return the expected errors (links,) of `best_m`."""
        return _OFFSET_STD_M + _OFFSET_STD_PER_HALF_WIDTH * self.half_widths_m

    def _grouped(self, link_offsets_m: np.ndarray) -> np.ndarray:
        """Return the microphones' offsets from those of the links. Offsets that lie close together take their mean."""
        late_m = self.tree.accumulate(link_offsets_m)
        order, labels = np.argsort(late_m), np.empty(len(late_m), int)
        labels[order] = np.cumsum(np.diff(late_m[order], prepend=late_m.min()) > 2 * self._stds_m().max())
        means_m = (np.bincount(labels, late_m) / np.bincount(labels))[labels]
        return means_m - means_m[0]


def _plausible_groupings(measured: np.ndarray) -> list[np.ndarray]:
    """Return the measured groups, and those that wiring makes: every second channel, one, the last few, or a pair."""
    index = np.arange(len(measured))
    groupings = [measured, index % 2, *(index == at for at in index), *(index >= at for at in index[2:-1])]
    groupings += [index // 2 == pair for pair in range(1, len(index) // 2)]
    return [groups for groups in groupings if len(set(groups)) > 1]


def _box_spectra(field: SoundField) -> np.ndarray:
    """Return the spectra (bins, widths) of boxes around lag 0, at unit energy."""
    spectra = np.sinc(np.outer(field.wavenumbers, _HALF_WIDTHS_M) / np.pi).astype(np.float32)
    return spectra / np.linalg.norm(spectra, axis=0)
