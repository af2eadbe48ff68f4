"""Training scenes. Their tf.data pipeline is in `mwslc_tf.data.pipeline`, which imports TensorFlow."""

from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.scenes import SceneSampler
from mwslc_tf.simulation.bank import room_paths

__all__ = ["Corpus", "SceneSampler", "room_paths"]
