"""Hierarchical agglomerative clustering (HAC) of weighted angles."""

import numpy as np

from mwslc_tf.core.coding import SIGMA_DEG
from mwslc_tf.core.geometry import angular_distance

MERGE_BELOW_DEG = 2 * SIGMA_DEG


def cluster_angles(angles_deg: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Average-linkage clusters, as indices into `angles_deg`, merged while they are less than 2 sigma apart.

    An angle of weight w acts as w copies of it. So a recording's peaks are clustered as counts per grid angle, at
    a cost that its length does not change. Distances wrap around, which joins nothing on a line's half circle.
    """
    members = {index: [index] for index in range(len(angles_deg))}
    sizes = np.array(weights, float)
    distances = angular_distance(angles_deg[:, None], angles_deg).astype(float)
    np.fill_diagonal(distances, np.inf)
    while len(members) > 1:
        kept, merged = divmod(int(distances.argmin()), len(sizes))
        if distances[kept, merged] >= MERGE_BELOW_DEG:
            break
        total = sizes[kept] + sizes[merged]
        averaged = (sizes[kept] * distances[kept] + sizes[merged] * distances[merged]) / total
        distances[kept] = distances[:, kept] = averaged
        distances[merged] = distances[:, merged] = np.inf
        sizes[kept] = total
        members[kept] += members.pop(merged)
    return [np.sort(indices) for indices in members.values()]
