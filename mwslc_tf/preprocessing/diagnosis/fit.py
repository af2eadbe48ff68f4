"""Measure how well a given array explains a recording, and whether another channel order or scale explains it better.

For centred positions P (microphones, 3), a plane wave from the unit vector u has the TDOAs -P u. The least-squares u of
a measured wavefront leaves a residual, from which the curvature of a near talker, n (|p|^2 - (u.p)^2) / 2 at the
distance 1 / n, is removed too. The wavefront's deviation is that residual's RMS, in units of the error that a
fault-free array has in its housing. It also grows with |u| > 1, since no TDOA can exceed the microphones' distance.

The array's cost is sum_w strength log(1 + deviation^2) plus the mean of the pairs' distance costs. The likeliest order
and scale minimise it together. The tests of order and of scale each ask how much worse the fit is without that change,
and the test of the positions asks how bad even the likeliest fit is.
"""

import math
from functools import cached_property
from itertools import combinations, permutations

import numpy as np

from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray, unit_vectors
from mwslc_tf.core.rigid_sphere import RigidSphere
from mwslc_tf.preprocessing.acoustics.analysis import AcousticAnalysis

GOOD_COST = 1.2  # This is the cost of one wavefront that deviates by 1.5.
_TOLERATED_SCALES = 0.7, 1.75  # Microphones on a rigid sphere seem about 1.55 times as far apart as they are.
_LEAST_BODY_SCALE, _LEAST_BODY_RADIUS_M, _LARGEST_BODY_RADIUS_M = 1.25, 0.01, 0.35
_TDOA_STD_M, _TDOA_STD_PER_APERTURE, _CLEAR_STRENGTH = 0.001, 0.02, 0.2
_SLOWNESS_STD, _MAX_EXCESS_COST, _NEAREST_TALKER_M = 0.08, 5.0, 0.2
_MAX_PERMUTATIONS, _RANDOM_STARTS, _MOVED_CHANNELS_PENALTY = 720, 6, 0.3
_SCALES = np.geomspace(1 / 30, 30, 341)
_RELIABLE_DIFFUSE_SHARE = 0.3
_RELIABLE_PAIR_SECONDS = 8.0  # In less time, summed over the pairs, a single reflection can pass for reverberation.


