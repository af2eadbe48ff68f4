import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT

from mwslc_tf.core.extras import EXTRAS, install_hint

DECLARED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def packages(extra):
    names = set()
    for requirement in map(Requirement, DECLARED[extra]):
        if requirement.name == "mwslc-tf":
            names.update(*map(packages, requirement.extras))
        else:
            names.add(requirement.name)
    return names


@pytest.mark.parametrize("extra", EXTRAS)
def test_a_hint_names_the_packages_of_its_extra(extra):
    assert set(install_hint(extra).removeprefix("run pip install ").split()) == packages(extra)
