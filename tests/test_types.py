"""A user's type checker sees real signatures, for baselines and agents too."""

import subprocess
import sys

import pytest

from tests.helpers.reference import ROOT

RIGHT = """
import gymnasium as gym

import gym_matching as gm
from gym_matching.baselines import HMWT

env = gym.make("BipartiteMatching-N-v0")
cost: float = gm.benchmark(env, {"mine": HMWT("N", tau=3)})["mine"].cost
cost = gm.evaluate(gm.scenario("NN"), lambda observation: 0).cost
cost = gm.exact_cost("N", gm.train("N", "thresholds", "run").agent).cost
doubts: tuple[str, ...] = gm.solve("N").warnings
skipped: int = gm.sweep("N", "grid.csv").skipped
"""
WRONG = [
    'HMWT("N", tau="three")',
    "gm.baselines.MaxWeight(3)",
    'gm.evaluate("N", 3)',
    'gm.train("N", "ppo", "run").agnet',
    'gm.evaluat("N", "h-mwt")',
]


@pytest.mark.slow
def test_mypy_accepts_right_calls_and_rejects_wrong_ones(tmp_path):
    package = tmp_path / "gym_matching"
    package.mkdir()
    for source in *(ROOT / "gym_matching").iterdir(), ROOT / "baselines", ROOT / "agents":
        (package / source.name).symlink_to(source)
    (tmp_path / "user.py").write_text(RIGHT + "\n".join(WRONG))

    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "--cache-dir", ROOT / ".mypy_cache/user"]
    report = subprocess.run([*command, "user.py"], cwd=tmp_path, capture_output=True, text=True).stdout
    rejected = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    first_wrong = RIGHT.count("\n") + 1
    assert rejected == set(range(first_wrong, first_wrong + len(WRONG))), report


def test_a_checkout_lends_the_package_no_other_folder():
    with pytest.raises(ModuleNotFoundError):
        import gym_matching.tests  # noqa: F401
