"""Find the local maxima of a network's outputs in each step of 64 ms, and describe them."""

from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.detection import find_peaks
from mwslc_tf.backend.voices.bands import STEP_FRAMES, step_count
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.sphere import AZIMUTH_STEP_DEG, AZIMUTHS, Sphere
from mwslc_tf.core.stft import FRAME_RATE

STEP_S = STEP_FRAMES / FRAME_RATE
_RING_CURVATURE = 0.9  # Across rings, the log likelihood falls by this much per squared width of the coding.
_FLANK_DEG = 12  # At this distance, a source's own Gaussian has all but vanished.


class LocalMaxima(NamedTuple):
    """Describes the local maxima of a map over time and direction. Each field is (maxima,), but `points` (maxima, 3).

    The map is the geometric mean of likelihood and activity, or the likelihood if the network gives no activity.
    `values` are the map's, and `likelihoods` and `activities` are those two outputs at the same place. `flanks` is the
    map's mean on either side of a maximum, and `backgrounds` its mean over all directions. `points` are the DOAs as
    `Sphere.points`.
    """

    steps: np.ndarray
    points: np.ndarray
    values: np.ndarray
    likelihoods: np.ndarray
    activities: np.ndarray
    flanks: np.ndarray
    backgrounds: np.ndarray


def step_means(values: np.ndarray) -> np.ndarray:
    """Return each step's mean (steps, ...) of the values (frames, ...). The last frame repeats to fill its step."""
    if len(values) % STEP_FRAMES:
        values = values[np.minimum(np.arange(step_count(len(values)) * STEP_FRAMES), len(values) - 1)]
    return values.reshape(-1, STEP_FRAMES, *values.shape[1:]).sum(axis=1) / STEP_FRAMES


def local_maxima(maps: LikelihoodMap, sphere: Sphere, threshold: float) -> LocalMaxima:
    """Return the maxima that exceed the threshold, in the order of their steps."""
    if maps.on_sphere is None or sphere.array.is_line:
        likelihood, activity, search = maps.likelihood, maps.activity, _maxima_along_azimuth
    else:
        likelihood, activity, search = maps.on_sphere, maps.activity_on_sphere, _maxima_on_sphere
    likelihood = step_means(likelihood)
    activity = likelihood if activity is None else step_means(activity)
    combined = np.sqrt(likelihood * activity)
    cells, towards, values, flanks = search(combined, maps, sphere, threshold)
    gains, backgrounds = values / combined[cells], combined.reshape(len(combined), -1).mean(axis=1)[cells[0]]
    return LocalMaxima(
        cells[0],
        sphere.points(towards),
        values,
        gains * likelihood[cells],
        gains * activity[cells],
        flanks,
        backgrounds,
    )


# These are the maxima's indices into the map, their unit vectors, their interpolated values, and their flanks.
_Found = tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray, np.ndarray]


def _maxima_along_azimuth(values: np.ndarray, maps: LikelihoodMap, sphere: Sphere, threshold: float) -> _Found:
    """Return the peaks that the paper's search finds in the values (steps, azimuths)."""
    grid_deg = sphere.array.azimuth_grid()
    is_circular = len(grid_deg) == 360
    steps, columns = np.nonzero(find_peaks(values, threshold, is_circular))
    if sphere.array.is_line:
        towards = sphere.towards(columns.astype(float))
    else:
        towards = unit_vectors(grid_deg[columns], step_means(maps.elevation_deg)[steps, columns])
    sides = (columns + np.array([[-_FLANK_DEG], [_FLANK_DEG]])) % 360
    flanks = values[steps, sides if is_circular else np.minimum(sides, 360 - sides)].mean(axis=0)
    return (steps, columns), towards, values[steps, columns], flanks


def _maxima_on_sphere(values: np.ndarray, maps: LikelihoodMap, sphere: Sphere, threshold: float) -> _Found:
    """Return the local maxima of the values (steps, azimuths, rings).

    The coding is Gaussian, so a peak's logarithm is a parabola, whose top lies between the grid points. Along the
    azimuth, the parabola through the log values before, at and after the maximum has its top at

        shift = (after - before) / (2 (2 top - before - after)) columns.

    Across the few rings, we assume the curvature c and use only the higher neighbour. If that is s away and lower by
    `fall`, a top at x gives fall = c ((s - x)^2 - x^2), so x / s = 1 / 2 - fall / (2 c s^2). Only the top of an
    outermost ring can lie on the other side.
    """
    order = np.argsort(sphere.ring_elevations_deg)
    rings, levels = sphere.ring_coordinate(sphere.ring_elevations_deg[order]), np.log(values[..., order] + 1e-9)
    beyond = np.full((*levels.shape[:2], 1), -np.inf, levels.dtype)
    padded = np.concatenate([beyond, levels, beyond], axis=2)
    highest = np.maximum(np.maximum(padded[..., :-2], padded[..., 2:]), levels)
    around = np.concatenate([highest[:, -1:], highest, highest[:, :1]], axis=1)
    highest = np.maximum(np.maximum(around[:, :-2], around[:, 2:]), highest)
    step, column, ring = np.nonzero((levels >= highest) & (levels > np.log(threshold + 1e-9)))

    top, before, after = (levels[step, (column + offset) % AZIMUTHS, ring] for offset in (0, -1, 1))
    shift = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-6)
    neighbour = np.where(padded[step, column, ring + 2] > padded[step, column, ring], ring + 1, ring - 1)
    spacing, fall = rings[neighbour] - rings[ring], top - levels[step, column, neighbour]
    is_outermost = (ring == 0) | (ring == len(rings) - 1)
    share = np.maximum(0.5 - fall / (2 * _RING_CURVATURE * spacing**2), np.where(is_outermost, -0.6, 0))
    towards = sphere.towards(AZIMUTH_STEP_DEG * (column + shift), sphere.elevation_at(rings[ring] + share * spacing))
    reach = np.rint(_FLANK_DEG / AZIMUTH_STEP_DEG / np.cos(np.radians(sphere.ring_elevations_deg))).astype(int)
    sides = (column + reach[order[ring]] * np.array([[-1], [1]])) % AZIMUTHS
    flanks = values[step, sides, order[ring]].mean(axis=0)
    return (step, column, order[ring]), towards, np.exp(top + shift * (after - before) / 4), flanks
