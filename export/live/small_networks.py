"""The inputs of the voice check and of the causal refiner, as in docs/bundle.md."""

from typing import Any

import numpy as np
from client import Microphones, Runtime

from live.beamformer import BINS, distortionless, outer_sum

_CENTRES = np.linspace(np.log1p(60 / 700), np.log1p(7600 / 700), 66)
_MELS = np.log1p(31.25 * np.arange(BINS) / 700)
_TRIANGLES = np.maximum(1 - np.abs(_MELS[:, None] - _CENTRES[1:-1]) / (_CENTRES[1] - _CENTRES[0]), 0)
_CHECK_DELAY_STEPS = 5


def check_maps(spectrum: np.ndarray, array: Microphones, towards: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The voice check's input for the first of some sources, whose `weights` are (sources, steps)."""
    steering, power = [array.steering(one) for one in towards], np.mean(np.abs(spectrum) ** 2, axis=-1) + 1e-20
    shortfall = 1.001 - np.array([np.abs(np.mean(one.conj() * spectrum, axis=-1)) ** 2 / power for one in steering])
    shortfall /= shortfall.mean(axis=(0, 1))
    shares = (np.repeat(weights, 4, axis=1) + 0.02)[..., None] * np.exp((shortfall.min(axis=0) - shortfall) / 0.15)
    share, evenness = shares[0] / shares.sum(axis=0), 1 / power.mean(axis=1, keepdims=True)
    loading = 0.01 * (np.mean(power * evenness, axis=0) + 1e-9)[:, None, None] * np.eye(len(array))
    covariance = outer_sum(spectrum, (1.03 - share) * evenness) / len(spectrum) + loading
    beam = np.abs(np.sum(distortionless(covariance, steering[0]).conj() * spectrum, axis=-1)) ** 2
    powers = power, beam, beam * share**2 * np.exp(-shortfall[0] / 0.6)
    bands = [(one @ _TRIANGLES).reshape(-1, 4, 64) for one in powers]
    levels = bands[1].mean(axis=(1, 2)) + 1e-20
    for step in range(1, len(levels)):
        levels[step] = max(levels[step], 10**-0.2 * levels[step - 1])
    return 0.3 * np.log(np.concatenate(bands, axis=1) / levels[:, None, None] + 1e-4).swapaxes(1, 2) + 1


def speech_of(run: Runtime, entry: dict[str, Any], maps: np.ndarray) -> np.ndarray:
    """The voice check's verdict on each step."""
    block, state, verdicts = entry["inputs"]["maps"][0], np.zeros(entry["inputs"]["state"], np.float32), []
    padded = np.pad(maps, ((0, _CHECK_DELAY_STEPS + block), (0, 0), (0, 0)))
    for start in range(0, len(maps) + _CHECK_DELAY_STEPS, block):
        outputs = run({"maps": np.ascontiguousarray(padded[start : start + block], np.float32), "state": state})
        state = outputs["next_state"]
        verdicts += outputs["speech"].ravel().tolist()
    return np.array(verdicts[_CHECK_DELAY_STEPS:][: len(maps)])


class Refiner:
    """One source's causal refiner."""

    def __init__(self, run: Runtime, entry: dict[str, Any]) -> None:
        self._run, self._state = run, np.zeros(entry["inputs"]["state"], np.float32)
        self._last, self._usual, self._frames = np.zeros(BINS - 1, complex), np.zeros(BINS - 1), 0

    def __call__(self, output: np.ndarray, companions: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """Refine a frame (bins,). `companions` (3, bins) are the last three signals, and `masks` are (bins, 2)."""
        own, self._frames = output[1:], min(self._frames + 1, 128)
        earlier, self._last = self._last * (-1) ** np.arange(1, BINS), own
        signals = np.array([own, earlier, output[:-1], np.append(own[1:], 0), *companions[:, 1:]])
        powers = np.abs(signals) ** 2
        self._usual += (powers[0] - self._usual) / self._frames
        usual, phase = self._usual + 1e-24, own / (np.abs(own) + 1e-24)
        local = powers[0] / 2 + powers[1:4].sum(axis=0) / 6 + 1e-5 * usual + 1e-24
        limits = np.array([local, *(local + powers[1:] / 2)])
        turned = signals * phase.conj() / np.sqrt(limits)
        levels = np.log(np.clip([local / usual, local / usual.mean(), *(limits[4:] / local)], 1e-9, 1e9)) / 4
        levels[1] = (levels[1] + 1) / 2
        features = np.concatenate([turned.real, turned.imag, levels, 2 * masks[1:].T - 1])
        outputs = self._run({"bins": np.ascontiguousarray(features.T[None], np.float32), "state": self._state})
        self._state = outputs["next_state"]
        return np.append(0, outputs["gain"][0] @ [1, 1j] * phase * np.sqrt(local))
