"""The examples in the docstrings run, and give what they show."""

import doctest
import inspect
import pkgutil
import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

import gym_matching
from gym_matching.envs import wrappers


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


def public_objects():
    modules = gym_matching, gym_matching.agents, gym_matching.baselines, gym_matching.plots, wrappers
    return [pytest.param(getattr(module, name), id=name) for module in modules for name in module.__all__]


@pytest.mark.parametrize("public", public_objects())
def test_each_public_name_has_an_example(public):
    assert ">>> " in public.__doc__


@pytest.mark.parametrize("public", [each for each in public_objects() if inspect.isfunction(each.values[0])])
def test_each_public_function_documents_its_arguments_and_its_result(public):
    """ruff checks that the sections are right where they exist, but it lets a docstring have none."""
    signature = inspect.signature(public)
    for name in signature.parameters:
        assert re.search(rf"^ +\**{name}:", public.__doc__, re.MULTILINE), name
    assert "Returns:" in public.__doc__ or signature.return_annotation in (None, "None")
