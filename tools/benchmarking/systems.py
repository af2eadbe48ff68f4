"""Run the product or a peer in a fresh process, for its outputs, its processor time and its peak memory."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from multiprocessing import get_context
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarking.machine import peak_memory_mb
from mwslc_tf import Separator
from mwslc_tf.core.geometry import MicrophoneArray

if TYPE_CHECKING:
    from benchmarking.peers import Settings

PRODUCTS: dict[str, dict[str, Any]] = {
    "mwslc": {},
    "mwslc, linear": {"post_filter": False},
    "mwslc, mvdr": {"beamformer": "mvdr"},
}
_SHORTEST_FRAME = 512


@dataclass(frozen=True)
class Task:
    """A case without its truth, apart from the count that peers are given. `audio` holds the microphones alone."""

    audio: np.ndarray
    positions: np.ndarray
    count: int


@dataclass
class Output:
    """What a system made of a task. A system that does not separate or locate leaves that part None."""

    tracks: list[np.ndarray] | None = None
    azimuths_deg: list[float] | None = None
    told_azimuths_deg: list[float] = field(default_factory=list)  # given the count
    seconds: float = 0.0
    memory_mb: float = 0.0  # the process's peak so far
    has_failed: bool = False


def run_isolated(system: str, tasks: Sequence[Task], model: str, settings: "Settings | None") -> Iterator[Output]:
    """Yield each task's output as soon as it is there. Peers have settings, and the product has none."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for task in tasks:
            yield pool.submit(_run, system, task, model, settings).result()


def run_product(system: str, task: Task, model: str) -> Output:
    """The time includes setting the model up for the array, and not the second search that is told the count."""
    start = time.process_time()
    separator = Separator(task.positions, model, **PRODUCTS[system])
    speakers = separator.separate(task.audio, 16000).speakers
    output = Output([one.audio for one in speakers], [one.azimuth_deg for one in speakers])
    output.seconds = time.process_time() - start
    told = speakers if task.count in (0, len(speakers)) else separator.locate(task.audio, 16000, task.count)
    output.told_azimuths_deg = [one.azimuth_deg for one in told]
    return output


def run_peer(peer: str, task: Task, settings: "Settings") -> Output:
    """A peer that meets a singular matrix, or returns NaN, tries again with shorter frames before it has failed."""
    from benchmarking import peers  # kept out of the product's process

    start, output = time.process_time(), Output()
    if peer in peers.LOCALISERS:
        output.azimuths_deg = output.told_azimuths_deg = peers.locate(
            peer, task.audio, MicrophoneArray(task.positions), task.count, settings
        )
    else:
        try:
            output.tracks = peers.separate(peer, task.audio, task.count, settings)
        except np.linalg.LinAlgError:
            output.has_failed = True
        if output.has_failed or not np.isfinite(output.tracks or 0).all():
            if settings.frame > _SHORTEST_FRAME:
                return run_peer(peer, task, replace(settings, frame=settings.frame // 2))
            output.tracks, output.has_failed = [], True
    output.seconds = time.process_time() - start
    return output


def _run(system: str, task: Task, model: str, settings: "Settings | None") -> Output:
    output = run_product(system, task, model) if settings is None else run_peer(system, task, settings)
    return replace(output, memory_mb=peak_memory_mb())
