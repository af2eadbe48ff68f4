"""Train the speaker embedding to tell the training speakers apart, with an additive-margin softmax.

Run: python training/fit_voice_embedding.py training/voice-embedding.toml -o mwslc_tf/pretrained/voice-embedding
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import ops

from mwslc_tf.backend.voices.features import embedding_input
from mwslc_tf.data import Corpus
from mwslc_tf.data.voice_clips import VoiceClipSampler
from mwslc_tf.fitting.settings import TrainingSettings
from mwslc_tf.fitting.small_models import fit_for_minutes, prepare_keras, read_command_line, save_in_half_precision
from mwslc_tf.fitting.sources import split_noise
from mwslc_tf.networks.voice_embedding import build_voice_embedding


class Cosines(keras.layers.Layer):
    """The cosines (batch, people) of voices (batch, size) with a learnt voice for each person."""

    def __init__(self, people: int) -> None:
        super().__init__(dtype="float32")
        self.people = people

    def build(self, input_shape: Any) -> None:
        initializer = keras.initializers.RandomNormal(stddev=0.05)
        self.voices = self.add_weight((self.people, input_shape[-1]), initializer, name="embeddings")  # Adam, not Muon

    def call(self, voices: Any) -> Any:
        return ops.normalize(voices) @ ops.transpose(ops.normalize(self.voices))


def classifier(network: keras.Model, people: int) -> keras.Model:
    """From bands and weights (steps,) that add up to 1, to each person's cosine.

    The network's last layer is linear, so it can run once, after the mean.
    """
    weights = keras.Input((None,), name="weights")
    pooled = keras.layers.Dot(axes=1)([weights, ops.squeeze(network.get_layer("pooled").output, 2)])
    cosines = Cosines(people)(network.get_layer("voice")(pooled))
    return keras.Model({**network.input, "weights": weights}, cosines)


def margin_loss(people: Any, cosines: Any, margin: float, scale: float) -> Any:
    """Cross-entropy, with the right person's cosine lowered by the margin."""
    is_right = ops.one_hot(ops.cast(ops.reshape(people, [-1]), "int32"), cosines.shape[-1])
    return ops.categorical_crossentropy(is_right, scale * (cosines - margin * is_right), from_logits=True)


def batches(sampler: VoiceClipSampler, settings: TrainingSettings) -> Iterator[tuple[Any, np.ndarray]]:
    rng = np.random.default_rng(settings.seed)
    while True:
        bands, weights, people = sampler.draw(rng, settings.batch_size)
        yield {"bands": embedding_input(bands), "weights": weights / weights.sum(axis=1, keepdims=True)}, people


def main() -> None:
    recipe, output = read_command_line(__doc__)
    data, settings = recipe["data"], TrainingSettings(**recipe["training"])
    noise = Corpus(Path(data["noise"]), split_noise(Path(data["noise"]))[0])
    speech = Corpus(Path(data["speech"]))
    sampler = VoiceClipSampler(speech, noise, data["warps"], data["steps"], data["most_seconds"])
    prepare_keras(settings)
    network = build_voice_embedding(**recipe["model"])
    loss = partial(margin_loss, **recipe["loss"])
    provenance = fit_for_minutes(classifier(network, sampler.people), loss, batches(sampler, settings), settings)
    save_in_half_precision(network, output, {**provenance, "people": sampler.people})


if __name__ == "__main__":
    main()
