"""Fit the linear map that ends the speaker embedding, which is within-class covariance normalisation (WCCN).

Training on short clips leaves a common offset in all embeddings, and leaves some directions that follow the room or the
manner of speaking. The map removes the offset and shrinks those directions, so that a cosine compares what remains.
"""

import numpy as np

_LOADING = 1.0  # This multiple of the mean variance is added in all directions. It was chosen on validation voices.


def fit_whitening(firsts: np.ndarray, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (size,) and the matrix (size, size) of the map from an embedding x to (x - mean) @ matrix.

    Each row of `firsts` and of `seconds`, (pairs, size), embeds another clip of one person. After the map, the mean
    square of their lengths is 1.
    """
    embeddings, differences = np.concatenate([firsts, seconds]), (firsts - seconds).astype(float)
    variances, directions = np.linalg.eigh(differences.T @ differences)
    matrix = directions / np.sqrt(variances + _LOADING * variances.mean()) @ directions.T
    mean = embeddings.mean(axis=0)
    return mean, matrix * np.sqrt(len(embeddings)) / np.linalg.norm((embeddings - mean) @ matrix)
