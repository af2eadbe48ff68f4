"""Choose a network's detection thresholds by an exhaustive search on validation scenes.

The paper (Kienegger, Mannanova and Gerkmann) chooses its peak threshold in this way. Every candidate is scored by

    F1 = 2 hits / (found + present),

with the three counts summed over all scenes. This project extends the search to the other fields of `Thresholds`:

- `peak`, `support_s` and `share` are searched jointly. A hit is a detected speaker within 5 degrees of a true one.
  The search maximises F1(t) + mean F1(t'), where t' runs over the 3 x 3 x 3 candidates around t. The second term
  prefers a broad optimum to an isolated one, which on a few hundred scenes is likely to be chance.
- `activity` maximises the F1 of the frames that lie in a speaker's speech segments, given the true azimuth.
- `frame_peak` maximises the F1 of localisation in single frames.

A steered network also gets its own scores for the diariser, from `fitting.diariser`.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter
from tqdm import tqdm

from mwslc_tf.backend.diarisation.score import DiariserScores, scores_of
from mwslc_tf.backend.estimator import LikelihoodMap
from mwslc_tf.backend.locating.detection import NEIGHBOURHOOD_DEG, detect_speakers, drop_strays, find_clusters
from mwslc_tf.backend.locating.speech_segments import likelihood_near, speech_segments
from mwslc_tf.backend.locating.step_peaks import step_means
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.core.coding import nearest_directions, speech_activity
from mwslc_tf.core.geometry import MicrophoneArray, angular_distance, unit_vectors
from mwslc_tf.core.stft import FRAME_RATE, SAMPLE_RATE, stft
from mwslc_tf.data.scenes import SceneSampler, render
from mwslc_tf.data.scenes.conversations import ConversationSampler
from mwslc_tf.data.scenes.mixtures import MixtureSource
from mwslc_tf.evaluation.frames import frame_detection_counts
from mwslc_tf.evaluation.localisation import DetectionCounts, detection_counts
from mwslc_tf.fitting.diariser.fit import DiariserFit
from mwslc_tf.fitting.diariser.scenes import HeardScene
from mwslc_tf.runtime.model import TrainedModel
from mwslc_tf.runtime.voices import compute_voice_features

PEAK_CHOICES = (0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3)
SUPPORT_CHOICES_S = (0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3)
SHARE_CHOICES = (0.0, 0.01, 0.02, 0.04, 0.06, 0.09, 0.13, 0.2)
ACTIVITY_CHOICES = (0.02, 0.04, 0.07, 0.1, 0.14, 0.2, 0.27, 0.35)
# Depending on the coding, the paper's networks give peak likelihoods from 0.01 to 1, so they need a wider range.
WIDE_CHOICES = (0.005, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.55, 0.7, 0.85)
FRAME_PEAK_CHOICES = tuple(np.geomspace(0.001, 0.95, 72).round(5).tolist())
SPEECH_THRESHOLD = 0.3  # `Thresholds.speech` is set to this value and is not searched.
_SPEECH_RANGE_DB = 35  # A frame that is further below a speaker's loudest frame counts as a pause.
# The lengths vary because long scenes cause more false alarms, and short scenes more misses.
_SCENE_SECONDS = (1.5, 3, 4, 6, 8, 12)
_CONVERSATION_SECONDS = (30, 5, 60, 15)


class ThresholdSearch:
    """Accumulate the detection counts of every candidate threshold, one scene at a time."""

    def __init__(
        self,
        peaks: Sequence[float] = PEAK_CHOICES,
        supports_s: Sequence[float] = SUPPORT_CHOICES_S,
        activities: Sequence[float] = ACTIVITY_CHOICES,
    ) -> None:
        self._peaks, self._supports_s, self._activities = peaks, supports_s, activities
        self._peak_tallies: dict[float, DetectionCounts] = defaultdict(DetectionCounts)
        self._tallies: dict[Thresholds, DetectionCounts] = defaultdict(DetectionCounts)
        self._frame_tallies: dict[float, DetectionCounts] = defaultdict(DetectionCounts)

    def add(
        self,
        likelihoods: LikelihoodMap,
        grid_deg: np.ndarray,
        true_deg: np.ndarray,
        speaking: np.ndarray,
        noise_deg: Sequence[float] = (),
    ) -> None:
        """Add one scene's counts for every candidate.

        `grid_deg` (directions,) holds the azimuths of the likelihood map, `true_deg` (speakers,) the true azimuths, and
        `speaking` (frames, speakers) the true speech activity. Clusters near `noise_deg` are ignored, because the
        speech detector would reject them.
        """
        for azimuth_deg, frames in zip(true_deg, speaking.T, strict=True):
            truth, strength = _in_segments(frames), likelihood_near(likelihoods.likelihood, grid_deg, azimuth_deg)
            for threshold in self._activities:
                found = _in_segments(strength > threshold)
                self._frame_tallies[threshold] += DetectionCounts(
                    int((found & truth).sum()), int(found.sum()), int(truth.sum())
                )
        for peak, counts in frame_detection_counts(
            likelihoods.likelihood, grid_deg, true_deg, speaking, FRAME_PEAK_CHOICES
        ).items():
            self._peak_tallies[peak] += counts
        for peak in self._peaks:
            clusters = [
                cluster
                for cluster in find_clusters(likelihoods.likelihood, grid_deg, peak)
                if (angular_distance(cluster.azimuth_deg, noise_deg) > NEIGHBOURHOOD_DEG).all()
            ]
            azimuths = [cluster.azimuth_deg for cluster in clusters]
            by_count = [detection_counts(azimuths[:count], true_deg) for count in range(len(clusters) + 1)]
            for rule in product(self._supports_s, SHARE_CHOICES):
                thresholds = Thresholds(peak, *rule)
                self._tallies[thresholds] += by_count[len(drop_strays(clusters, thresholds))]

    def best(self) -> tuple[Thresholds, float]:
        """Return the best thresholds, and their F1 for detecting speakers."""
        choices = list(self._tallies)
        shape = (len(self._peaks), len(self._supports_s), len(SHARE_CHOICES))
        scores = np.reshape([self._tallies[choice].f1 for choice in choices], shape)
        winner = choices[int((scores + uniform_filter(scores, 3, mode="nearest")).argmax())]
        best_activity = max(self._activities, key=lambda threshold: self._frame_tallies[threshold].f1)
        frame_peak = max(FRAME_PEAK_CHOICES, key=lambda threshold: self._peak_tallies[threshold].f1)
        return replace(winner, activity=best_activity, frame_peak=frame_peak), self._tallies[winner].f1


def calibrate(model: TrainedModel, sampler: SceneSampler, scenes: int, seed: int) -> tuple[Thresholds, float]:
    """Return the best thresholds for a steered model on scenes with stationary speakers, and their F1.

    They include the diariser's scores, which are refitted on conversations from the sampler's corpora.
    """
    search = ThresholdSearch()
    for index in tqdm(range(scenes), "calibrating", unit="scene", disable=None):
        samples = round(_SCENE_SECONDS[index % len(_SCENE_SECONDS)] * SAMPLE_RATE)
        scene = sampler.draw_at_rest(np.random.default_rng([seed, index]), samples)
        rendered = render(scene)
        energy = np.sum(np.abs(stft(rendered.direct)) ** 2, axis=1)
        speaking = energy > energy.max(axis=0) * 10 ** (-_SPEECH_RANGE_DB / 10)
        spectrum = stft(rendered.audio)
        likelihoods = model.estimator(scene.array).likelihoods(spectrum)
        noise_deg = _noise_azimuths(spectrum, scene.array, likelihoods)
        search.add(likelihoods, scene.array.azimuth_grid(), scene.azimuth_deg, speaking, noise_deg)
    thresholds, f1 = search.best()
    model = replace(model, thresholds=replace(thresholds, speech=SPEECH_THRESHOLD, diariser=model.thresholds.diariser))
    scores = refit_diariser(model, ConversationSampler(sampler.speech, sampler.noise), scenes, seed)
    return replace(model.thresholds, diariser=scores.to_json()), f1


def refit_diariser(model: TrainedModel, sampler: ConversationSampler, scenes: int, seed: int) -> DiariserScores:
    """Return the model's scores for the diariser, moved as far as a quarter that many conversations justify.

    A brief calibration also gets brief conversations.
    """
    heard = []
    for index in tqdm(range(-(-scenes // 4)), "fitting the diariser", unit="conversation", disable=None):
        seconds = min(_CONVERSATION_SECONDS[index % len(_CONVERSATION_SECONDS)], 2 * scenes)
        conversation = sampler.draw(np.random.default_rng([seed, index, 1]), seconds=seconds)
        heard.append(HeardScene.of_conversation(model, conversation))
    return DiariserFit(model, heard, heard[4::5], scores_of(model.thresholds), is_anchored=True).run([False, True])


def calibrate_on_mixtures(
    model: TrainedModel, sources: Sequence[MixtureSource], mixtures: int, seed: int
) -> tuple[Thresholds, float]:
    """Return the best thresholds for a model with a fixed array, and their F1.

    The mixtures last 3 to 6 seconds, and come from each source in turn.
    """
    search = ThresholdSearch(WIDE_CHOICES, WIDE_CHOICES, WIDE_CHOICES)
    estimator, grid_deg = model.estimator(sources[0].array), sources[0].array.azimuth_grid()
    for index in tqdm(range(mixtures), "calibrating", unit="mixture", disable=None):
        turn, source = divmod(index, len(sources))
        mixture = sources[source].draw(seed, index, (3 + turn % 4) * SAMPLE_RATE)
        speaking = speech_activity(stft(mixture.references))
        search.add(estimator.likelihoods(stft(mixture.audio)), grid_deg, mixture.azimuth_deg, speaking)
    return search.best()


def _noise_azimuths(spectrum: np.ndarray, array: MicrophoneArray, likelihoods: LikelihoodMap) -> list[float]:
    """Return the azimuths in degrees of the sources that the speech detector rejects.

    The detector runs only once per scene, on the sources that the default thresholds find.
    """
    likelihood, grid_deg = likelihoods.likelihood, array.azimuth_grid()
    noises, azimuths = [], [cluster.azimuth_deg for cluster in detect_speakers(likelihood, grid_deg, Thresholds())]
    if azimuths:
        weights = np.clip([step_means(likelihood_near(likelihood, grid_deg, angle)) for angle in azimuths], 1e-6, 1)
        elevations_deg = step_means(likelihoods.elevation_deg)[:, nearest_directions(np.array(azimuths), grid_deg)].T
        towards = unit_vectors(azimuths, np.average(elevations_deg, axis=1, weights=weights))
        paths = towards[:, None].repeat(weights.shape[1], axis=1)
        speech = compute_voice_features(spectrum, array, paths, weights).speech
        shares = np.average(speech, axis=1, weights=weights)
        noises = [azimuth for azimuth, share in zip(azimuths, shares, strict=True) if share < SPEECH_THRESHOLD]
    return noises


def _in_segments(active: np.ndarray) -> np.ndarray:
    """Return which frames (frames,) lie in the speech segments that are formed from `active` (frames,)."""
    times_s = np.arange(len(active)) / FRAME_RATE
    return np.searchsorted(np.ravel(speech_segments(active, np.inf)), times_s, side="right") % 2 == 1
