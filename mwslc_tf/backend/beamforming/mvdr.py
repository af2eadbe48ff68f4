"""The paper's minimum-variance distortionless response beamformer."""

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import (
    apply_weights,
    distortionless_weights,
    loaded,
    weighted_covariance,
)
from mwslc_tf.backend.estimator import Masks

_LOADING = 1e-10  # only so that a singular covariance can be solved


def mvdr(spectrum: np.ndarray, masks: Masks, steering: np.ndarray, loading: float = _LOADING) -> np.ndarray:
    """Separate (frames, bins, microphones) into (frames, bins, speakers).

    `steering` (bins, microphones, speakers) is used as it is, and the interference covariance is weighted by one
    minus the ratio mask.
    """
    signals = np.ascontiguousarray(spectrum.transpose(1, 2, 0), np.complex128)
    outputs = np.empty(masks.ratio.shape, spectrum.dtype)
    for speaker in range(steering.shape[-1]):
        interference = weighted_covariance(signals, 1 - masks.ratio[..., speaker].T)
        weights = distortionless_weights(loaded(interference, loading), steering[..., speaker])
        outputs[..., speaker] = apply_weights(weights, signals).T
    return outputs
