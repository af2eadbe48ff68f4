"""A stream from samples to tracks, as in docs/bundle.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import client
import numpy as np
from client import HOP, LENGTH, WINDOW, Runtime, Tensors

from live.beamformer import BINS, Beam, Filters
from live.small_networks import Refiner, check_maps, speech_of
from live.tracker import RECENT_STEPS, Source, Space, Tracker

_HOLD_FRAMES, _FADE_FRAMES = 20, 8


@dataclass(eq=False)
class LiveSpeaker:
    """What a confirmed source has beside the tracker's state."""

    source: Source
    beam: Beam
    refiner: Refiner | None
    sounded: int = 0  # a frame
    spoke: int = 0  # a step
    noted: int | None = None  # the last step with a peak

    @property
    def angles_deg(self) -> tuple[float, float]:
        """Azimuth and elevation."""
        x, y, z = self.beam.towards
        return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


class Chain:
    """One recording's state. `open_network` opens a small network by its name."""

    def __init__(
        self, run: Runtime, open_network: Callable[[str], Runtime], manifest: dict[str, Any], refines: bool
    ) -> None:
        self._run, self._manifest, self._thresholds = run, manifest, manifest["thresholds"]
        self._check, self._refine = open_network("voice-check"), open_network("causal-refiner") if refines else None
        self._array, self._space = client.Microphones(manifest), Space(manifest["sphere"])
        self._tracker, self._filters = (
            Tracker(self._space, self._thresholds, self._speech),
            Filters(len(self._array)),
        )
        self._slots: list[LiveSpeaker | None] = [None] * manifest["inputs"]["directions"][0]
        self._wanted: dict[LiveSpeaker, tuple[float, float]] = {}
        self._step: list[tuple[np.ndarray, np.ndarray]] = []
        self._floor_db: np.ndarray | None = None
        self._sounding_frames = 0
        self.speakers: list[LiveSpeaker] = []

    def separate(self, audio: np.ndarray) -> np.ndarray:
        """(samples, microphones) to (samples, speakers), block by block as if they arrived live."""
        padded = np.pad(_without_offset(audio), ((0, HOP * (self._manifest["inputs"]["spectrum"][0] + 1)), (0, 0)))
        tracks: dict[LiveSpeaker, np.ndarray] = {}
        for block in client.blocks(self._run_graph, self._manifest, padded, np.zeros((0, 3))):
            frames = np.arange(len(block["spectrum"]))
            for part in np.split(frames, 1 + np.flatnonzero((self._filters.frames + frames[1:]) % 4 == 0)):
                start = HOP * self._filters.frames
                for speaker, spectrum in self._take(block, part).items():
                    track = tracks.setdefault(speaker, np.zeros(len(padded) + HOP))
                    for number, frame in enumerate(np.fft.irfft(spectrum) * WINDOW):
                        track[start + HOP * number :][:LENGTH] += frame
        return np.reshape([track[HOP:][: len(audio)] for track in tracks.values()], (-1, len(audio))).T

    def _run_graph(self, inputs: Tensors) -> Mapping[str, np.ndarray]:
        spectrum = inputs["spectrum"].copy()
        for frame in spectrum:
            self._sounding_frames = self._sounding_frames + 1 if frame.any() else 0
            frame *= self._sounding_frames > 2
        free = [slot for slot, holder in enumerate(self._slots) if holder is None]
        self._slots = [holder if holder in self._wanted else None for holder in self._slots]
        for slot, speaker in zip(free, [one for one in self._wanted if one not in self._slots], strict=False):
            self._slots[slot] = speaker
        directions = [(0, 0, 0) if holder is None else (*self._wanted[holder], 1) for holder in self._slots]
        return self._run({**inputs, "spectrum": spectrum, "directions": np.array(directions, np.float32)})

    def _take(self, block: Tensors, part: np.ndarray) -> dict[LiveSpeaker, np.ndarray]:
        """The spectra (frames, bins) of those whose gates are open in a part of a block."""
        spectrum, frames = block["spectrum"][part] @ [1, 1j], self._filters.frames + np.arange(len(part))
        given = np.pad(block["masks"][:, part], ((0, 0), (0, 0), (1, 0), (0, 0)), "edge")
        masks = {holder: both for holder, both in zip(self._slots, given, strict=True) if holder is not None}
        dry = self._filters.add(spectrum, {speaker.beam: both for speaker, both in masks.items()})
        power = np.abs(dry[..., 0]) ** 2
        for speaker, both in masks.items():
            sounds = np.sum(power * both[..., 1], axis=1) > power.sum(axis=1) / 10
            speaker.sounded = frames[sounds].max(initial=speaker.sounded)
        self._step += zip(block["likelihood"][part], block["sphere"][part], strict=True)
        if len(self._step) == 4:
            self._track()
        gates = {one: np.clip(1 - (frames - one.sounded - _HOLD_FRAMES) / _FADE_FRAMES, 0, 1) for one in self.speakers}
        outputs = {one: np.sum(one.beam.own.conj() * dry, axis=-1) for one in self.speakers if gates[one].any()}
        total = sum(outputs.values())
        for one, own in outputs.items():
            if one.refiner is not None:
                beam = np.sum(one.beam.superdirective.conj() * dry, axis=-1)
                companions = np.stack([spectrum[..., 0] - own, beam - own, total - own], axis=1)
                own = np.array(list(map(one.refiner, own, companions, masks.get(one, np.ones((len(part), BINS, 2))))))
            outputs[one] = own * gates[one][:, None]
        return outputs

    def _is_sound(self) -> bool:
        power = np.mean(np.abs(self._filters.wet[-4:, 1:]) ** 2, axis=(0, 2)).reshape(16, 16).mean(axis=1)
        if not power.any():
            return False
        level_db = 10 * np.log10(power + 1e-20)
        self._floor_db = np.minimum((level_db - 12 if self._floor_db is None else self._floor_db) + 0.15, level_db)
        return bool(np.max(level_db - self._floor_db) > 4)

    def _track(self) -> None:
        likelihood, sphere = (np.mean(values, axis=0) for values in zip(*self._step, strict=True))
        self._step, known = [], len(self.speakers)
        self._tracker.add(self._space.peaks(likelihood, sphere, self._thresholds["peak"]) if self._is_sound() else [])
        for source in self._tracker.sources[known:]:
            refiner = self._refine and Refiner(self._refine, self._manifest["small_networks"]["causal-refiner"])
            self.speakers.append(LiveSpeaker(source, Beam(self._array, self._space.towards(source.point)), refiner))
        step = self._tracker.step
        for speaker in self.speakers:
            source, height = speaker.source, speaker.source.heights[-1]
            if height:
                is_found = speaker.noted is None or speaker.noted < source.onset < step
                speaker.beam.towards, speaker.noted = self._space.towards(source.point), step
                if is_found or height > 0.22 * source.top:
                    speaker.sounded = self._filters.frames + 2
                if is_found or height > max(0.22 * source.top, self._thresholds["activity"]):
                    speaker.spoke = step
        if len(self.speakers) > known or step % 2:
            self._wanted = {}
            for one in sorted(self.speakers, key=lambda one: -one.spoke):
                gaps_deg = [self._space.gap_deg(one.source.point, other.source.point) for other in self._wanted]
                if len(self._wanted) < len(self._slots) and min(gaps_deg, default=8) >= 8:
                    self._wanted[one] = one.angles_deg

    def _speech(self, sources: list[Source]) -> float:
        steps = min(self._tracker.step + 1, RECENT_STEPS)
        weights = np.minimum([one.heights[-steps:] for one in sources], 1)
        towards = [self._space.towards(one.point) for one in sources]
        maps = check_maps(self._filters.wet[-4 * steps :], self._array, towards, weights)
        verdicts = speech_of(self._check, self._manifest["small_networks"]["voice-check"], maps)
        return float(np.average(verdicts, weights=weights[0]))


def _without_offset(audio: np.ndarray) -> np.ndarray:
    result, offset, hops = audio.astype(float), np.zeros(audio.shape[1]), 0
    for start in range(0, len(audio), HOP):
        sounding = start + np.flatnonzero(audio[start : start + HOP].any(axis=1))
        if len(sounding):
            result[sounding] -= offset
            hops = min(hops + 1, 64)
            offset += (audio[sounding].mean(axis=0) - offset) / hops
    return result
