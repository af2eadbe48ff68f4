"""Read and write a training run's folder.

`run.json` is written after an epoch's checkpoint, so a run that is killed can resume from its last finished epoch.
"""

import csv
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.storage import read_document, replacing, write_document
from mwslc_tf.fitting.own_parts import OwnParts
from mwslc_tf.fitting.settings import Recipe, applies_to
from mwslc_tf.runtime.model import RUN_MODEL_FOLDER

RUN_VERSION = 1
# For the steered network, version 1 used the absolute error for the elevation, and version 2 had no output `activity`.
_LOSS_VERSION = 3
_CHANGEABLE = (
    "training.steps",
    "training.minutes",
    "training.epochs",
    "training.patience",
    "training.devices",
    "training.workers",
    "training.xla",
    "training.precision",
    "training.initial_model",
    "data.calibration_scenes",
    "data.calibration_speakers",
)


def stored_tables(folder: Path) -> dict[str, Any]:
    """Return the tables of the recipe that the run in `folder` was last started with."""
    if not (folder / "run.json").is_file():
        raise InputError(f"{folder} is neither a recipe nor a training run; give a TOML file, or the folder of a run")
    return _applicable(read_document(folder / "run.json", "run", RUN_VERSION)["recipe"])


def _applicable(tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return the tables without the keys of other networks."""
    network = tables["model"].get("network", "steered")
    return {
        name: {key: value for key, value in tables[name].items() if applies_to(network, f"{name}.{key}")}
        for name in ("model", "data", "training")
    }


class Run:
    """This holds a run's history, with one row per finished epoch, and the paths of its files."""

    def __init__(self, folder: Path, recipe: Recipe, own: OwnParts | None = None) -> None:
        """Open the run in `folder` if it was made by this recipe. Nothing is written yet."""
        self.folder, self.recipe, self.own = folder, recipe, own or OwnParts()
        self.history: list[dict[str, float]] = []
        # A run keeps the losses and the decay that it began with, so that its epochs stay comparable.
        self.loss_version, self.decays_all_weights = _LOSS_VERSION, True
        self.model_folder, self.best_keras = folder / RUN_MODEL_FOLDER, folder / "best.keras"
        self.tensorboard_folder = folder / "tensorboard"
        if (folder / "run.json").exists():
            stored = read_document(folder / "run.json", "run", RUN_VERSION)
            self.history = stored["history"]
            if self.history:
                self.decays_all_weights = stored.get("decays_all_weights", False)
                self._keep_banks(stored["recipe"]["data"])
                self._check_same_recipe(stored["recipe"])
                self._check_same_parts(stored.get("own_parts", []))
                self.loss_version = stored.get("loss_version", 1)
        elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} exists and is not a training run; choose another output folder")

    @property
    def steps(self) -> int:
        """Return the number of optimiser steps so far."""
        return int(self.history[-1]["steps"]) if self.history else 0

    @property
    def minutes(self) -> float:
        """Return the training time so far, in minutes."""
        return self.history[-1]["minutes"] if self.history else 0.0

    @property
    def best_epoch(self) -> int:
        """Return the epoch with the lowest validation loss, counted from 1, or 0 if none has finished.

        Only epochs with the last one's validation data compete. That data changes when a short trial is extended, and
        when a run from an earlier release is resumed.
        """
        return self._best_epoch_like(self.history[-1]) if self.history else 0

    def stop_reason(self) -> str | None:
        """Return the reason why the run is over, or None if it should continue."""
        settings = self.recipe.training
        if 0 < settings.minutes <= self.minutes:
            return "the time limit in training.minutes is reached"
        if 0 < settings.steps <= self.steps:
            return "the last step has finished"
        if 0 < settings.epochs <= len(self.history):
            return "the last epoch has finished"
        if 0 < settings.patience <= len(self.history) - self.best_epoch:
            return "the validation loss has not fallen for as many epochs as training.patience allows"
        return None

    def checkpoint(self, epoch: int) -> Path:
        """Return the path of the file with the weights and optimiser state after that epoch."""
        return self.folder / f"epoch-{epoch:04d}.weights.h5"

    def save(self) -> None:
        """Write `run.json` and `log.csv`, and keep only the last checkpoint and the best on each validation set."""
        self.folder.mkdir(parents=True, exist_ok=True)
        content = {
            "recipe": _applicable(asdict(self.recipe)),
            "own_parts": self.own.replaced,
            "loss_version": self.loss_version,
            "decays_all_weights": self.decays_all_weights,
            "history": self.history,
        }
        write_document(self.folder / "run.json", "run", RUN_VERSION, content)
        if self.history:
            with replacing(self.folder / "log.csv") as temporary, temporary.open("w", newline="") as file:
                columns = dict.fromkeys(name for row in self.history for name in row)  # Callbacks can add columns.
                writer = csv.DictWriter(file, list(columns))
                writer.writeheader()
                writer.writerows(self.history)
        bests = map(self._best_epoch_like, {row.get("valid_scenes"): row for row in self.history}.values())
        kept = set(map(self.checkpoint, (len(self.history), *bests)))
        for path in set(self.folder.glob("epoch-*.weights.h5")) - kept:
            path.unlink()

    def _best_epoch_like(self, example: dict[str, float]) -> int:
        rivals = [row for row in self.history if row.get("valid_scenes") == example.get("valid_scenes")]
        return int(min(rivals, key=lambda row: row["val_loss"])["epoch"])

    def _keep_banks(self, stored: dict[str, Any]) -> None:
        """Keep the run's room banks if the recipe names none. The supplied recipes of earlier releases named banks."""
        banks = {key: getattr(self.recipe.data, key) or stored.get(key, "") for key in ("rooms", "valid_rooms")}
        self.recipe = replace(self.recipe, data=replace(self.recipe.data, **banks))

    def _check_same_parts(self, stored: list[str]) -> None:
        if stored != self.own.replaced:
            parts = f"a custom `{'` and `'.join(stored)}`" if stored else "the recipe's network and loss"
            raise InputError(
                f"{self.folder} holds a run that was started with {parts}; "
                "resume it with the same arguments, or choose another output folder"
            )

    def _check_same_recipe(self, stored: dict[str, dict[str, object]]) -> None:
        unused = () if self.decays_all_weights else ("training.adam_decay_ratio",)
        for table, settings in _applicable(asdict(self.recipe)).items():
            defaults = asdict(type(getattr(self.recipe, table))())
            for key, value in settings.items():
                before = stored[table].get(key, defaults[key])  # A run from an older release lacks the newer keys.
                before = tuple(before) if isinstance(before, list) else before
                if before != value and f"{table}.{key}" not in _CHANGEABLE + unused:
                    raise InputError(
                        f"{self.folder} holds a run with {table}.{key} = {before!r}, not {value!r}; "
                        f"resume it with its own recipe by `mwslc train {self.folder}`, or choose another output folder"
                    )
