"""Training scenes. `pipeline` and `coding_pipeline` hold their tf.data pipelines, and import TensorFlow."""

from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.hard_scenes import HardSceneSampler
from mwslc_tf.data.lifelike_scenes import LifelikeSceneSampler
from mwslc_tf.data.mixtures import RoomMixtures
from mwslc_tf.data.scenes import SceneSampler
from mwslc_tf.data.simulation.bank import room_paths

__all__ = ["Corpus", "HardSceneSampler", "LifelikeSceneSampler", "RoomMixtures", "SceneSampler", "room_paths"]
