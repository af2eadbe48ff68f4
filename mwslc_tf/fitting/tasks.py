"""Implement `Task` for the steered network and for the paper's networks, and choose a recipe's task."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import keras

from mwslc_tf import networks
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.core.coding import even_grid
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.steering import NETWORK_BINS
from mwslc_tf.data.examples.coding import CodingBatches
from mwslc_tf.data.examples.on_device import coding_example, steered_example, without_padding
from mwslc_tf.data.examples.steered import SteeredBatches
from mwslc_tf.data.scenes import SceneSampler
from mwslc_tf.data.scenes.mixtures import MixtureSource
from mwslc_tf.exporting.keras_model import forms_to_store
from mwslc_tf.fitting.calibration import calibrate, calibrate_on_mixtures
from mwslc_tf.fitting.own_checks import check_coding_network, check_steered_network, checked_loss, checked_losses
from mwslc_tf.fitting.own_parts import OwnParts
from mwslc_tf.fitting.regridding import initial_weights
from mwslc_tf.fitting.run import Run
from mwslc_tf.fitting.settings import SMALL_NETWORKS, Recipe
from mwslc_tf.fitting.small_tasks import small_task
from mwslc_tf.fitting.sources import calibration_mixtures
from mwslc_tf.fitting.task import BatchSource, Task
from mwslc_tf.networks.activity import ModelWithActivity, without_activity
from mwslc_tf.networks.calibration import Calibration, with_calibration
from mwslc_tf.networks.direction_layers import DirectionLayer
from mwslc_tf.networks.losses import weighted_absolute_error
from mwslc_tf.runtime.model import TrainedModel

_BUILDERS = {
    "cnn-lstm": networks.build_cnn_lstm,
    "fb-mest": networks.build_fb_mest,
    "mc-cruse": networks.build_mc_cruse,
}


def task_for(recipe: Recipe, sources: Any, run: Run) -> Task:
    """Return the task of a resolved recipe. `sources` come from `open_sources`."""
    if recipe.model.network in SMALL_NETWORKS:
        return small_task(recipe, run.folder, recipe.training.workers)
    if recipe.model.network == "steered":
        return SteeredTask(recipe, sources, run.own, run.loss_version)
    return CodingTask(recipe, sources, run.own)


class _LocatorTask(ABC):
    """Both kinds of locator start from stored weights and number their batches in the same way."""

    recipe: Recipe
    training: Any
    validation: Any

    def load_initial_model(self, model: keras.Model) -> None:
        _start_from(self.recipe.training.initial_model, model)

    def training_batches(self, batch_size: int) -> BatchSource:
        return self._batches(self.training, batch_size, self.recipe.training.seed)

    def validation_batches(self, batch_size: int) -> tuple[BatchSource, int]:
        source = self._batches(self.validation, batch_size, self.recipe.training.seed + 1)
        return source, -(-self.recipe.data.valid_scenes // batch_size)

    @abstractmethod
    def _batches(self, source: Any, batch_size: int, seed: int) -> BatchSource:
        """Return the batches of `self.training` or `self.validation`."""


class SteeredTask(_LocatorTask):
    """The steered network learns from scenes with any array."""

    adam_epsilon = 1e-7

    def __init__(
        self, recipe: Recipe, samplers: tuple[SceneSampler, SceneSampler], own: OwnParts, loss_version: int
    ) -> None:
        self.recipe, (self.training, self.validation) = recipe, samplers
        self.own, self._loss_version = own, loss_version

    def build(self) -> tuple[keras.Model, dict[str, Any]]:
        if keras.backend.backend() == "tensorflow":
            import tensorflow as tf

            # A GPU's TensorFloat-32 would round the spatial matches too coarsely. Under JAX, `Match` avoids it itself.
            tf.config.experimental.enable_tensor_float_32_execution(False)
        size = self.recipe.model
        if self.own.build is None:
            widths = size.bin_channels, size.direction_channels, size.mask_channels
            self._model = networks.build_steered(*widths, grid=size.grid)
        else:
            self._model = self.own.build()
            check_steered_network(self._model, networks.steered_losses(size.grid)["loss"])
        if "activity" in self._model.output and self._loss_version < 3:  # The run's checkpoints lack that layer.
            self._model = without_activity(self._model)
        losses = networks.steered_losses(size.grid, activity="activity" in self._model.output)
        if self._loss_version == 1:
            losses["loss"]["rise"] = weighted_absolute_error
        if self.own.loss is not None:
            losses["loss"] |= checked_losses(self.own.loss, losses["loss"])
        return self._model, losses

    def example(self, batch: Any) -> tuple[Any, ...]:
        if keras.backend.backend() == "tensorflow" and not self._model.jit_compile:
            batch = without_padding(batch)  # This saves work, and only XLA needs fixed shapes.
        return steered_example(batch, self.recipe.model.grid, activity="activity" in self._model.output)

    def for_users(self, fitted: keras.Model) -> tuple[keras.Model, TrainedModel]:
        if self.own.loss is not None:  # The copy is uncompiled, since Keras may be unable to store or find that loss.
            kind = ModelWithActivity if isinstance(fitted, ModelWithActivity) else keras.Model
            fitted = kind(fitted.input, fitted.output, name=fitted.name)
        return forms_to_store(fitted, Calibration())

    def finish(self, in_keras: keras.Model, trained: TrainedModel) -> tuple[keras.Model, TrainedModel, str]:
        scenes = self.recipe.data.calibration_scenes
        thresholds, f1 = calibrate(trained, self.validation, scenes, self.recipe.training.seed + 2)
        return _with_thresholds(in_keras, trained, thresholds, f1, scenes)

    def _batches(self, sampler: SceneSampler, batch_size: int, seed: int) -> BatchSource:
        return SteeredBatches(sampler, self.recipe.data.seconds, batch_size, seed, self.recipe.model.grid)


class CodingTask(_LocatorTask):
    """One of the paper's networks learns from mixtures with one array."""

    adam_epsilon = 1e-11  # The loss is a mean over millions of outputs, so gradients are far below Keras' default.

    def __init__(self, recipe: Recipe, sources: tuple[MixtureSource, MixtureSource], own: OwnParts) -> None:
        self.recipe, (self.training, self.validation), self.own = recipe, sources, own
        is_circle = self.training.array.mirror_axis_deg is None
        steps = max(1, round((360 if is_circle else 180) / recipe.model.grid_step_deg))
        self.grid_deg = even_grid(self.training.array, steps if is_circle else steps + 1)
        settings = recipe.training
        is_sampled = settings.direction_stride > 1 or settings.loss == "active-mse"
        # A user's loss sees the whole grid, without the recipe's weights of directions.
        self._loss_name = settings.loss if own.loss is None else "mse"
        self._stride = settings.direction_stride if is_sampled and own.loss is None else None

    def build(self) -> tuple[keras.Model, dict[str, Any]]:
        model = self._network()
        loss = networks.coding_loss(self._loss_name) if self.own.loss is None else checked_loss(self.own.loss)
        if not isinstance(model.layers[-1], DirectionLayer):
            self._stride = None  # A stock layer computes every direction anyway.
        return (model if self._stride is None else networks.at_directions(model)), {"loss": loss}

    def example(self, batch: Any) -> tuple[Any, ...]:
        return coding_example(batch, self.recipe.model.coding)

    def for_users(self, fitted: keras.Model) -> tuple[keras.Model, TrainedModel]:
        model = self._network()
        model.set_weights(fitted.get_weights())
        return forms_to_store(model, Calibration(self.training.array, self.grid_deg))

    def finish(self, in_keras: keras.Model, trained: TrainedModel) -> tuple[keras.Model, TrainedModel, str]:
        data = self.recipe.data
        sources = calibration_mixtures(data, self.validation)
        thresholds, f1 = calibrate_on_mixtures(trained, sources, data.calibration_scenes, self.recipe.training.seed + 2)
        return _with_thresholds(in_keras, trained, thresholds, f1, data.calibration_scenes)

    def _network(self) -> keras.Model:
        microphones, directions = len(self.training.array), len(self.grid_deg)
        if self.own.build is None:
            return _BUILDERS[self.recipe.model.network](microphones, directions, self.recipe.model.width)
        model = self.own.build(microphones, directions)
        bins = NETWORK_BINS if self.recipe.model.coding.startswith("mw-") else 1
        check_coding_network(model, microphones, bins, directions)
        return model

    def _batches(self, source: MixtureSource, batch_size: int, seed: int) -> BatchSource:
        return CodingBatches(
            source,
            self.recipe.data.seconds,
            batch_size,
            seed,
            coding=self.recipe.model.coding,
            loss=self._loss_name,
            grid_deg=self.grid_deg,
            mask_weight=self.recipe.training.mask_weight,
            direction_stride=self._stride,
        )


def _start_from(name: str, model: keras.Model) -> None:
    weights = initial_weights(model, name)
    if [weight.shape for weight in weights] != [tuple(weight.shape) for weight in model.weights]:
        raise InputError(
            f"the initial model {name} has another network, size, array or grid than the recipe; "
            "change the recipe to match it, or change training.initial_model"
        )
    model.set_weights(weights)


def _with_thresholds(
    in_keras: keras.Model, trained: TrainedModel, thresholds: Thresholds, f1: float, scenes: int
) -> tuple[keras.Model, TrainedModel, str]:
    provenance = {**trained.provenance, "calibration": {"scenes": scenes, "f1": round(f1, 4)}}
    return (
        with_calibration(in_keras, Calibration(trained.array, trained.grid_deg, thresholds)),
        replace(trained, thresholds=thresholds, provenance=provenance),
        f"The model finds the speakers of {scenes} validation scenes with an F1 score of {f1:.3f}.",
    )
