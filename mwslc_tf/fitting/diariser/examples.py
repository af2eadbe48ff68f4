"""Note the cues that the diariser asks for while it runs, with their right answers."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import numpy as np

from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.score import NOISE, REFLECTION, SPEAKER, STRAY
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment
from mwslc_tf.fitting.diariser.regression import Examples
from mwslc_tf.fitting.diariser.scenes import SOURCE_DEG, HeardScene

Notebook = defaultdict[str, list[Examples]]  # The keys are the names of the classifiers.

_SPEECH_SHARE = 0.35  # A cluster with this share of one person's speech is theirs.
_SCRAP_S = 1.5  # It is better to lose less than this of someone's speech than to make a second speaker of it.
_WEIGHTY_S = 8.0  # An example's weight grows almost in proportion to its speech, up to this much.
_UNIMPORTANT = 0.1  # This is the weight of a pair in which neither cluster is a person's.


class LabelledClusters(Clusters):
    """Knows the origins of each cluster's sound, and writes all cues that it gives into the notebook."""

    def __init__(self, scene: HeardScene, notebook: Notebook) -> None:
        super().__init__(scene.sphere)
        self._scene, self._notebook, self._tallies = scene, notebook, scene.tallies([])

    def extended(self, segments: Sequence[TrackletSegment], now_s: float) -> Self:
        other = super().extended(segments, now_s)
        other._tallies = np.vstack([self._tallies, self._scene.tallies(segments)])
        return other

    def taken(self, clusters: np.ndarray) -> Self:
        other = super().taken(clusters)
        other._tallies = self._tallies[clusters]
        return other

    def merge(self, kept: int, merged: int) -> None:
        super().merge(kept, merged)
        self._tallies[kept] += self._tallies[merged]

    def pair_cues(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Two clusters are one source if they are one person's, or nobody's and in one place.

        Many pairs that are asked for at once weigh less each, as most of them never decide anything.
        """
        cues, people = super().pair_cues(first, second), owners_of(self._tallies)
        if len(cues):
            is_nobody, places = (people[first] < 0) & (people[second] < 0), self._profiles.place
            is_near = self.sphere.gap_deg(places[first], places[second]) < SOURCE_DEG
            weights = _weights(np.minimum(self.active_s[first], self.active_s[second])) / np.sqrt(len(cues))
            is_same = np.where(is_nobody, is_near, people[first] == people[second])
            self._notebook["pair"].append(
                Examples.binary(cues, is_same, weights * np.where(is_nobody, _UNIMPORTANT, 1))
            )
        return cues

    def source_cues(self) -> np.ndarray:
        cues = super().source_cues()
        self._notebook["source"].append(Examples(cues, self._classes(), _weights(self.active_s)))
        return cues

    def _classes(self) -> np.ndarray:
        """Return the right classes (clusters, 4). A person's second cluster is no speaker if it adds little."""
        people, classes = owners_of(self._tallies), np.zeros((len(self), 4), bool)
        for number, (tallies, person) in enumerate(zip(self._tallies, people.tolist(), strict=True)):
            if person < 0 or tallies[: self._scene.people].sum() < _SPEECH_SHARE * tallies.sum():
                others = {
                    NOISE: tallies[-3],
                    REFLECTION: tallies[-2],
                    STRAY: tallies[self._scene.people : -3].sum() + tallies[-1],
                }
                classes[number, max(others, key=others.__getitem__)] = True
                classes[number, NOISE] |= self._scene.truth.noise_towards is None
                continue
            main = int(np.argmax(self._tallies[:, person] * (people == person)))
            if main != number and self._shared[number, main, 0] > self.active_s[number] / 2:
                classes[number, REFLECTION] = True
            else:
                classes[number, STRAY if main != number and tallies[person] < _SCRAP_S else SPEAKER] = True
        return classes


def owners_of(tallies: np.ndarray) -> np.ndarray:
    """Return the person whose speech and traces fill much of each row of `HeardScene.tallies`, or else -1, (rows,)."""
    people = (tallies.shape[1] - 3) // 2
    speech = tallies[:, :people] + _SPEECH_SHARE * tallies[:, people:-3]
    if not people:
        return np.full(len(tallies), -1)
    likeliest = speech.argmax(axis=1)
    is_theirs = tallies[:, :-3].sum(axis=1) > _SPEECH_SHARE * tallies.sum(axis=1)
    return np.where(is_theirs, likeliest, -1)


def _weights(active_s: np.ndarray) -> np.ndarray:
    return np.minimum(active_s, _WEIGHTY_S) ** 0.75