class ArrayFit:
    """The fit of an array, taken at `scale` times its stated size, to an analysis of its microphones.

    TDOAs are (..., wavefronts, microphones) in metres. In an order (..., microphones), entry m is the index of the
    analysed channel that microphone m has.

    Attributes:
        array: The array, or its `_free_field_equivalent` if it has a body.
        order: The order in which the array's microphones were given the analysed channels.
        tdoas_m: The measured TDOAs, divided by `scale`.
        to_direction: The regularised pseudo-inverse (microphones, 3) that takes TDOAs to u.
        to_residual: The projection (microphones, microphones) onto the TDOAs that no plane wave produces.
        redundancy: The rank of that projection. It is 0 for a pair or a triangle, which fit any TDOAs.
        tdoa_stds_m: The expected error (wavefronts,) of each wavefront's TDOAs.
        weights: The wavefronts' strengths against the strongest, or against a clear one if all are faint.
    """

    def __init__(self, array: MicrophoneArray, analysis: AcousticAnalysis, scale: float = 1.0) -> None:
        self._given, self.analysis, self.scale, self._pairs = array, analysis, scale, analysis.field.pairs
        array, model_error_m = _free_field_equivalent(array)
        self.array, self.order = array, list(range(len(array)))
        self.tdoas_m = analysis.wavefronts.tdoas_m / scale
        self.weights = analysis.wavefronts.strengths / max(analysis.wavefronts.max_strength, _CLEAR_STRENGTH / 2)
        gram = array.centred.T @ array.centred
        self.to_direction = -array.centred @ np.linalg.inv(gram + 3e-4 * np.trace(gram) * np.eye(3))
        self.to_residual = np.eye(len(array)) - 1 / len(array) + self.to_direction @ array.centred.T
        self.redundancy = round(np.trace(self.to_residual))
        clarity = np.minimum(analysis.wavefronts.strengths / _CLEAR_STRENGTH, 1)
        self.tdoa_stds_m = (_TDOA_STD_M + _TDOA_STD_PER_APERTURE * array.aperture_m + model_error_m) / np.sqrt(clarity)

    @property
    def is_confirmed(self) -> bool:
        """Return whether a clear wavefront fits an array that has enough microphones for that to be no accident."""
        is_clear = self.analysis.wavefronts.max_strength > _CLEAR_STRENGTH / 2
        return self.redundancy > 1 and is_clear and bool(self.tdoa_cost() < GOOD_COST * self.weights.sum() / 2)

    @property
    def _suggests_body(self) -> bool:
        """Return whether `scale` is that of microphones on a body which was not declared."""
        return self._given.body is None and _LEAST_BODY_SCALE < self.scale < _TOLERATED_SCALES[1]

    @property
    def errors_m(self) -> tuple[float | None, float | None]:
        """Return the median errors of the TDOAs and of the pairs' distances, or None for one that is not measurable."""
        tdoa_error_m = distance_error_m = None
        if len(self.weights) and self.redundancy:
            rms_m = np.sqrt(np.mean(self.residuals_m(self.tdoas_m) ** 2, axis=-1))
            ranks = np.argsort(rms_m)
            tdoa_error_m = float(rms_m[ranks[np.searchsorted(np.cumsum(self.weights[ranks]), self.weights.sum() / 2)]])
        if self.analysis.distances.has_reverberation:
            gaps_m = self.scale * self.array.distances[self._pairs] - self.analysis.distances.best_m
            distance_error_m = float(np.median(np.abs(gaps_m)))
        return tdoa_error_m, distance_error_m

    def residuals_m(self, tdoas_m: np.ndarray) -> np.ndarray:
        """Return the part of the TDOAs that no wavefront of any direction, curvature or speed explains."""
        directions = tdoas_m @ self.to_direction
        directions /= np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1)
        centred = self.array.centred
        bend = ((centred**2).sum(axis=1) - (directions @ centred.T) ** 2) @ self.to_residual / 2
        residuals_m = tdoas_m @ self.to_residual
        nearness = (bend * residuals_m).sum(axis=-1, keepdims=True) / ((bend**2).sum(axis=-1, keepdims=True) + 1e-12)
        return residuals_m - bend * np.clip(nearness, 0, 1 / max(_NEAREST_TALKER_M, 0.5 * self.array.aperture_m))

    def tdoa_cost(self, tdoas_m: np.ndarray | None = None, at_any_scale: bool = False) -> np.ndarray:
        """Return the cost (...) of these TDOAs, by default the measured ones. `at_any_scale` allows for any length."""
        tdoas_m = self.tdoas_m if tdoas_m is None else tdoas_m
        squares = np.mean(self.residuals_m(tdoas_m) ** 2, axis=-1) / self.tdoa_stds_m**2
        if not at_any_scale:
            squares += (np.maximum(self._slowness(tdoas_m) - 1, 0) / _SLOWNESS_STD) ** 2 / len(self.array)
        return np.log1p(squares) @ self.weights

    def distance_cost(self, orders: np.ndarray | None = None, scales: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the mean of the pairs' distance costs for each order, by default the stated one, or for each scale."""
        microphones = np.arange(len(self.array)) if orders is None else np.argsort(orders, axis=-1)
        distances_m = self.scale * self.array.distances[tuple(microphones[..., side] for side in self._pairs)]
        return self.analysis.distances.at(distances_m * np.asarray(scales)[..., None])[0].mean(axis=-1)

    def best_scale(self) -> tuple[float, float]:
        """Return the factor by which the array seems larger than stated, and how much that factor lowers the cost."""
        excess = np.maximum(self._slowness(self.tdoas_m) * self.scale / _SCALES[:, None] - 1, 0) / _SLOWNESS_STD
        # A microphone that locks onto a reflection also lengthens the TDOAs, so they cannot outvote clear distances.
        costs = np.minimum(np.log1p(excess**2), _MAX_EXCESS_COST) @ self.weights**2 / max(np.sum(self.weights**2), 1)
        costs *= min(self.analysis.wavefronts.max_strength / _CLEAR_STRENGTH, 1)
        costs += self._trust_in_distances() * self.distance_cost(scales=_SCALES / self.scale)
        best = np.argmin(costs + 0.1 * np.abs(np.log(_SCALES)))
        return float(_SCALES[best]), float(costs[len(_SCALES) // 2] - costs[best])

    @cached_property
    def likeliest(self) -> "ArrayFit":
        """Return the fit in the order of least cost, at its best scale.

        A wrong order can pass for a wrong scale, so the order is searched at the stated scale and at the seeming one.
        """
        fits = [self._in_order(self.order)]
        if len(self.array) > 2 and fits[0]._cost > GOOD_COST / 2:
            fits += [self._in_order(fit._best_order().tolist()) for fit in (self, fits[0])]
        return min(fits, key=lambda fit: fit._cost + _MOVED_CHANNELS_PENALTY * _moved_share(np.array(fit.order)))

    def scores(self) -> dict[str, float]:
        """Return the score of each test. A scale is tolerated as far as a body or a ruler's error can explain it."""
        best, stated = self.likeliest, self._in_order(self.order)
        scale_gain, distance_gain = best.best_scale()[1], float(stated.distance_cost() - best.distance_cost())
        order_gain = float(stated.tdoa_cost() - best.tdoa_cost()) + self._trust_in_distances() * distance_gain
        return {
            "order": math.log1p(max(order_gain, 0) / (best._cost + GOOD_COST)),
            "scale": 0.0 if _TOLERATED_SCALES[0] < best.scale < _TOLERATED_SCALES[1] else scale_gain,
            "body": scale_gain * best._suggests_body,
            "misfit": min(fit._misfit() for fit in (best, *best._on_a_body())),
        }

    def _trust_in_distances(self) -> float:
        """Return a weight up to 1. It is lower in a dry room or under a buzz, which make the array seem smaller."""
        duration = min(self.analysis.field.seconds * len(self._pairs[0]) / _RELIABLE_PAIR_SECONDS, 1)
        return self.analysis.shows_size * duration * min(self.analysis.diffuse_share / _RELIABLE_DIFFUSE_SHARE, 1)

    def _misfit(self) -> float:
        """Return the geometric mean of the TDOAs' cost at any scale and the distances' cost, of at least 1.

        A reflection spoils only the first, and an odd room only the second. Weak wavefronts count for less.
        """
        mean_cost = float(self.tdoa_cost(at_any_scale=True)) / max(self.weights.sum(), 1)
        clarity = math.sqrt(self.analysis.wavefronts.max_strength)
        return math.sqrt(clarity * mean_cost * max(float(self.distance_cost()), 1))

    def _on_a_body(self) -> list["ArrayFit"]:
        """Return the fit on the largest sphere amid the microphones, if the array's size suggests an undeclared one."""
        radius_m = np.linalg.norm(self.array.centred, axis=1).min()
        if not (self._suggests_body and radius_m > _LEAST_BODY_RADIUS_M):
            return []
        body = RigidSphere(min(float(radius_m), _LARGEST_BODY_RADIUS_M))
        return [ArrayFit(MicrophoneArray(self.array.centred, body=body), self.analysis)]

    @cached_property
    def _cost(self) -> float:
        return float(self.tdoa_cost() + self.distance_cost())

    def _in_order(self, order: list[int]) -> "ArrayFit":
        """Return the fit of the array in this order, at its best scale."""
        array = self._given.subset(np.argsort(order))
        fit = ArrayFit(array, self.analysis, ArrayFit(array, self.analysis).best_scale()[0])
        fit.order = order
        return fit

    def _slowness(self, tdoas_m: np.ndarray) -> np.ndarray:
        """Return |u|, (..., wavefronts), which is 1 for the longest TDOAs that the array allows.

        A thin array's narrow side would magnify every error, so the pairs' own ratios of TDOA to distance cap it.
        """
        first, second = self._pairs
        of_pairs = np.abs(tdoas_m[..., first] - tdoas_m[..., second]) / (
            self.array.distances[self._pairs] + _TDOA_STD_M
        )
        return np.minimum(np.linalg.norm(tdoas_m @ self.to_direction, axis=-1), 1.3 * of_pairs.max(axis=-1))

    def _order_costs(self, orders: np.ndarray) -> np.ndarray:
        """Return the cost of each of (orders, microphones)."""
        return self.tdoa_cost(self.tdoas_m[:, orders].swapaxes(0, 1)) + self.distance_cost(orders)

    def _best_order(self) -> np.ndarray:
        """Return the order of least cost. Of orders that fit alike, a rotation or the one that moves fewest wins.

        Small arrays are searched exhaustively. For larger ones, all rotations and a few greedy searches are tried.
        """
        count = len(self.array)
        if math.factorial(count) <= _MAX_PERMUTATIONS:
            orders = np.array(list(permutations(range(count))))
        else:
            rotations = np.array([np.roll(np.arange(count), shift) for shift in range(count)])
            shuffled = np.random.default_rng(0).permuted(rotations[: _RANDOM_STARTS * (count <= 12)], axis=1)
            starts = [rotations[0], rotations[1 + self._order_costs(rotations[1:]).argmin()], *shuffled]
            orders = np.array([*rotations, *map(self._improved_by_swaps, starts)])
        return orders[np.argmin(self._order_costs(orders) + _MOVED_CHANNELS_PENALTY * _moved_share(orders))]

    def _improved_by_swaps(self, order: np.ndarray) -> np.ndarray:
        """Return the order after making the best swap of two channels for as long as one lowers the cost."""
        first, second = np.transpose([(0, 0), *combinations(range(len(order)), 2)])
        for _ in range(min(len(order), 12)):
            orders, rows = np.tile(order, (len(first), 1)), np.arange(len(first))
            orders[rows, first], orders[rows, second] = order[second], order[first]
            if (best := self._order_costs(orders).argmin()) == 0:
                break
            order = orders[best]
        return order


def _moved_share(orders: np.ndarray) -> np.ndarray:
    """Return the share (...) of the channels that each order moves. A rotation counts as little more than a swap."""
    count = orders.shape[-1]
    is_rotation = (np.diff(orders) % count == 1).all(axis=-1)
    return np.minimum((orders != np.arange(count)).sum(axis=-1), np.where(is_rotation, 2.5, count)) / count


def _free_field_equivalent(array: MicrophoneArray) -> tuple[MicrophoneArray, float]:
    """Return the array without a body whose TDOAs come nearest to this one's and are as long, and their RMS error."""
    if array.body is None:
        return array, 0.0
    towards = unit_vectors(137.508 * np.arange(200), np.degrees(np.arcsin(np.linspace(-0.995, 0.995, 200))))
    tdoas_m = SPEED_OF_SOUND * array.tdoas_s(towards).T
    tdoas_m -= tdoas_m.mean(axis=1, keepdims=True)
    positions = np.linalg.lstsq(-towards, tdoas_m, rcond=None)[0].T
    modelled_m = -towards @ positions.T
    stretch = np.ptp(tdoas_m, axis=1).max() / np.ptp(modelled_m, axis=1).max()
    return MicrophoneArray(stretch * positions), float(np.std(tdoas_m - modelled_m))
