"""The sound around a rigid sphere, against closed forms, and the array files that declare one."""

import json

import numpy as np
import pytest

from mwslc_tf import InputError
from mwslc_tf.arrays.descriptions import array_text, describe_array, parse_array
from mwslc_tf.core import steering
from mwslc_tf.core.geometry import MicrophoneArray, circular_positions, diffuse_coherence, unit_vectors
from mwslc_tf.core.rigid_sphere import RigidSphere

RADIUS = 0.0875
HEAD = RigidSphere(RADIUS)
EARS = [[-RADIUS, 0, 0], [RADIUS, 0, 0]]


def on_head(**body):
    return {"microphones": EARS, "body": {"shape": "sphere", "radius": RADIUS} | body}


def test_low_frequencies_are_delayed_half_as_much_again_as_in_free_field():
    positions, towards = circular_positions(6, RADIUS), unit_vectors([20.0, 130.0], [0.0, 40.0])
    free, around = (
        np.angle(MicrophoneArray(positions, body=body).steering_vectors(towards, np.array([20.0])))
        for body in (None, HEAD)
    )
    assert around == pytest.approx(1.5 * free, abs=1e-4)


def test_the_pressure_doubles_where_a_short_wave_strikes_and_a_long_wave_passes_unchanged():
    pressures = HEAD.pressures(np.array(EARS), unit_vectors([0.0]), np.array([0, 0.01, 60]) / RADIUS)[..., 0]
    assert np.abs(pressures[:2]) == pytest.approx(np.ones((2, 2)), abs=1e-3)
    assert pressures[2, 1] == pytest.approx(2 * np.exp(60j), abs=0.04)


def test_no_air_flows_through_the_surface():
    wavenumbers, step_m, towards = np.array([10.0, 60.0, 140.0]), 1e-4, unit_vectors(np.arange(0.0, 181, 30))
    ray = np.outer(RADIUS + step_m * np.arange(3), [1, 0, 0])
    slopes = np.einsum("kmd,m->kd", HEAD.pressures(ray, towards, wavenumbers), [-1.5, 2, -0.5]) / step_m
    assert np.abs(slopes / wavenumbers[:, None]).max() < 0.01  # A plane wave alone has up to 1.


def test_a_small_sphere_leaves_a_far_microphone_in_free_field():
    place, towards, wavenumbers = np.array([[0.5, 0.3, 0.1]]), unit_vectors([10.0, 250.0]), np.array([5.0, 100.0])
    pressures = RigidSphere(0.005).pressures(place, towards, wavenumbers)
    assert pressures == pytest.approx(np.exp(1j * wavenumbers[:, None, None] * (place @ towards.T)), abs=0.003)


def test_two_ears_have_woodworths_delay_at_high_frequencies():
    ears, from_front = parse_array(on_head()), np.radians([0, 15, 35, 55])
    towards, frequencies = unit_vectors(90 + np.degrees(from_front)), np.arange(0, 20001, 50.0)
    woodworth_s = RADIUS / 343 * (from_front + np.sin(from_front))
    assert ears.tdoas_s(towards)[1] == pytest.approx(woodworth_s)
    phases = np.unwrap(np.angle(ears.steering_vectors(towards, frequencies)[:, 1]), axis=0)
    assert -phases[-1] / (2 * np.pi * frequencies[-1]) == pytest.approx(woodworth_s, rel=0.04, abs=1e-8)


def test_the_diffuse_coherence_is_that_of_waves_from_all_sides():
    array = MicrophoneArray(np.array([*EARS, [0, 0.1, 0.05]]), body=HEAD)
    heights, weights = np.polynomial.legendre.leggauss(24)
    towards = unit_vectors(np.arange(0, 360, 7.5)[:, None], np.degrees(np.arcsin(heights))).reshape(-1, 3)
    frequencies = np.array([0, 300.0, 1000.0, 4000.0])
    pressures = HEAD.pressures(array.positions, towards, 2 * np.pi * frequencies / 343)
    pressures = pressures * np.sqrt(np.tile(weights, 48))
    pressures /= np.linalg.norm(pressures, axis=-1, keepdims=True)
    assert diffuse_coherence(array, frequencies) == pytest.approx(pressures @ pressures.conj().swapaxes(1, 2), abs=1e-4)


def test_a_pair_on_the_front_of_a_sphere_has_the_fronts_table_on_both_sides():
    array = MicrophoneArray(RADIUS * unit_vectors([150.0, 30.0]), body=HEAD)
    table = steering.grid_table(array, on_sphere=True)
    assert table[..., 1:45] == pytest.approx(table[..., 89:45:-1], abs=1e-4)


def test_a_body_moves_with_its_centre_and_survives_storage_and_dead_microphones():
    moved = {"microphones": np.add(EARS, [1, 2, 3]), "body": {"shape": "Sphere", "radius": RADIUS, "center": [1, 2, 3]}}
    stored, ears = parse_array(json.loads(json.dumps(describe_array(parse_array(moved))))), parse_array(on_head())
    towards = unit_vectors([25.0])
    assert stored.steering_vectors(towards) == pytest.approx(ears.steering_vectors(towards), abs=1e-4)
    assert stored.has_body_of(ears)
    assert not stored.has_body_of(parse_array(EARS))
    assert stored.subset(np.array([1, 0])).body == stored.body
    assert array_text(ears) == "linear:2:0.175 on a rigid sphere of radius 0.0875 m around (0, 0, 0)"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"radius": 0.175}, "microphone 1 is inside the body.*not the diameter"),
        ({"radius": 8.75}, "in metres and not in centimetres"),
        ({"radius": -1}, "radius is -1"),
        ({"radius": "9 cm"}, 'no number as its "radius"'),
        ({"radius": float("nan")}, 'no number as its "radius"'),
        ({"centre": [0, 0, 15]}, "no microphone is on or near the body"),
        ({"centre": [0, 0]}, r"give \[x, y, z\]"),
        ({"shape": "cylinder"}, "the shape 'cylinder'; only a sphere"),
        ({"diameter": 0.175}, "unknown key 'diameter'"),
    ],
)
def test_a_bad_declaration_is_refused(body, message):
    with pytest.raises(InputError, match=message):
        parse_array(on_head(**body))


@pytest.mark.parametrize(
    ("note", "is_warned_of"),
    [({"body": "aluminium"}, False), ({"body": {"colour": "red"}}, False), ({"body": "sphere"}, True)],
)
def test_a_note_stays_a_note(note, is_warned_of, caplog):
    assert parse_array({"microphones": EARS, **note}).body is None
    assert ("to declare a body" in caplog.text) == is_warned_of
