"""Train a recipe with `Model.fit`, from its start or from its last checkpoint."""

import logging
import sys
from dataclasses import replace

import keras
from threadpoolctl import threadpool_limits

from mwslc_tf.backend.thresholds import Thresholds
from mwslc_tf.data.pipeline import scene_dataset
from mwslc_tf.data.scenes import SceneSampler
from mwslc_tf.fitting.calibration import calibrate
from mwslc_tf.fitting.callbacks import RunKeeper
from mwslc_tf.fitting.recipe import Recipe
from mwslc_tf.fitting.run import Run
from mwslc_tf.networks import build_steered, steered_losses
from mwslc_tf.networks.graph import describe_graph
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.model import TrainedModel
from mwslc_tf.storage import replacing

_logger = logging.getLogger(__name__)


@threadpool_limits.wrap(limits=1, user_api="blas")  # idle BLAS threads spin on the cores that TensorFlow needs
def train(run: Run, training_scenes: SceneSampler, validation_scenes: SceneSampler) -> TrainedModel:
    """Fit until the run is over, then calibrate the best epoch's thresholds and store them with its weights."""
    data, settings = run.recipe.data, run.recipe.training
    model = _compiled_model(run.recipe)
    if run.history:
        model.load_weights(run.checkpoint(len(run.history)))
        _logger.info("resuming %s after epoch %d and %.1f minutes", run.folder, len(run.history), run.minutes)
    run.save()
    if run.stop_reason() is None:
        seconds, batch_size = data.seconds, settings.batch_size
        training = scene_dataset(
            training_scenes, seconds=seconds, batch_size=batch_size, seed=settings.seed, start=run.steps * batch_size
        )
        validation = scene_dataset(
            validation_scenes, seconds=seconds, batch_size=1, seed=settings.seed + 1, scenes=data.valid_scenes
        )
        model.fit(
            training,
            validation_data=validation.cache().repeat(),
            validation_steps=data.valid_scenes,
            initial_epoch=len(run.history),
            epochs=settings.epochs,
            steps_per_epoch=settings.steps_per_epoch,
            callbacks=[RunKeeper(run, on_best=lambda: _save_best(run, model))],
            shuffle=False,
            verbose=1 if sys.stdout.isatty() else 2,
        )
    _logger.info("%s; calibrating epoch %d", run.stop_reason(), run.best_epoch)
    model.load_weights(run.checkpoint(run.best_epoch))
    best = _save_best(run, model)
    thresholds, f1 = calibrate(best, validation_scenes, data.calibration_scenes, settings.seed + 2)
    calibration = {"scenes": data.calibration_scenes, "f1": round(f1, 4)}
    calibrated = replace(best, thresholds=thresholds, provenance={**best.provenance, "calibration": calibration})
    calibrated.save(run.model_folder)
    return calibrated


def _compiled_model(recipe: Recipe) -> keras.Model:
    settings = recipe.training
    keras.utils.set_random_seed(settings.seed)
    model = build_steered(recipe.model.bin_channels, recipe.model.direction_channels, recipe.model.mask_channels)
    kind = keras.optimizers.Muon if settings.optimizer == "muon" else keras.optimizers.AdamW
    optimizer = kind(settings.learning_rate, weight_decay=settings.weight_decay, global_clipnorm=1.0)
    model.compile(optimizer, **steered_losses(), jit_compile=False)
    optimizer.build(model.trainable_variables)
    return model


def _save_best(run: Run, model: keras.Model) -> TrainedModel:
    with replacing(run.best_keras) as temporary:
        model.save(temporary)
    row = run.history[run.best_epoch - 1]
    provenance = {name: round(row[name], 4) for name in ("epoch", "steps", "minutes", "val_loss")}
    trained = TrainedModel(run.recipe.model.network, Graph(*describe_graph(model)), Thresholds(), provenance)
    trained.save(run.model_folder)
    return trained
