"""Score MC-LibriMix's unprocessed mixtures, with the rooms simulated at 16 kHz and at 8 kHz.

The data set's own script simulates every room at 8 kHz and applies the responses to 16 kHz speech. That halves every
delay, and so the reverberation time.

Run: python tools/check_input_estoi.py DATA [--limit 50]
"""

import argparse
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarking.tables import markdown
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.evaluation.separation import quality
from mwslc_tf.librimix.rendering import MixturePlan, mixture_plans

_ROOM_RATES = (SAMPLE_RATE, 8000)
_MEASURES = {"estoi": "ESTOI, %", "si_sdr_db": "SI-SDR, dB"}


def input_scores(plan: MixturePlan, room_rate: int) -> list[list[float | None]]:
    """The first microphone's scores against each direct path, (speakers, measures)."""
    case = plan.render(room_rate)
    assert case.references is not None
    scores = [quality(case.audio[:, 0], reference, SAMPLE_RATE, with_pesq=False) for reference in case.references.T]
    return [[score[measure] for measure in _MEASURES] for score in scores]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with LibriSpeech, metadata and reverb_params")
    parser.add_argument("--limit", type=int, default=50, help="mixtures per table")
    options = parser.parse_args()

    rows = []
    for split, plans in mixture_plans(options.data).items():
        for rate in _ROOM_RATES:
            chosen = tqdm(plans[: options.limit], f"{split.name} at {rate} Hz", unit="mixture", disable=None)
            means = np.nanmean(np.array([input_scores(plan, rate) for plan in chosen], float), axis=(0, 1))
            rows.append([split.name, str(rate), *(f"{mean:.2f}" for mean in means)])
    print(markdown(["Table", "Rooms at, Hz", *_MEASURES.values()], rows))


if __name__ == "__main__":
    main()
