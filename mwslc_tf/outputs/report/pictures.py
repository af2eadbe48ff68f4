"""Draw the report's figures. They hold no text from the user, so nothing in them is escaped.

A figure over time stretches to the page's width. Its labels are HTML, so that they keep their size on a phone.
"""

import base64
import struct
import zlib
from collections.abc import Sequence

import numpy as np

from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.results import Location
from mwslc_tf.outputs.azimuth_axis import axis_position, axis_ticks
from mwslc_tf.outputs.report.markup import duration

Ticks = Sequence[tuple[float, str]]  # Each has a position from 0 (bottom) to 1, and a label.

_LONGEST_STROKE_S = 3.2  # Points of a path that are further apart in time are not joined.
_SHADES = np.array([[255, 255, 255], [158, 202, 225], [49, 130, 189], [8, 48, 107], [0, 0, 20]])
_PLOT_UNITS = 2000  # Paths are drawn in a square of this size, with whole numbers.
_TICKS_S = (0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400)
_MOST_TICKS = 6


def polar_plot(array: MicrophoneArray, channels: Sequence[int], locations: Sequence[Location]) -> str:
    """Return the array from above, with a ray to each speaker and a dot at the azimuth of each of their segments."""

    def point(azimuth_deg: float, radius: float, x: str = "x", y: str = "y") -> str:
        east, north, _ = radius * unit_vectors(azimuth_deg)
        return f'{x}="{east:.1f}" {y}="{-north:.1f}"'

    parts = ['<circle r="110" class="grid"/>']
    for angle in range(0, 360, 45):
        parts.append(f'<line {point(angle, 110, "x2", "y2")} class="grid"/>')
        parts.append(f"<text {point(angle, 140)}>{angle}°</text>")
    for number, location in enumerate(locations, 1):
        if np.isnan(azimuth_deg := location.azimuth_deg):
            continue
        angles = sorted({round(angle) for angle in location.segment_azimuths_deg if np.isfinite(angle)})
        parts += [
            f'<g data-track="{number}">',
            *(f'<circle {point(angle, 88, "cx", "cy")} r="2.5"/>' for angle in angles),
            f"<line {point(azimuth_deg, 110, 'x2', 'y2')}/>",
            f'<circle {point(azimuth_deg, 110, "cx", "cy")} r="12"/>',
            f"<text {point(azimuth_deg, 110)}>{number}</text></g>",
        ]
    places = array.centred[:, :2] * [1, -1] * 48 / np.linalg.norm(array.centred[:, :2], axis=1).max()
    for channel, (x, y) in zip(channels, places, strict=True):
        parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="8" class="microphone"/>')
        parts.append(f'<text x="{x:.1f}" y="{y:.1f}">{channel}</text>')
    label = "The array and the speakers, from above"
    return f'<svg class="polar" viewBox="-160 -152 320 304" role="img" aria-label="{label}">{"".join(parts)}</svg>'


def heat_map(label: str, values: np.ndarray, seconds: float, ticks: Ticks) -> str:
    """Return a picture of `values` (times, rows), which run from 0 to 1. Row 0 is at the bottom."""
    return _over_time(f'<img alt="{label}" src="data:image/png;base64,{_png(values.T[::-1])}">', seconds, ticks)


def path_plot(locations: Sequence[Location], left_out: Sequence[Location], grid_deg: np.ndarray, seconds: float) -> str:
    """Return each speaker's azimuth over time, and in grey that of the sound which is in no track."""
    parts = []
    for number, location in [*((0, sound) for sound in left_out), *enumerate(locations, 1)]:
        time_s, azimuth_deg, _ = location.path.T
        xs, ys = _PLOT_UNITS * time_s / seconds, _PLOT_UNITS * (1 - axis_position(azimuth_deg, grid_deg))
        is_joined = np.append(False, (np.diff(time_s) <= _LONGEST_STROKE_S) & (np.abs(np.diff(ys)) < _PLOT_UNITS / 4))
        points = zip(is_joined, xs, ys, strict=False)  # An empty path has no point for the first flag.
        strokes = (f"L{x:.0f} {y:.0f}" if joined else f"M{x:.0f} {y:.0f}h0" for joined, x, y in points)
        parts.append(f'<path data-track="{number}" d="{"".join(strokes)}"/>')
    box = f'viewBox="0 0 {_PLOT_UNITS} {_PLOT_UNITS}" preserveAspectRatio="none"'
    svg = f'<svg {box} role="img" aria-label="Paths">{"".join(parts)}</svg>'
    return _over_time(svg, seconds, axis_ticks(grid_deg, "°"))


def segment_bars(segments: Sequence[tuple[float, float]], seconds: float) -> str:
    """Return a track's lane of the timeline, with a bar for each segment. The page's script adds the waveform."""
    bars = "".join(f"M{start:.2f} 0H{end:.2f}V2H{start:.2f}z" for start, end in segments)
    box = f'viewBox="0 0 {seconds} 2" preserveAspectRatio="none"'
    return f'<svg {box} aria-hidden="true"><path class="segments" d="{bars}"/><path class="waveform"/></svg>'


def _over_time(picture: str, seconds: float, ticks: Ticks) -> str:
    """Return the picture in a frame, with the ticks at its left and a time axis below."""
    step_s = next((step for step in _TICKS_S if seconds / step <= _MOST_TICKS), seconds)
    labels = [f'<span class="y" style="bottom:{position:.1%}">{text}</span>' for position, text in ticks]
    for time_s in np.arange(0, seconds + 1e-9, step_s):
        labels.append(f'<span class="x" style="left:{time_s / seconds:.1%}">{duration(time_s)}</span>')
    return f'<div class="plot">{picture}{"".join(labels)}</div>'


def _png(values: np.ndarray) -> str:
    """Return `values` (rows, columns), which run from 0 to 1, as a Base64 PNG with a palette of 64 shades."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    stops = np.linspace(0, 63, len(_SHADES))
    palette = np.transpose([np.interp(np.arange(64), stops, part) for part in _SHADES.T]).astype(np.uint8)
    # Each row of a PNG starts with the type of its filter, and 0 means none.
    rows = np.pad(np.rint(63 * np.clip(values, 0, 1)).astype(np.uint8), ((0, 0), (1, 0)))
    chunks = [
        chunk(b"IHDR", struct.pack(">IIBBBBB", values.shape[1], len(values), 8, 3, 0, 0, 0)),
        chunk(b"PLTE", palette.tobytes()),
        chunk(b"IDAT", zlib.compress(rows.tobytes())),
        chunk(b"IEND", b""),
    ]
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(chunks)).decode()
