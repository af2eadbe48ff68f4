"""The NumPy kernels of the weightless layers in `mwslc_tf.networks.spatial_layers` and `input_layers`.

Those layers have the equations and shapes. The kernels follow the calling convention of `kernels`.
"""

import math

import numpy as np

from mwslc_tf.core.sphere import ring_columns
from mwslc_tf.core.steering import SEGMENT_FRAMES

_LOG2_E = 1.4426950408889634
CACHE_LINE_VALUES = 16
MEAN_SCALE = 2.0**-30  # Scaled so, a column with the mean match is as good as zero among the centred ones.
_CACHED_VALUES = 2**16
_CACHED_FRAMES = 4  # The votes of this many frames stay in the cache through all the passes over them.


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Return a float32 array that starts on a cache line. BLAS is quicker with rows that all do."""
    size = math.prod(shape)
    memory = np.empty(size + CACHE_LINE_VALUES, np.float32)
    start = -memory.__array_interface__["data"][0] // memory.itemsize % CACHE_LINE_VALUES
    return memory[start : start + size].reshape(shape)


def channel_normalise(spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors, which are laid out in memory as `outer_product` needs them, and the powers."""
    planes = spectrum[:, :, 1:].transpose(4, 3, 0, 2, 1).copy()
    power = np.einsum("cmbkt,cmbkt->bkt", planes, planes)
    planes *= 1 / np.sqrt(power + 1e-20)
    return planes.transpose(2, 4, 3, 1, 0), np.ascontiguousarray(power.swapaxes(1, 2))[..., None]


