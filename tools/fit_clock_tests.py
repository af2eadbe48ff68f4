"""Fit the two thresholds beyond which separate recorders are aligned, and print them for preprocessing/synchronisation.

Run: python tools/fit_clock_tests.py DATA

The scenes have validation voices. The evidence of a drift is measured between synchronous channels, some with moving
talkers, and between unrelated ones. The score of a match is measured between the latter. They come from two scenes, of
which one is slowed, since both may have drawn the same utterance. A threshold is the score that one pair in a million
exceeds. That rate is too low to count, so the highest scores are taken to have an exponential tail, which is extended.
"""

import argparse
from collections import deque
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from benchmarks.scenes.clocks import source_of, synchronous_recordings
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.preprocessing.synchronisation.clock import Clock
from mwslc_tf.preprocessing.synchronisation.fingerprints import Fingerprint, best_match, fingerprints_of
from mwslc_tf.preprocessing.synchronisation.pairs import MAX_ACOUSTIC_S, Channel, measure_clock

_FALSE_ALARM_RATE, _TAIL_SHARE = 1e-6, 0.1
_OTHER_SCENES = 8  # Each scene is paired with this many earlier ones.


def drift_evidence(first: np.ndarray, second: np.ndarray) -> float:
    """Return the evidence of a drift between two signals, each (samples,)."""
    anchor, other = (
        Channel(source_of(one[:, None]), 0, len(one) / SAMPLE_RATE, Clock.line()) for one in (first, second)
    )
    return measure_clock(anchor, other, MAX_ACOUSTIC_S).drift_evidence


def fitted_threshold(scores: list[float]) -> float:
    """Return the score that is exceeded at the false-alarm rate, if the highest scores have an exponential tail."""
    count = max(2, round(_TAIL_SHARE * len(scores)))
    start, *tail = np.sort(scores)[-count - 1 :]
    return float(start + (np.mean(tail) - start) * np.log(count / len(scores) / _FALSE_ALARM_RATE))


def main() -> None:
    """Simulate the recordings, and print each threshold with the highest score that arose by chance."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--scenes", type=int, default=15, help="how many recordings of each of four groups to simulate")
    options = parser.parse_args()
    synchronous, unrelated, matches = [], [], []
    earlier = deque[tuple[np.ndarray, Fingerprint]](maxlen=_OTHER_SCENES)
    for _, audio in synchronous_recordings(options.data, "validation", options.scenes):
        signal, (fingerprint,) = audio[:, 0], fingerprints_of(source_of(audio[:, :1]))
        synchronous += [drift_evidence(signal, other) for other in audio.T[1:][-2:]]
        unrelated += [drift_evidence(signal, other) for other, _ in earlier]
        matches += [best_match(other, fingerprint).score for _, other in earlier]
        slowed = resample_poly(signal, 8, 7)
        earlier.append((slowed, fingerprints_of(source_of(slowed[:, None]))[0]))
    for name, groups in (("MIN_DRIFT_EVIDENCE", [synchronous, unrelated]), ("MIN_MATCH_SCORE", [matches])):
        highest = " and ".join(f"{max(scores):.1f} of {len(scores)}" for scores in groups)
        print(f"{name} = {max(map(fitted_threshold, groups)):.1f}  # The highest scores are {highest}.")


if __name__ == "__main__":
    main()
