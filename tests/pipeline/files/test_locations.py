import numpy as np
import pytest

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.backend.diarisation.speech import SpeechRun
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.pipeline.files.locations import location_of


def test_a_sound_that_is_first_heard_in_the_step_after_the_end_has_its_direction():
    sphere = Sphere(parse_array("circular:4:0.05"))
    first, last = sphere.points(unit_vectors(np.array([40.0, 44.0])))
    tracked = [TrackletSegment.at_rest(4, np.ones(20), first), TrackletSegment.at_rest(72, np.ones(1), last)]
    location = location_of(sphere, tracked, [SpeechRun(4, 23), SpeechRun(72, 72)], seconds=4.6)
    assert location.segments[-1] == (4.544, 4.6)
    assert location.segment_azimuths_deg == pytest.approx([40, 44])
    assert location.path[-1, 0] == 4.6
