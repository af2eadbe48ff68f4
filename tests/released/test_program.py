"""A program written against the release still runs."""

import ast
import json
from collections import defaultdict
from pathlib import Path

import keras
import pytest
from released import program
from released.interface import LISTING

RELEASED = json.loads(LISTING.read_text())
CALLS = [node for node in ast.walk(ast.parse(Path(program.__file__).read_text())) if isinstance(node, ast.Call)]


@pytest.fixture(autouse=True)
def _same_initial_weights():
    keras.utils.set_random_seed(0)


@pytest.mark.parametrize("step", program.STEPS)
@pytest.mark.usefixtures("release_files")
def test_the_program_runs(step):
    step()  # each step asserts what its user would rely on


@pytest.mark.parametrize("step", program.TRAINING_STEPS)
@pytest.mark.usefixtures("release_files", "eager")
@pytest.mark.filterwarnings("ignore:Even though the `tf.config")
def test_the_program_trains(step):
    step()


def test_the_program_calls_every_name_with_every_keyword():
    used = defaultdict(set)
    for call in CALLS:
        used[ast.unparse(call.func).split(".")[-1]].update(keyword.arg for keyword in call.keywords)
    for name, parameters in RELEASED["signatures"].items():
        short = name.split(":")[1].split(".")[-1]
        assert short in used, name
        assert used[short] >= parameters.keys(), name


def test_the_program_gives_every_flag():
    used = defaultdict(set)
    for call in CALLS:
        if ast.unparse(call.func) == "mwslc":
            command, *words = ast.unparse(call.args[0]).removeprefix("f").strip("'\"").split()
            used[command].update("--output" if word == "-o" else word for word in words)
    for command, options in RELEASED["commands"].items():
        assert command in used
        assert used[command] >= {name for name in options if name.startswith("--")}, command
