"""Keep the mel band powers of a corpus in one file, which every worker process maps into memory."""

from collections.abc import Sequence
from contextlib import closing
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d
from tqdm import tqdm

from mwslc_tf.backend.voices.bands import BANDS, mel_filters
from mwslc_tf.core.errors import writing_to
from mwslc_tf.core.stft import HOP, SAMPLE_RATE, stft
from mwslc_tf.core.storage import replacing
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.examples.workers import feed

_PAUSE_LEVEL = 10 ** (-28 / 10)  # This is relative to the power of a clip's loud frames.
_KEPT_PAUSE_FRAMES = 13


class BandStore:
    """Holds a recording (frames, BANDS) of the corpus's first group at each warp, then of the next group, and so on.

    The values are the square roots of the powers, whose range half precision can hold.
    """

    def __init__(self, path: Path, corpus: Corpus, warps: Sequence[float], seconds: float, workers: int) -> None:
        """Open the store at `path`, which has no suffix. If it is missing, make it of `group_bands` for each group."""
        self._values_path, ends_path = (path.with_name(path.name + suffix) for suffix in (".float16", ".npy"))
        groups, self.warps = corpus.by_group(), tuple(warps)
        if not (self._values_path.exists() and ends_path.exists()):
            results = feed(partial(_stored_values, groups, warps, seconds), range(len(groups)), workers)
            lengths = []
            with writing_to(path.parent), closing(results):
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(self._values_path) as temporary, temporary.open("wb") as file:
                    for values in tqdm(results, "computing mel bands", len(groups), leave=False, disable=None):
                        file.write(values.tobytes())
                        lengths += [values.shape[1]] * len(warps)
                with replacing(ends_path) as temporary:
                    np.save(temporary, np.cumsum(lengths))
        self._ends = np.load(ends_path)
        self.lengths = np.diff(self._ends, prepend=0)

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, index: int | np.integer) -> np.ndarray:
        return self._values[self._ends[index] - self.lengths[index] : self._ends[index]]

    def frames(self, recordings: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the values (clips, frames, BANDS) of recordings (clips,) at the frame numbers (clips, frames)."""
        return self._values.take((self._ends - self.lengths)[recordings, None] + places, axis=0)

    def __getstate__(self) -> dict[str, object]:
        """Leave the values out of a pickle, since another process maps the same file."""
        return {name: value for name, value in vars(self).items() if name != "_values"}

    @cached_property
    def _values(self) -> np.ndarray:
        return np.asarray(np.memmap(self._values_path, np.float16, "r")).reshape(-1, BANDS)


def group_bands(clips: Sequence[np.ndarray], warps: Sequence[float], seconds: float) -> np.ndarray:
    """Return the mel powers (warps, frames, BANDS) of up to about that many seconds from one speaker's clips."""
    chosen, samples = [], 0
    for index in np.random.default_rng(0).permutation(len(clips)).tolist():
        chosen.append(clips[index])
        samples += len(chosen[-1])
        if samples >= 2 * seconds * SAMPLE_RATE:  # A large corpus decodes a clip each time that it is read.
            break
    power = np.abs(stft(joined_speech(chosen, seconds))) ** 2
    return np.array([power @ mel_filters(warp) for warp in warps])


def joined_speech(clips: Sequence[np.ndarray], most_seconds: float) -> np.ndarray:
    """Return one speaker's clips end to end, without pauses. If they are too long, each gives a share of its start."""
    share = min(1.0, most_seconds * SAMPLE_RATE / sum(map(len, clips)))
    return np.concatenate([_without_pauses(clip[: max(SAMPLE_RATE, round(share * len(clip)))]) for clip in clips])


def _without_pauses(clip: np.ndarray) -> np.ndarray:
    """Return a clip (samples,) at unit RMS, with its pauses cut to 0.2 s."""
    hops = clip[: len(clip) // HOP * HOP].astype(np.float32).reshape(-1, HOP)
    power = np.mean(hops**2, axis=1)
    kept = hops[maximum_filter1d(power, _KEPT_PAUSE_FRAMES) >= _PAUSE_LEVEL * np.quantile(power, 0.95)].ravel()
    return kept / (kept.std() + 1e-9)


def _stored_values(
    groups: Sequence[Sequence[np.ndarray]], warps: Sequence[float], seconds: float, group: int
) -> np.ndarray:
    return np.sqrt(group_bands(groups[group], warps, seconds)).astype(np.float16)
