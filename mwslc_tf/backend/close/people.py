"""Find the microphones that have a person at them, and how much of each person bleeds into the other microphones."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mwslc_tf.backend.close.levels import TINY, BandLevels

SAME_PERSON_DB, LEAST_CORRELATION = 5.0, 0.24  # tools/fit_close_microphones.py fits these.
_SMALL_SHARE = 0.5
_FRAMES_PER_GROUP = 160
_ONSET_BANDS, _FEWEST_ONSETS = 3, 3
_EXTREME_PERCENT, _FEWEST_SHARED = 2, 10
_STRONG_PERCENT = 60  # Bleed is measured above this percentile of a source's power, where others disturb it least.
_LARGEST_RISE = 3.0  # This limit on a log power ratio keeps the edges of gated speech from deciding a correlation.
_AUDIBLE = 2.0  # Bleed is audible if it raises a microphone's power to this many times its noise.


class LevelSample:
    """Keeps a bounded random sample of frames, in which someone who seldom speaks is as well represented as anyone.

    Frames are grouped by the channel that is furthest above its noise, and by whether it is loud. With `forgets`, a new
    frame keeps a fair chance to replace an old one, so that the sample follows a stream's changes.
    """

    def __init__(self, bands: int, channels: int, forgets: bool = False) -> None:
        self._empty = np.zeros((3, 0, bands, channels), np.float32)
        self._groups, self._seen = defaultdict[int, list[np.ndarray]](list), defaultdict[int, int](int)
        self._most_seen, self._rng = 8 * _FRAMES_PER_GROUP if forgets else np.inf, np.random.default_rng(0)

    def add(self, levels: BandLevels) -> None:
        """Offer these frames to the sample."""
        speech = levels.speech_bands()
        clearest = np.log(speech.power / (speech.noise + TINY).astype(float) + 1).sum(axis=1).argmax(axis=1)
        groups = 2 * clearest + (speech.is_rising.any(axis=2).sum(axis=1) >= _ONSET_BANDS)
        has_sound = speech.power.any(axis=(1, 2))
        for group, frame in zip(groups[has_sound].tolist(), np.stack(levels, axis=1)[has_sound], strict=True):
            kept = self._groups[group]
            self._seen[group] += 1
            if len(kept) < _FRAMES_PER_GROUP:
                kept.append(frame.copy())
            elif (place := int(self._rng.random() * min(self._seen[group], self._most_seen))) < len(kept):
                kept[place] = frame.copy()

    def levels(self) -> BandLevels:
        """Return the sample, which has no frames of digital silence."""
        frames = [frame for kept in self._groups.values() for frame in kept]
        return BandLevels(*(np.stack(frames, axis=1) if frames else self._empty))


@dataclass(frozen=True, eq=False)
class BleedModel:
    """Says which channels are the `sources` of sound, and how the other channels hear them.

    `coupling` (bands, sources, channels) is a channel's power for a unit of a source's present and recent power at its
    own microphone. It is 0 for that microphone itself, and wherever no bleed is audible.
    """

    sources: list[int]
    coupling: np.ndarray

    @property
    def is_isolated(self) -> np.ndarray:
        """Return which channels (channels,) neither hear a source nor are heard elsewhere."""
        is_coupled = np.count_nonzero(self.coupling, axis=(0, 1)) > 0
        is_coupled[self.sources] |= self.coupling.any(axis=(0, 2))
        return ~is_coupled


def find_sources(
    levels: BandLevels, same_person_db: float = SAME_PERSON_DB, kept: Collection[int] = ()
) -> dict[int, np.ndarray]:
    """Return the channels that have their own source of sound, each with the frames (indices) in which it leads.

    An onset goes to the channel that is loudest once the gains are balanced. With the median level difference d[m, j]
    between the channels m and j in the onsets of m, the contrast d[m, j] + d[j, m] does not depend on the gains. Two
    channels hear the same person if their contrast is under `same_person_db`, or under twice that and also small beside
    their contrast with any third. Only the louder one then stays, or else the one that is in `kept`.
    """
    if not len((speech := levels.speech_bands()).power):
        return {}
    is_rising, overall_db = speech.is_rising, speech.mean_db(speech.is_loud.max(axis=2))
    is_heard = speech.is_loud.sum(axis=1) >= _ONSET_BANDS
    gains_db = _balancing_gains_db(overall_db, is_heard)
    has_onset = is_rising.sum(axis=1) >= _ONSET_BANDS
    is_onset, has_onset = has_onset.any(axis=1), has_onset[has_onset.any(axis=1)]
    onset_db = (speech.mean_db(is_rising.max(axis=2)) - gains_db)[is_onset]
    sources = np.flatnonzero(speech.is_loud.any(axis=(0, 1))).tolist()
    while sources:
        leader = onset_db[:, sources].argmax(axis=1)
        onsets = [onset_db[(leader == row) & has_onset[:, one]][:, sources] for row, one in enumerate(sources)]
        if min(counts := [len(frames) for frames in onsets]) < _FEWEST_ONSETS:
            del sources[np.argmin(counts)]
            continue
        differences_db = np.array([np.median(frames[:, [row]] - frames, axis=0) for row, frames in enumerate(onsets)])
        contrasts_db = differences_db + differences_db.T + np.diag(np.full(len(sources), np.inf))
        pair = list(np.unravel_index(contrasts_db.argmin(), contrasts_db.shape))
        third_db = np.delete(contrasts_db[pair], pair, axis=1).min() if len(sources) > 2 else 0.0
        if contrasts_db.min() >= np.clip(_SMALL_SHARE * third_db, same_person_db, 2 * same_person_db):
            leader = (overall_db - gains_db)[:, sources].argmax(axis=1)
            return {one: np.flatnonzero((leader == row) & is_heard[:, one]) for row, one in enumerate(sources)}
        means_db = np.concatenate([onsets[row] for row in pair]).mean(axis=0)
        del sources[min((sources[row] in kept, means_db[row], row) for row in pair)[-1]]
    return {}


def fit_bleed(levels: BandLevels, sources: dict[int, np.ndarray]) -> BleedModel:
    """Return the model of these sources, each of which has the frames in which it leads.

    A coupling is 0 unless the bleed is audible and the two channels rise and fall together, which those of people who
    merely speak at the same time do not.
    """
    _, bands, channels = levels.power.shape
    shares_sound = (onset_correlations(levels) > LEAST_CORRELATION) & ~np.eye(channels, dtype=bool)
    coupling = np.zeros((bands, len(sources), channels), np.float32)
    for row, (source, frames) in enumerate(sources.items()):
        own = BandLevels(*(values[frames] for values in levels))
        if len(frames) >= _FEWEST_ONSETS:
            coupling[:, row] = _coupling(own, source) * (shares_sound[source] & _is_audible(own, source))
    return BleedModel(list(sources), coupling)


def _is_audible(levels: BandLevels, source: int) -> np.ndarray:
    """Return which channels (channels,) are above their noise in most of a source's strongest speech, unless muted."""
    power, _, noise = levels.speech_bands()
    is_strong = power[..., source] >= np.percentile(power[..., source], 80, axis=0)
    return 2 * np.sum((power > _AUDIBLE * noise + TINY)[is_strong], axis=0) > np.count_nonzero(power[is_strong], axis=0)


