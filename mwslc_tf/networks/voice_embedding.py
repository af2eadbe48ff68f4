"""The speaker embedding network, a causal time-delay neural network (TDNN).

It resembles the x-vector network (Snyder et al., 2018), but only a linear layer follows the pooling, and the pooling is
a weighted mean. The two commute, so the network outputs a vector for each step, and the caller pools any steps.
"""

import keras

from mwslc_tf.backend.voices.bands import BANDS, STEP_FRAMES
from mwslc_tf.networks.position_layers import BroadcastAdd, FrameNormalise, Pointwise, Regroup
from mwslc_tf.networks.temporal_layers import DilatedConv
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.voices import EMBEDDING_SIZE

_CONVOLUTIONS = ((2, 1), (2, 2), (3, 3))  # Each reads this many steps, which lie this far apart.


def build_voice_embedding(frame_channels: int = 128, channels: int = 192, pooled_channels: int = 768) -> keras.Model:
    """Return an untrained speaker embedding network.

    The input `bands` (batch, steps, STEP_FRAMES, BANDS) holds the log mel powers of
    `backend.voices.features.embedding_input`. The output is `voice` (batch, steps, 1, EMBEDDING_SIZE), and each of its
    steps also depends on the nine before it. A speaker's embedding is its weighted mean over that speaker's steps, and
    embeddings are compared by their cosine.
    """
    bands = keras.Input((None, STEP_FRAMES, BANDS), name="bands")
    x = Pointwise(channels)(Regroup(1)(Pointwise(frame_channels, "relu")(bands)))
    for steps, dilation in _CONVOLUTIONS:
        x = BroadcastAdd()([x, DilatedConv(channels, steps, dilation)(FrameNormalise()(x))])
    # The means of many rectified units take the place of a pooled standard deviation, and can be accumulated.
    pooled = Pointwise(pooled_channels, "relu", offset=-0.5, name="pooled")(FrameNormalise()(x))
    voice = Pointwise(EMBEDDING_SIZE, name="voice")(pooled)
    return keras.Model({"bands": bands}, {"voice": voice}, name="voice_embedding")


def with_full_context(graph: Graph) -> Graph:
    """Return a stored embedding network with the convolutions of `build_voice_embedding`, and its own weights.

    The convolutions of earlier releases read neighbouring steps. Their weights are a good start for further training.
    """
    nodes = [dict(node) for node in graph.description["nodes"]]
    undilated = [node for node in nodes if node["type"] == "CausalConv"]
    for node, (steps, dilation) in zip(undilated, _CONVOLUTIONS, strict=False):
        config = {"filters": node["config"]["filters"], "frames": steps, "dilation": dilation}
        node.update(type="DilatedConv", config=config)
    return Graph({**graph.description, "nodes": nodes}, graph.weights)
