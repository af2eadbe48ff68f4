"""Lower the steered network's spatial layers, as `lowering` does the others.

The matches with the grid are the largest tensors, and are computed as (bins, frames, directions). They are transposed
to the Keras layout only nominally: each layer that reads them transposes them back, and `transposed` cancels the pair.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray
from mwslc_tf.core.rigid_sphere import RigidSphere
from mwslc_tf.core.sphere import ring_columns
from mwslc_tf.core.stft import FREQUENCIES
from mwslc_tf.exporting.lowering import Lowerings, as_rows, columns, concatenated, reshape, squeezed, transposed
from mwslc_tf.exporting.slots import AllSlots
from mwslc_tf.networks.spatial_layers import closeness

_RADIANS_PER_M = (2 * np.pi * FREQUENCIES[1:] / SPEED_OF_SOUND).astype(np.float32)


def match_grid(products: tf.Tensor, factors: Sequence[Any], is_transposed: bool = False) -> tf.Tensor:
    """Return the matches (1, frames, bins, directions) of the packed outer products with the grid's table.

    `factors` holds the table alone, or its `table_factors`. Of those, the one with a matrix for each bin is stored with
    its last axes swapped if `is_transposed`.
    """
    x = _by_bin(products)
    for factor in factors:
        if len(factor.shape) == 2:
            x = reshape(as_rows(x) @ factor, [*x.shape[:2], -1])
        else:
            x = tf.matmul(x, factor.swapaxes(1, 2) if is_transposed else factor, transpose_b=is_transposed)
    return _by_frame(x)


def match_slots(vectors: tf.Tensor, array: MicrophoneArray, directions: tf.Tensor) -> tf.Tensor:
    """Return the matches (1, frames, bins, slots) of the unit vectors u with the slots' `directions` (slots, 3).

    The graph computes each steering vector a itself. The match is then (|a^H u|^2 - |u|^2) / (M - 1), so a client need
    not supply the table `speaker_steering`.
    """
    _, frames, bins, microphones, _ = vectors.shape
    if array.body is None:
        phase = _projections(array.centred, directions) * _RADIANS_PER_M
        cosine, sine = tf.cos(phase), tf.sin(phase)
    else:
        cosine, sine = _phasors_around(array.body, array.positions, directions)
    real, imag = (reshape(part, [microphones, frames, bins]) for part in _by_microphone(vectors))
    beam = (tf.reduce_sum(part, axis=1) for part in (cosine * real + sine * imag, cosine * imag - sine * real))
    norms = reshape(tf.reduce_sum(tf.square(reshape(vectors, [-1, 2 * microphones])), axis=1), [frames, bins])
    excess = tf.add(*map(tf.square, beam)) - norms
    return reshape(transposed(excess / (microphones - 1), [1, 2, 0]), [1, frames, bins, -1])


def _projections(points: np.ndarray, directions: tf.Tensor) -> tf.Tensor:
    """Return the products (slots, microphones, 1, 1) of points (microphones, 3) with the slots' unit vectors.

    For the azimuth a and the elevation e, that vector is linear in five sines, which takes few operations:

        (cos(a + e) + cos(a - e), sin(a + e) + sin(a - e), 2 sin(e)) / 2
    """
    to_angles = np.radians([[1, 1, 1, 1, 0], [1, -1, 1, -1, 1], [0, 0, 0, 0, 0]]).astype(np.float32)
    sines = tf.sin(tf.nn.bias_add(directions @ to_angles, np.radians([90, 90, 0, 0, 0]).astype(np.float32)))
    weights = (points[:, [0, 0, 1, 1, 2]] * [0.5, 0.5, 0.5, 0.5, 1]).T.astype(np.float32)
    return reshape(sines @ weights, [-1, len(points), 1, 1])


def _phasors_around(body: RigidSphere, positions: np.ndarray, directions: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the cosine and sine (slots, microphones, 1, bins) of the phases of `RigidSphere.pressures`.

    The Legendre polynomials follow from Bonnet's recursion, (n + 1) P_{n+1} = (2n + 1) x P_n - n P_{n-1}. The series is
    summed without a matrix product, so that it is never quantised to integers.
    """
    series = body.series(positions, 2 * np.pi * FREQUENCIES[1:] / SPEED_OF_SOUND).swapaxes(1, 2)
    cosines = _projections(body.polar(positions)[1], directions)
    legendre = [1.0, cosines]
    for order in range(1, series.shape[1] - 1):
        product = cosines * legendre[-1]
        legendre.append(product + order / (order + 1) * (product - legendre[-2]))
    stacked = concatenated(legendre[1:], axis=2)
    real, imag = (
        tf.reduce_sum(stacked * part[None, :, 1:], axis=2, keepdims=True) + part[None, :, :1]
        for part in (series.real, series.imag)
    )
    scale = tf.math.rsqrt(real * real + imag * imag + 1e-20)
    return real * scale, imag * scale


