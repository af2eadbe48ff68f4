"""The shipped model's scores on seeded scenes. After a deliberate change, measure the benchmarks and renew these."""

import numpy as np
import pytest
from support import DEMO_MIXTURE, pinned, plain_si_sdr, stream_tracks, streamed

from mwslc_tf import Separator, Stream
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.data.cases import spatialise
from mwslc_tf.data.rooms.acoustics import Shoebox
from mwslc_tf.inputs.audio import read_mono

LINEAR = {"post_filter": False}
# Stretches of the demo's mixture are reverberant to begin with. The refiner takes that for a fault and removes it, and
# so scores lower on them than linear tracks do.
FILES = [  # array, T60 in seconds, azimuths, whether the voices are dry, settings, SI-SDR gain in dB
    ("linear:4:0.05", 0.3, [50, 120], False, LINEAR, 6.7),
    ("linear:4:0.05", 0.3, [50, 120], False, {}, 4.2),
    ("linear:4:0.05", 0.3, [50, 120], False, {"beamformer": "mvdr"}, 3.1),
    ("circular:3:0.06", 0.4, [100, 290], False, LINEAR, 8.5),
    ("circular:8:0.1", 0.3, [20, 70, 210], False, {}, 6.5),
    ("linear:4:0.05", 0.3, [50, 120], True, {}, 9.0),
    ("circular:8:0.1", 0.3, [20, 70, 210], True, {}, 15.8),
]
STREAMS = [  # array, azimuths, settings, SI-SDR gain in dB
    ("linear:4:0.05", [50, 120], {}, 5.0),
    ("linear:4:0.05", [50, 120], {"beamformer": "mvdr"}, 2.8),
    ("linear:4:0.05", [50, 120], {"delay_s": 0.5}, 6.3),
    ("linear:4:0.05", [50, 120], {"delay_s": 1.5}, 6.6),
    ("circular:8:0.1", [20, 70, 210], {}, 8.8),
    ("circular:8:0.1", [20, 70, 210], {"delay_s": 1.5}, 12.9),
]


def in_a_room(voices, array, t60_s, azimuths_deg):
    """Return the mixture (samples, microphones) and the direct sounds (samples, speakers) of talkers 1.3 m away."""
    rng, positions, centre = np.random.default_rng(1), parse_array(array).positions, np.array([3.2, 2.6, 1.3])
    room, sources = Shoebox.from_t60(np.array([6.5, 5.5, 3.0]), t60_s), centre + 1.3 * unit_vectors(azimuths_deg)
    built = centre + positions + rng.normal(0, 0.001, positions.shape)
    voices = np.array(voices[: len(azimuths_deg)])
    audio, references = spatialise(voices, room.responses(sources, built), room.direct_paths(sources, built[0]))
    audio += rng.normal(0, 0.01 * audio.std(), audio.shape)
    return audio, references


@pytest.mark.parametrize(("array", "t60_s", "azimuths_deg", "is_dry", "settings", "gain_db"), FILES)
def test_a_file_scores_as_pinned(voices, array, t60_s, azimuths_deg, is_dry, settings, gain_db):
    if not is_dry:
        voices = [read_mono(DEMO_MIXTURE)[start:] for start in (6000, 34000, 56000)]
    audio, references = in_a_room([voice[:32000] for voice in voices], array, t60_s, azimuths_deg)
    result = Separator(array, **settings).separate(audio, 16000)
    speakers = result.speakers
    assert result.left_out == []
    assert [one.azimuth_deg for one in speakers] == pytest.approx(azimuths_deg, abs=2)
    tracks = np.stack([one.audio for one in speakers], axis=-1)
    assert np.mean(plain_si_sdr(tracks, references) - plain_si_sdr(audio[:, :1], references)) == pinned(gain_db)


@pytest.mark.parametrize(("array", "azimuths_deg", "settings", "gain_db"), STREAMS)
def test_a_stream_scores_as_pinned(voices, array, azimuths_deg, settings, gain_db):
    audio, references = in_a_room(voices, array, 0.3, azimuths_deg)
    blocks = streamed(Stream(array, **settings), audio)
    found_deg = [one.azimuth_deg for one in blocks[-1].speakers]
    assert sorted(found_deg) == pytest.approx(azimuths_deg, abs=1.5)
    tracks = stream_tracks(blocks)[:, np.argsort(found_deg)]
    assert np.mean(plain_si_sdr(tracks, references) - plain_si_sdr(audio[:, :1], references)) == pinned(gain_db)
