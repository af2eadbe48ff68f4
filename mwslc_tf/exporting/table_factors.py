"""Factorise the steering table, for a graph that stores it.

Reading the whole table from memory in every frame takes longer than the rest of the network. But each of its rows is a
smooth function of the direction, so for a compact array they all lie in a space of few dimensions.
"""

import numpy as np

from mwslc_tf.core.steering import distinct_rows

_ERROR = 2e-7  # The factors' product may have this RMS error, which is about that of the table in single precision.


def table_factors(table: np.ndarray) -> list[np.ndarray]:
    """Return two or three factors whose matrix product is the table (bins, pairs of microphones, directions).

    The first, (pairs, rows), sums the pairs that have the same baseline. The second is (bins, rows, directions). If
    that at least halves its size, it is instead (bins, rows, rank), and the third factor (rank, directions) holds the
    leading right singular vectors of all bins' rows.
    """
    merging, distinct = distinct_rows(table)
    rows = distinct.reshape(-1, distinct.shape[-1]).astype(float)
    energies, vectors = np.linalg.eigh(rows.T @ rows)
    basis = vectors[:, np.cumsum(energies) > rows.size * _ERROR**2]
    factors = [merging, distinct @ basis, basis.T] if 2 * basis.shape[1] <= len(basis) else [merging, distinct]
    return [factor.astype(np.float32) for factor in factors]
