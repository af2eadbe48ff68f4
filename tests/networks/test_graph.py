import keras
import keras_models
import numpy as np
import pytest
from keras import layers, ops

from mwslc_tf import InputError
from mwslc_tf.networks import with_explicit_state
from mwslc_tf.networks.graph import describe_graph
from mwslc_tf.networks.input_layers import Stft
from mwslc_tf.runtime.activations import ACTIVATIONS
from mwslc_tf.runtime.graph import Graph


def in_blocks(stateful, name, blocks):
    state = {key: np.zeros((len(blocks[0]), *x.shape[1:])) for key, x in stateful.input.items() if key != name}
    results = []
    for block in blocks:
        outputs = stateful({name: block, **state})
        state = {key: outputs[f"next_{key}"].numpy() for key in state}
        results.append(outputs["coding"])
    return np.concatenate(results, axis=1)


@pytest.mark.parametrize("build", [keras_models.stock, keras_models.subclassed])
def test_explicit_state_gives_the_models_own_output_block_by_block(build, demo_audio):
    model, audio = build(), demo_audio[20000:26000, ::2].reshape(2, 3000, 3)
    blocks = np.split(Stft()(audio).numpy(), [1, 4], axis=1)
    np.testing.assert_allclose(in_blocks(with_explicit_state(model), "spectrum", blocks), model(audio), atol=1e-4)


def test_a_stock_lstm_gets_a_state_in_a_copy_that_can_be_saved(rng, tmp_path):
    model = keras.Sequential([keras.Input((None, 5), name="x"), layers.LSTM(3, return_sequences=True)])
    x = rng.standard_normal((2, 6, 5)).astype(np.float32)
    stateful, expected = with_explicit_state(model), model(x)
    keras_models.randomised(model)
    stateful.save(tmp_path / "step.keras")
    stateful = keras.saving.load_model(tmp_path / "step.keras")
    assert stateful.input["state_0"].shape == (None, 6)
    np.testing.assert_allclose(in_blocks(stateful, "x", np.split(x, 3, axis=1)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("layer", "reason"),
    [
        (lambda: layers.Bidirectional(layers.GRU(2, return_sequences=True), name="it"), "reads later frames"),
        (lambda: layers.LSTM(2, return_sequences=True, go_backwards=True, name="it"), "reads later frames"),
        (lambda: layers.Conv1D(2, 3, padding="same", name="it"), "not causal"),
        (lambda: layers.Conv1D(2, 3, padding="same", dilation_rate=200, name="it"), "not causal"),
        (lambda: layers.Conv1D(2, 2, name="it"), "not causal"),
        (lambda: layers.GroupNormalization(2, name="it"), "within TimeDistributed"),
        (lambda: layers.MaxPooling1D(2, name="it"), "frames"),
        (lambda: layers.Lambda(lambda x: x - ops.mean(x, axis=1, keepdims=True), name="it"), "other frames"),
        (lambda: layers.Lambda(lambda x: ops.cumsum(x, axis=1), name="it"), "other frames"),
    ],
)
def test_a_layer_that_cannot_stream_is_named(layer, reason):
    model = keras.Sequential([keras.Input((None, 4)), layers.Dense(4), layer(), layers.Dense(2)])
    with pytest.raises(InputError, match=rf"the layer 'it' .* cannot stream, as .*{reason}.* works with Separator"):
        with_explicit_state(model)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: layers.Concatenate(axis=2)([layers.Activation(name)(x) for name in ACTIVATIONS if name]),
        lambda x: layers.Average()([layers.ReLU(0.5, 0.1, 0.2)(x), layers.ELU(0.3)(x), layers.Softmax(2)(x)]),
        lambda x: layers.Subtract()(
            [layers.BatchNormalization(2, scale=False)(x), layers.LayerNormalization([2, 3])(x)]
        ),
        lambda x: layers.Cropping2D((0, 1))(layers.UpSampling2D((1, 2))(layers.ZeroPadding2D((0, 2))(x))),
        lambda x: layers.TimeDistributed(keras.Sequential([layers.Conv1D(3, 4, 2, "same"), layers.Flatten()]))(x),
        lambda x: layers.TimeDistributed(layers.Conv1D(3, 2, padding="causal", use_bias=False))(x),
        lambda x: layers.TimeDistributed(layers.LSTM(3, use_bias=False))(x),
        lambda x: layers.GRU(3, "relu", use_bias=False, return_sequences=True)(ops.sum(x, axis=2)),
        lambda x: ops.reshape(layers.Conv1D(2, 3)(ops.reshape(x, (-1, 6, 4))), (1, -1, 8)),
        lambda x: ops.concatenate([1 - ops.relu(x) / 3, ops.tanh(x) * ops.mean(x, (2, 3), keepdims=True)], 2),
        lambda x: ops.transpose(
            layers.Conv2D(2, (1, 2))(ops.pad(layers.Permute((2, 1, 3))(x), [(0, 0), (0, 0), (1, 0), (0, 0)])),
            (0, 2, 1, 3),
        ),
    ],
)
def test_numpy_kernels_match_keras_in_blocks(function, rng):
    x, values = keras.Input((None, 6, 4), name="x"), rng.standard_normal((1, 5, 6, 4)).astype(np.float32)
    model = keras_models.randomised(keras.Model(x, function(x)))
    blocks = Graph(*describe_graph(model)).run([{"x": part} for part in np.split(values, [1, 3], 1)], ["coding"])
    np.testing.assert_allclose(np.concatenate([one["coding"] for one in blocks], 1), model(values), atol=1e-5)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: layers.Dense(2, activation="mish", name="it"),
        lambda: layers.GRU(2, reset_after=False, return_sequences=True, name="it"),
        lambda: layers.SimpleRNN(2, return_sequences=True, name="it"),
        lambda: layers.Lambda(lambda x: ops.sin(x), name="it"),
    ],
)
def test_a_layer_or_setting_without_a_kernel_is_named_with_the_formats_that_work(layer):
    with pytest.raises(InputError, match=r"no NumPy kernel for the layer 'it' .* savedmodel, tflite or onnx"):
        describe_graph(keras.Sequential([keras.Input((None, 4)), layer()]))
