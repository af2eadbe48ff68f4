"""A line on a terminal that shows who speaks from where."""

import shutil
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from mwslc_tf.core.results import StreamSpeaker


class Display:
    """Redraws one line below a scale of azimuths: `[2]` while speaker 2 speaks, and `2` while they are silent."""

    def __init__(self, terminal: TextIO, grid_deg: np.ndarray) -> None:
        self._terminal, self._first_deg, self._span_deg = terminal, grid_deg[0], 360 if len(grid_deg) == 360 else 180
        self._width = max(20, min(shutil.get_terminal_size().columns - 16, 73))
        angles = self._first_deg + np.linspace(0, self._span_deg, 5)
        labels = [
            (column, f"{angle % 360:.0f}")
            for column, angle in zip(np.linspace(0, self._width - 1, 5), angles, strict=True)
        ]
        terminal.write(f"{'degrees':>9} {self._line(labels, ' ')}\n")

    def show(self, time_s: float, speakers: Sequence[StreamSpeaker]) -> None:
        """Draw the present state over the last."""
        marks = [
            (self._column(one.azimuth_deg), f"[{one.id}]" if one.active else str(one.id))
            for one in sorted(speakers, key=lambda one: one.active)
        ]
        self._terminal.write(f"\r{time_s:7.1f} s {self._line(marks, '.')}")
        self._terminal.flush()

    def end_line(self) -> None:
        """Leave the line, so that a message or the prompt can follow."""
        self._terminal.write("\n")

    def _column(self, azimuth_deg: float) -> float:
        middle_deg = self._first_deg + self._span_deg / 2
        return (((azimuth_deg - middle_deg + 180) % 360 - 180) / self._span_deg + 0.5) * (self._width - 1)

    def _line(self, marks: Sequence[tuple[float, str]], filler: str) -> str:
        cells = [filler] * self._width
        for column, text in marks:
            start = min(max(0, round(column) - len(text) // 2), self._width - len(text))
            cells[start : start + len(text)] = text
        return "".join(cells)
