"""How well plane waves across an array explain measured arrivals (windows, channels), in metres of path."""

import math
from itertools import combinations, permutations

import numpy as np

from mwslc_tf.core.geometry import LINE_THINNESS, MicrophoneArray

_MOST_ORDERS = 50_000


class WavefrontFit:
    """Plane waves of any direction and any speed: the order is judged apart from the scale."""

    def __init__(self, array: MicrophoneArray) -> None:
        shapes, extents, _ = np.linalg.svd(array.centred, full_matrices=False)
        spanned = extents > LINE_THINNESS * extents[0]
        self._shapes, self._extents = shapes[:, spanned], extents[spanned]
        self.can_judge_order = len(array) > spanned.sum() + 1

    def misfit(self, arrivals: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """For each assignment (orders, microphones) of columns to microphones, the unexplained share, from 0 to 1."""
        ordered = arrivals[:, orders]
        ordered = ordered - ordered.mean(axis=-1, keepdims=True)
        unexplained = 1 - np.sum((ordered @ self._shapes) ** 2, axis=-1) / (np.sum(ordered**2, axis=-1) + 1e-12)
        return np.percentile(np.sqrt(np.maximum(unexplained, 0)), 70, axis=0)

    def scale(self, arrivals: np.ndarray) -> float:
        """The largest delays, relative to those that the geometry gives for a source in the array's plane."""
        return float(np.percentile(np.linalg.norm(arrivals @ self._shapes / self._extents, axis=-1), 80))

    def best_order(self, arrivals: np.ndarray, start: list[int]) -> list[int]:
        """The assignment that fits best. Of those that fit about as well, the one that keeps most of `start`."""
        columns, microphones = arrivals.shape[1], len(self._shapes)
        if math.perm(columns, microphones) <= _MOST_ORDERS:
            orders = np.array(list(permutations(range(columns), microphones)))
            misfits = self.misfit(arrivals, orders)
            moved = np.where(misfits <= 1.5 * misfits.min() + 0.02, (orders != start).sum(axis=1), microphones + 1)
            return orders[np.lexsort((misfits, moved))[0]].tolist()
        order = np.array([*start, *(column for column in range(columns) if column not in start)])
        while True:  # too many to try: make the best swap for as long as one helps clearly
            orders = np.tile(order, (math.comb(columns, 2) + 1, 1))
            for row, (first, second) in zip(orders[1:], combinations(range(columns), 2), strict=True):
                row[[first, second]] = row[[second, first]]
            misfits = self.misfit(arrivals, orders[:, :microphones])
            if misfits.min() >= 0.9 * misfits[0]:
                return order[:microphones].tolist()
            order = orders[misfits.argmin()]
