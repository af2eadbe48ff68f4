import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.signal import butter, resample_poly, sosfilt
from support import DEMO_ARRAY, SQUARE_POSITIONS, babble, room_recording

from mwslc_tf import InputError
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.geometry import circular_positions, linear_positions
from mwslc_tf.data.rooms.diffuse import diffuse_field
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.preprocessing.acoustics.distances import DISTANCES_M, DistanceCosts
from mwslc_tf.preprocessing.acoustics.wavefronts import Wavefronts
from mwslc_tf.preprocessing.geometry.positions import fit_positions
from mwslc_tf.preprocessing.rig import with_estimated_array

PLACES = np.array([[1.2, 0.7, 0.3], [-1.0, 0.9, 0.5], [0.1, -1.4, -0.2]])
TETRAHEDRON = 0.04 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
BEAMS = np.array([[1, 1], [1, 1], [0, 1], [0, 1]])
GRID = 0.04 * np.array([[x, y, 0] for x in range(8) for y in range(4)])


def estimated(audio, rate=16000):
    return with_estimated_array(MemorySource(audio, rate, 2)).rig


def error_m(positions, truth):
    truth = truth - truth.mean(axis=0)
    return np.sqrt(np.mean(np.sum((positions @ orthogonal_procrustes(positions, truth)[0] - truth) ** 2, axis=1)))


@pytest.mark.parametrize(
    ("positions", "dimensions"),
    [
        (linear_positions(2, 0.14), 1),
        (linear_positions(4, 0.05), 1),
        (SQUARE_POSITIONS, 2),
        (TETRAHEDRON, 3),
        (GRID, 2),
    ],
    ids=["pair", "line", "square", "solid", "grid"],
)
def test_the_shape_is_found(positions, dimensions):
    rig = estimated(room_recording(positions, PLACES))
    assert rig.channels == list(range(len(positions)))
    assert np.linalg.matrix_rank(rig.positions, 1e-3) == dimensions
    assert error_m(rig.positions, positions) < 0.008
    assert (rig.is_estimated, rig.faults) == (True, [])


@pytest.mark.parametrize("positions", [linear_positions(3, 0.06), circular_positions(5, 0.05)])
def test_the_frame_is_that_of_the_named_shapes_even_for_a_mirrored_array(positions):
    rig = estimated(room_recording(positions * [-1, 1, 1], PLACES))
    np.testing.assert_allclose(rig.positions, positions, atol=0.008)


def test_a_circle_comes_out_round_and_an_oblong_does_not():
    for stretch in (1, 2):
        positions = circular_positions(5, 0.04) * [stretch, 1, 1]
        extents = np.linalg.svd(estimated(room_recording(positions, PLACES[:2])).positions, compute_uv=False)
        assert extents[0] / extents[1] == pytest.approx(stretch, rel=0.03 if stretch == 1 else 0.15)


def test_one_pairs_false_distance_does_not_bend_a_line():
    line = linear_positions(4, 0.05)
    errors = np.log(DISTANCES_M / parse_array(line).distances[np.triu_indices(4, 1)][:, None])
    errors[2] = np.log(DISTANCES_M / 0.02)  # This is the outer pair, which is 0.15 m apart.
    talker = Wavefronts(0.13 * (line - line.mean(axis=0)).T[:1], np.array([0.5]))
    found = fit_positions(DistanceCosts(np.minimum((errors / 0.1) ** 2, 6)), talker)
    assert found.shape == (4, 1)
    np.testing.assert_allclose(np.abs(np.diff(found[:, 0])), 0.05, atol=0.005)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_rates_gains_offsets_and_rumble_do_not_matter(demo_audio, rng, rate):
    rumble = 0.1 * np.sin(2 * np.pi * 23 * np.arange(len(demo_audio))[:, None] / 16000 + rng.uniform(0, 6, 6))
    audio = resample_poly((demo_audio + rumble) * rng.uniform(0.5, 1.5, 6), rate, 16000) + rng.normal(0, 0.1, 6)
    assert error_m(estimated(audio, rate).positions, parse_array(DEMO_ARRAY).positions) < 0.008


