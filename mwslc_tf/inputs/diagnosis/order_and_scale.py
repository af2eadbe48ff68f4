"""Whether another channel order or another scale clearly fits better. Either fault can pass for the other."""

import numpy as np

from mwslc_tf.inputs.acoustics.measurement import Measurement
from mwslc_tf.inputs.diagnosis.fit import FITS, HOPELESS, ArrayFit

_ORDER_PENALTY, _SCALE_PENALTY = 1.2, 0.5  # the cost that each must save
_SMALLEST_SCALE, _LARGEST_SCALE = 0.7, 1.4  # a housing makes an array seem larger
_SCALE_GAIN, _ROOM_SCALE_GAIN = 1.5, 2.1  # where the talkers' delays are too long, and on the room's word alone
_TOO_LONG = 1.3
_SURE_PAIR_SECONDS = 8.0  # summed over the pairs; in less, one reflection can pass for the room
_ROOM_OBJECTS = 0.15  # the rise of a pair's mean cost that rules an order out


def order_and_scale(fit: ArrayFit, measurement: Measurement) -> tuple[list[int], float]:
    """The microphones' indices among the channels, and how many times as large as stated the array is."""
    cost, order = _order_at(fit)
    if (scale := _other_scale(fit, measurement)) is not None:
        scaled = ArrayFit(fit.array, measurement.wavefronts, measurement.spacing, scale)
        scaled_cost, scaled_order = _order_at(scaled)
        if scaled_cost + _SCALE_PENALTY < cost:
            is_hopeless = scaled.misfit(scaled.paths_m[:, scaled_order]) > HOPELESS
            return (sorted(order), 1.0) if is_hopeless else (scaled_order, scale)
    return order, 1.0


def _order_at(fit: ArrayFit) -> tuple[float, list[int]]:
    """The cost with its penalty, and the order."""
    stated = list(range(len(fit.array)))
    cost = float(fit.order_costs(np.array([stated]))[0])
    if cost <= _ORDER_PENALTY or len(stated) == 2:
        return cost, stated
    order = fit.best_order()
    best = float(fit.order_costs(np.array([order]))[0])
    is_credible = fit.misfit(fit.paths_m[:, order]) < FITS or best < cost / 2
    is_credible &= fit.room_costs(np.array(order)) < fit.room_costs(np.array(stated)) + _ROOM_OBJECTS
    return (best + _ORDER_PENALTY, order) if is_credible and best + _ORDER_PENALTY < cost else (cost, stated)


def _other_scale(fit: ArrayFit, measurement: Measurement) -> float | None:
    scale, gain = fit.best_scale()
    if _SMALLEST_SCALE < scale < _LARGEST_SCALE:
        return None
    if scale > 1 and fit.reaches(fit.paths_m)[fit.trust > 0.5].max(initial=0) > _TOO_LONG:
        return scale if gain > _SCALE_GAIN else None
    doubt = max(1.0, _SURE_PAIR_SECONDS / (measurement.field.seconds * len(measurement.spacing.costs)))
    return scale if gain > doubt * _ROOM_SCALE_GAIN and measurement.shows_size else None
