from types import SimpleNamespace

import numpy as np
import pytest

from mwslc_tf import Location
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.outputs.report.page import write_report
from mwslc_tf.outputs.wav import WavWriter
from mwslc_tf.pipeline.overview import Overview
from mwslc_tf.preprocessing.signals import MicrophoneSignals


@pytest.fixture(scope="session")
def tone_report(tmp_path_factory):
    """A report of 40 s in which every track can be told by its pitch, and the time by the second speaker's.

    The original is 3 kHz. Speaker 1 is 437 Hz until 30 s. Speaker 2 rises from 1 kHz by 20 Hz a second, from 20 s on.
    """
    folder, time_s = tmp_path_factory.mktemp("tones"), np.arange(40 * 16000) / 16000
    tracks = [
        np.sin(2 * np.pi * 437 * time_s) * (time_s < 30),
        np.sin(2 * np.pi * (1000 + 10 * time_s) * time_s) * (time_s >= 20),
    ]
    for number, track in enumerate(tracks, 1):
        with WavWriter(folder / f"speaker_{number}.wav", 16000) as writer:
            writer.write(0.3 * track)
    microphones = np.sin(2 * np.pi * np.outer(time_s, [3000, 3100]))
    signals = MicrophoneSignals.of(MemorySource(microphones, 16000, 2), parse_array("linear:2:0.1"))
    locations = [Location(40, [(0, 30)]), Location(120, [(20, 40)], name="<img src=x.png> & $title")]
    found = {"locations": locations, "left_out": [], "why_no_speakers": None}
    write_report(folder, "tones.wav", SimpleNamespace(signals=signals, overview=Overview(40), **found))
    return folder / "report.html"