def outer_product(vectors: np.ndarray) -> np.ndarray:
    """Return the packed outer products as a view of an array that is (entries, batch, bins, frames) in memory.

    That layout gives NumPy long rows here, and gives BLAS one matrix for each bin in `match`.
    """
    real, imag = np.ascontiguousarray(vectors.transpose(4, 3, 0, 2, 1))
    differences, sums, packed = real - imag, real + imag, np.empty((len(real), *real.shape), np.float32)
    step = max(1, _CACHED_VALUES // real.size)
    for rows in (slice(start, start + step) for start in range(0, len(real), step)):
        np.multiply(real[rows, None], differences, out=packed[rows])
        packed[rows] += imag[rows, None] * sums
    return packed.reshape(-1, *packed.shape[2:]).transpose(1, 3, 2, 0)


def pair_bins(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pairs = products[:, :, 0::2] + products[:, :, 1::2]
    pairs *= 0.5
    return pairs, channel_dot(pairs, pairs)


def log_ratio(power: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return 0.25 * np.log(power / (reference + 1e-20) + 1e-5)


def match(
    products: np.ndarray, table: np.ndarray, *, merging: np.ndarray | None = None, rows: np.ndarray | None = None
) -> np.ndarray:
    """Return the matches.

    If `table` was shortened by `steering.distinct_rows`, `merging` is the matrix from there. If it has only some of
    its rows, `rows` holds their indices.
    """
    if merging is not None:
        products = (products.swapaxes(1, 2) @ merging).swapaxes(1, 2)
    if rows is not None:
        products = products.transpose(3, 0, 2, 1).take(rows, axis=0).transpose(1, 3, 2, 0)
    matches = aligned_empty((*products.shape[:3], table.shape[-1]))
    tables = [table] if table.ndim < 5 else list(table.swapaxes(0, 1))
    length = SEGMENT_FRAMES if len(tables) > 1 else products.shape[1]
    for number, part in enumerate(tables):
        frames = slice(number * length, (number + 1) * length)
        np.matmul(products[:, frames].swapaxes(1, 2), part, out=matches[:, frames].swapaxes(1, 2))
    return matches


def match_summary(matches: np.ndarray, *, shares: np.ndarray | None = None, **_: np.ndarray) -> np.ndarray:
    """Return the summary.

    `shares` says that the matches come from a table that `steered.specialise_for_array` prepared, and holds the share
    of the grid in each of its columns. They have their mean removed, and the last is that mean times `MEAN_SCALE`.
    """
    centred, mean = _centred(matches, shares)
    # The largest centred match is not negative, and such floats have the order of their bits, which compare faster.
    starts = np.arange(0, centred.size, centred.shape[-1])
    margin = np.maximum.reduceat(centred.reshape(-1).view(np.int32), starts).view(np.float32).reshape(mean.shape)
    best = mean + margin
    return np.stack([best, mean, _closeness(best), 0.5 * np.log(margin + 0.01)], axis=-1)


def pooled_votes(
    matches: np.ndarray,
    summary: np.ndarray,
    reliability: np.ndarray,
    *,
    bands: int,
    rings: int,
    sharpness: float,
    strides: list[int] | None = None,
    shares: np.ndarray | None = None,
    columns: np.ndarray | None = None,
) -> np.ndarray:
    """Return the pooled votes. `shares` is as in `match_summary`, and `columns` gives each direction's column."""
    centred, margin = _centred(matches, shares)[0], summary[..., :1] - summary[..., 1:2]
    batch, frames, bins, directions = centred.shape
    half, steepness = reliability.shape[-1] // 2, sharpness * _LOG2_E / (margin + 0.01)
    # A vote is relative to the best match. The loop takes it relative to the mean, and leaves the rest to its weight.
    vote_weights = reliability[..., :half] * (4 * bands / bins * np.exp2(-0.5 * steepness * margin))
    match_weights = reliability[..., half:] * (4 * bands / bins / (margin + 0.05))
    pooled = np.empty((batch, _CACHED_FRAMES, bands, 2 * half, directions), np.float32)
    columns = np.arange(directions) if columns is None else columns
    columns = columns if strides is None else columns[ring_columns(tuple(strides))]
    by_direction = np.empty((batch, frames, len(columns), bands * 2 * half), np.float32)
    for start in range(0, frames, _CACHED_FRAMES):
        part, sums = np.s_[:, start : start + _CACHED_FRAMES], pooled[:, : frames - start]
        votes = centred[part] * steepness[part]
        _sum_bands(match_weights[part], centred[part], sums[..., half:, :])
        np.exp2(votes, out=votes)
        spread = np.sqrt(_direction_mean(votes, shares))[..., None]
        _sum_bands(vote_weights[part] / spread, votes, sums[..., :half, :])
        sums -= _direction_mean(sums, shares)[..., None]
        transposed = sums.reshape(*sums.shape[:2], -1, directions).swapaxes(-1, -2).copy()
        transposed.take(columns, axis=2, out=by_direction[part], mode="clip")  # The default mode makes a further copy.
    return by_direction.reshape(batch, frames, by_direction.shape[2] // rings, -1)


def speaker_features(matches: np.ndarray, summary: np.ndarray) -> np.ndarray:
    matches = np.ascontiguousarray(np.moveaxis(matches, -1, 1))
    best, mean = (np.repeat(summary[..., index], 2, axis=-1)[:, None] for index in (0, 1))
    margin = best - mean + 0.01
    behind = (matches - matches.max(axis=1, keepdims=True)) / margin
    share = np.exp(6 * np.maximum(behind, -4.0))
    share /= share.sum(axis=1, keepdims=True)
    features = [matches, _closeness(matches), np.tanh((matches - best) / margin), np.tanh(behind), share]
    return np.stack(features, axis=-1).reshape(*matches.shape[:3], summary.shape[2], -1)


def microphone_features(vectors: np.ndarray, level: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(vectors).view(np.complex64)[..., 0]
    first = parts[..., :1]
    aligned = parts * (first.conj() * np.sqrt(parts.shape[-1] / (first.real**2 + first.imag**2 + 1e-6)))
    return np.stack(np.broadcast_arrays(aligned.real, aligned.imag, level), axis=-1).reshape(*parts.shape[:3], -1)


def _centred(matches: np.ndarray, shares: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the matches (..., directions) without their mean, and that mean. `shares` is as in `match_summary`."""
    if shares is not None:
        return matches, matches[..., -1] / MEAN_SCALE
    mean = _direction_mean(matches, None)
    return matches - mean[..., None], mean


def _sum_bands(weights: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    """Fill `sums` (batch, frames, bands, n, directions) with the weighted sums over the bins of each band.

    `weights` is (batch, frames, bins, n), and `values` is (batch, frames, bins, directions).
    """
    weights, values = (x.reshape(*sums.shape[:3], -1, x.shape[-1]) for x in (weights, values))
    np.matmul(weights.swapaxes(-1, -2), values, out=sums)


def _closeness(matches: np.ndarray) -> np.ndarray:
    return -0.5 * np.log(1.01 - matches)


def channel_dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...c,...c->...", first, second)[..., None]


def _direction_mean(x: np.ndarray, shares: np.ndarray | None) -> np.ndarray:
    shares = np.full(x.shape[-1], 1 / x.shape[-1], np.float32) if shares is None else shares
    return (x.reshape(-1, len(shares)) @ shares).reshape(x.shape[:-1])
