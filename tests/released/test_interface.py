"""The release's signatures and options are a subset of the present ones."""

import json

import pytest
from released import interface

RELEASED = json.loads(interface.LISTING.read_text())
# How many values an option took, and the counts that accept those too.
AT_LEAST_AS_FREE = {0: [0], 1: [1, "?"], "?": ["?"], "+": ["+", "*"]}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_means_the_same(name):
    released, present = RELEASED["signatures"][name], interface.parameters(name)
    for parameter, entry in released.items():
        assert parameter in present
        assert present[parameter].items() >= entry.items(), parameter
    for parameter in present.keys() - released.keys():
        assert "default" in present[parameter], f"the new {parameter} needs a default"


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_a_result_keeps_its_attributes(name):
    assert set(interface.attributes(name)) >= set(RELEASED["attributes"][name])


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_released_command_line_means_the_same(command):
    released, present = RELEASED["commands"][command], interface.commands()[command]
    for name, old in released.items():
        assert name in present
        new = present[name]
        assert new["values"] in AT_LEAST_AS_FREE[old["values"]], name
        if "default" in old:
            assert new.get("default") == old["default"], name
        if "choices" in new:
            assert "choices" in old, f"{name} took any value"
            assert set(new["choices"]) >= set(old["choices"]), name
    for name, new in present.items():
        assert "required" not in new or "required" in released.get(name, {}), f"{name} was not required"
