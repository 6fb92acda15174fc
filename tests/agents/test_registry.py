"""An algorithm that is registered in one place works everywhere."""

import re
from dataclasses import asdict, dataclass, fields
from typing import Annotated

import numpy as np
import pytest
from typer.testing import CliRunner

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.agents.algorithm import Algorithm, SavedForm, Setup, TrainedAgent
from gym_matching.agents.recipe import Recipe, at_least
from gym_matching.agents.registry import ALGORITHMS, find_algorithm
from gym_matching.agents.run import Checkpoint
from gym_matching.agents.search import GenerationalSearch
from gym_matching.baselines import MaxWeight
from gym_matching.cli import app
from tests.helpers.processes import python
from tests.helpers.reference import ROOT

QUICK = {"evaluations": 2, "evaluation_steps": 2_000}


@dataclass(frozen=True, kw_only=True)
class ToyRecipe(Recipe):
    stride: Annotated[int, at_least(2)] = 10


@dataclass(frozen=True, kw_only=True)
class ToySetup(Setup):
    motto: str
    costs: np.ndarray


class ToyAgent(MaxWeight, TrainedAgent):
    def __init__(self, setup, parameters, record):
        super().__init__(setup.model)
        self._set_origin(setup, parameters, record)
        self.note = f"{parameters['strides']} strides"


class ToyLearner(GenerationalSearch):
    """It learns nothing, and counts its strides."""

    def __init__(self, setup, steps_done, jobs):
        super().__init__(setup.recipe.steps)
        self.stride = setup.recipe.stride

    @property
    def update_steps(self):
        return self.stride

    def run_generation(self):
        self.steps_done += self.stride

    def parameters(self):
        return {"strides": np.array(self.steps_done // self.stride)}

    def state(self):
        return {"toy/steps": np.array(self.steps_done)}

    def restore(self, state):
        self.steps_done = int(state["toy/steps"])


class Toy(Algorithm):
    name = "toy"
    recipe_type = ToyRecipe
    keeps_last_checkpoint = True

    def default_recipe(self, model, requested):
        return ToyRecipe(algo=self.name, steps=100, trained_range=10)

    def prepare(self, common, requested):
        return ToySetup(**vars(common), motto="onward", costs=common.model.costs)

    def learner_type(self):
        return ToyLearner

    def make_agent(self, setup, parameters, record):
        return ToyAgent(setup, parameters, record)

    def write_setup(self, setup):
        return SavedForm(header={"motto": setup.motto}, arrays={"costs": setup.costs})

    def read_setup(self, common, header, arrays):
        return ToySetup(**vars(common), motto=header["motto"], costs=arrays.pop("costs"))


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "toy", f"{__name__}:Toy")


@pytest.mark.usefixtures("toy")
def test_a_new_algorithm_trains_saves_resumes_and_loads(tmp_path):
    assert "5 strides" in str(gm.train("N", "toy", tmp_path, stride=20, **QUICK))
    gm.train("N", out=tmp_path, steps=200, resume=True)
    assert [score.steps for score in Checkpoint.load(tmp_path).scores] == [60, 100, 200]
    agent = load_agent(tmp_path)
    assert (type(agent), agent.name, agent.recipe.stride, agent.parameters) == (ToyAgent, "toy", 20, {"strides": 10})
    assert (agent.setup.motto, agent.setup.costs.tolist()) == ("onward", agent.model.costs.tolist())
    assert gm.evaluate("N", tmp_path, 2_000).mean == gm.evaluate("N", "maxweight", 2_000).mean
    with pytest.raises(ValueError, match="started with stride=20"):
        gm.train("N", out=tmp_path, stride=30, resume=True)
    with pytest.raises(ValueError, match="started with algo='toy'"):
        gm.train("N", "cma", tmp_path, resume=True)


@pytest.mark.usefixtures("toy")
@pytest.mark.parametrize(
    ("algo", "settings", "message"),
    [
        ("toy", {"stride": 1}, "stride must be a whole number of at least 2"),
        ("toy", {"gamma": 0.9}, "gamma has no effect on toy"),
        ("thresholds", {"stride": 5}, "Unknown setting 'stride'"),
    ],
)
def test_its_settings_are_checked_and_are_its_own(algo, settings, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        gm.train("N", algo, tmp_path, **settings)


@pytest.mark.usefixtures("toy")
def test_it_sweeps_and_runs_from_the_command_line(tmp_path):
    parameters = QUICK | {"stride": [10, 25], "train_steps": 50}
    rows = gm.sweep("N", tmp_path / "s.csv", algorithms="toy", parameters=parameters, steps=2_000, jobs=1).rows
    assert [load_agent(tmp_path / "s.csv.cells" / row["agent"]).note for row in rows] == ["5 strides", "2 strides"]
    options = ["--algo", "toy", "--param", "stride=50,evaluations=1,evaluation_steps=2000"]
    result = CliRunner().invoke(app, ["train", "N", "--out", str(tmp_path / "run"), *options])
    assert "2 strides" in result.stdout


@pytest.mark.parametrize("algo", ["ppo", "dqn", "cma", "thresholds"])
def test_a_built_in_algorithm_has_its_name_and_the_released_fields(algo):
    algorithm = find_algorithm(algo.upper())
    recipe = algorithm.default_recipe(gm.scenario("N"), {})
    assert (algorithm.name, recipe.algo) == (algo, algo)
    assert list(asdict(recipe)) == [field.name for field in fields(Recipe)]


def test_no_code_compares_with_the_name_of_an_algorithm():
    comparison = re.compile(rf"""(==|!=|\bin) [(\[{{]?"({"|".join(ALGORITHMS)})\"""")
    files = [*(ROOT / "agents").rglob("*.py"), *(ROOT / "gym_matching/sweeps").rglob("*.py")]
    assert [file for file in files if comparison.search(file.read_text("utf-8"))] == []


def test_listing_the_algorithms_loads_none_of_them():
    code = "import sys, gym_matching.cli; print(sorted(name for name in sys.modules if '.agents.' in name))"
    assert python(code).stdout == "['gym_matching.agents.registry']\n"
