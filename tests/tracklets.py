"""Tracklet segments as a file's first pass would give them, without any audio."""

import numpy as np
from support import SQUARE

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.backend.tracking.tracker import TrackedPeak
from mwslc_tf.backend.tracking.tracklet_segments import split_tracklet
from mwslc_tf.backend.voices.features import EMBEDDING_SIZE
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.sphere import Sphere

SPHERE = Sphere(parse_array(SQUARE))


def listen(segment, voice, speech=0.98):
    """Give the segment a voice. Different numbers give unrelated voices, and each varies as real ones do."""
    segment.speech_probability, segment.harmonicity = speech, 0.42 if speech > 0.5 else 0.2
    if voice is not None:
        segment.embedding_s = 0.8 * segment.active_s * segment.dominances.max()
        variation = np.random.default_rng([voice, segment.first_step]).normal(0, 0.06, EMBEDDING_SIZE)
        segment.embedding_sum = segment.embedding_s * (np.eye(EMBEDDING_SIZE)[voice] + variation)


def turn(start_s, seconds, azimuth_deg, voice=None, speed=0.0, likelihood=0.65, dominance=1.0, speech=0.98):
    """Return the segments of one tracklet, whose direction changes by `speed` degrees a second."""
    steps = round(start_s / STEP_S) + np.arange(round(seconds / STEP_S))
    rng = np.random.default_rng([steps[0], azimuth_deg])
    azimuths_deg = azimuth_deg + speed * STEP_S * (steps - steps[0]) + rng.normal(0, 1, len(steps))
    likelihoods, points = likelihood * rng.uniform(0.6, 1.2, len(steps)), SPHERE.points(unit_vectors(azimuths_deg, 20))
    activity = min(0.97, 0.35 + 1.5 * likelihood)
    peaks = [
        TrackedPeak(int(step), activity, value, dominance, point)
        for step, value, point in zip(steps, likelihoods, points, strict=True)
    ]
    segments = split_tracklet(SPHERE, peaks)
    for segment in segments:
        listen(segment, voice, speech)
    return segments


def in_order(turns):
    return sorted((segment for spoken in turns for segment in spoken), key=lambda segment: segment.first_step)
