import numpy as np
import pytest

from mwslc_tf.backend.locating.detection import detect_speakers
from mwslc_tf.backend.locating.segments import speech_segments
from mwslc_tf.backend.locating.thresholds import Thresholds

GRID = np.arange(360.0)
THRESHOLDS = Thresholds(peak=0.1, support_s=0.1, share=0.1)


def detect(likelihood, count=None):
    return detect_speakers(likelihood, GRID, THRESHOLDS, count)


def test_a_cluster_across_zero_has_the_circular_mean():
    likelihood = np.zeros((100, 360))
    likelihood[:50, 357], likelihood[50:, 1] = 0.5, 0.5
    (cluster,) = detect(likelihood)
    assert (cluster.azimuth_deg % 360, cluster.support_s) == pytest.approx((359, 0.8))


def test_in_a_long_recording_a_brief_speaker_stays_and_scattered_peaks_go():
    likelihood = np.zeros((20000, 360), np.float32)
    likelihood[:, 40] = 0.5
    likelihood[9000:9100, 120] = 0.5
    likelihood[::50, 250] = 0.5  # four times as many peaks as the brief speaker
    assert [cluster.azimuth_deg for cluster in detect(likelihood)] == [40, 120]


def test_a_known_count_reaches_below_the_thresholds():
    likelihood = np.zeros((100, 360))
    likelihood[:, 40], likelihood[:, 200] = 0.5, 0.05
    assert [cluster.azimuth_deg for cluster in detect(likelihood)] == [40]
    assert [cluster.azimuth_deg for cluster in detect(likelihood, 2)] == [40, 200]
    assert len(detect(likelihood, 4)) == 4


def test_segments_bridge_short_pauses_drop_blips_and_stay_inside_the_recording():
    active = np.zeros(251, bool)
    active[:30] = active[40:63] = active[120:122] = active[200:] = True
    assert speech_segments(active, 4.0) == [(0.0, 1.04), (3.152, 4.0)]
    assert speech_segments(np.zeros(9, bool), 1.0) == []
