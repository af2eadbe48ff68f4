"""Implement `Task` for the two refiners, the speech detector and the speaker embedding."""

import logging
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import ops

from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.voices.bands import BANDS, STEP_FRAMES
from mwslc_tf.backend.voices.features import DETECTOR_CHANNELS
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import normalised
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.data.examples.band_store import group_bands
from mwslc_tf.data.examples.embedding import EmbeddingBatches
from mwslc_tf.data.examples.refiner import RefinerBatches
from mwslc_tf.data.examples.speech_detector import DetectorBatches
from mwslc_tf.fitting import small_scores
from mwslc_tf.fitting.refiner_loss import refiner_loss
from mwslc_tf.fitting.settings import REFINERS, SMALL_NETWORKS, Recipe
from mwslc_tf.fitting.small_sources import EXAMPLES_PER_SCENE, DetectorPool, Split, TrackPool, band_stores
from mwslc_tf.fitting.speaker_loss import SpeakerLoss, with_speaker_loss
from mwslc_tf.fitting.task import BatchSource, Task
from mwslc_tf.networks.causal_refiner import build_causal_refiner
from mwslc_tf.networks.graph import describe_graph
from mwslc_tf.networks.pretrained import rebuilt
from mwslc_tf.networks.refiner import build_refiner
from mwslc_tf.networks.speech_detector import build_speech_detector
from mwslc_tf.networks.voice_embedding import build_voice_embedding, with_full_context
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.model import RUN_MODEL_FOLDER, TrainedModel, load_model
from mwslc_tf.runtime.model_files import MODEL_FILE
from mwslc_tf.runtime.small_networks import NumpyNetwork, SmallNetwork
from mwslc_tf.runtime.voices import embed

_CENTRE_SECONDS = 6.0  # This much of a person's speech gives their first centre when training continues.
_MOST_CLIPS_PER_SPEAKER = 32  # More validation clips of a few speakers would only repeat their speech.
_SCORED_SPEAKERS_AT_ONCE = 96
_logger = logging.getLogger(__name__)


def small_task(recipe: Recipe, folder: Path, workers: int) -> Task:
    """Return the task of a small network's recipe. `folder` is the run's, and `workers` processes make the examples."""
    if recipe.model.network in REFINERS:
        return RefinerTask(recipe, folder, workers)
    return (DetectorTask if recipe.model.network == "voice-check" else EmbeddingTask)(recipe, folder, workers)


