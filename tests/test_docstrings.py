"""The examples in the docstrings run, and give what they show."""

import doctest
import pkgutil
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

import gym_matching


def modules_with_examples():
    """By their installed names, which a walk over the checkout's folders would not give for baselines and agents."""
    names = []
    for package in "gym_matching", "gym_matching.baselines", "gym_matching.agents":
        found = pkgutil.walk_packages(import_module(package).__path__, f"{package}.")
        names += [package, *(module.name for module in found)]
    return sorted({name for name in names if ">>> " in Path(find_spec(name).origin).read_text("utf-8")})


@pytest.mark.parametrize("name", modules_with_examples())
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(import_module(name), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert results.attempted > 0
    assert results.failed == 0


@pytest.mark.parametrize("name", gym_matching.__all__)
def test_each_public_name_has_an_example(name):
    assert ">>> " in getattr(gym_matching, name).__doc__
