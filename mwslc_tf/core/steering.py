"""The inputs that describe an array to the steered network: steering tables and features of its geometry.

The method is our own. For M microphones, a bin's unit vector u and a steering vector a, the network computes

    match = (|a^H u|^2 - 1) / (M - 1) = sum over i != j of conj(a_i conj(a_j)) u_i conj(u_j) / (M - 1).

This is the steered response power without the microphones' own powers. It is 1 for a plane wave from the direction of
a, and 0 on average for spatially white noise. A Hermitian matrix is packed into M^2 real numbers as its real part plus
its imaginary part. As one part is symmetric and the other antisymmetric, the dot product of two packed matrices is
their inner product. A steering table holds the packed a a^H / (M - 1), with a zero diagonal, for each frequency and
direction, so that all matches are one real matrix product with the packed u u^H.

A network has one of two `GRIDS`. "sphere" is described in `sphere.py`. "azimuth" assumes a level array, and has the
`RINGS` rings of this module.
"""

import numpy as np

from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray, unit_vectors
from mwslc_tf.core.sphere import AZIMUTH_STEP_DEG, AZIMUTHS, Sphere
from mwslc_tf.core.stft import FREQUENCIES

GRIDS = ("azimuth", "sphere")
_RING_ELEVATIONS_DEG = np.array([0.0, 32.0, 52.0])
RINGS = len(_RING_ELEVATIONS_DEG)
GEOMETRY_FEATURES = 4
NETWORK_BINS = len(FREQUENCIES) - 1  # The network drops the DC bin.
BIN_PAIRS = NETWORK_BINS // 2  # Two neighbouring bins share an entry of `grid_steering`.
SEGMENT_FRAMES = 16  # A moving speaker's masks are steered to one direction for this many frames.
_WIDEST_COMPACT_M = 0.3  # Up to this aperture, the grid and the far-field model are accurate enough.
_ROUNDING = 2e-5  # A table's entries have this error, since their phases are in single precision.
PAIR_FREQUENCIES = FREQUENCIES[1:].reshape(BIN_PAIRS, 2).mean(axis=1)
_LINE_DELAY_SCALES = np.array([1.0, 0.95, 1.05])  # A line has no elevation, so its rings scale the TDOAs instead.


def network_azimuths(array: MicrophoneArray) -> np.ndarray:
    """Return the network's azimuths in degrees, (AZIMUTHS,): a full circle from the start of the array's grid."""
    return array.azimuth_grid()[0] + AZIMUTH_STEP_DEG * np.arange(AZIMUTHS)


def grid_vectors(array: MicrophoneArray, on_sphere: bool = False) -> np.ndarray:
    """Return the directions (270, 3) of the network's steering vectors.

    They are ordered by ring on the sphere, and by azimuth and then ring otherwise.
    """
    sphere, azimuths = Sphere(array), network_azimuths(array)
    if on_sphere:
        vectors = sphere.matched_vectors()
    elif array.is_line:
        vectors = (unit_vectors(azimuths)[:, None] * _LINE_DELAY_SCALES[:, None]).reshape(-1, 3)
    else:
        vectors = unit_vectors(azimuths[:, None], _RING_ELEVATIONS_DEG).reshape(-1, 3)
    if array.body is not None and array.mirror_axis_deg is not None:
        # The network expects the two sides to be alike, which a body can spoil, so both get the front's vectors.
        front = unit_vectors(array.mirror_axis_deg + 90)
        vectors = vectors - 2 * np.minimum(vectors @ front, 0)[:, None] * front
    return vectors


def array_inputs(array: MicrophoneArray, on_sphere: bool = False) -> dict[str, np.ndarray]:
    """Return the network's inputs that depend on the array alone.

    `grid_steering` is (BIN_PAIRS, microphones^2, 270), and `geometry` is (AZIMUTHS, GEOMETRY_FEATURES).
    """
    table = grid_table(array, on_sphere)
    if on_sphere and (weights := pair_weights(array)) is not None:
        table *= weights[..., None]
    return {"grid_steering": table, "geometry": geometry_features(array, on_sphere)}


def grid_table(array: MicrophoneArray, on_sphere: bool) -> np.ndarray:
    """Return `grid_steering` without the `pair_weights`. A bundle takes this form, as its graph has the weights."""
    return _match_table(array.steering_vectors(grid_vectors(array, on_sphere), PAIR_FREQUENCIES))


