"""Mixtures of speech with measured room responses, listed in a `responses.json`."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray, angular_distance
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.core.storage import read_json
from mwslc_tf.data.cases import Case, CaseSets, spatialise
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.simulation.bank import MIN_GAP_DEG
from mwslc_tf.inputs.array_spec import parse_array
from mwslc_tf.inputs.audio import microphone_signals, read_audio

_DIRECT_TAPS_AFTER_PEAK = 40
_SAMPLES = 6 * SAMPLE_RATE


def measured_sets(listing: Path, speech: Corpus, microphones: Sequence[int] | None = None) -> CaseSets:
    """Six seconds of equally loud voices for every pair and triple of positions at least 15 degrees apart.

    `microphones` picks some of the array's microphones by their zero-based numbers.
    """
    content = read_json(listing)
    try:
        whole = parse_array(content["array"])
        files = [listing.parent / entry["file"] for entry in content["responses"]]
        true_deg = [float(entry["azimuth_deg"]) for entry in content["responses"]]
    except (KeyError, TypeError) as error:
        raise InputError(
            f'{listing} is incomplete; give "array", and "responses" with "file" and "azimuth_deg"'
        ) from error
    chosen = list(range(len(whole)) if microphones is None else microphones)
    if not all(0 <= number < len(whole) for number in chosen):
        raise InputError(
            f"the array in {listing} lacks one of the microphones {chosen}; choose from 0 to {len(whole) - 1}"
        )
    array = MicrophoneArray(whole.positions[chosen])
    azimuth_deg = array.apparent_direction(true_deg)[0]
    responses = [
        resample(microphone_signals(audio, whole), rate, SAMPLE_RATE) for audio, rate in map(read_audio, files)
    ]
    taps = max(map(len, responses), default=0)
    stacked = np.array([np.pad(response[:, chosen], ((0, taps - len(response)), (0, 0))).T for response in responses])

    def render(positions: list[int]) -> Case:
        clips = speech.draw(np.random.default_rng(positions), len(positions))
        voices = np.array([np.resize(clip, _SAMPLES) for clip in clips], np.float32)
        first = stacked[positions, 0]
        direct = first * (np.arange(taps) <= np.abs(first).argmax(axis=-1, keepdims=True) + _DIRECT_TAPS_AFTER_PEAK)
        audio, references = spatialise(0.035 * voices / voices.std(axis=-1, keepdims=True), stacked[positions], direct)
        name = "+".join(files[position].stem for position in positions)
        return Case(name, audio, SAMPLE_RATE, array, azimuth_deg[positions], references)

    apart = angular_distance(azimuth_deg[:, None], azimuth_deg) >= MIN_GAP_DEG
    return {
        f"{count} speakers, {len(array)} microphones": [
            partial(render, list(positions))
            for positions in combinations(range(len(files)), count)
            if all(apart[pair] for pair in combinations(positions, 2))
        ]
        for count in (2, 3)
    }
