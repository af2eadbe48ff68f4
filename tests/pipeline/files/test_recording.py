import tracemalloc

import numpy as np
import pytest
from support import SQUARE, SQUARE_POSITIONS, conversation, plain_si_sdr

from mwslc_tf import Separator
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.backend.estimator import LikelihoodMap, Masks
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.pipeline.files.recording import LocatedRecording
from mwslc_tf.pipeline.files.second_pass import routed
from mwslc_tf.pipeline.request import SpeakerRequest
from mwslc_tf.preprocessing.signals import MicrophoneSignals

STARTS_S = [1, 7, 8, 30.5]  # Two turns overlap across a window's border, and the last crosses a block's.


@pytest.fixture(scope="module")
def meeting(voices):
    turns = list(zip([voices[0], voices[1], voices[0], voices[1]], STARTS_S, [40, 200, 44, 197], strict=True))
    audio, references = conversation(SQUARE_POSITIONS, 34.01, turns)
    return Separator(SQUARE).separate(audio, 16000).speakers, references[:, :2] + references[:, 2:]


def test_each_speaker_keeps_one_track_and_its_turns(meeting):
    speakers, _ = meeting
    assert [speaker.azimuth_deg for speaker in speakers] == pytest.approx([42, 198], abs=3)
    for speaker, (first_s, last_s) in zip(speakers, [(1, 8), (7, 30.5)], strict=True):
        assert (speaker.segments[0][0], speaker.segments[-1][1]) == pytest.approx((first_s, last_s + 3), abs=0.4)
    assert speakers[0].segment_azimuths_deg[-1] - speakers[0].segment_azimuths_deg[0] == pytest.approx(4, abs=2)


def test_tracks_are_separated_across_borders_and_silent_in_pauses(meeting):
    speakers, references = meeting
    tracks = np.stack([speaker.audio for speaker in speakers], axis=-1)
    assert tracks.shape == references.shape
    assert plain_si_sdr(tracks[128000:160000], references[128000:160000]).min() > 8
    assert not tracks[14 * 16000 : 28 * 16000].any()
    assert not tracks[: 5 * 16000, 1].any()


class OneSpeakerAlways:
    def likelihoods(self, spectrum, keep_features=False):
        likelihood = np.tile(np.eye(181, dtype=np.float32)[90], (len(spectrum), 1))
        return LikelihoodMap(likelihood, 0 * likelihood, activity=likelihood)

    def masks(self, spectrum, azimuth_deg, elevation_deg, features=(), is_present=None):
        return Masks(*np.ones((2, *spectrum.shape[:2], 1), np.float32))


def passed_through(audio):
    signals = MicrophoneSignals.of(MemorySource(audio, 16000, 2), parse_array("linear:2:0.1"))
    return LocatedRecording(signals, OneSpeakerAlways(), Thresholds(), SpeakerRequest(1)).tracks(
        lambda _, spectrum, *rest: spectrum[..., :1]
    )


def test_routing_is_the_product_with_the_gains(rng):
    values, gains = rng.standard_normal((30, 4, 3)), rng.random((30, 3, 2)) * (rng.random((30, 3, 2)) < 0.2)
    gains[:, 1, 0] = 0
    np.testing.assert_allclose(routed(values, gains), values @ gains)


def test_windows_join_without_a_seam(rng):
    audio = rng.standard_normal((400_003, 2), np.float32)
    track = np.concatenate(list(passed_through(audio)))[:, 0]
    np.testing.assert_allclose(track, audio[:, 0] - audio[:, 0].mean(), atol=1e-4)


def test_no_stage_holds_the_whole_recording(rng):
    peaks = []
    for seconds in (100, 200):
        audio = rng.standard_normal((16000 * seconds, 2), np.float32)
        tracemalloc.start()
        assert sum(map(len, passed_through(audio))) == len(audio)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 5e6  # One more channel of audio would be 6.4 MB.
