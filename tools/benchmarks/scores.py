"""Scores of a system's tracks, segments and directions against a scene's truth.

`found` holds the segments of each track. Apart from the DER, they are scored on a grid of 10 ms.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from benchmarks.scene import BenchmarkScene, Segments
from mwslc_tf.evaluation.diarisation import diarisation_errors
from mwslc_tf.evaluation.separation import assign_tracks, si_sdr

_GRID_RATE = 100
_KEPT_SHARE = 0.3
_STATIONARY_DEG = _SAME_AZIMUTH_DEG = 10


def si_sdr_gains(tracks: Sequence[np.ndarray], scene: BenchmarkScene, start: int = 0) -> list[float]:
    """Return each person's SI-SDR gain in dB over the first microphone, from the sample `start` on.

    The tracks (samples,) are assigned one to one, for the best total. A person without a track gains nothing.
    """
    mixture, references = scene.first_microphone[start:], scene.references[start:]
    assigned = assign_tracks([track[start:] for track in tracks], references, mixture)
    return [si_sdr(track, clean) - si_sdr(mixture, clean) for track, clean in zip(assigned, references.T, strict=True)]


def activity(speakers: Sequence[Segments], seconds: float) -> np.ndarray:
    """Return a grid (speakers, steps) that is 1 within a speaker's segments and 0 elsewhere."""
    grid = np.zeros((len(speakers), round(seconds * _GRID_RATE)))
    for row, segments in zip(grid, speakers, strict=True):
        for start, end in segments:
            row[_steps(start, end)] = 1
    return grid


def overlap_share(speakers: Sequence[Segments], seconds: float) -> float:
    """Return the share of the time with speech in which several people speak."""
    talkers = activity(speakers, seconds).sum(axis=0)
    return float(np.sum(talkers > 1) / np.sum(talkers > 0))


def diarisation_error_rate(found: Sequence[Segments], scene: BenchmarkScene, collar_s: float = 0.25) -> float:
    """Return the DER as a fraction, with overlapped speech scored and a collar on each side of a true boundary."""
    return diarisation_errors(found, scene.segments, scene.seconds, collar_s).rate


def identity_switches(found: Sequence[Segments], scene: BenchmarkScene) -> int:
    """Return how often a person's next segment belongs to another track.

    A segment belongs to the track that covers most of its speech without overlap, if that is at least half a second.
    """
    hypothesis, is_alone = activity(found, scene.seconds), activity(scene.segments, scene.seconds).sum(axis=0) == 1
    switches = 0
    for segments in scene.segments:
        spans = [_steps(start, end) for start, end in segments]
        covered = [hypothesis[:, span] @ is_alone[span] for span in spans]
        owners = [steps.argmax() for steps in covered if steps.max(initial=0) >= 0.5 * _GRID_RATE]
        switches += int(np.count_nonzero(np.diff(owners)))
    return switches


def joined_pairs(found: Sequence[Segments], scene: BenchmarkScene) -> int:
    """Return how many pairs of people have the same track.

    A person's track covers more than half of the time in which they alone speak. Of several such tracks, it is the one
    whose segments are most like theirs, by intersection over union. A person without one is joined to nobody.
    """
    tracks, people = activity(found, scene.seconds), activity(scene.segments, scene.seconds)
    is_alone, owners = people.sum(axis=0) == 1, []
    for person in people:
        holds = tracks @ (person * is_alone) > 0.5 * (person @ is_alone)
        if holds.any():
            iou = tracks @ person / np.maximum(tracks, person).sum(axis=1)
            owners.append(int(np.argmax(iou * holds)))
    return sum(first == second for first, second in combinations(owners, 2))


def lost_share(found: Sequence[Segments], scene: BenchmarkScene) -> float:
    """Return the share of the people's speech time that lies in no track's segments."""
    people = activity(scene.segments, scene.seconds)
    return float(people[:, ~activity(found, scene.seconds).any(axis=0)].sum() / people.sum())


