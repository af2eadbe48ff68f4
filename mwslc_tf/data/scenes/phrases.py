"""Cut a speaker's recordings into phrases of a wanted length, at the dips between words."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import find_peaks

from mwslc_tf.core.stft import SAMPLE_RATE

BLOCK = SAMPLE_RATE // 100  # Levels are measured over blocks of this many samples.
_FADE = np.sin(np.linspace(0, np.pi / 2, BLOCK, dtype=np.float32)) ** 2
_DEEP_DB = 25.0  # A deeper dip is no better a place to cut.


class Phrases:
    """Hands out a speaker's speech in order, without its long pauses, and repeats none until all is used."""

    def __init__(self, rng: np.random.Generator, clips: Sequence[np.ndarray]) -> None:
        self._clips, self._order, self._clips_read = clips, rng.permutation(len(clips)), 0
        self._ahead = np.zeros(0, np.float32)

    def take(self, samples: int) -> np.ndarray:
        """Return the next phrase, near unit RMS. It ends at the best dip in the last 40 % of `samples`, or 0.6 s."""
        while len(self._ahead) < samples + 30 * BLOCK:
            clip = self._clips[self._order[self._clips_read % len(self._order)]]
            self._ahead, self._clips_read = np.concatenate([self._ahead, _without_pauses(clip)]), self._clips_read + 1
        last = max(samples // BLOCK, 2)
        first = max(round(0.6 * last), last - 60)
        levels = uniform_filter1d(levels_db(self._ahead[: (last + 30) * BLOCK]), 3)
        dips, found = find_peaks(-levels, prominence=0, wlen=41)
        depths_db = np.zeros(len(levels))
        depths_db[dips] = np.minimum(found["prominences"], _DEEP_DB)
        end = last - int(depths_db[first : last + 1][::-1].argmax())
        phrase, self._ahead = np.split(self._ahead, [end * BLOCK])
        return faded(phrase)

    def word(self, samples: int) -> np.ndarray:
        """Return the next phrase that is loud enough to hold a vowel, at unit RMS."""
        for _ in range(8):
            if (word := self.take(samples)).std() > 0.6:
                break
        return word / max(word.std(), 1e-3)


def levels_db(sound: np.ndarray) -> np.ndarray:
    """Return the power (blocks,) in each whole `BLOCK` of a sound."""
    blocks = sound[: len(sound) // BLOCK * BLOCK].reshape(-1, BLOCK)
    return 10 * np.log10(np.mean(blocks**2, axis=1) + 1e-10)


def faded(sound: np.ndarray) -> np.ndarray:
    """Return a sound of at least one `BLOCK` with both its ends faded."""
    sound = sound.astype(np.float32)
    sound[:BLOCK] *= _FADE
    sound[-BLOCK:] *= _FADE[::-1]
    return sound


def runs(is_set: np.ndarray) -> np.ndarray:
    """Return the start and stop (runs, 2) of each run of true values."""
    return np.flatnonzero(np.diff(is_set, prepend=False, append=False)).reshape(-1, 2)


def _without_pauses(clip: np.ndarray) -> np.ndarray:
    """Return a clip's speech at unit RMS. Its pauses shrink to 0.12 s, so that little of its own noise is left."""
    sound = clip.astype(np.float32)
    levels = uniform_filter1d(levels_db(sound), 3)
    floor_db, loud_db = np.percentile(levels, [5, 95])
    is_loud = levels >= np.clip(floor_db + 8, loud_db - 32, loud_db - 12)
    stretches = [
        faded(sound[start * BLOCK : stop * BLOCK])
        for start, stop in runs(maximum_filter1d(is_loud, 13))
        if levels[start:stop].max() >= loud_db - 14  # Fainter stretches are breaths and clicks.
    ]
    speech = np.concatenate(stretches)
    return speech / max(speech.std(), 1e-6)
