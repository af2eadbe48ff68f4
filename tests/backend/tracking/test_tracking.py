import numpy as np
import pytest
from tracklets import SPHERE, in_order, turn

from mwslc_tf.backend.locating.activity import Peaks
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.heading import Heading
from mwslc_tf.backend.tracking.paths import directions_along, link_into_paths
from mwslc_tf.backend.tracking.tracker import PeakTracker
from mwslc_tf.core.geometry import angles_of, angular_distance, unit_vectors


def tracklets(tracker, seconds, azimuths_at=lambda _: []):
    """Track peaks for this long, and return the set of tracklets that got any."""
    found = set()
    for step in range(round(seconds / STEP_S)):
        azimuths = np.array(azimuths_at(step * STEP_S), float)
        found |= set(tracker.add(Peaks(*np.full((2, len(azimuths)), 0.5), SPHERE.points(unit_vectors(azimuths)))))
    return found


def test_a_tracklet_learns_a_walkers_speed_and_bridges_only_a_short_pause():
    tracker = PeakTracker(SPHERE)
    (walker,) = tracklets(tracker, 4, lambda time_s: [340 + 25 * time_s])
    assert np.degrees(np.linalg.norm(walker.velocity)) == pytest.approx(25, rel=0.05)
    tracklets(tracker, 0.2)
    assert tracklets(tracker, 1, lambda _: [84]) == {walker}
    tracklets(tracker, 0.5)
    assert walker not in tracklets(tracker, 1, lambda _: [84])


@pytest.mark.parametrize(("azimuths_deg", "count"), [([50, 57], 1), ([50, 65], 2)])
def test_a_side_lobe_gets_no_tracklet(azimuths_deg, count):
    assert len(tracklets(PeakTracker(SPHERE), 2, lambda _: azimuths_deg)) == count


def test_a_path_follows_a_walk_and_holds_a_seat():
    walk, seat = link_into_paths(SPHERE, turn(0, 4, 0, speed=20) + turn(0.5, 3, 200))
    times_s = np.arange(0.25, 4, 0.5)
    np.testing.assert_allclose(angles_of(directions_along(SPHERE, walk, times_s))[0], 20 * times_s, atol=2.5)
    np.testing.assert_allclose(angles_of(directions_along(SPHERE, seat, times_s))[0], 200, atol=0.5)


def test_people_keep_their_azimuths_in_the_room_while_the_array_turns():
    listener, speaker = [turn(0, 2, 10), turn(8, 2, 310)], [turn(3, 1, 100), turn(4, 2, 100, speed=-30), turn(6, 1, 40)]
    segments = in_order(listener + speaker)
    heading, in_room_deg = Heading().after(SPHERE, segments)
    assert heading.turned_deg == pytest.approx(-60, abs=4)
    is_listener = np.array([any(segment in spoken for spoken in listener) for segment in segments])
    apart_deg = in_room_deg - in_room_deg[0, 0]
    assert angular_distance(apart_deg, np.where(is_listener, 0, 90)[:, None]).max() < 4
