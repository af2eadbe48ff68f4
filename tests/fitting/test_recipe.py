import json
import tomllib

import pytest
from support import ROOT

from mwslc_tf import InputError
from mwslc_tf.fitting.callbacks import learning_rate
from mwslc_tf.fitting.recipe import TrainingSettings, load_recipe
from mwslc_tf.fitting.run import Run

RECIPE = ROOT / "training" / "steered.toml"


def test_changes_override_the_file():
    recipe = load_recipe(RECIPE, ["training.minutes=2.5", "data.speech=2024", "training.seed=7"])
    assert (recipe.training.minutes, recipe.data.speech, recipe.training.seed) == (2.5, "2024", 7)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("training.minuts=3", "did you mean 'training.minutes'"),
        ("training.batch_size=1.5", "a whole number above zero"),
        ("training.learning_rate=nan", "a number above zero"),
        ("training.optimizer=sgd", "muon or adam"),
        ("minutes", "TABLE.KEY=VALUE"),
        ("data.rooms=nowhere", "nowhere is not a room bank"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(refused, tmp_path, change, cause):
    assert cause in refused("train", RECIPE, "-o", tmp_path / "run", "--set", change)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[data", "not valid TOML"),
        ("[dat]", "did you mean 'data'"),
        ("", "lacks data.speech"),
        ("version = 2", "upgrade"),
    ],
)
def test_a_bad_file_is_refused(refused, tmp_path, text, cause):
    (tmp_path / "recipe.toml").write_text(text)
    assert cause in refused("train", tmp_path / "recipe.toml")


def test_the_rate_falls_towards_the_nearer_limit():
    settings = TrainingSettings(learning_rate=1, warmup_steps=9, decay_share=0.5, steps_per_epoch=100, epochs=10)
    moments = [(0, 0), (100, 1), (750, 1), (100, 45), (100, 61)]
    assert [learning_rate(settings, *moment) for moment in moments] == pytest.approx([0.1, 1, 0.5, 0.5, 0.01])


def test_patience_survives_a_restart_and_another_recipe_is_refused(tmp_path, refused):
    run = Run(tmp_path, load_recipe(RECIPE, ["training.patience=2"]))
    run.history = [{"epoch": i + 1, "steps": i, "minutes": i, "val_loss": loss} for i, loss in enumerate([3, 1, 2])]
    run.save()
    run = Run(tmp_path, run.recipe)
    assert (run.best_epoch, run.stop_reason()) == (2, None)
    run.history.append({"epoch": 4, "steps": 4, "minutes": 4, "val_loss": 1.5})
    assert "has not fallen" in run.stop_reason()
    assert "training.seed = 0, not 1" in refused("train", RECIPE, "-o", tmp_path, "--set", "training.seed=1")


def test_a_run_from_the_first_release_opens_with_its_recipe_and_no_other(tmp_path):
    stored = {"format": "mwslc-run", "version": 1, "recipe": tomllib.loads(RECIPE.read_text())}
    stored["history"] = [{"epoch": 1, "steps": 500, "minutes": 6.0, "val_loss": 0.5}]
    (tmp_path / "run.json").write_text(json.dumps(stored))
    assert Run(tmp_path, load_recipe(RECIPE)).steps == 500
    with pytest.raises(InputError, match=r"decay_factor = 1\.0, not 0\.5"):
        Run(tmp_path, load_recipe(RECIPE, ["training.decay_factor=0.5"]))
