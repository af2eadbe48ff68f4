import numpy as np
import pytest

from mwslc_tf.data.rooms.convolution import STEP, Response, convolve, play, sounding_steps, step_count


@pytest.mark.parametrize(("length", "taps"), [(1, 1), (500, 700), (20000, 90), (20000, 4500)])
def test_convolution_sums_the_sources_as_numpy_does(rng, length, taps):
    signals, responses = rng.standard_normal((3, length)), rng.standard_normal((3, 2, taps))
    expected = [sum(map(np.convolve, signals, responses[:, output])) for output in range(2)]
    np.testing.assert_allclose(convolve(signals, responses, length + taps - 1), expected, atol=1e-9)
    np.testing.assert_allclose(convolve(signals, responses), np.array(expected)[:, :length], atol=1e-9)


def test_a_moving_source_is_cross_faded_between_its_responses_beside_a_stationary_one(rng):
    samples = 2 * STEP + 123
    signals, steps = rng.standard_normal((2, samples), np.float32), step_count(samples)
    early, late = rng.standard_normal((steps, 1, 40), np.float32), rng.standard_normal((2, 1, 90), np.float32)
    moving = Response(early, early[:, 0, :5], late, 0.1 * np.arange(steps))
    mixture, direct = play(signals, [moving, Response.stationary(late[0], late[0, 0, :3])])

    time = np.arange(samples) / STEP
    windowed = [signals[0] * np.maximum(1 - np.abs(time - step), 0) for step in range(steps)]
    swung = [signals[0] * np.cos(0.4 * np.pi * time) + signals[1], signals[0] * np.sin(0.4 * np.pi * time)]

    def summed(parts, responses):
        return sum(np.convolve(part, response)[:samples] for part, response in zip(parts, responses, strict=True))

    np.testing.assert_allclose(mixture[0], summed(windowed, early[:, 0]) + summed(swung, late[:, 0]), atol=1e-4)
    np.testing.assert_allclose(direct[0], summed(windowed, early[:, 0, :5]), atol=1e-4)
    np.testing.assert_allclose(direct[1], summed(signals[1:], late[:1, 0, :3]), atol=1e-4)


def test_a_moving_source_needs_responses_only_where_it_sounds(rng):
    samples = 9 * STEP + 123
    signal, steps = rng.standard_normal(samples, np.float32), step_count(samples)
    signal[:100] = signal[STEP + 5 : 4 * STEP] = signal[5 * STEP : 8 * STEP + 7] = 0
    early, late = rng.standard_normal((steps, 2, 40), np.float32), rng.standard_normal((2, 2, 3000), np.float32)
    travelled_m, kept = 0.1 * np.arange(steps), sounding_steps(signal)
    assert kept.tolist() == [0, 1, 2, 4, 5, 8, 9, 10]
    whole = play(signal[None], [Response(early, early[:, 0], late, travelled_m)])
    sparse = play(signal[None], [Response(early[kept], early[kept, 0], late, travelled_m[kept], kept)])
    for found, expected in zip(sparse, whole, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3)
