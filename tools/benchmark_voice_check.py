"""Measure how many talkers the voice check drops and how many other sounds it passes, with their directions given.

Run: python tools/benchmark_voice_check.py SPEECH NOISE ROOM_BANK [--scenes 600]
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarking.tables import markdown
from mwslc_tf.data import Corpus, room_paths
from mwslc_tf.data.voice_check_scenes import VoiceCheckSampler
from mwslc_tf.data.voice_scenes import VoiceScene
from mwslc_tf.fitting.sources import split_noise
from mwslc_tf.runtime.voices import listen

_STEPS_BY_SECONDS = {0.5: 8, 1.0: 16, 4.0: 64}
_MOST_STRETCHES = 3  # of one scene and length
_LEAST_WEIGHT = 1.0  # summed over a stretch, for a source to count
_DROPPED_SHARE = 0.005
_KINDS = ("talker", "alone", "beside a voice")


def speech_shares(stretch: VoiceScene) -> np.ndarray:
    """Each source's weighted mean probability of speech."""
    speech = listen(stretch.spectrum, stretch.array, stretch.towards, stretch.weights).speech
    return np.average(speech, axis=1, weights=stretch.weights + 1e-9)


def table(shares: dict[tuple[float, str], list[float]], threshold: float) -> str:
    """Errors at the threshold that drops 0.5 % of talkers, and at the given one."""
    rows = []
    for seconds in _STEPS_BY_SECONDS:
        talkers, alone, beside = (np.array(shares[seconds, kind]) for kind in _KINDS)
        for level in (np.quantile(talkers, _DROPPED_SHARE, method="lower"), threshold):
            errors = (talkers < level, alone >= level, beside >= level)
            rows.append([f"{seconds:g}", f"{level:.3f}", *(f"{100 * one.mean():.1f} of {len(one)}" for one in errors)])
    return markdown(
        ["Seconds", "Threshold", "Talkers dropped, %", "Sounds passed: alone, %", "Beside a voice, %"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("speech", type=Path, help="a folder of speech")
    parser.add_argument("noise", type=Path, help="a recipe's noise; only the files kept out of training play")
    parser.add_argument("bank", type=Path, help="a bank from `mwslc simulate`")
    parser.add_argument("--scenes", type=int, default=600)
    parser.add_argument("--threshold", type=float, default=0.3)
    parser.add_argument("--seed", type=int, default=1003)
    options = parser.parse_args()

    noise = Corpus(options.noise, split_noise(options.noise)[1])
    sampler = VoiceCheckSampler(room_paths(options.bank), Corpus(options.speech), noise, augmented=False)
    shares = defaultdict(list)
    for index in range(options.scenes):
        scene, is_speech = sampler.draw(np.random.default_rng([options.seed, index]), max(_STEPS_BY_SECONDS.values()))
        kinds = np.where(is_speech, "talker", "beside a voice" if is_speech.any() else "alone")
        for seconds, steps in _STEPS_BY_SECONDS.items():
            for stretch in scene.stretches(steps)[:_MOST_STRETCHES]:
                for kind, share, weights in zip(kinds, speech_shares(stretch), stretch.weights, strict=True):
                    if weights.sum() >= _LEAST_WEIGHT:
                        shares[seconds, str(kind)].append(float(share))
    print(table(shares, options.threshold))


if __name__ == "__main__":
    main()