def lost_turns(found: Sequence[Segments], scene: BenchmarkScene) -> list[list[bool]]:
    """Return for each person's turns whether under 30 % of the turn lies in the segments of that person's track."""
    covered = np.zeros((len(scene.people), round(scene.seconds * _GRID_RATE)))
    tracks, people = assigned_tracks(found, scene)
    covered[people] = activity(found, scene.seconds)[tracks]
    return [
        [bool(row[_steps(*turn)].mean() < _KEPT_SHARE) for turn in person.turns]
        for row, person in zip(covered, scene.people, strict=True)
    ]


def phantom_segments(found: Sequence[Segments], scene: BenchmarkScene) -> list[list[bool]]:
    """Return for each track's segments whether its person says nothing in it. A surplus track has only phantoms."""
    spoken = np.zeros((len(found), round(scene.seconds * _GRID_RATE)))
    tracks, people = assigned_tracks(found, scene)
    spoken[tracks] = activity(scene.segments, scene.seconds)[people]
    return [[not row[_steps(*span)].any() for span in spans] for row, spans in zip(spoken, found, strict=True)]


def assigned_tracks(found: Sequence[Segments], scene: BenchmarkScene) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (pairs,) of tracks and of their people, paired one to one for the most shared speech."""
    shared = activity(found, scene.seconds) @ activity(scene.segments, scene.seconds).T
    return linear_sum_assignment(shared, maximize=True)


def calibration(confidences: ArrayLike, is_true: ArrayLike, edges: Sequence[float]) -> list[tuple[int, float, float]]:
    """Return each bin's number of segments, their mean confidence, and the share of them that are true.

    The bins lie between the `edges`, and the last includes its upper edge. An empty bin has NaN for both means.
    """
    counts, confidence_sums, true_counts = (
        np.histogram(confidences, edges, weights=None if weights is None else np.asarray(weights, float))[0]
        for weights in (None, confidences, is_true)
    )
    divisors = np.where(counts > 0, counts, np.nan)
    return list(zip(counts.tolist(), confidence_sums / divisors, true_counts / divisors, strict=True))


def paired_elevations(found_deg: Sequence[tuple[float, float]], scene: BenchmarkScene) -> list[tuple[float, float]]:
    """Return pairs of a true and a found elevation in degrees, given each found speaker's azimuth and elevation.

    Only stationary people around a flat, level array count, and only if a speaker is found at about their azimuth.
    """
    paths = [np.unwrap(np.array(person.path)[:, 1:], period=360, axis=0) for person in scene.people if person.path]
    true_deg = [np.median(path, axis=0) for path in paths if np.ptp(path, axis=0).max() < _STATIONARY_DEG]
    if np.ptp(scene.array.positions[:, 2]) > 0 or not true_deg or not found_deg:
        return []
    true, found = np.array(true_deg), np.array(found_deg)
    true[:, 1] = np.abs(true[:, 1])  # A flat array cannot tell its two sides apart.
    gaps_deg = np.abs((true[:, None] - found + 180) % 360 - 180)
    pairs = zip(*linear_sum_assignment(gaps_deg.sum(axis=-1)), strict=True)
    return [(float(true[i, 1]), float(found[j, 1])) for i, j in pairs if gaps_deg[i, j, 0] <= _SAME_AZIMUTH_DEG]


def position_error_m(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the RMS distance between two sets of positions (microphones, 3), whatever their frames.

    The best shift, rotation and reflection come from the orthogonal Procrustes problem (Schönemann, 1966): with centred
    positions E and T, and the singular value decomposition E'T = USV', the matrix UV' brings E closest to T.
    """
    estimate, truth = estimate - estimate.mean(axis=0), truth - truth.mean(axis=0)
    left, _, right = np.linalg.svd(estimate.T @ truth)
    return float(np.sqrt(np.mean(np.sum((estimate @ left @ right - truth) ** 2, axis=1))))


def _steps(start_s: float, end_s: float) -> slice:
    """Return the steps of the grid between two times."""
    return slice(max(0, round(start_s * _GRID_RATE)), round(end_s * _GRID_RATE))
