"""The package as users install it: in a new environment, away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers.reference import ROOT

INSTALL = ("install", "--quiet", "--no-compile")
PIP = (sys.executable, "-m", "pip")


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=800, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def repository(tmp_path):
    """A copy of the working tree as a repository of its own, so that uncommitted work is tested too."""
    copy = tmp_path / "source"
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "runs")
    shutil.copytree(ROOT, copy, ignore=ignored)
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit --message test"):
        run("git", *command.split(), cwd=copy)
    return copy


@pytest.mark.slow
def test_a_read_only_wheel_runs_the_benchmark(repository, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", repository)
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    run(*PIP, "--python", venv, *INSTALL, next((tmp_path / "dist").glob("*.whl")))
    shutil.rmtree(repository)
    listing = "from importlib.metadata import files; print(*{file.parts[0] for file in files('gym-matching')})"
    names = set(run(venv / "bin/python", "-c", listing, cwd=tmp_path).split())
    assert {name for name in names if not name.endswith(".dist-info")} == {"gym_matching", ".."}  # And the script.

    # Permissions do not bind root. A file in the place of each cache directory stops any user.
    package = next(venv.glob("lib/*/site-packages/gym_matching"))
    for directory in [init.parent for init in package.rglob("__init__.py")]:
        shutil.rmtree(directory / "__pycache__", ignore_errors=True)
        (directory / "__pycache__").touch()
    environment = {"PATH": os.environ["PATH"], "HOME": os.devnull}
    table = run(venv / "bin/gym-matching", "benchmark", "NN", "--steps", "2e5", cwd=tmp_path, env=environment)
    assert all(f"\n{name} " in table for name in ("h-mwt", "maxweight", "lookahead", "ppo", "dqn"))
    assert "optimum 60.963" in table
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_an_install_from_git_keeps_what_it_compiles(repository, tmp_path):
    target = tmp_path / "installed"
    run(*PIP, *INSTALL, "--no-deps", "--target", target, f"git+{repository.as_uri()}")
    shutil.rmtree(repository)
    code = "import gym_matching as gm; print(gm.exact_cost('N', 'ppo').cost)"
    cost = run(sys.executable, "-c", code, cwd=target, env={"HOME": str(tmp_path)})
    assert float(cost) == pytest.approx(17.718, abs=1e-3)
    assert list(target.rglob("*.nbi"))