def test_channels_that_are_no_microphones_are_left_out(demo_audio, rng):
    envelope = np.convolve(np.abs(demo_audio[:, 0]), np.ones(1600) / 1600, "same")
    processed = np.roll(demo_audio.mean(axis=1) / (envelope + 1e-3) * 0.02, 900)
    others = [demo_audio[:, 2], demo_audio[:, :3].mean(axis=1), babble(rng, len(demo_audio)), 0 * processed]
    rig = estimated(np.column_stack([processed, demo_audio, *others]))
    assert rig.channels == [1, 2, 3, 4, 5, 6]
    assert rig.notes[1:] == [
        "channels 0, 9 are left out (not a microphone of this array)",
        "channel 7 is left out (a copy of channel 3)",
        "channel 8 is left out (a mix of other channels)",
        "channel 10 is left out (dead or unused)",
    ]


@pytest.mark.parametrize(("late", "time"), [(16, "1"), (320, "2")])
def test_polarity_and_offsets_are_corrected_without_an_array(demo_audio, late, time):
    rig = estimated(np.c_[demo_audio[:, :3] * [1, -1, 1], np.roll(demo_audio[:, 3:], late, axis=0)])
    assert [fault[:22] for fault in rig.faults] == ["channel 1 is inverted;", f"channels 3, 4, 5 are {time}"]
    assert error_m(rig.positions, parse_array(DEMO_ARRAY).positions) < 0.008


def coincident(patterns):
    """Return coincident capsules' audio, from their weights (4, channels) of the pressure and its three gradients."""
    pressures = room_recording(np.vstack([np.zeros(3), 0.002 * np.eye(3), -0.002 * np.eye(3)]), PLACES)
    spectra = np.fft.rfft(pressures - np.random.default_rng(0).normal(0, 1e-4, pressures.shape), axis=0)
    wavenumbers = 2 * np.pi * np.maximum(np.fft.rfftfreq(len(pressures), 1 / 16000), 200)[:, None] / 343
    gradients = (spectra[:, 1:4] - spectra[:, 4:]) / (0.004j * wavenumbers)
    return np.fft.irfft(np.c_[spectra[:, 0], gradients], axis=0) @ patterns


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda rng: np.c_[babble(rng, 48000), babble(rng, 48000)] @ [[0.9, 0.2], [0.3, 0.8]], "a panned mix"),
        (lambda rng: coincident(np.eye(4)), "Ambisonics"),
        (lambda rng: coincident(np.array([[1, 1], [0.7, 0.7], [0.7, -0.7], [0, 0]])), "coincident"),
        (lambda rng: room_recording(SQUARE_POSITIONS, PLACES)[:3000], "too little sound"),
        (lambda rng: np.zeros((32000, 4)), "too little sound"),
        (lambda rng: rng.standard_normal((32000, 3)), "share too little"),
        (lambda rng: babble(rng, 32000)[:, None] * [1, 0.5], "the same signal"),
        (lambda rng: babble(rng, 32000)[:, None] * [0, 1], "only channel 1"),
        (lambda rng: babble(rng, 32000), "mono"),
        (
            lambda rng: room_recording(SQUARE_POSITIONS, PLACES, 2) @ np.pad(BEAMS, ((0, 0), (0, 4))),
            "processed outputs",
        ),
    ],
)
def test_a_recording_that_shows_no_array_is_refused(rng, make, cause):
    with pytest.raises(InputError, match=cause):
        estimated(make(rng))


def test_two_microphones_beside_silent_channels_are_an_array(demo_audio):
    assert estimated(demo_audio[:48000] * [1, 1, 0, 0, 0, 0]).channels == [0, 1]


def test_rumble_25_db_above_the_speech_leaves_the_estimate_right(demo_audio, rng):
    array, bass = parse_array(DEMO_ARRAY), butter(2, 120, fs=16000, output="sos")
    rumble = sosfilt(bass, diffuse_field(rng.standard_normal(demo_audio.shape), array), axis=0)
    rig = estimated(demo_audio + 10 ** (25 / 20) * demo_audio.std() * rumble / rumble.std())
    assert rig.faults == []
    assert error_m(rig.positions, array.positions) < 0.008


def test_a_buzz_on_all_channels_is_not_taken_for_coincident_capsules(demo_audio, rng):
    buzz = rng.standard_normal(len(demo_audio)) + (np.arange(len(demo_audio)) % 160 / 160 - 0.5)
    rig = estimated(demo_audio + 0.3 * demo_audio.std() * buzz[:, None])
    assert error_m(rig.positions, parse_array(DEMO_ARRAY).positions) < 0.01
    assert rig.faults == []
