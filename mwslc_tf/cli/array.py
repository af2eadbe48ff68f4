"""`mwslc array` draws an array, or lists the known devices."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mwslc_tf.arrays.bodies import body_text
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.arrays.devices import DEVICES
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.runtime.bundles.manifest import BUNDLE_FILE, Manifest

_RADIUS_CELLS = (18, 8)  # These are columns and rows. A terminal's cells are about twice as high as wide.


def run(options: Namespace) -> None:
    if options.array is None:
        for name, device in DEVICES.items():
            counts = f"{len(device.microphones)} microphones in {device.recorded_channels} channels"
            print(f"{name:16} {device.title}: {counts}")
        logging.getLogger(__name__).info(
            "give one of these names to --array, or to `mwslc array` to see its microphones"
        )
    else:
        print_array(array_named(options.array))


def array_named(text: str) -> MicrophoneArray:
    """Return the array that the text describes, or that of the bundle whose folder it names."""
    return Manifest.load(Path(text)).array if Path(text, BUNDLE_FILE).is_file() else parse_array(text)


def print_array(array: MicrophoneArray) -> None:
    """Print a drawing of the array, a table of its positions, and how its azimuths are measured."""
    channels = array.channels or range(len(array))
    print(f"{len(array)} microphones, {100 * array.aperture_m:.1f} cm across. From above (channels count from 0):\n")
    print(_drawing(array, channels))
    print("\nchannel    x (m)    y (m)    z (m)")
    for channel, position in zip(channels, array.positions, strict=True):
        print(f"{channel:7}" + "".join(f"{round(value, 4) + 0.0:9.4f}" for value in position))
    for what, listed in (("the loudspeaker's signal", array.playback), ("inverted polarity", array.inverted)):
        if listed:
            print(f"Channels with {what}: {', '.join(map(str, listed))}")
    if array.body is not None:
        print(f"Body: {body_text(array.body)}")
    print("\nAzimuth is measured counter-clockwise from +x, around the mean of the positions.")
    if array.mirror_axis_deg is not None:
        start = array.mirror_axis_deg % 360
        print(f"This array cannot tell front from back, and reports {start:.0f} to {(start + 180) % 360:.0f} degrees.")


def _drawing(array: MicrophoneArray, channels: Sequence[int]) -> str:
    """Return the array from above as text, with each microphone's channel at its place on dotted axes."""
    points = _RADIUS_CELLS * array.centred[:, :2] / np.abs(array.centred[:, :2]).max()
    middle_column, middle_row = _RADIUS_CELLS[0] + 4, max(1, round(np.abs(points[:, 1]).max())) + 1
    rows = [" " * middle_column + ":"] * (2 * middle_row + 1)
    rows[middle_row] = "." * middle_column + ":" + "." * middle_column + "> 0 degrees (+x)"
    cells = [(middle_row - round(y), middle_column + round(x)) for x, y in points]
    for row, column in sorted(set(cells)):
        label = ",".join(str(channel) for channel, cell in zip(channels, cells, strict=True) if cell == (row, column))
        rows[row] = rows[row][:column].ljust(column) + label + rows[row][column + len(label) :]
    rows = [("180 " if index == middle_row else "    ") + row for index, row in enumerate(rows)]
    return "\n".join([" " * (middle_column + 3) + "90 (+y)", *rows, " " * (middle_column + 3) + "270"])
