import numpy as np
import pytest

from mwslc_tf.networks.graph import describe_graph
from mwslc_tf.networks.speech_detector import build_speech_detector
from mwslc_tf.networks.voice_embedding import build_voice_embedding
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.model import load_model
from mwslc_tf.runtime.small_networks import pretrained_networks
from mwslc_tf.runtime.voices import DETECTOR_FOLDER, EMBEDDING_FOLDER


@pytest.mark.parametrize(
    ("build", "folder"), [(build_speech_detector, DETECTOR_FOLDER), (build_voice_embedding, EMBEDDING_FOLDER)]
)
def test_the_shipped_weights_give_the_same_in_keras_and_block_by_block_in_numpy(rng, build, folder):
    model, stored = build(), load_model(folder).graph
    model.set_weights([values.astype(np.float32) for values in stored.weights.values()])
    ((name, tensor),), (output,) = model.input.items(), model.output
    features = rng.standard_normal((2, 11, *tensor.shape[2:]), np.float32)
    expected = model({name: features})[output].numpy()
    for graph in (stored, Graph(*describe_graph(model))):
        blocks = graph.run([{name: part} for part in np.split(features, [1, 7], axis=1)], [output])
        np.testing.assert_allclose(np.concatenate([one[output] for one in blocks], 1), expected, rtol=2e-3, atol=2e-4)


def test_a_step_of_the_embedding_reaches_exactly_nine_later_ones(rng):
    bands = rng.standard_normal((1, 16, 4, 64), np.float32).repeat(2, axis=0)
    bands[1, 2] += 1
    first, second = pretrained_networks("voice-embedding").run(bands=bands)[:, :, 0]
    changed = np.flatnonzero(np.abs(first - second).max(axis=1) > 1e-4)
    assert changed.tolist() == list(range(2, 12))
