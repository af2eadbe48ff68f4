"""Read a training recipe from a TOML file, and check it before any work starts."""

import difflib
import math
import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

from mwslc_tf.core.coding import CODINGS, LOSSES
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.steering import GRIDS
from mwslc_tf.core.storage import check_version
from mwslc_tf.data.rooms.bank import MAX_SPEAKERS
from mwslc_tf.fitting.migration import is_earlier_format, migrated, present_name
from mwslc_tf.fitting.run import stored_tables
from mwslc_tf.fitting.settings import (
    NETWORK_DEFAULTS,
    NETWORKS,
    REFINERS,
    DataSettings,
    ModelSettings,
    Recipe,
    TrainingSettings,
    applies_to,
)

RECIPE_VERSION = 1
_CHOICES = {
    "model.network": NETWORKS,
    "model.coding": CODINGS,
    "data.scenes": ("plain", "hard", "lifelike"),
    "model.grid": GRIDS,
    "training.optimizer": ("muon", "adam"),
    "training.loss": LOSSES,
    "training.clock": ("wall", "processor"),
    "training.devices": ("one", "mirrored"),
    "training.precision": ("float32", "bfloat16"),
    "training.xla": ("auto", "on", "off"),
}
_MAY_BE_ZERO = (
    "data.calibration_speakers",
    "data.first_scene",
    "data.lifelike_share",
    "data.plain_share",
    "data.line_share",
    "training.seed",
    "training.weight_decay",
    "training.warmup_steps",
    "training.decay_share",
    "training.steps",
    "training.epochs",
    "training.minutes",
    "training.patience",
    "training.workers",
    "training.mel_weight",
    "training.margin",
)
_TABLES: dict[str, Any] = {"model": ModelSettings, "data": DataSettings, "training": TrainingSettings}
_TYPES = {f"{name}.{field.name}": field.type for name, table in _TABLES.items() for field in fields(table)}


def load_recipe(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str] = (), budget: bool = False
) -> Recipe:
    """Return the checked recipe from a TOML file, from its tables as a mapping, or from the folder of a run.

    If `budget` is true, the `[budget]` tables override the others. The `overrides`, each written as "table.key=value",
    are applied last.
    """
    content = dict(source) if isinstance(source, Mapping) else _read_tables(Path(source))
    check_version(
        content.pop("version", 1), RECIPE_VERSION, Path("the recipe" if isinstance(source, Mapping) else source)
    )
    smaller = _checked(_flattened(_table("budget", content.pop("budget", {}))))
    if budget and not smaller:
        raise InputError("the recipe has no [budget] tables; leave out --budget")
    values = _flattened(content)
    is_migrated = is_earlier_format(values)
    values = _checked(migrated(values) if is_migrated else values) | (smaller if budget else {})
    for override in overrides:
        values |= _checked(_parsed(override, values.get("model.network", "steered")))
    network = values.get("model.network", "steered")
    for key in values:
        if not applies_to(network, key):
            raise InputError(f"the recipe's {key} does not apply to the network {network!r}; remove it")
    defaults = dict(NETWORK_DEFAULTS[network])
    if values.get("training.steps"):  # Then no other limit applies unless the recipe states it.
        defaults |= {"training.epochs": 0, "training.minutes": 0.0}
    if is_migrated and network not in REFINERS:
        defaults["data.valid_speech"] = values.get("data.speech", "")
    recipe = Recipe(**{name: _settings(name, defaults | values) for name in _TABLES})
    _check_data(recipe.data)
    _check_objective(recipe)
    if recipe.training.total_steps == math.inf and not recipe.training.minutes:
        raise InputError("the recipe would train for ever; set training.steps, training.epochs or training.minutes")
    return recipe


def _read_tables(path: Path) -> dict[str, Any]:
    if path.is_dir():
        return stored_tables(path)
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the recipe {path} ({error.strerror}); check the path") from error
    except ValueError as error:
        raise InputError(f"the recipe {path} is not valid TOML ({error}); correct the file") from error


def _table(name: str, content: Any) -> Mapping[str, Any]:
    if not isinstance(content, Mapping):
        raise InputError(f"the recipe's {name!r} is not a table; put its keys below a line [{name}]")
    return content


