"""Show on one line of a terminal who speaks from where."""

import shutil
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from mwslc_tf.core.results import StreamSpeaker
from mwslc_tf.outputs.azimuth_axis import axis_position, axis_ticks


class Display:
    """Redraws one line below a scale of azimuths, or of close microphones' channels. It needs a terminal."""

    def __init__(self, terminal: TextIO | None, grid_deg: np.ndarray | None, channels: int = 0) -> None:
        self._terminal, self._grid_deg, self._channels = terminal, grid_deg, channels
        self._width = max(20, min(shutil.get_terminal_size().columns - 16, 73))
        self.write("Each number is a speaker, in brackets while they speak. Press Ctrl-C to stop.\n")
        unit, ticks = "channel", [((channel + 0.5) / channels, str(channel)) for channel in range(channels)]
        if grid_deg is not None:
            unit, ticks = "degrees", axis_ticks(grid_deg)
        self.write(f"{unit:>9} {self._line(ticks, ' ')}\n")

    def show(self, time_s: float, speakers: Sequence[StreamSpeaker]) -> None:
        """Draw the speakers over the previous line. Where two overlap, the one who speaks is drawn on top."""
        marks = [
            (self._position(one), f"[{one.id}]" if one.active else str(one.id))
            for one in sorted(speakers, key=lambda speaker: speaker.active)
        ]
        self.write(f"\r{time_s:7.1f} s {self._line(marks, '.')}")

    def write(self, text: str) -> None:
        """Write text to the terminal at once."""
        if self._terminal is not None:
            print(text, end="", file=self._terminal, flush=True)

    def _position(self, speaker: StreamSpeaker) -> float:
        """Return the speaker's place on the scale, from 0 to 1."""
        if self._grid_deg is None:
            return ((speaker.channel or 0) + 0.5) / self._channels
        return float(axis_position(speaker.azimuth_deg, self._grid_deg))

    def _line(self, marks: Sequence[tuple[float, str]], filler: str) -> str:
        """Return a line with each mark's text centred at its position, which runs from 0 to 1."""
        cells = [filler] * self._width
        for position, text in marks:
            start = min(max(0, round(position * (self._width - 1)) - len(text) // 2), self._width - len(text))
            cells[start : start + len(text)] = text
        return "".join(cells)