def _coupling(levels: BandLevels, source: int) -> np.ndarray:
    """Return the coupling (bands, channels) from the frames in which a source leads.

    For the source j and the channel m, it is the median of (P_m - N_m) / (P_j + R_j) over the strongest frames, with
    the power P, the noise N and the recent power R. Frames in which m is digitally silent are left out. A band that
    is never loud takes the coupling of the nearest one that is.
    """
    is_loud, sent = levels.is_loud[..., source], (levels.power + levels.recent + TINY)[..., source]
    ratios = np.where(levels.power > 0, np.maximum(levels.power - levels.noise, 0) / sent[..., None], np.inf)
    medians = {}
    for band in np.flatnonzero(is_loud.sum(axis=0) >= _FEWEST_ONSETS):
        loud = np.flatnonzero(is_loud[:, band])
        weaker = min(len(loud) * _STRONG_PERCENT // 100, len(loud) - _FEWEST_ONSETS)
        medians[band] = _finite_median(ratios[loud[np.argsort(sent[loud, band])[weaker:]], band])
    if not medians:
        return np.zeros(ratios.shape[1:])
    return np.array([medians[min(medians, key=lambda known: abs(known - band))] for band in range(sent.shape[1])])


def _finite_median(values: np.ndarray) -> np.ndarray:
    """Return the median of each column's values that are below infinity, or 0 if it has none."""
    counts = np.isfinite(values).sum(axis=0)
    return np.where(counts, np.sort(values, axis=0)[counts // 2, np.arange(len(counts))], 0)


def onset_correlations(levels: BandLevels) -> np.ndarray:
    """Return the correlations (channels, channels) of log((P + N) / (R + N)) over the frames and the speech bands."""
    power, recent, noise = levels.speech_bands()
    rises = (np.log(power + noise + TINY) - np.log(recent + noise + TINY)).clip(-_LARGEST_RISE, _LARGEST_RISE)
    rises = (rises - rises.sum(axis=0) / max(len(rises), 1)).reshape(-1, power.shape[2])
    norms = np.linalg.norm(rises, axis=0) + 1e-6
    return rises.T @ rises / np.outer(norms, norms)


def _balancing_gains_db(levels_db: np.ndarray, is_heard: np.ndarray) -> np.ndarray:
    """Return the gains (channels,) that put 0 dB midway between the extremes of each pair's level difference.

    The extremes are the two people's speech, or else one person's speech and the room's sound. They are taken where
    both channels hear sound, if they ever do, since a muted microphone would make a false one. Both arguments are
    (frames, channels). Pairs whose difference varies little count most in the least-squares fit.
    """
    highest_db = np.zeros((levels_db.shape[1],) * 2)
    for first, second in combinations(range(len(highest_db)), 2):
        differences_db, is_shared = levels_db[:, first] - levels_db[:, second], is_heard[:, first] & is_heard[:, second]
        ranked_db = np.sort(differences_db[is_shared] if is_shared.sum() >= _FEWEST_SHARED else differences_db)
        skipped = len(ranked_db) * _EXTREME_PERCENT // 100
        highest_db[first, second], highest_db[second, first] = ranked_db[-1 - skipped], -ranked_db[skipped]
    weights = 1 / np.maximum(highest_db + highest_db.T, 3.0) ** 2
    laplacian = np.diag(weights.sum(axis=1)) - weights
    return np.linalg.lstsq(laplacian, np.sum(weights * (highest_db - highest_db.T) / 2, axis=1), rcond=1e-6)[0]
