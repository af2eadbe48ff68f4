"""Write a stream's tracks as they grow, and its documents when it ends."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np

from mwslc_tf.core.geometry import wrapped
from mwslc_tf.core.results import Location, StreamBlock, StreamSpeaker
from mwslc_tf.inputs.formats.wav_header import Origin
from mwslc_tf.outputs.documents import describe_origin, write_documents
from mwslc_tf.outputs.folder import results_in, track_name
from mwslc_tf.outputs.wav import WavWriter

_PATH_STEP_S = 0.5


class Recorder:
    """Every track starts at the stream's start. Earlier results in the folder stay until the first block arrives."""

    def __init__(
        self, folder: Path, name: str, sample_rate: int, details: Mapping[str, Any], origin: Origin | None = None
    ) -> None:
        self._folder, self._name, self._sample_rate, self._details = folder, name, sample_rate, details
        self._origin, self._files, self._has_begun = origin, ExitStack(), False
        self._writers: dict[int, WavWriter] = {}
        self._turns: dict[int, list[tuple[int, int, float]]] = {}  # first sample, end, latest azimuth
        self._paths: dict[int, list[tuple[float, float, float]]] = {}
        self._same_as: dict[str, int] = {}

    def write(self, block: StreamBlock) -> None:
        """Append the block to each speaker's file."""
        if not self._has_begun:
            self._folder.mkdir(parents=True, exist_ok=True)
            for path in results_in(self._folder):
                path.unlink()
            self._has_begun = True
        self._same_as = {str(one.id): one.same_as for one in block.speakers if one.same_as is not None}
        for speaker in block.speakers:
            if speaker.id not in self._writers:
                writer = WavWriter(self._folder / track_name(speaker.id), self._sample_rate, block.start, self._origin)
                self._writers[speaker.id] = self._files.enter_context(writer)
            self._writers[speaker.id].write(speaker.audio)
            if speaker.active:
                self._note(speaker, block.start, block.start + block.samples)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()
        if self._has_begun:
            locations = [self._location(number) for number in sorted(self._turns)]
            details = {**self._details, "sample_rate": self._sample_rate, **describe_origin(self._origin)}
            write_documents(self._folder, self._name, locations, {**details, "same_as": self._same_as})

    def _note(self, speaker: StreamSpeaker, start: int, end: int) -> None:
        turns, path = self._turns.setdefault(speaker.id, []), self._paths.setdefault(speaker.id, [])
        if not path or start / self._sample_rate - path[-1][0] >= _PATH_STEP_S:
            path.append((round(start / self._sample_rate, 3), speaker.azimuth_deg, 0.0))
        if turns and turns[-1][1] == start:
            turns[-1] = (turns[-1][0], end, speaker.azimuth_deg)
        else:
            turns.append((start, end, speaker.azimuth_deg))

    def _location(self, number: int) -> Location:
        starts, ends, azimuths_deg = np.transpose(self._turns[number])
        mean_deg = float(np.degrees(np.angle((ends - starts) @ np.exp(1j * np.radians(azimuths_deg)))))
        segments = [
            (round(start / self._sample_rate, 3), round(end / self._sample_rate, 3))
            for start, end, _ in self._turns[number]
        ]
        return Location(
            wrapped(mean_deg),
            segments,
            segment_azimuths_deg=azimuths_deg.tolist(),
            path=np.array(self._paths[number]),
        )