def _flattened(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values by "table.key". `causal`, [scenes] and [loss] belong to the format of migration.py."""
    values: dict[str, Any] = {}
    for name, table in tables.items():
        if name == "causal":
            values[name] = table
            continue
        if name not in ("scenes", "loss"):
            _check_known(name, _TABLES, "table")
        for key, value in _table(name, table).items():
            values[f"{name}.{key}"] = os.fspath(value) if isinstance(value, os.PathLike) else value
    return values


def _parsed(override: str, network: str) -> dict[str, Any]:
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"cannot read --set {override!r}; write TABLE.KEY=VALUE, as in training.steps=1000")
    key = present_name(network, key)
    if get_args(_TYPES.get(key)):
        return {key: [_number(part) for part in text.strip("[]() ,").split(",")]}
    return {key: text if _TYPES.get(key) is str else _number(text)}


def _checked(values: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in values.items():
        _check_value(key, value)
    return {key: tuple(value) if isinstance(value, list) else value for key, value in values.items()}


def _check_data(data: DataSettings) -> None:
    for prefix in ("", "valid_"):
        given = [key for key in ("speech", "rooms", "responses") if getattr(data, prefix + key)]
        if getattr(data, f"{prefix}mixtures"):
            if given:
                raise InputError(
                    f'the recipe has both data.{prefix}mixtures and data.{prefix}{given[0]}; set one of them to ""'
                )
        elif "speech" not in given and not getattr(data, f"{prefix}tracks"):
            raise InputError(f"the recipe lacks data.{prefix}speech; add it below [data]")
    if max(data.speakers, data.calibration_speakers) > MAX_SPEAKERS:
        raise InputError(
            "the recipe asks for more speakers than a room has positions; set data.speakers and "
            f"data.calibration_speakers to at most {MAX_SPEAKERS}"
        )
    if data.valid_mixtures and data.calibration_speakers:
        raise InputError("data.valid_mixtures has a fixed number of speakers; remove data.calibration_speakers")
    if not (data.lifelike_share or data.plain_share or data.line_share):
        raise InputError("all three shares of scenes are 0; raise data.lifelike_share, plain_share or line_share")


def _check_objective(recipe: Recipe) -> None:
    network, coding = recipe.model.network, recipe.model.coding
    if recipe.data.scenes == "lifelike" and recipe.model.grid != "sphere":
        raise InputError('lifelike scenes need a network for the whole sphere; set model.grid to "sphere"')
    if coding.startswith("mw-") == (network == "cnn-lstm"):
        fitting = "sbc or slc" if network == "cnn-lstm" else "mw-sbc or mw-slc"
        raise InputError(f"the network {network!r} cannot learn the coding {coding!r}; set model.coding to {fitting}")


def _settings(table: str, values: Mapping[str, Any]) -> Any:
    prefix = f"{table}."
    return _TABLES[table](**{key.removeprefix(prefix): values[key] for key in values if key.startswith(prefix)})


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


def _check_value(key: str, value: Any) -> None:
    _check_known(key, _TYPES, "key")
    kind = _TYPES[key]
    if kind is str:
        wanted = " or ".join(_CHOICES.get(key, ["text in quotes"]))
        fits = isinstance(value, str) and value in _CHOICES.get(key, [value])
    elif get_args(kind):
        kind = get_args(kind)[0]
        wanted = f"a list of {'whole ' if kind is int else ''}numbers above zero"
        fits = isinstance(value, list | tuple) and bool(value) and all(_is_allowed(key, item, kind) for item in value)
    else:
        least = "of at least zero" if key in _MAY_BE_ZERO else "above zero"
        wanted = f"a {'whole ' if kind is int else ''}number {least}"
        fits = _is_allowed(key, value, kind) or (key, value) == ("training.workers", -1)
    if not fits:
        raise InputError(f"the recipe has {key} = {value!r}; give {wanted}")


def _is_allowed(key: str, number: Any, kind: Any) -> bool:
    return (
        type(number) in (int, kind) and math.isfinite(number) and (number > 0 or (number == 0 and key in _MAY_BE_ZERO))
    )
