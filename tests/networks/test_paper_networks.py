import subprocess
import sys

import keras
import numpy as np
import pytest
from scipy.signal import ShortTimeFFT, get_window

from mwslc_tf import InputError
from mwslc_tf.networks import (
    at_directions,
    build_cnn_lstm,
    build_fb_mest,
    build_mc_cruse,
    build_steered,
    with_explicit_state,
)
from mwslc_tf.networks.graph import describe_graph
from mwslc_tf.networks.input_layers import Stft
from mwslc_tf.networks.position_layers import MicrophoneConv
from mwslc_tf.networks.recurrent_layers import GroupedGru, Lstm
from mwslc_tf.networks.refiner import build_refiner
from mwslc_tf.networks.voice_embedding import build_voice_embedding
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.kernels import KERNELS
from mwslc_tf.runtime.stock_kernels import STEP_KERNELS, STOCK_KERNELS

SIZES = {
    "cnn-lstm": (build_cnn_lstm, 2, 36, 1),
    "fb-mest": (build_fb_mest, 5, 19, 256),
    "mc-cruse": (build_mc_cruse, 3, 72, 256),
}


@pytest.fixture(scope="module")
def models():
    """Small networks whose output layers are shaken, so that their codings span the sigmoid's range."""
    keras.utils.set_random_seed(0)
    rng, built = np.random.default_rng(0), {}
    for name, (build, microphones, directions, _) in SIZES.items():
        built[name] = model = build(microphones, directions, width=0.125)
        model.set_weights([weight + rng.normal(0, 0.02, weight.shape) for weight in model.get_weights()])
        head = model.get_layer("coding")
        head.set_weights([rng.normal(0, 0.3, weight.shape) for weight in head.get_weights()])
    return built


def clip(demo_audio, name):
    return np.pad(demo_audio[20000:40000, : SIZES[name][1]], ((700, 0), (0, 0)))[None]


@pytest.mark.parametrize("name", SIZES)
def test_numpy_and_explicit_state_equal_keras_whatever_the_blocks(models, demo_audio, name):
    model, audio, (_, _, directions, bins) = models[name], clip(demo_audio, name), SIZES[name]
    expected = model(audio).numpy()
    assert expected.shape == (1, 82, bins, directions)
    assert 0 <= expected.min() < 0.4 < 0.6 < expected.max() <= 1
    pieces = np.split(Stft()(audio).numpy(), [1, 2, 9], axis=1)

    graph = Graph(*describe_graph(model))
    for asked in (np.arange(directions), np.array([7, 0, 7])):
        blocks = graph.run([{"spectrum": piece, "directions": asked[None]} for piece in pieces], ["coding"])
        in_numpy = np.concatenate([block["coding"] for block in blocks], axis=1)
        np.testing.assert_allclose(in_numpy, expected[..., asked], rtol=0, atol=1e-4)

    stateful, outputs = with_explicit_state(model), []
    state = {key: np.zeros((1, *x.shape[1:]), np.float32) for key, x in stateful.input.items() if key != "spectrum"}
    for piece in pieces:
        outputs.append(stateful({"spectrum": piece, **state}))
        state = {key: outputs[-1][f"next_{key}"].numpy() for key in state}
    np.testing.assert_allclose(np.concatenate([one["coding"] for one in outputs], axis=1), expected, atol=1e-4)


@pytest.mark.parametrize("name", SIZES)
def test_the_view_at_some_directions_is_a_slice_and_the_level_does_not_matter(models, demo_audio, name):
    audio, asked = clip(demo_audio, name)[:, :4000], np.array([[3, 11], [18, 3]], np.int32)
    whole = models[name](audio).numpy()[0]
    sliced = at_directions(models[name])({"audio": np.concatenate([audio, 0.01 * audio]), "directions": asked})
    np.testing.assert_allclose(sliced, [whole[..., row] for row in asked], atol=1e-4)


def test_keras_files_load_in_a_fresh_process(models, demo_audio, tmp_path):
    for name, model in models.items():
        model.save(tmp_path / f"{name}.keras")
        np.save(tmp_path / f"{name}.npy", clip(demo_audio, name)[:, :3000])
    build_steered(4, 4, 4, grid="sphere").save(tmp_path / "steered.keras")
    program = (
        "import keras, numpy as np, mwslc_tf.networks\n"
        "keras.saving.load_model('steered.keras')\n"
        f"for name in {list(models)}:\n"
        "    np.save(name + '-out.npy', keras.saving.load_model(name + '.keras')(np.load(name + '.npy')))"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    for name, model in models.items():
        expected = model(np.load(tmp_path / f"{name}.npy"))
        np.testing.assert_allclose(np.load(tmp_path / f"{name}-out.npy"), expected, atol=1e-5)


def test_every_kernel_belongs_to_a_network(models):
    networks = (*models.values(), build_steered(), build_refiner(), build_voice_embedding())
    used = {node["type"] for model in networks for node in describe_graph(model)[0]["nodes"]}
    assert used == KERNELS.keys() - STOCK_KERNELS.keys() - STEP_KERNELS.keys()


@pytest.mark.parametrize("samples", [1024, 1100])
def test_the_stft_layer_equals_scipy(rng, samples):
    audio = rng.standard_normal((2, samples, 3)).astype(np.float32)
    transform = ShortTimeFFT(np.sqrt(get_window("hann", 512)), 256, 16000, phase_shift=None)
    expected = transform.stft(audio, axis=1).transpose(0, 3, 1, 2)
    np.testing.assert_allclose(Stft()(audio).numpy() @ [1, 1j], expected, atol=1e-4)


@pytest.mark.parametrize("frames", [5, 70])
@pytest.mark.parametrize("kind", [GroupedGru, Lstm])
def test_each_recurrent_group_equals_the_keras_layer(rng, kind, frames):
    x, layer = rng.standard_normal((2, frames, 2, 3)).astype(np.float32), kind(4)
    layer.build(x.shape)
    kernel, recurrent, bias = (rng.normal(0, 0.5, weight.shape) for weight in layer.get_weights())
    layer.set_weights([kernel, recurrent, bias])
    own_bias = bias[1, 0] + np.repeat([0, 1, 0, 0], 4) if kind is Lstm else np.stack([bias[1, 0], 0 * bias[1, 0]])
    reference = (keras.layers.LSTM if kind is Lstm else keras.layers.GRU)(4, return_sequences=True)
    reference.build((2, frames, 3))
    reference.set_weights([kernel[3:], recurrent[4:], own_bias])
    np.testing.assert_allclose(layer(x)[:, :, 1], reference(x[:, :, 1]), atol=1e-5)


def test_the_microphone_convolution_equals_the_keras_layer(rng):
    x, layer = rng.standard_normal((1, 2, 5, 4 * 3)).astype(np.float32), MicrophoneConv(6, 4)
    found, reference = layer(x).numpy(), keras.layers.Conv1D(6, 2, activation="relu")
    reference.build((10, 4, 3))
    reference.set_weights([layer.kernel.numpy().reshape(2, 3, 6), layer.bias.numpy()])
    np.testing.assert_allclose(found.reshape(10, 3, 6), reference(x.reshape(10, 4, 3)), atol=1e-5)


def test_impossible_requests_are_refused():
    with pytest.raises(InputError, match="at least 2 microphones"):
        build_mc_cruse(microphones=1)
    with pytest.raises(InputError, match="no output per direction"):
        at_directions(build_steered(4, 4, 4))
