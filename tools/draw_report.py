"""Draw the README's picture: the report of a simulated scene in which one of three people walks.

Needs the `simulate` extra and the programs flite and chromium. Run: python tools/draw_report.py docs/figures/report.png
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from make_demo import ARRAY, speak

from benchmarks.scenes.plans import step_times
from benchmarks.scenes.room import BenchmarkRoom, MovingSource
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.stft import SAMPLE_RATE

_SECONDS = 14
_TALKERS = [  # Each has a flite voice, a first and a last azimuth in degrees, a start in seconds and a text.
    (
        "slt",
        (40, 40),
        0.2,
        "Good morning, everyone. Today we have to settle the plan for the new library, and choose a day to open it.",
    ),
    (
        "rms",
        (80, 250),
        2.5,
        "Let me show you the drawings. The reading room faces the garden, the shelves run along this wall, "
        "and the stairs at the far end lead up to a small gallery under the roof.",
    ),
    ("awb", (305, 305), 8.5, "That looks very good to me, but where will the children keep their books?"),
]
_WINDOW = "1040,1067"  # This many pixels show the page down to its directions.


def simulate() -> np.ndarray:
    """Return the scene's mixture (samples, microphones)."""
    rng, centre = np.random.default_rng(0), np.array([3.1, 2.4, 1.1])
    room = BenchmarkRoom(rng, np.array([6.5, 5.0, 2.9]), 0.35, centre + parse_array(ARRAY).positions)
    images = []
    for voice, azimuths_deg, start_s, text in _TALKERS:
        places = centre + 1.4 * unit_vectors(np.linspace(*azimuths_deg, len(step_times(_SECONDS))), 15.0)
        images.append(room.render(MovingSource(speak(voice, text, start_s, _SECONDS), places))[0])
    audio = np.sum(images, axis=0)
    audio += rng.normal(0, audio.std() * 10 ** (-45 / 20), audio.shape)
    return 0.5 * audio / np.abs(audio).max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path, help="the PNG file to write")
    parser.add_argument("--browser", nargs=argparse.REMAINDER, default=["chromium"], help="a Chromium, with options")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder) / "meeting.wav", simulate(), SAMPLE_RATE)
        separate = ["separate", "meeting.wav", "--array", ARRAY, "-o", "tracks", "--report"]
        subprocess.run([sys.executable, "-m", "mwslc_tf", *separate], cwd=folder, check=True)
        view = ["--headless", "--hide-scrollbars", f"--window-size={_WINDOW}", "--virtual-time-budget=5000"]
        page = Path(folder, "tracks", "report.html").as_uri()
        subprocess.run([*options.browser, *view, f"--screenshot={options.output.resolve()}", page], check=True)


if __name__ == "__main__":
    main()
