"""Score `Stream` on labelled data, in 16 ms blocks on one thread. Use an idle machine.

Run: python tools/benchmark_stream.py DATA [--limit N]
"""

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarking.tables import markdown
from mwslc_tf import Stream
from mwslc_tf.core.coding import speech_activity
from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import FRAME_RATE, SAMPLE_RATE, stft
from mwslc_tf.data.cases import Case
from mwslc_tf.evaluation.datasets import open_sets
from mwslc_tf.evaluation.separation import assign_tracks, si_sdr
from mwslc_tf.inputs.audio import microphone_signals

_TOLERANCE_DEG = 10.0


def score(case: Case, model: str, beamformer: str) -> dict[str, list[float]]:
    """Per speaker: the gain in dB after the first second, and the delay from their first sound to their report."""
    assert case.references is not None
    stream, rate = Stream(case.array, case.sample_rate, model, beamformer), case.sample_rate
    step, blocks, started = round(0.016 * rate), [], time.perf_counter()
    for start in range(0, len(case.audio), step):
        blocks += [(start + step, block) for block in stream.push(case.audio[start : start + step])]
    blocks += [(len(case.audio), block) for block in stream.flush()]
    seconds = time.perf_counter() - started
    tracks = np.zeros((len(blocks[-1][1].speakers), len(case.audio)), np.float32)
    reported_s = np.full(len(case.azimuth_deg), np.inf)
    for pushed, block in blocks:
        for speaker in block.speakers:
            tracks[speaker.id - 1, block.start : block.start + block.samples] = speaker.audio
            is_near = angular_distance(case.azimuth_deg, speaker.azimuth_deg) <= _TOLERANCE_DEG
            reported_s[is_near] = np.minimum(reported_s[is_near], pushed / rate)
    first_sound_s = speech_activity(stft(resample(case.references, rate, SAMPLE_RATE))).argmax(axis=0) / FRAME_RATE
    references, mixture = case.references[rate:], microphone_signals(case.audio, case.array)[rate:, 0]
    assigned = assign_tracks(list(tracks[:, rate:]), references, mixture)
    return {
        "gain_db": [
            si_sdr(track, one) - si_sdr(mixture, one) for track, one in zip(assigned, references.T, strict=True)
        ],
        "delay_s": (reported_s - first_sound_s).tolist(),
        "is_counted": [len(tracks) == len(case.azimuth_deg)],
        "seconds": [seconds],
        "audio_s": [len(case.audio) / rate],
    }


@threadpool_limits.wrap(limits=1)
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="with references, as for `mwslc evaluate`")
    parser.add_argument("--limit", type=int, metavar="N", help="only the first N recordings of each set")
    parser.add_argument("--model", default="steered")
    parser.add_argument("--beamformer", default="wpd")
    options = parser.parse_args()
    rows = []
    for name, cases in open_sets(options.data).items():
        results = [score(load(), options.model, options.beamformer) for load in cases[: options.limit]]
        pooled = {key: np.concatenate([result[key] for result in results]) for key in results[0]}
        rows.append(
            [
                name,
                f"{pooled['gain_db'].mean():.2f}",
                f"{100 * pooled['is_counted'].mean():.0f}",
                f"{np.median(pooled['delay_s']):.2f}",
                f"{100 * np.mean(pooled['delay_s'] <= 1):.0f}",
                f"{pooled['seconds'].sum() / pooled['audio_s'].sum():.2f}",
            ]
        )
    print(
        markdown(["Set", "SI-SDR gain, dB", "Right count, %", "Median delay, s", "Within 1 s, %", "Time / audio"], rows)
    )


if __name__ == "__main__":
    main()
