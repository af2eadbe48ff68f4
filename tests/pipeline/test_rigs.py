import numpy as np
import pytest
from scipy.signal import fftconvolve
from support import DEMO_ARRAY, DEMO_AZIMUTHS, conversation, pinned, plain_si_sdr, plane_wave

from mwslc_tf import InputError, Separator, Stream
from mwslc_tf.arrays.descriptions import parse_array

RESPEAKER = parse_array("respeaker-usb-4").positions


def test_the_demo_needs_no_array(demo_audio):
    result = Separator().separate(demo_audio.T, 16000)
    assert [one.azimuth_deg for one in result.speakers] == pytest.approx(DEMO_AZIMUTHS, abs=2)
    assert result.rig.is_estimated
    assert result.rig.delay_error_m < 0.001


def test_directions_are_in_the_estimated_frame(demo_audio):
    seen = Separator().analyse(np.c_[demo_audio, 0 * demo_audio[:, 0]][:32000], 16000, directions=[155, 40])
    assert [one.azimuth_deg for one in seen.locations] == [155, 40]
    assert seen.spectrum.shape[2] == len(seen.rig.positions) == 6


def test_a_model_for_one_array_brings_it_along(demo_audio):
    with pytest.raises(InputError, match="the array has 4 microphones"):
        Separator(model="mc-cruse").locate(demo_audio, 16000)


def test_a_stream_mends_a_polarity_and_an_offset_and_says_so_once(demo_audio, caplog):
    audio = np.c_[demo_audio[:, :3] * [1, 1, -1], np.roll(demo_audio[:, 3:], 16, axis=0)]
    stream = Stream(DEMO_ARRAY)
    blocks = [block for part in np.array_split(audio, 37) for block in stream.push(part)] + stream.flush()
    assert [message[:22] for message in caplog.messages] == ["channel 2 is inverted;", "channels 3, 4, 5 are 1"]
    heard = {one.id: one.azimuth_deg for block in blocks[-150:] for one in block.speakers if one.active}
    assert sorted(heard.values()) == pytest.approx(DEMO_AZIMUTHS, abs=1)


def test_a_stream_names_a_swap(demo_audio, caplog):
    stream = Stream(DEMO_ARRAY, beamformer="mvdr")
    stream.push(demo_audio[:56000, [0, 3, 2, 1, 4, 5]])
    stream.flush()
    (message,) = caplog.messages
    assert "[0, 3, 2, 1, 4, 5]" in message


@pytest.fixture(scope="module")
def call(voices):
    """A ReSpeaker plays one voice from 200 degrees, 6 dB above a talker at 60. The last is that talker alone."""
    rng, played = np.random.default_rng(0), np.r_[voices[1], voices[2]]
    talker, reference = conversation(RESPEAKER, 6, [(voices[0], 2.5, 60)])
    room = rng.standard_normal((1500, 4)) * np.exp(-np.arange(1500) / 400)[:, None] * 0.01
    echo = plane_wave(np.r_[np.zeros(800), played[:-800]], RESPEAKER, 200)
    microphones = talker + 2 * (echo + fftconvolve(echo[:, :1], room, axes=0)[: len(echo)])
    return np.c_[0 * played, microphones, played], reference


@pytest.mark.parametrize(
    "array", ["respeaker-usb-4", {"microphones": RESPEAKER, "channels": [1, 2, 3, 4], "playback": 5}]
)
def test_the_devices_loudspeaker_is_no_speaker(call, array):
    (speaker,) = Separator(array).separate(call[0], 16000).speakers
    assert speaker.azimuth_deg == pytest.approx(60, abs=1.5)
    assert plain_si_sdr(speaker.audio, call[1][:, 0]) == pinned(7.0)


def test_without_its_playback_channel_it_is_one(call):
    found = Separator("respeaker-usb-4").locate(call[0][:, :5], 16000)
    assert [one.azimuth_deg for one in found] == pytest.approx([60, 200], abs=1)


def test_a_known_layout_of_channels_has_its_echo_cancelled_without_an_array(call):
    result = Separator().separate(call[0], 16000)
    assert (len(result.speakers), result.rig.playback) == (1, [5])


def test_nor_is_it_one_in_a_stream(call):
    stream = Stream("respeaker-usb-4", beamformer="mvdr")
    last = [block for part in np.array_split(call[0], 23) for block in stream.push(part)][-1]
    assert [one.azimuth_deg for one in last.speakers] == pytest.approx([60], abs=1.5)


@pytest.mark.parametrize("playback", [[1], [5, 5], [5, 6, 7], "5", [-1]])
def test_playback_channels_are_checked(playback):
    with pytest.raises(InputError, match="channel"):
        Separator({"microphones": RESPEAKER, "channels": [1, 2, 3, 4], "playback": playback})
