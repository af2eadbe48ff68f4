"""Write a stream's tracks as they grow, and its documents when it ends."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np

from mwslc_tf.core.errors import writing_to
from mwslc_tf.core.geometry import wrap_azimuth
from mwslc_tf.core.interrupts import deferring_signals, raise_if_interrupted
from mwslc_tf.core.results import Location, StreamBlock
from mwslc_tf.inputs.formats.wav_header import BroadcastTime
from mwslc_tf.outputs.documents import write_documents
from mwslc_tf.outputs.folder import results_in, staging_folder, track_name
from mwslc_tf.outputs.wav import WavWriter

_PATH_STEP_S = 0.5
_RESERVE_STEP_BYTES = 4096
_ENTRY_BYTES = 160  # This is more than a segment, a point of a path or half a speaker's keys take in either document.


class Recorder:
    """Writes into a claimed folder, whose earlier results stay until the first block arrives.

    Every track starts at the stream's start. However the stream ends, all tracks end with the same block, and the
    documents describe them. That holds on a full disk too, because two hidden files reserve room for the documents.
    """

    def __init__(
        self, folder: Path, name: str, sample_rate: int, details: Mapping[str, Any], origin: BroadcastTime | None = None
    ) -> None:
        self._folder, self._name, self._sample_rate, self._origin = folder, name, sample_rate, origin
        self._details = {**details, "sample_rate": sample_rate, "same_as": {}}
        self._files, self._has_begun = ExitStack(), False
        self._writers: dict[int, WavWriter] = {}
        self._histories: dict[int, _History] = {}
        self._reserve, self._reserved_bytes = ExitStack(), 0
        self._details_bytes = len(json.dumps(details, indent=1))

    def __enter__(self) -> Self:
        self._reserve_folder = self._reserve.enter_context(staging_folder(self._folder))
        return self

    def write(self, block: StreamBlock) -> None:
        """Append the block to every speaker's file, or to none if a write fails."""
        with deferring_signals(), writing_to(self._folder):
            self._reserve_room(len(block.speakers))
            if not self._has_begun:
                raise_if_interrupted()
                for path in results_in(self._folder):
                    path.unlink()
                self._has_begun = True
            try:
                for speaker in block.speakers:
                    if speaker.id not in self._writers:
                        path = self._folder / track_name(speaker.id)
                        writer = WavWriter(path, self._sample_rate, block.start, self._origin)
                        self._writers[speaker.id] = self._files.enter_context(writer)
                        self._histories[speaker.id] = _History(speaker.azimuth_deg, speaker.channel)
                    self._writers[speaker.id].write(speaker.audio)
            except OSError:
                for writer in self._writers.values():
                    writer.set_length(block.start)
                raise
            self._details["same_as"] = {str(one.id): one.same_as for one in block.speakers if one.same_as is not None}
            start_s, end_s = (round(at / self._sample_rate, 3) for at in (block.start, block.start + block.samples))
            for speaker in block.speakers:
                if speaker.active:
                    self._histories[speaker.id].add(start_s, end_s, speaker.azimuth_deg, speaker.confidence)

    def __exit__(self, *_: object) -> None:
        with deferring_signals(), writing_to(self._folder):
            self._reserve.close()
            self._files.close()
            if self._has_begun:
                locations = [self._histories[number].location() for number in sorted(self._histories)]
                write_documents(self._folder, self._name, locations, self._details, self._origin)

    def _reserve_room(self, speakers: int) -> None:
        """Grow the hidden files beyond the size that the documents can have after the next block."""
        entries = 2 + 4 * speakers + sum(len(one.segments) + len(one.path) for one in self._histories.values())
        while self._reserved_bytes < self._details_bytes + entries * (_ENTRY_BYTES + len(self._name)):
            for document in ("result", "rttm"):
                with (self._reserve_folder / document).open("ab") as file:
                    file.write(bytes(_RESERVE_STEP_BYTES))
            self._reserved_bytes += _RESERVE_STEP_BYTES


class _History:
    """Collects when and from where one speaker of a stream has spoken."""

    def __init__(self, first_azimuth_deg: float, channel: int | None) -> None:
        self._first_azimuth_deg, self._channel = first_azimuth_deg, channel
        self.segments: list[tuple[float, float, float]] = []  # Each has its start, its end and its latest azimuth.
        self._confidences: list[float] = []  # Each is the highest within its segment.
        self.path: list[tuple[float, float, float]] = []

    def add(self, start_s: float, end_s: float, azimuth_deg: float, confidence: float) -> None:
        """Note a block of speech, which extends the last segment if it follows without a gap."""
        if self._channel is None and (not self.path or start_s - self.path[-1][0] >= _PATH_STEP_S):
            self.path.append((start_s, azimuth_deg, 0.0))
        if self.segments and self.segments[-1][1] == start_s:
            start_s, confidence = self.segments.pop()[0], max(confidence, self._confidences.pop())
        self._confidences.append(confidence)
        self.segments.append((start_s, end_s, azimuth_deg))

    def location(self) -> Location:
        """Return the speaker's location. Its azimuth is the circular mean over the segments, weighted by duration."""
        times = [segment[:2] for segment in self.segments]
        if self._channel is not None:
            return Location(np.nan, times, segment_confidences=self._confidences, channel=self._channel)
        if not self.segments:
            return Location(wrap_azimuth(self._first_azimuth_deg), [])
        starts_s, ends_s, azimuths_deg = np.transpose(self.segments)
        mean_deg = float(np.degrees(np.angle((ends_s - starts_s) @ np.exp(1j * np.radians(azimuths_deg)))))
        return Location(
            wrap_azimuth(mean_deg),
            times,
            segment_azimuths_deg=azimuths_deg.tolist(),
            segment_confidences=self._confidences,
            path=np.array(self.path),
        )
