import numpy as np
import pytest
import tensorflow as tf

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core import steering
from mwslc_tf.networks import build_steered, load_pretrained, steered_losses

FRAMES, MICROPHONES, SLOTS = 20, 5, 3


def example(rng, array, speakers, on_sphere):
    array = parse_array(array)
    tables = [steering.speaker_steering(array, rng.uniform(0, 180, speakers), np.zeros(speakers)) for _ in range(2)]
    spectrum = rng.standard_normal((FRAMES, 257, len(array), 2), np.float32)
    spectrum[:3] = 0  # In silence, a speaker's matches are zero like those of an unused slot.
    inputs = {"spectrum": spectrum, "speaker_steering": np.stack(tables) if on_sphere else tables[0]}
    shapes = dict.fromkeys(["coding", "presence"], (FRAMES, 90, 5 if on_sphere else 1))
    shapes |= {"masks": (speakers, FRAMES, 256, 2)} | (
        {"activity": (FRAMES, 90, 5)} if on_sphere else {"rise": (FRAMES, 90, 2)}
    )
    targets = {name: rng.random(shape, np.float32) for name, shape in shapes.items()}
    return inputs | steering.array_inputs(array, on_sphere), targets


def pad_to(x, sizes, value=0):
    return np.pad(x, [(0, sizes.get(axis - x.ndim, n) - n) for axis, n in enumerate(x.shape)], constant_values=value)


def padded(inputs, targets):
    microphones = inputs["spectrum"].shape[-2]

    def table(x, directions):
        square = x.reshape(*x.shape[:-2], microphones, microphones, -1)
        return pad_to(square, {-3: MICROPHONES, -2: MICROPHONES, -1: directions}).reshape(*x.shape[:-2], -1, directions)

    changed = {
        "spectrum": pad_to(inputs["spectrum"], {-2: MICROPHONES}),
        "grid_steering": table(inputs["grid_steering"], 270),
        "speaker_steering": table(inputs["speaker_steering"], SLOTS),
    }
    return inputs | changed, targets | {"masks": pad_to(targets["masks"], {-4: SLOTS}, -1)}


def outputs_loss_and_gradient(model, examples):
    inputs, targets = tf.nest.map_structure(lambda *parts: tf.stack(parts), *examples)
    with tf.GradientTape() as tape:
        outputs = model(inputs)
        loss = model.compute_loss(inputs, targets, outputs)
    gradients = tape.gradient(loss, model.trainable_variables)
    return outputs, float(loss), np.concatenate([np.ravel(gradient) for gradient in gradients])


@pytest.mark.parametrize("grid", ["azimuth", "sphere"])
def test_a_padded_batch_gives_the_outputs_loss_and_gradients_of_its_examples(grid, rng):
    model = load_pretrained("steered") if grid == "sphere" else build_steered(4, 4, 8)
    model.compile(**steered_losses(grid, activity=grid == "sphere"))
    examples = [example(rng, *choice, grid == "sphere") for choice in (("linear:2:0.1", 1), ("circular:4:0.05", 2))]
    outputs, losses, gradients = zip(*(outputs_loss_and_gradient(model, [one]) for one in examples), strict=True)
    together, loss, gradient = outputs_loss_and_gradient(model, [padded(*one) for one in examples])
    for number, alone in enumerate(outputs):
        for name, (expected,) in alone.items():
            np.testing.assert_allclose(together[name][number, : len(expected)], expected, atol=1e-4, err_msg=name)
    assert loss == pytest.approx(np.mean(losses), rel=1e-5)
    assert np.linalg.norm(gradient - np.mean(gradients, axis=0)) < 1e-3 * np.linalg.norm(gradient)
