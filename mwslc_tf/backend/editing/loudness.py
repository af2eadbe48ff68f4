"""Measure the integrated loudness of mono signals block by block, as Recommendation ITU-R BS.1770 defines it."""

from collections.abc import Iterable

import numpy as np

STEP_S = 0.1
_STEPS_PER_BLOCK = 4
_OFFSET_DB, _RELATIVE_GATE = -0.691, 0.1
_ABSOLUTE_GATE = 1e-6  # The standard's is at -70 LUFS. This one is below the loudest block, so that gain is immaterial.


def k_weighting(sample_rate: int) -> np.ndarray:
    """Return the second-order sections (2, 6) of the head's shelf and the high-pass.

    They are bilinear transforms of analogue filters, which give the standard's coefficients at 48 kHz.
    """
    from scipy.signal import bilinear  # This is slow to import, and most runs do not need it.

    shelf_hz, shelf_q, shelf_gain, cut_hz, cut_q = 1681.9745, 0.7071752, 1.5848647, 38.13547, 0.5003270
    shelf, cut = (2 * np.tan(np.pi * hz / sample_rate) for hz in (shelf_hz, cut_hz))
    poles = [[1, corner / q, corner**2] for corner, q in ((shelf, shelf_q), (cut, cut_q))]
    zeros = [[shelf_gain, 1.2587209 * shelf / shelf_q, shelf**2], [1.0049949, 0, 0]]
    return np.array([np.concatenate(bilinear(*pair)) for pair in zip(zeros, poles, strict=True)])


def step_powers(blocks: Iterable[np.ndarray], sample_rate: int, signals: int) -> np.ndarray:
    """Return the K-weighted power (steps, signals) in each whole `STEP_S` of consecutive blocks (samples, signals)."""
    from scipy.signal import sosfilt

    sections, state, step = k_weighting(sample_rate), np.zeros((2, 2, signals)), round(STEP_S * sample_rate)
    rest, powers = np.zeros((0, signals)), [np.zeros((0, signals))]
    for block in filter(len, blocks):
        weighted, state = sosfilt(sections, block, axis=0, zi=state)
        squares = np.concatenate([rest, weighted**2])
        whole, rest = np.split(squares, [len(squares) // step * step])
        powers.append(whole.reshape(-1, step, signals).mean(axis=1))
    return np.concatenate(powers)


def integrated_lufs(powers: np.ndarray) -> float:
    """Return the gated loudness of one signal's `step_powers` (steps,), which is -inf for silence."""
    if not powers.any():
        return -np.inf
    blocks = np.convolve(powers, np.ones(_STEPS_PER_BLOCK) / _STEPS_PER_BLOCK, "valid")
    blocks = blocks[blocks > _ABSOLUTE_GATE * blocks.max()]
    return float(_OFFSET_DB + 10 * np.log10(blocks[blocks > _RELATIVE_GATE * blocks.mean()].mean()))