class SmallTask(ABC):
    """This is what the four tasks share. A model's provenance lists its `stages` of training, with this run's last."""

    adam_epsilon = 1e-7
    input_shapes: dict[str, tuple[int | None, ...]] | None = None  # `rebuilt` knows those of the refiners.
    network: keras.Model

    def __init__(self, recipe: Recipe, folder: Path, workers: int) -> None:
        self.recipe, self.model_folder = recipe, folder / RUN_MODEL_FOLDER
        self.training, self.validation = Split(recipe, folder, workers, False), Split(recipe, folder, workers, True)
        self._stored, self._earlier_stages = self._starting_point()

    def build(self) -> tuple[keras.Model, dict[str, Any]]:
        if self._stored is None:
            self.network = self._new_network()
        else:
            self.network = rebuilt(self._stored, self.input_shapes)
            for layer in self.network.layers:
                if layer.name not in self.network.output:  # The output stays in float32.
                    layer.dtype_policy = keras.config.dtype_policy()
        model, loss = self._with_loss()
        return model, {"loss": loss}

    def load_initial_model(self, model: keras.Model) -> None:
        """Only report, since `build` has taken both the size and the weights from the initial model."""
        name, weights = self.recipe.training.initial_model, self.network.count_params()
        _logger.info("continuing from %s, which keeps its %s weights whatever [model] says", name, f"{weights:,}")

    def for_users(self, fitted: keras.Model) -> tuple[keras.Model, TrainedModel]:
        description, weights = describe_graph(self.network)
        provenance = {"stages": [*self._earlier_stages, {"batch_size": self.recipe.training.batch_size}]}
        trained = TrainedModel(self.recipe.model.network, Graph(description, weights), Thresholds(), provenance)
        halved = Graph(description, {name: values.astype(np.float16) for name, values in weights.items()})
        return rebuilt(trained, self.input_shapes), replace(trained, graph=halved)

    def finish(self, in_keras: keras.Model, trained: TrainedModel) -> tuple[keras.Model, TrainedModel, str]:
        """Score the stored form of the best epoch, in half precision and in the runtime that will use it."""
        figures, sentence = self._score(NumpyNetwork(self.model_folder))
        progress = dict(trained.provenance)
        *earlier, stage = progress.pop("stages")
        provenance = {**progress, "stages": [*earlier, stage | progress | figures]}
        return in_keras, replace(trained, provenance=provenance), sentence

    @abstractmethod
    def _new_network(self) -> keras.Model:
        """Return an untrained network of the recipe's size."""

    @abstractmethod
    def _with_loss(self) -> tuple[keras.Model, Any]:
        """Return the model to fit, which shares the layers of `self.network`, and its loss."""

    @abstractmethod
    def _score(self, network: SmallNetwork) -> tuple[dict[str, float], str]:
        """Return the figures on validation data for the provenance, and a sentence with them."""

    def _batch_count(self, batch_size: int, most_examples: int) -> int:
        return -(-min(self.recipe.data.valid_scenes, most_examples) // batch_size)

    def _starting_point(self) -> tuple[TrainedModel | None, list[Any]]:
        """Return the stored model whose size the network takes, if there is one, and the stages before this run."""
        if (self.model_folder / MODEL_FILE).is_file():  # A run resumes even if its initial model is gone or changed.
            best = load_model(self.model_folder)
            earlier = best.provenance["stages"][:-1]
            return (best if earlier else None), earlier
        name, wanted = self.recipe.training.initial_model, self.recipe.model.network
        if not name:
            return None, []
        stored = load_model(self._initial_folder())
        if stored.network != wanted:
            raise self._initial_error(f"{name} holds the network {stored.network!r}, but this recipe trains {wanted!r}")
        return stored, stored.provenance.get("stages") or [stored.provenance]

    def _initial_folder(self) -> Path:
        name = self.recipe.training.initial_model
        given = PRETRAINED / name if name in SMALL_NETWORKS else Path(name)
        for folder in (given, given / RUN_MODEL_FOLDER):
            if (folder / MODEL_FILE).is_file():
                return folder
        raise self._initial_error(f"there is no stored network at {name}")

    def _initial_error(self, cause: str) -> InputError:
        return InputError(
            f"{cause}; set training.initial_model to {self.recipe.model.network!r} for the shipped weights, "
            "or to a run or a folder of that network"
        )


class RefinerTask(SmallTask):
    """A refiner, for files or for streams, learns from stretches of stored tracks."""

    def __init__(self, recipe: Recipe, folder: Path, workers: int) -> None:
        super().__init__(recipe, folder, workers)
        self._tracks, self._valid_tracks = TrackPool(self.training), TrackPool(self.validation)
        self._is_causal = self._tracks.is_causal

    def training_batches(self, batch_size: int) -> BatchSource:
        return self._batches(self._tracks, batch_size)

    def validation_batches(self, batch_size: int) -> tuple[BatchSource, int]:
        count = self._batch_count(batch_size, EXAMPLES_PER_SCENE * len(self._valid_tracks.paths))
        return self._batches(self._valid_tracks, batch_size), count

    def example(self, batch: Any) -> tuple[Any, ...]:
        return {name: values for name, values in batch.items() if name != "truth"}, batch["truth"]

    def _batches(self, pool: TrackPool, batch_size: int) -> BatchSource:
        summaries, frames = pool.split.folder / "summaries", self.recipe.data.frames
        return RefinerBatches(pool.paths, summaries, self._is_causal, frames, batch_size, pool.split.seed)

    def _new_network(self) -> keras.Model:
        size = self.recipe.model
        if self._is_causal:
            return build_causal_refiner(size.channels, size.bin_channels, size.frame_channels)
        return build_refiner(size.channels, size.bin_channels, size.frame_channels, size.profile_channels)

    def _with_loss(self) -> tuple[keras.Model, Any]:
        loss = partial(refiner_loss, mel_weight=self.recipe.training.mel_weight)
        return keras.Model(self.network.input, self.network.output["gain"]), loss

    def _score(self, network: SmallNetwork) -> tuple[dict[str, float], str]:
        paths = self._valid_tracks.paths
        gain_db = small_scores.added_si_sdr(network, paths, self._is_causal)
        sentence = f"On {len(paths)} validation tracks, it adds {gain_db:.2f} dB of SI-SDR to the beamformer's output."
        return {"added_si_sdr_db": round(gain_db, 2)}, sentence


class DetectorTask(SmallTask):
    """The speech detector learns whether each point source of a scene is a speaker."""

    def __init__(self, recipe: Recipe, folder: Path, workers: int) -> None:
        super().__init__(recipe, folder, workers)
        self.input_shapes = {"maps": (None, BANDS, DETECTOR_CHANNELS)}
        self._examples, self._valid_examples = DetectorPool(self.training), DetectorPool(self.validation)

    def training_batches(self, batch_size: int) -> BatchSource:
        return self._batches(self._examples, batch_size)

    def validation_batches(self, batch_size: int) -> tuple[BatchSource, int]:
        count = self._batch_count(batch_size, EXAMPLES_PER_SCENE * len(self._valid_examples.paths))
        return self._batches(self._valid_examples, batch_size), count

    def example(self, batch: Any) -> tuple[Any, ...]:
        return batch["maps"], batch["speech"], batch["weights"]

    def _batches(self, pool: DetectorPool, batch_size: int) -> BatchSource:
        longest, split = max(self.recipe.data.lengths), pool.split
        return DetectorBatches(pool.paths, longest, batch_size, split.seed, is_augmented=not split.is_validation)

    def _new_network(self) -> keras.Model:
        return build_speech_detector(self.recipe.model.band_channels, self.recipe.model.channels)

    def _with_loss(self) -> tuple[keras.Model, Any]:
        model = keras.Model(self.network.input["maps"], self.network.output["speech"])
        return model, keras.losses.BinaryCrossentropy(label_smoothing=0.01)

    def _score(self, network: SmallNetwork) -> tuple[dict[str, float], str]:
        threshold = load_model("steered").thresholds.speech
        speech, other = small_scores.speech_probabilities(network, self._valid_examples.paths)
        misses, false_alarms = int(np.sum(speech < threshold)), int(np.sum(other >= threshold))
        miss_rate, false_alarm_rate = 100 * misses / max(len(speech), 1), 100 * false_alarms / max(len(other), 1)
        sentence = (
            f"At the threshold {threshold:g}, it misses {misses} of {len(speech)} validation stretches of speech "
            f"({miss_rate:.1f} %), and passes {false_alarms} of {len(other)} others ({false_alarm_rate:.1f} %)."
        )
        return {"miss_percent": round(miss_rate, 1), "false_alarm_percent": round(false_alarm_rate, 1)}, sentence


class EmbeddingTask(SmallTask):
    """The speaker embedding learns to tell the training speakers apart, and is validated on other speakers."""

    def __init__(self, recipe: Recipe, folder: Path, workers: int) -> None:
        super().__init__(recipe, folder, workers)
        self.input_shapes = {"bands": (None, STEP_FRAMES, BANDS)}
        for split in (self.training, self.validation):
            if len(split.speech.by_group()) < 2:
                raise InputError(
                    f"{split.key('speech')} holds only one speaker, since each subfolder of {split.value('speech')} "
                    "counts as one; give a folder with a subfolder for each speaker"
                )
        self._valid_speakers = len(self.validation.speech.by_group())
        if (self.model_folder / MODEL_FILE).is_file():  # A run's checkpoints fit only the layers that it began with.
            self._stored = load_model(self.model_folder)
        elif self._stored is not None:
            self._stored = replace(self._stored, graph=with_full_context(self._stored.graph))

    def load_initial_model(self, model: keras.Model) -> None:
        """Start each person's centre at their embedding. Random centres would undo what the network has learnt."""
        super().load_initial_model(model)
        network, centres = NumpyNetwork(self._initial_folder()), []
        for clips in self.training.speech.by_group():
            bands = group_bands(clips, self.recipe.data.warps, _CENTRE_SECONDS)
            centres.append(embed(bands, lambda _: network).mean(axis=1))
        self._loss.centres.assign(normalised(np.concatenate(centres)))

    def training_batches(self, batch_size: int) -> BatchSource:
        return self._batches(self.training, batch_size)

    def validation_batches(self, batch_size: int) -> tuple[BatchSource, int]:
        count = self._batch_count(batch_size, _MOST_CLIPS_PER_SPEAKER * self._valid_speakers)
        return self._batches(self.validation, batch_size), count

    def example(self, batch: Any) -> tuple[Any, ...]:
        return batch, ops.zeros_like(batch["weights"][:, 0])  # The model computes its loss, and needs no target.

    def _batches(self, split: Split, batch_size: int) -> EmbeddingBatches:
        steps = self.recipe.data.clip_steps
        return EmbeddingBatches(*band_stores(split), steps, batch_size, split.seed, in_pairs=split.is_validation)

    def _new_network(self) -> keras.Model:
        size = self.recipe.model
        return build_voice_embedding(size.frame_channels, size.channels, size.pooled_channels)

    def _with_loss(self) -> tuple[keras.Model, Any]:
        people = len(self.training.speech.by_group()) * len(self.recipe.data.warps)
        self._loss = SpeakerLoss(people, self.recipe.training.margin, self.recipe.training.margin_scale)
        return with_speaker_loss(self.network, self._loss), lambda _, losses: losses

    def _score(self, network: SmallNetwork) -> tuple[dict[str, float], str]:
        speakers = min(self._valid_speakers, _SCORED_SPEAKERS_AT_ONCE)
        batches, count = self.validation_batches(2 * speakers)
        percent = small_scores.verification_error(network, map(batches, range(count)))
        sentence = (
            f"Its equal error rate is {percent:.1f} %, on {count * speakers} pairs of clips with imitated rooms and "
            f"noise from the {self._valid_speakers} speakers in {self.validation.value('speech')}."
        )
        return {"equal_error_percent": round(percent, 1)}, sentence
