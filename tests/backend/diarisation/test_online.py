import numpy as np
from tracklets import SPHERE, listen

from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.online import OnlineDiariser
from mwslc_tf.backend.diarisation.score import pretrained_scores
from mwslc_tf.backend.locating.activity import Peaks
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.core.geometry import unit_vectors


class Table:
    """Feeds a diariser with one turn after another."""

    def __init__(self):
        self.voice, self.rng = None, np.random.default_rng(0)
        self.diariser = OnlineDiariser(Clusters(SPHERE), pretrained_scores(), self.analyse, kept_steps=0)

    def analyse(self, segments):
        for segment in segments:
            listen(segment, self.voice, 0.03 if self.voice is None else 0.98)

    def turn(self, seconds, azimuth_deg, voice, pause_s=1.5):
        """Return the people to whom its steps went."""
        self.voice, people = voice, []
        for _ in range(round(seconds / STEP_S)):
            point = SPHERE.points(unit_vectors([azimuth_deg + self.rng.normal()], 20))
            activity, likelihood = (0.6, 0.25) if voice is None else (0.97, 0.6)
            spoken = self.diariser.add(Peaks(np.array([activity]), likelihood * self.rng.uniform(0.7, 1.3, 1), point))
            people += [peak.attribution.person for peak in spoken]
        for _ in range(round(pause_s / STEP_S)):
            assert self.diariser.add(Peaks(np.zeros(0), np.zeros(0), np.zeros((0, 3)))) == []
        return people


def test_people_keep_their_identities():
    table = Table()
    turns = [table.turn(3, 40 + 100 * (number % 3), number % 3) for number in range(9)]
    assert [{person.number for person in people} for people in turns] == 3 * [{1}, {2}, {3}]
    assert min(map(len, turns)) > 2 / STEP_S


def test_a_noise_gets_no_identity():
    table = Table()
    assert table.turn(3, 40, 0)
    assert table.turn(4, 200, None) == []


def test_someone_who_changes_seats_gets_their_identity_back():
    table = Table()
    first = table.turn(10, 40, 0, pause_s=5)[-1]
    assert table.turn(12, 200, 0)[-1] is first


def test_what_is_kept_does_not_grow():
    table, sizes = Table(), []
    for number in range(40):
        table.turn(2, 40 + 150 * (number % 2), number % 2)
        sizes.append(sum(map(len, table.diariser._settled_members)))
    assert max(sizes[20:]) <= max(sizes[:20]) + 2
