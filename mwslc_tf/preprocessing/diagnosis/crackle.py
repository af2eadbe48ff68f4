"""Find channels with clicks that no other microphone picks up, as a loose contact makes them.

The test uses each millisecond's largest step between samples, relative to the upper quartile of the channel's steps. A
click's height is the ratio of such a peak to the largest of that quartile, the other channels' peaks within the time
that sound takes to cross an array, and the channel's own peaks within a pitch period on either side. The last keeps the
glottal pulses of a talker who is close to one microphone from counting.
"""

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d

from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.preprocessing.excerpt import Excerpt

_SAMPLES_PER_MS = SAMPLE_RATE // 1000
_CLICK_MS, _REACH_MS = 3, 12  # The reach covers both a pitch period and the crossing of an array.
_MIN_CLICKS, _MIN_CLICKS_PER_SECOND = 5, 0.5


def crackle_scores(excerpt: Excerpt) -> np.ndarray:
    """Return the logarithm of the height (channels,) that enough of a channel's clicks reach to be called crackle."""
    steps = np.abs(np.diff(excerpt.audio, append=excerpt.audio[..., -1:]))
    while steps.shape[-1] > SAMPLE_RATE // _SAMPLES_PER_MS:
        steps = np.maximum(steps[..., ::2], steps[..., 1::2])
    sounding = steps[:, steps.any(axis=0)]
    peaks = steps / (np.percentile(sounding[:, ::4], 75, axis=1)[:, None, None] + 1e-20)
    nearby = maximum_filter1d(peaks, 2 * _REACH_MS + 1)
    is_around = np.abs(np.arange(-_REACH_MS, _REACH_MS + 1)) > _CLICK_MS
    surroundings = maximum_filter(peaks, footprint=is_around[None, None])
    others = np.sort(nearby, axis=0)[-2]  # This holds for the loudest channel, and no other can have a click.
    heights = peaks * (peaks == nearby) / np.maximum(np.maximum(others, surroundings), 1)
    clicks = max(_MIN_CLICKS, round(_MIN_CLICKS_PER_SECOND * excerpt.seconds))
    return np.log(np.sort(heights[..., _REACH_MS:-_REACH_MS].reshape(len(peaks), -1))[:, -clicks] + 1e-9)


def donor_gain(excerpt: Excerpt, channel: int, donor: int) -> float:
    """Return the factor that brings the donor to the channel's level. It is a median, so clicks do not disturb it."""
    levels, donor_levels = np.abs(excerpt.audio[[channel, donor]]).reshape(2, -1, 4 * _SAMPLES_PER_MS).mean(axis=2)
    is_loud = donor_levels >= np.percentile(donor_levels, 70)
    return float(np.median(levels[is_loud] / (donor_levels[is_loud] + 1e-20)))
