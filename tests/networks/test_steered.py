import numpy as np
import pytest
from scipy.signal import lfilter
from support import DEMO_ARRAY

from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core import steering
from mwslc_tf.core.stft import stft
from mwslc_tf.core.threads import using_threads
from mwslc_tf.networks import build_steered, with_explicit_state
from mwslc_tf.networks.graph import describe_graph
from mwslc_tf.networks.temporal_layers import RunningAverage
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.model import load_model

OUTPUTS = ["coding", "presence", "activity", "masks"]


@pytest.fixture(scope="module")
def model():
    """The Keras model with the pretrained weights."""
    model = build_steered(grid="sphere")
    model.set_weights(list(load_model("steered").graph.weights.values()))
    return model


def network_inputs(audio, channels=range(6), azimuths=(40, 155, 280)):
    array = parse_array(parse_array(DEMO_ARRAY).positions[list(channels)])
    spectrum = stft(audio[:, list(channels)])
    inputs = {
        "spectrum": np.stack([spectrum.real, spectrum.imag], -1),
        "speaker_steering": steering.speaker_steering(array, np.array(azimuths), np.zeros(len(azimuths)))[None],
        **steering.array_inputs(array, on_sphere=True),
    }
    return {name: value[None] for name, value in inputs.items()}


def blocks(inputs, sizes):
    for spectrum in np.split(inputs["spectrum"], np.cumsum(sizes), axis=1):
        yield {**inputs, "spectrum": spectrum}


def assert_same(pieces, expected):
    for name in OUTPUTS:
        joined = np.concatenate([piece[name] for piece in pieces], axis=-3)
        np.testing.assert_allclose(joined, expected[name], rtol=0, atol=1e-4, err_msg=name)


@pytest.mark.parametrize(("channels", "azimuths"), [(range(6), (40, 155, 280)), ((0, 3), (40,)), ((0, 2, 3), (9, 99))])
def test_the_shipped_graph_in_numpy_equals_keras_whatever_the_blocks(model, demo_audio, channels, azimuths):
    inputs, graph = network_inputs(demo_audio[:48000], channels, azimuths), load_model("steered").graph
    assert_same(graph.run(list(blocks(inputs, [1, 1, 50, 7])), OUTPUTS), model(inputs))


@pytest.mark.usefixtures("three_threads")
def test_a_failing_block_raises_and_does_not_stall_the_others(demo_audio):
    pieces = list(blocks(network_inputs(demo_audio[:8000]), [8, 8, 8]))
    del pieces[1]["geometry"]
    with using_threads(), pytest.raises(KeyError, match="geometry"):
        load_model("steered").graph.run(pieces, OUTPUTS)


def test_a_new_graph_of_another_width_runs_in_numpy(demo_audio, rng):
    model = build_steered(8, 12, 20, grid="sphere")
    model.set_weights([weight + rng.normal(0, 0.05, weight.shape) for weight in model.get_weights()])
    description, weights = describe_graph(model)
    inputs = network_inputs(np.pad(demo_audio[20000:28000], ((2000, 0), (0, 0))))
    assert_same(Graph(description, weights).run([inputs], OUTPUTS), model(inputs))


def test_explicit_state_gives_the_same_block_by_block_so_the_network_is_causal(model, demo_audio):
    inputs, stateful = network_inputs(demo_audio[20000:28000]), with_explicit_state(model)
    state = {}
    for name, tensor in stateful.input.items():
        if name.startswith("state_"):  # an open size is the number of speakers, or of microphones squared if last
            sizes = [size or 3 for size in tensor.shape[1:-1]]
            state[name] = np.zeros((1, *sizes, tensor.shape[-1] or 36), np.float32)
    pieces = []
    for block in blocks(inputs, [1, 12, 1]):
        pieces.append(stateful({**block, **state}))
        state = {name: pieces[-1][f"next_{name}"].numpy() for name in state}
    assert_same(pieces, model(inputs))


def test_running_average_is_the_recursion(rng):
    x = rng.standard_normal((2, 300, 3, 4)).astype(np.float32)
    np.testing.assert_allclose(RunningAverage(0.9)(x), lfilter([0.1], [1, -0.9], x, axis=1), atol=1e-5)
