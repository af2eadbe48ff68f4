"""Define a recipe's tables, and say which keys and defaults each network has. docs/training.md describes the keys."""

import math
from dataclasses import dataclass
from typing import Any

from mwslc_tf.runtime.model import PAPER_NETWORKS

REFINERS = ("refiner", "causal-refiner")
SMALL_NETWORKS = (*REFINERS, "voice-check", "voice-embedding")
NETWORKS = ("steered", *PAPER_NETWORKS, *SMALL_NETWORKS)


@dataclass(frozen=True)
class ModelSettings:
    """This is the `[model]` table."""

    network: str = "steered"
    bin_channels: int = 16
    direction_channels: int = 32
    mask_channels: int = 32
    grid: str = "azimuth"
    coding: str = "mw-slc"
    width: float = 1.0
    grid_step_deg: float = 1.0
    channels: int = 32
    frame_channels: int = 128
    profile_channels: int = 32
    band_channels: int = 32
    pooled_channels: int = 768


@dataclass(frozen=True)
class DataSettings:
    """This is the `[data]` table. Paths are relative to the working directory."""

    speech: str = ""
    valid_speech: str = ""
    rooms: str = ""  # Without a bank or responses, each scene simulates its own room.
    valid_rooms: str = ""
    noise: str = ""
    seconds: float = 4.0
    valid_scenes: int = 96
    calibration_scenes: int = 400
    mixtures: str = ""
    valid_mixtures: str = ""
    speakers: int = 2
    calibration_speakers: int = 0
    scenes: str = "plain"
    responses: str = ""
    valid_responses: str = ""
    tracks: str = ""
    valid_tracks: str = ""
    frames: int = 80  # A refiner's example has this many frames of 16 ms.
    steered_model: str = "steered"  # This model gives the directions and masks of a refiner's tracks.
    line_rooms: str = ""
    lifelike_share: float = 0.62
    plain_share: float = 0.2
    line_share: float = 0.18
    first_scene: int = 0
    pool_scenes: int = 1400  # Examples are drawn from this many scenes.
    lengths: tuple[int, ...] = (32, 32, 32, 16, 8)  # The speech detector's examples last this many steps of 64 ms.
    warps: tuple[float, ...] = (0.84, 0.92, 1.0, 1.09, 1.19)  # Each frequency warp counts as another speaker.
    clip_steps: int = 28  # The embedding's clips last this many steps of 64 ms.
    most_seconds: float = 180.0  # The embedding uses at most this much of each speaker's speech.


@dataclass(frozen=True)
class TrainingSettings:
    """This is the `[training]` table. For `steps`, `epochs`, `minutes` and `patience`, 0 means no limit."""

    seed: int = 0
    batch_size: int = 2
    optimizer: str = "muon"
    learning_rate: float = 0.003
    weight_decay: float = 0.02
    warmup_steps: int = 100
    decay_share: float = 0.7
    steps: int = 0
    steps_per_epoch: int = 500
    epochs: int = 1000
    minutes: float = 60.0
    patience: int = 15
    decay_factor: float = 1.0
    decay_epochs: int = 10
    adam_rate_ratio: float = 1.0
    adam_decay_ratio: float = 1.0
    clock: str = "wall"
    devices: str = "one"
    workers: int = -1  # The number of worker processes is chosen from the cores if this is -1.
    xla: str = "auto"
    precision: str = "float32"
    initial_model: str = ""
    loss: str = "mse"
    mask_weight: float = 0.1
    direction_stride: int = 1
    mel_weight: float = 0.0
    margin: float = 0.15
    margin_scale: float = 30.0

    @property
    def total_steps(self) -> float:
        """Return the number of steps that `steps` and `epochs` allow, which is infinite if both are 0."""
        return min(self.steps or math.inf, self.epochs * self.steps_per_epoch or math.inf)


@dataclass(frozen=True)
class Recipe:
    """A recipe has the same three tables for every network."""

    model: ModelSettings
    data: DataSettings
    training: TrainingSettings


_PAPER_DEFAULTS = {
    "training.batch_size": 5,
    "training.optimizer": "adam",
    "training.learning_rate": 0.001,
    "training.decay_factor": 0.63,
    "training.epochs": 100,
    "training.patience": 10,
    "training.steps_per_epoch": 2780,  # This is one pass over Libri2Mix's train-100.
    "training.weight_decay": 0.0,
    "training.warmup_steps": 0,
    "training.decay_share": 0.0,
    "training.minutes": 0.0,
}
# These replace the defaults above, which are the steered network's.
NETWORK_DEFAULTS: dict[str, dict[str, Any]] = {
    "steered": {},
    **dict.fromkeys(PAPER_NETWORKS, _PAPER_DEFAULTS),
    "refiner": {"model.frame_channels": 96},
    "causal-refiner": {},
    "voice-check": {"model.channels": 96, "data.pool_scenes": 6000},
    "voice-embedding": {"model.channels": 192},
}

_SCENE_KEYS = "data.seconds data.calibration_scenes data.rooms data.valid_rooms data.responses data.valid_responses"
_PAPER_KEYS = f"""{_SCENE_KEYS} model.coding model.width model.grid_step_deg data.mixtures data.valid_mixtures
    data.speakers data.calibration_speakers training.loss training.mask_weight
    training.direction_stride"""
_SMALL_KEYS = "model.channels data.noise"
_REFINER_KEYS = f"""{_SMALL_KEYS} model.bin_channels model.frame_channels data.rooms data.valid_rooms data.line_rooms
    data.tracks data.valid_tracks data.frames data.steered_model data.lifelike_share data.plain_share data.line_share
    data.first_scene data.pool_scenes training.mel_weight"""
# A key that is listed here applies only to the networks that list it. Every other key applies to all networks.
NETWORK_KEYS = {
    network: frozenset(keys.split())
    for network, keys in {
        "steered": f"""{_SCENE_KEYS} model.bin_channels model.direction_channels model.mask_channels model.grid
            data.noise data.scenes""",
        **dict.fromkeys(PAPER_NETWORKS, _PAPER_KEYS),
        "refiner": f"{_REFINER_KEYS} model.profile_channels",
        "causal-refiner": _REFINER_KEYS,
        "voice-check": f"{_SMALL_KEYS} model.band_channels data.rooms data.valid_rooms data.pool_scenes data.lengths",
        "voice-embedding": f"""{_SMALL_KEYS} model.frame_channels model.pooled_channels data.warps data.clip_steps
            data.most_seconds training.margin training.margin_scale""",
    }.items()
}


def applies_to(network: str, key: str) -> bool:
    """Return whether a key such as "data.noise" means something to this network."""
    return key in NETWORK_KEYS[network] or not any(key in keys for keys in NETWORK_KEYS.values())