def speaker_features(match: tf.Tensor, summary: tf.Tensor, slots: AllSlots) -> tf.Tensor:
    """Return `SpeakerFeatures`, where only the slots in use compete."""
    _, frames, bins, _ = match.shape
    match = reshape(transposed(reshape(match, [frames, bins, -1]), [2, 0, 1]), [-1, frames * bins])
    best, mean = (reshape(tf.concat([part] * 2, axis=1), [1, -1]) for part in columns(summary)[:2])
    margin, candidates = best - mean + 0.01, slots.rivals(match)
    behind = (candidates - tf.reduce_max(candidates, axis=0, keepdims=True)) / margin
    share = tf.exp(6 * tf.maximum(behind, -4.0))
    share /= tf.reduce_sum(share, axis=0, keepdims=True)
    features = tf.concat([match, closeness(match), tf.tanh((match - best) / margin), tf.tanh(behind), share], axis=0)
    return reshape(tf.transpose(reshape(features, [5, -1])), [1, -1, frames, bins // 2, 10])


def _channel_normalise(_: Any, spectrum: tf.Tensor) -> list[tf.Tensor]:
    _, frames, bins, microphones, _ = spectrum.shape
    rows = reshape(reshape(spectrum, [frames, -1])[:, 2 * microphones :], [-1, 2 * microphones])
    # With tf.square, TFLite would fuse this into an L2 normalisation that has a floor of its own.
    power = tf.reduce_sum(rows * rows, axis=1, keepdims=True)
    unit = rows * tf.math.rsqrt(power + 1e-20)
    return [reshape(unit, [1, frames, bins - 1, microphones, 2]), reshape(power, [1, frames, bins - 1, 1])]


def _outer_product(_: Any, vectors: tf.Tensor) -> tf.Tensor:
    """Lower the layer to elementwise products, so that quantisation finds no matrix product here."""
    real, imag = _by_microphone(vectors)
    packed = real * as_rows(real - imag) + imag * as_rows(real + imag)
    return reshape(tf.transpose(as_rows(packed)), [*vectors.shape[:3], -1])


def _pair_bins(_: Any, products: tf.Tensor) -> list[tf.Tensor]:
    pairs = 0.5 * tf.add(*tf.split(reshape(products, [-1, 2 * products.shape[-1]]), 2, axis=1))
    results = (pairs, tf.reduce_sum(pairs * pairs, axis=1, keepdims=True))
    return [reshape(result, [*products.shape[:2], -1, result.shape[1]]) for result in results]


def _match_summary(_: Any, match: tf.Tensor) -> tf.Tensor:
    match = _by_bin(match)
    best, mean = (reduce(as_rows(match), axis=1, keepdims=True) for reduce in (tf.reduce_max, tf.reduce_mean))
    summary = tf.concat([best, mean, closeness(best), 0.5 * tf.math.log(best - mean + 0.01)], axis=1)
    return _by_frame(reshape(summary, [*match.shape[:2], 4]))


def _log_ratio(layer: Any, power: tf.Tensor, reference: tf.Tensor) -> tf.Tensor:
    return reshape(layer.call([squeezed(power), squeezed(reference)]), power.shape)


def _pooled_votes(layer: Any, match: tf.Tensor, summary: tf.Tensor, reliability: tf.Tensor) -> tf.Tensor:
    """Lower the layer to weighted sums, because runtimes would repack the votes for a matrix product."""
    match, (best, mean, _, _) = _by_bin(match), tf.split(_by_bin(summary), 4, axis=-1)
    (bins, frames, directions), margin = match.shape, best - mean
    band, channels = bins // layer.bands, reliability.shape[-1]
    votes = tf.exp((match - best) * (layer.sharpness / (margin + 0.01)))
    spread = tf.sqrt(tf.reduce_mean(votes, axis=-1, keepdims=True))
    terms = [(votes, spread)] * (channels // 2) + [(match, margin + 0.05)] * (channels // 2)
    weights = tf.split(_by_bin(reliability) * (4 / band), channels, -1)
    weighted = [values * (weight / divisor) for weight, (values, divisor) in zip(weights, terms, strict=True)]
    sums = [tf.reduce_sum(reshape(values, [layer.bands, band, -1]), axis=1) for values in weighted]
    return votes_on_grid(layer, reshape(tf.concat(sums, axis=1), [layer.bands * channels, frames, directions]))


def votes_on_grid(layer: Any, sums: tf.Tensor) -> tf.Tensor:
    """Return the output of `PooledVotes` from its weighted sums (bands * weights, frames, directions)."""
    channels, frames, directions = sums.shape
    pooled = as_rows(sums) - tf.reduce_mean(as_rows(sums), axis=1, keepdims=True)
    pooled = tf.transpose(reshape(pooled, [channels, -1]))
    if layer.strides is not None:
        rows = np.add.outer(directions * np.arange(frames), ring_columns(tuple(layer.strides)))
        pooled = tf.gather(pooled, rows.ravel().astype(np.int32))
    return reshape(pooled, [1, frames, -1, layer.rings * channels])


def _by_microphone(vectors: tf.Tensor) -> list[tf.Tensor]:
    """Split (1, frames, bins, microphones, 2) into real and imaginary parts, each (microphones, 1, frames * bins)."""
    microphones = vectors.shape[-2]
    parts = tf.transpose(reshape(vectors, [-1, 2 * microphones]))  # Runtimes transpose a matrix fastest.
    return [tf.gather(parts, np.arange(first, 2 * microphones, 2, dtype=np.int32)[:, None]) for first in (0, 1)]


def _by_bin(x: tf.Tensor) -> tf.Tensor:
    """Return (1, frames, bins, channels) as (bins, frames, channels)."""
    return transposed(reshape(x, x.shape[1:]), [1, 0, 2])


def _by_frame(x: tf.Tensor) -> tf.Tensor:
    """Return (bins, frames, channels) as (1, frames, bins, channels)."""
    bins, frames, channels = x.shape
    return reshape(transposed(x, [1, 0, 2]), [1, frames, bins, channels])


LOWERED_SPATIAL: Lowerings = {
    "ChannelNormalise": _channel_normalise,
    "LogRatio": _log_ratio,
    "MatchSummary": _match_summary,
    "OuterProduct": _outer_product,
    "PairBins": _pair_bins,
    "PooledVotes": _pooled_votes,
}
