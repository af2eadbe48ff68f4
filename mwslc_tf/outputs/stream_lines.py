"""Report a stream as JSON lines and on the live display."""

import json
import math
from pathlib import Path
from typing import Any, TextIO

from mwslc_tf.core.results import StreamBlock, StreamSpeaker, Utterance
from mwslc_tf.outputs.display import Display
from mwslc_tf.outputs.documents import describe_place

STREAM_VERSION = 1
_REPORT_INTERVAL_S = 0.092  # This is 0.1 s less half a frame, so that the frame nearest to 0.1 s is reported.
_SILENT_DB = -120.0


class StreamLines:
    """Prints the header at once. Without a `file`, it only draws the display. `time_s` is the last block's start."""

    def __init__(self, file: TextIO | None, display: Display, sample_rate: int, latency_s: float) -> None:
        self._file, self._display, self._sample_rate = file, display, sample_rate
        self.time_s, self._due_s, self._activity = 0.0, 0.0, list[bool]()
        self._energies: dict[int, float] = {}  # These and the samples are summed since the last line.
        self._samples = 0
        self._print(format="mwslc-stream", version=STREAM_VERSION, sample_rate=sample_rate, latency_s=latency_s)

    def report_speakers(self, block: StreamBlock) -> None:
        """Report the speakers ten times a second, and at once when one appears, starts or stops."""
        self.time_s, self._samples = round(block.start / self._sample_rate, 3), self._samples + block.samples
        for speaker in block.speakers:
            audio = speaker.audio.astype(float)
            self._energies[speaker.id] = self._energies.get(speaker.id, 0.0) + float(audio @ audio)
        if (activity := [speaker.active for speaker in block.speakers]) != self._activity or self.time_s >= self._due_s:
            self._print(time_s=self.time_s, speakers=[self._describe(speaker) for speaker in block.speakers])
            self._display.show(self.time_s, block.speakers)
            self._due_s, self._activity = self.time_s + _REPORT_INTERVAL_S, activity
            self._energies, self._samples = {}, 0

    def report_utterance(self, utterance: Utterance, path: Path) -> None:
        """Report an utterance whose file is complete."""
        times = {"start_s": round(utterance.start_s, 3), "end_s": round(utterance.end_s, 3)}
        self._print(utterance={"id": utterance.id, **times, **_place_of(utterance), "file": str(path)})

    def report_overrun(self, samples: int | None) -> None:
        """Report lost audio, and leave the display's line to the warning."""
        lost_s = None if samples is None else round(samples / self._sample_rate, 3)
        self._print(time_s=self.time_s, overrun=True, lost_s=lost_s)
        self._display.write("\n")

    def _describe(self, speaker: StreamSpeaker) -> dict[str, Any]:
        power = self._energies[speaker.id] / self._samples
        entry = {
            "id": speaker.id,
            **_place_of(speaker),
            "active": speaker.active,
            "level_db": round(max(10 * math.log10(power), _SILENT_DB), 1) if power > 0 else _SILENT_DB,
            "confidence": round(float(speaker.confidence), 2),
        }
        return entry if speaker.same_as is None else {**entry, "same_as": speaker.same_as}

    def _print(self, **content: Any) -> None:
        if self._file is not None:
            self._file.write(json.dumps(content) + "\n")  # One write cannot be interrupted before its newline.
            self._file.flush()


def _place_of(speaker: StreamSpeaker | Utterance) -> dict[str, Any]:
    """Return the azimuth, and the channel only if there is one."""
    place = describe_place(speaker.azimuth_deg, speaker.channel)
    return {"azimuth_deg": place["azimuth_deg"]} if speaker.channel is None else place
