"""Find which of a recording's channels are microphones of one array, and what the other channels are.

Microphones of one array receive the same sound, so their levels in each frequency band rise and fall together, and
their lags are no longer than a TDOA. A processed output or a playback channel fails one of these tests. A mix passes
both, but is a linear combination of other channels.
"""

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.preprocessing.acoustics.analysis import WAVEFRONTS_TO_CHECK, AcousticAnalysis
from mwslc_tf.preprocessing.diagnosis.fit import ArrayFit
from mwslc_tf.preprocessing.diagnosis.long_offsets import MAX_TDOA_S, channel_lags
from mwslc_tf.preprocessing.excerpt import Excerpt
from mwslc_tf.preprocessing.thresholds import THRESHOLDS

MICROPHONE, PLAYBACK, COPY = "microphone", "playback", "a copy of channel"
DEAD, _MIX, _FOREIGN = "dead or unused", "a mix of other channels", "not a microphone of this array"
_BAND_EDGE_BINS = np.array([6, 14, 24, 38, 56, 80, 112])
_MAX_CLIPS, _POOLED_FRAMES = 12, 6
_LEAST_SPREAD_DB, _MAX_GAP_DB = 1.75, 12.0
_MAX_MIX_EIGENVALUE = 1e-5


def channel_roles(excerpt: Excerpt) -> list[str]:
    """Return, for each channel, `MICROPHONE` or a description that can follow "channel 3 is"."""
    excerpt = excerpt.thinned(_MAX_CLIPS)
    statistics = excerpt.statistics()
    roles = [DEAD if is_dead else MICROPHONE for is_dead in statistics.dead()]
    for channel, originals in enumerate(statistics.copies() & ~statistics.dead()):
        if roles[channel] == MICROPHONE and originals[:channel].any():
            roles[channel] = f"{COPY} {originals.argmax()}"
    if len(live := microphones_of(roles)) > 2:
        for index in _foreign_channels(excerpt.select_channels(live)):
            roles[live[index]] = _FOREIGN
    while len(live := microphones_of(roles)) > 2 and (mix := _mix(statistics.gram[np.ix_(live, live)])) is not None:
        roles[live[mix]] = _MIX
    return roles


def microphones_of(roles: list[str]) -> list[int]:
    """Return the channels whose role is `MICROPHONE`."""
    return [channel for channel, role in enumerate(roles) if role == MICROPHONE]


def working_subarray(
    array: MicrophoneArray, channels: list[int], is_out: np.ndarray
) -> tuple[MicrophoneArray, list[int]] | None:
    """Return the array and the channels of the microphones that are not out, or None if those form no valid array."""
    if channels and not is_out.any():
        return array, channels
    kept = [channel for channel, out in zip(channels, is_out, strict=True) if not out]
    inverted = tuple(channel for channel in array.inverted if channel in kept)
    try:
        positions = array.positions[np.flatnonzero(~is_out)]
        return MicrophoneArray(positions, tuple(kept), array.playback, inverted, array.body), kept
    except InputError:
        return None


def likely_channels(excerpt: Excerpt, array: MicrophoneArray, stated: list[int], roles: list[str]) -> list[int] | None:
    """Return the channels that the microphones seem to be on, if the stated ones are not all microphones.

    Devices deliver their microphones on consecutive channels, which a driver can wrap around the last channel. Of such
    runs, the one that fits the array best is returned. The result is None if there is no better choice than `stated`.
    """
    usable = microphones_of(roles)
    if len(usable) < len(array) or (stated and set(stated) <= set(usable)):
        return None
    runs = [[(start + step) % len(roles) for step in range(len(array))] for start in range(len(roles))]
    runs = [run for run in runs if set(run) <= set(usable)]
    if not runs:
        return None if stated else usable[: len(array)]

    def misfit(run: list[int]) -> float:
        fit = ArrayFit(array, AcousticAnalysis.of(excerpt.select_channels(run), WAVEFRONTS_TO_CHECK))
        # All rotations of a circular array fit alike, and the one that does not wrap must win that tie.
        return float(fit.tdoa_cost() / max(fit.weights.sum(), 1)) + 0.01 * (run != sorted(run))

    return runs[0] if len(runs) == 1 else min(runs, key=misfit)


def _foreign_channels(excerpt: Excerpt) -> list[int]:
    """Return the channels outside the largest cluster, and those that have a long lag which no other channel shares."""
    cluster = _largest_cluster(excerpt)
    scores, lags_s = channel_lags(excerpt, cluster[len(cluster) // 2])
    late_s = lags_s * (scores > THRESHOLDS["long offset"])
    shares_lag = (np.abs(late_s[:, None] - late_s) < MAX_TDOA_S).sum(axis=1) > 1
    if late_s.any():  # Microphones on a second interface join the cluster once they are aligned.
        cluster = _largest_cluster(excerpt.advanced(late_s))
    kept = [channel for channel in cluster if shares_lag[channel]]
    return [channel for channel in range(len(late_s)) if channel not in (kept if len(kept) > 1 else cluster)]


def _largest_cluster(excerpt: Excerpt) -> list[int]:
    """Return the largest single-linkage cluster of channels with similar band levels."""
    is_linked = foreign_scores(excerpt) <= THRESHOLDS["foreign"]
    return np.flatnonzero(is_linked[is_linked.sum(axis=1).argmax()]).tolist()


def foreign_scores(excerpt: Excerpt) -> np.ndarray:
    """Return the longest step on the best chain of channels between each two, (channels, channels).

    A step's length is the spread of two channels' level difference around its median in each band. It is relative to
    the median spread between a channel and its nearest. Gaps are capped, so that a bump or a short dropout adds little.
    """
    spectra = excerpt.spectra()[:, :, : _BAND_EDGE_BINS[-1]]
    power = np.add.reduceat(spectra.real**2 + spectra.imag**2, _BAND_EDGE_BINS[:-1], axis=2)
    power = np.add.reduceat(power, np.arange(0, power.shape[1] - 1, _POOLED_FRAMES), axis=1)
    power = power[power.any(axis=(2, 3))]
    levels_db = 10 * np.log10(power + 1e-4 * np.percentile(power, 80, axis=0) + 1e-30)
    gaps_db = (levels_db - channel_db[..., None] for channel_db in np.moveaxis(levels_db, -1, 0))
    deviations_db = (np.minimum(np.abs(gap - np.median(gap, axis=0)), _MAX_GAP_DB) for gap in gaps_db)
    spreads_db = np.array([1.25 * deviation.mean(axis=(0, 1)) for deviation in deviations_db])
    nearest_db = np.sort(np.sort(spreads_db, axis=1)[:, 1])
    steps = spreads_db / max(_LEAST_SPREAD_DB, float(nearest_db[len(nearest_db) // 2]))
    for via in range(len(steps)):
        steps = np.minimum(steps, np.maximum(steps[via, :, None], steps[via]))
    return steps


def _mix(gram: np.ndarray) -> int | None:
    """Return the index of a channel that is a weighted sum of others, from the null vector of their Gram matrix."""
    levels = np.sqrt(np.diag(gram))
    if not levels.all():
        return None
    values, vectors = np.linalg.eigh(gram / np.outer(levels, levels))
    if values[0] > _MAX_MIX_EIGENVALUE or values[0] > 0.01 * values[values > _MAX_MIX_EIGENVALUE].min():
        return None
    return int(np.abs(vectors[:, 0]).argmax())
