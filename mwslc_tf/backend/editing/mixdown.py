"""Mix tracks so that every speaker is equally loud, and the whole has the loudness of EBU R 128."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from mwslc_tf.backend.editing.loudness import STEP_S, integrated_lufs, step_powers

TARGET_LUFS = -23.0
CEILING = 10 ** (-2 / 20)  # This leaves room for the peaks between samples.
_MOST_BOOST_DB = 30.0  # A track that is further below the loudest holds little but residue.
_LIMITER_S = 0.02


def levelled_mix(
    read: Callable[[], Iterable[np.ndarray]], sample_rate: int, segments: Sequence[Sequence[tuple[float, float]]]
) -> Iterator[np.ndarray]:
    """Return the mix as float32 blocks (samples,). `read` gives the tracks' blocks (samples, speakers) three times.

    Each speaker has one constant gain, from their loudness within their speech `segments`.
    """
    powers = step_powers(read(), sample_rate, len(segments))
    levels_db = np.array([integrated_lufs(_during(*pair)) for pair in zip(powers.T, segments, strict=True)])
    gains = np.ones(len(segments))
    if (is_heard := np.isfinite(levels_db)).any():
        gains[is_heard] = 10 ** (np.minimum(levels_db.max() - levels_db[is_heard], _MOST_BOOST_DB) / 20)
        mix_powers = step_powers((block @ gains[:, None] for block in read()), sample_rate, 1)[:, 0]
        gains *= 10 ** ((TARGET_LUFS - integrated_lufs(mix_powers)) / 20)
    return limited((block @ gains for block in read()), sample_rate)


def limited(blocks: Iterable[np.ndarray], sample_rate: int) -> Iterator[np.ndarray]:
    """Yield the signal in float32 blocks (samples,), turned down smoothly around any peak above `CEILING`.

    The gain is the lowest one needed within twice `_LIMITER_S`, averaged twice over `_LIMITER_S` on each side. So it
    is low enough at every sample, and has no corners.
    """
    reach = round(_LIMITER_S * sample_rate)
    context = 4 * reach

    def middle(signal: np.ndarray) -> np.ndarray:
        gain = minimum_filter1d(CEILING / np.maximum(np.abs(signal), CEILING), 4 * reach + 1)
        gain = uniform_filter1d(uniform_filter1d(gain, 2 * reach + 1), 2 * reach + 1)
        return (signal * gain)[context:-context].astype(np.float32)

    held = np.zeros(context)
    for block in blocks:
        held = np.concatenate([held, block])
        yield middle(held)
        held = held[-2 * context :]
    yield middle(np.pad(held, (0, context)))


def _during(powers: np.ndarray, segments: Sequence[tuple[float, float]]) -> np.ndarray:
    """Return those of the powers (steps,) that reach into the segments."""
    is_spoken = np.zeros(len(powers), bool)
    for start_s, end_s in segments:
        is_spoken[int(start_s / STEP_S) : int(end_s / STEP_S) + 1] = True
    return powers[is_spoken]
