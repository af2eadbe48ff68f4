"""The refiner's input for each bin above DC. It does not depend on the recording's level or on the array.

Every signal is turned by the phase of the WPD output, and limited to about its local level. Whatever mix of them the
network then chooses, it has nothing to make speech from where that output is silent.
"""

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import power_of
from mwslc_tf.backend.refining.estimates import Estimates
from mwslc_tf.core.stft import BINS

SIGNALS = 9  # the first features are their real parts, then their imaginary parts
BIN_FEATURES = 2 * SIGNALS + 7
_FLOOR = 1e-5  # of the WPD output's mean power at that frequency
_TINY = 1e-24
_ALTERNATING = np.float32(-1) ** np.arange(1, BINS, dtype=np.float32)  # what a hop does to a steady tone's phase


def companions(estimates: Estimates) -> list[np.ndarray]:
    """What may be added to the WPD output, each (frames, bins - 1).

    These are its neighbours in time, what the microphone and two beams have beyond it, and the others' outputs.
    """
    wpd, microphone, superdirective, mvdr, others = (spectrum[:, 1:] for spectrum in estimates[:5])
    padded = np.pad(wpd * _ALTERNATING, ((1, 1), (0, 0)))
    return [padded[:-2], padded[2:], microphone - wpd, superdirective - wpd, mvdr - wpd, others]


def bin_features(estimates: Estimates, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Float32 features (frames, bins - 1, BIN_FEATURES), and the complex (frames, bins - 1) that the gains multiply.

    `usual` (bins - 1,) is the WPD output's mean power over the whole window.
    """
    padded = np.pad(estimates.wpd, ((0, 0), (0, 1)))
    wpd, around = padded[:, 1:-1], np.pad(power_of(padded), ((1, 1), (0, 0)))
    power = around[1:-1, 1:-1]
    local = 0.5 * power + 0.125 * (around[:-2, 1:-1] + around[2:, 1:-1] + around[1:-1, :-2] + around[1:-1, 2:])
    local += _FLOOR * usual + _TINY
    phase = wpd * (1 / (np.sqrt(power) + np.float32(_TINY)))

    features = np.zeros((BIN_FEATURES, *wpd.shape), np.float32)
    real, imaginary, levels = features[:SIGNALS], features[SIGNALS : 2 * SIGNALS], features[2 * SIGNALS :]
    real[0], unturn, relative = np.sqrt(power / local), phase.conj(), []
    for row, signal in enumerate([*companions(estimates), padded[:, :-2], padded[:, 2:]], 1):
        turned = signal * unturn
        limit = local + 0.5 * power_of(turned)
        scale = 1 / np.sqrt(limit)
        real[row], imaginary[row] = turned.real * scale, turned.imag * scale
        relative.append(limit)
    _, _, microphone, superdirective, _, others, _, _ = relative
    levels[:2] = local / (usual + _TINY), local / (usual.mean() + _TINY)
    levels[2:5] = microphone / local, superdirective / local, others / local
    levels[:5] = 0.25 * np.log(levels[:5] + 1e-9)
    levels[1] = 0.5 * levels[1] + 0.5
    levels[5:] = 2 * estimates.ratio[:, 1:] - 1, 2 * estimates.direct[:, 1:] - 1
    return np.ascontiguousarray(features.transpose(1, 2, 0)), phase * np.sqrt(local)
