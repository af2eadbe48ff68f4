"""When a speaker speaks."""

import numpy as np

from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.core.stft import FRAME_RATE

_REACH_DEG = 3
_SHORTEST_PAUSE_S = 0.3
_SHORTEST_SPEECH_S = 0.06
_MARGIN_S = 0.04


def activity(likelihood: np.ndarray, grid_deg: np.ndarray, azimuth_deg: float) -> np.ndarray:
    """Each frame's highest likelihood within 3 degrees of the azimuth, (frames,)."""
    return likelihood[:, angular_distance(grid_deg, azimuth_deg) <= _REACH_DEG].max(axis=1)


def speech_segments(active: np.ndarray, duration_s: float) -> list[tuple[float, float]]:
    """(start, end) in seconds for a boolean per frame. Pauses under 0.3 s are bridged, and blips are dropped."""
    edges_s = (np.flatnonzero(np.diff(active, prepend=False, append=False)) - 0.5) / FRAME_RATE
    spans: list[list[float]] = []
    for start, end in edges_s.reshape(-1, 2).tolist():
        if spans and start - spans[-1][1] < _SHORTEST_PAUSE_S:
            spans[-1][1] = end
        else:
            spans.append([start, end])
    return [
        (round(max(start - _MARGIN_S, 0.0), 3), min(round(end + _MARGIN_S, 3), duration_s))
        for start, end in spans
        if end - start >= _SHORTEST_SPEECH_S
    ]
