import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import SQUARE_POSITIONS

from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.step_peaks import local_maxima
from mwslc_tf.core import steering
from mwslc_tf.core.geometry import MicrophoneArray, linear_positions, normalised, unit_vectors
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.runtime.readout import Readout

TURNS = {"level": [0, 0], "tilted": [55, 20], "upright": [90, 70]}
ARRAYS = {name: Rotation.from_euler("xz", turn, degrees=True).apply(SQUARE_POSITIONS) for name, turn in TURNS.items()}
ARRAYS["solid"] = 0.04 * np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
ARRAYS["line"] = linear_positions(3, 0.05)
ARRAYS["sloping line"] = np.outer(np.arange(3), [0.03, 0.03, 0.02])


@pytest.mark.parametrize("name", ARRAYS)
def test_a_direction_keeps_its_tdoas_through_points_and_back(rng, name):
    sphere, towards = Sphere(MicrophoneArray(ARRAYS[name])), normalised(rng.standard_normal((50, 3)))
    np.testing.assert_allclose(sphere.axes @ sphere.axes.T, np.eye(3), atol=1e-9)
    restored = sphere.directions_of_points(sphere.points(towards))
    np.testing.assert_allclose(restored @ sphere.array.centred.T, towards @ sphere.array.centred.T, atol=1e-7)


def test_the_network_sees_a_flat_array_the_same_however_it_is_mounted():
    level, upright = (
        steering.array_inputs(MicrophoneArray(Rotation.from_euler("x", tilt, True).apply(SQUARE_POSITIONS)), True)
        for tilt in (0, 55)
    )
    for name, table in level.items():
        np.testing.assert_allclose(upright[name], table, atol=1e-4)


@pytest.mark.parametrize("name", ["level", "tilted", "upright", "solid"])
@pytest.mark.parametrize("angles", [(359, 10), (101, 43), (200, 70)])
def test_the_targets_peak_is_at_its_direction(name, angles):
    sphere = Sphere(MicrophoneArray(ARRAYS[name]))
    towards = sphere.towards(*angles)
    target = np.tile(sphere.gaussians(towards), (4, 1, 1))
    outputs = Readout(sphere.array, True)({"coding": target, "presence": target})
    peaks = local_maxima(LikelihoodMap.from_outputs(outputs), sphere, 0.1)
    # A solid array's rings span both hemispheres, so they are sparse near the poles.
    tolerance_deg = 2.5 if (name, angles) == ("solid", (200, 70)) else 1.5
    assert sphere.gap_deg(peaks.points, sphere.points(towards)) == pytest.approx([0], abs=tolerance_deg)
    assert outputs["likelihood"].max() > 0.4


def test_only_a_wide_arrays_far_pairs_count_less_and_no_match_exceeds_one():
    assert steering.pair_weights(MicrophoneArray(linear_positions(6, 0.05))) is None
    wide = MicrophoneArray(np.outer([-0.9, -0.1, 0, 0.1, 0.9], unit_vectors(0)))
    weights = steering.pair_weights(wide).reshape(-1, 5, 5)
    assert weights[0, 0, 4] > 0.9 > 0.01 > weights[-1, 0, 4]
    assert np.linalg.eigvalsh(weights).max() <= 4 + 1e-4
