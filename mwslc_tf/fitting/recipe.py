"""A training recipe: a TOML file, checked before any work starts."""

import difflib
import math
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

from mwslc_tf.errors import InputError
from mwslc_tf.storage import check_version

RECIPE_VERSION = 1
_CHOICES = {"model.network": ("steered",), "training.optimizer": ("muon", "adam")}
_MAY_BE_ZERO = ("training.seed", "training.weight_decay", "training.warmup_steps", "training.decay_share")


@dataclass(frozen=True)
class ModelSettings:
    """The `[model]` table."""

    network: str = "steered"
    bin_channels: int = 16
    direction_channels: int = 32
    mask_channels: int = 32


@dataclass(frozen=True)
class DataSettings:
    """The `[data]` table. Paths are relative to the working directory."""

    speech: str
    valid_speech: str
    rooms: str
    valid_rooms: str
    noise: str = ""
    seconds: float = 4.0
    valid_scenes: int = 96
    calibration_scenes: int = 400


@dataclass(frozen=True)
class TrainingSettings:
    """The `[training]` table."""

    seed: int = 0
    batch_size: int = 2
    optimizer: str = "muon"
    learning_rate: float = 0.003
    weight_decay: float = 0.02
    warmup_steps: int = 100
    decay_share: float = 0.7
    steps_per_epoch: int = 500
    epochs: int = 1000
    minutes: float = 60.0
    patience: int = 15


@dataclass(frozen=True)
class Recipe:
    """docs/training.md describes each key."""

    model: ModelSettings
    data: DataSettings
    training: TrainingSettings


_TABLES: dict[str, Any] = {"model": ModelSettings, "data": DataSettings, "training": TrainingSettings}


def load_recipe(path: Path, overrides: Sequence[str] = ()) -> Recipe:
    """Read a recipe, with changes written as "table.key=value"."""
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the recipe {path} ({error.strerror}); check the path") from error
    except ValueError as error:
        raise InputError(f"the recipe {path} is not valid TOML ({error}); mend it") from error
    check_version(content.pop("version", 1), RECIPE_VERSION, path)
    for name, table in content.items():
        _check_known(name, _TABLES, "table")
        if not isinstance(table, dict):
            raise InputError(f"the recipe's {name!r} is not a table; put its keys below a line [{name}]")
    types = {f"{name}.{field.name}": field.type for name, table in _TABLES.items() for field in fields(table)}
    values = {f"{name}.{key}": value for name, table in content.items() for key, value in table.items()}
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"cannot read the change {override!r}; write TABLE.KEY=VALUE, as in training.minutes=30")
        values[key] = text if types.get(key) is str else _number(text)
    for key, value in values.items():
        _check_known(key, types, "key")
        _check_value(key, value, types[key])
    return Recipe(**{name: _settings(name, values) for name in _TABLES})


def _settings(table: str, values: Mapping[str, Any]) -> Any:
    chosen = {}
    for field in fields(_TABLES[table]):
        if f"{table}.{field.name}" in values:
            chosen[field.name] = values[f"{table}.{field.name}"]
        elif field.default is MISSING:
            raise InputError(f"the recipe lacks {table}.{field.name}; add it below [{table}]")
    return _TABLES[table](**chosen)


def _number(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _check_known(name: str, known: Iterable[str], what: str) -> None:
    if name not in known:
        nearest = difflib.get_close_matches(name, list(known), 1, 0)[0]
        raise InputError(f"the recipe has an unknown {what} {name!r}; did you mean {nearest!r}?")


def _check_value(key: str, value: Any, kind: Any) -> None:
    if kind is str:
        wanted = " or ".join(_CHOICES.get(key, ["text in quotes"]))
        fits = isinstance(value, str) and value in _CHOICES.get(key, [value])
    else:
        least = "of at least zero" if key in _MAY_BE_ZERO else "above zero"
        wanted = f"a {'whole ' if kind is int else ''}number {least}"
        fits = (
            type(value) in (int, kind) and math.isfinite(value) and (value > 0 or (value == 0 and key in _MAY_BE_ZERO))
        )
    if not fits:
        raise InputError(f"the recipe has {key} = {value!r}; give {wanted}")