def pair_weights(array: MicrophoneArray) -> np.ndarray | None:
    """Return each pair's weight in a match on the sphere, (BIN_PAIRS, microphones^2), or None if all are 1.

    A wide array resolves more finely than the grid, and a talker's wavefront is not plane across it. Both cause an
    error in a pair's TDOA, whose size as a range difference, e, is estimated from the geometry. A Gaussian error of
    that size scales the pair's expected match at the frequency f by

        w = exp(-(2 pi f e / c)^2 / 2),

    which is taken as its weight. The weights of each frequency are then scaled so that no match exceeds 1.
    """
    squares = np.sum(array.centred**2, axis=1)
    curvature_m = 0.15 * np.maximum(np.abs(squares[:, None] - squares) - (_WIDEST_COMPACT_M / 2) ** 2, 0)
    off_grid_m = (0.02 if array.is_line else 0.04) * np.maximum(array.distances - _WIDEST_COMPACT_M, 0)
    if not (error_m := np.hypot(curvature_m, off_grid_m)).any():
        return None
    phase = 2 * np.pi * PAIR_FREQUENCIES[:, None, None] * error_m / SPEED_OF_SOUND
    weights = np.exp(-0.5 * phase**2) - np.eye(len(array))
    highest_match = np.linalg.eigvalsh(weights)[:, -1:] / (len(array) - 1)
    return (weights.reshape(BIN_PAIRS, -1) / np.maximum(highest_match, 0.05)).astype(np.float32)


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix (rows, distinct rows) and a shorter table, whose product is the table (bins, rows, directions).

    A microphone's row with itself is zero, and pairs with the same baseline have the same row: a square of microphones
    has 8 distinct rows of 16, and a hexagon 18 of 36.
    """
    probes = table[:: max(len(table) // 8, 1), :, ::7].swapaxes(0, 1).reshape(table.shape[1], -1)
    first_equal = np.array([np.argmax(np.abs(probes - row).max(axis=1) < _ROUNDING) for row in probes])
    kept = np.unique(first_equal[probes.any(axis=1)])
    return (first_equal[:, None] == kept).astype(np.float32), table.take(kept, axis=1)


def path_steering(array: MicrophoneArray, towards: np.ndarray) -> np.ndarray:
    """Return one `speaker_steering` table per `SEGMENT_FRAMES` frames, for unit vectors (segments, speakers, 3)."""
    return np.stack([_match_table(array.steering_vectors(segment, FREQUENCIES[1:])) for segment in towards])


def speaker_steering(array: MicrophoneArray, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """Return the table (NETWORK_BINS, microphones^2, speakers) for the directions whose masks are wanted."""
    return _match_table(array.steering_vectors(unit_vectors(azimuth_deg, elevation_deg), FREQUENCIES[1:]))


def _match_table(vectors: np.ndarray) -> np.ndarray:
    """Return the table (bins, microphones^2, directions) for steering vectors (bins, microphones, directions)."""
    bins, microphones, directions = vectors.shape
    real, imag = vectors.real / (microphones - 1), vectors.imag / (microphones - 1)
    table = vectors.real[:, :, None] * (real - imag)[:, None] + vectors.imag[:, :, None] * (real + imag)[:, None]
    table = table.reshape(bins, microphones**2, directions)
    table[:, :: microphones + 1] = 0
    return table


def geometry_features(array: MicrophoneArray, on_sphere: bool) -> np.ndarray:
    """Return four roughly standardised features for each azimuth, (AZIMUTHS, GEOMETRY_FEATURES).

    They describe how fast the TDOAs change with the azimuth, the aperture, the number of microphones and the shape,
    which is 1 for a line, -1 for a solid array on the sphere, and 0 otherwise.
    """
    sphere, angles_deg = Sphere(array), AZIMUTH_STEP_DEG * np.arange(AZIMUTHS) + 90.0
    tangents = sphere.towards(angles_deg) if on_sphere else unit_vectors(network_azimuths(array) + 90)
    shape = 1.0 if array.is_line else -1.0 if on_sphere and not sphere.is_flat else 0.0
    tdoa_slope_ms = (array.centred @ tangents.T).std(axis=0) / SPEED_OF_SOUND * 1e3
    columns = (np.log(tdoa_slope_ms / 0.1 + 0.03), np.log(array.aperture_m / 0.12), 4 / len(array) - 1, shape)
    return np.stack(np.broadcast_arrays(*columns), axis=-1).astype(np.float32)
