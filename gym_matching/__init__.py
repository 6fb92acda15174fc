"""Gymnasium environments for dynamic bipartite matching, with baselines, bounds and exact optima.

Importing the package registers its environment ids. The names below load on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from gym_matching.envs import register_environments as _register_environments
from gym_matching.errors import ModelError, PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.support.checkout import find_top_level_folders as _find_top_level_folders

if TYPE_CHECKING:
    from gym_matching import agents as agents
    from gym_matching import baselines as baselines
    from gym_matching import plots as plots
    from gym_matching.agents import train
    from gym_matching.envs.training import training_env
    from gym_matching.exact.optimum import solve
    from gym_matching.exact.stationary import exact_cost
    from gym_matching.files.model_file import load_model, save_model
    from gym_matching.interop.convert import as_policy
    from gym_matching.logs.fitting.fit import fit_market
    from gym_matching.logs.reading.read import read_log
    from gym_matching.model import Market, Model, scenario
    from gym_matching.policy import Policy, make_policy
    from gym_matching.relaxations.bound import bound
    from gym_matching.relaxations.relaxation import relax
    from gym_matching.reports.benchmark import benchmark
    from gym_matching.reports.diagnose import diagnose
    from gym_matching.simulation.evaluation import evaluate
    from gym_matching.simulation.replay import replay
    from gym_matching.sweeps import sweep

__version__ = "0.4.0"
__all__ = [
    "Market",
    "Model",
    "ModelError",
    "Policy",
    "PolicyError",
    "TooManyStatesError",
    "UnstablePolicyError",
    "as_policy",
    "benchmark",
    "bound",
    "diagnose",
    "evaluate",
    "exact_cost",
    "fit_market",
    "load_model",
    "make_policy",
    "read_log",
    "relax",
    "replay",
    "save_model",
    "scenario",
    "solve",
    "sweep",
    "train",
    "training_env",
]

# The module that defines each name which loads on first use.
_HOMES = {
    "Market": "model",
    "Model": "model",
    "Policy": "policy",
    "as_policy": "interop.convert",
    "benchmark": "reports.benchmark",
    "bound": "relaxations.bound",
    "diagnose": "reports.diagnose",
    "evaluate": "simulation.evaluation",
    "exact_cost": "exact.stationary",
    "fit_market": "logs.fitting.fit",
    "load_model": "files.model_file",
    "make_policy": "policy",
    "read_log": "logs.reading.read",
    "relax": "relaxations.relaxation",
    "replay": "simulation.replay",
    "save_model": "files.model_file",
    "scenario": "model",
    "solve": "exact.optimum",
    "sweep": "sweeps",
    "train": "agents",
    "training_env": "envs.training",
}
_SUBPACKAGES = ("agents", "baselines", "plots")

if not TYPE_CHECKING:  # A type checker reads the imports above, and so can report a misspelt name.

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return _import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__"})


_find_top_level_folders()
_register_environments()
