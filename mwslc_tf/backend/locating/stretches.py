"""A closer look at the sources in each four seconds of a long recording, for a tracker that sees single frames."""

import numpy as np

from mwslc_tf.backend.locating.clustering import MERGE_BELOW_DEG
from mwslc_tf.backend.locating.detection import find_clusters
from mwslc_tf.backend.locating.elevation import speaker_elevation
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.locating.voice_check import speech_shares
from mwslc_tf.core.geometry import MicrophoneArray, angular_distance

_STRETCH_FRAMES = 256


def examine_stretches(
    spectrum: np.ndarray, array: MicrophoneArray, likelihood: np.ndarray, thresholds: Thresholds
) -> tuple[np.ndarray, np.ndarray]:
    """Elevations and shares of speech, each (frames, directions): a cluster's own around it, elsewhere 0 and NaN."""
    elevation_deg, speech = np.zeros_like(likelihood), np.full_like(likelihood, np.nan)
    grid_deg = array.azimuth_grid()
    for start in range(0, len(spectrum), _STRETCH_FRAMES):
        part = slice(start, start + _STRETCH_FRAMES)
        stretch = (spectrum[part], array, likelihood[part])
        clusters = find_clusters(likelihood[part], grid_deg, thresholds.peak)[::-1]  # the strongest is written last
        azimuths = [one.azimuth_deg for one in clusters if one.support_s >= thresholds.support_s / 2]
        elevations = [speaker_elevation(*stretch, azimuth) for azimuth in azimuths]
        shares = speech_shares(*stretch, azimuths, elevations) if thresholds.speech else [np.nan] * len(azimuths)
        for azimuth, elevation, share in zip(azimuths, elevations, shares, strict=True):
            near = angular_distance(grid_deg, azimuth) < MERGE_BELOW_DEG
            elevation_deg[part, near], speech[part, near] = elevation, share
    return elevation_deg, speech
