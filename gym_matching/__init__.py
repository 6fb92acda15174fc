"""Gymnasium environments for dynamic bipartite matching, with baselines, bounds and exact optima.

Importing the package registers its environment ids. The names below load on first use.
"""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

from gym_matching.envs import register_environments as _register_environments
from gym_matching.errors import ModelError, PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.support import load_entry_point as _load_entry_point

if TYPE_CHECKING:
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
    from gym_matching.simulation.estimate import evaluate
    from gym_matching.simulation.replay import replay

__version__ = "0.3.0"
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
    "training_env",
]

# In a checkout, baselines/ and agents/ stand beside this package. An install puts them inside it.
_root = _Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and not (_root / "gym_matching" / "baselines").is_dir():
    __path__.append(str(_root))

_HOMES = {
    "reports.benchmark": ["benchmark"],
    "reports.diagnose": ["diagnose"],
    "simulation.estimate": ["evaluate"],
    "exact.stationary": ["exact_cost"],
    "exact.optimum": ["solve"],
    "model": ["Market", "Model", "scenario"],
    "logs.reading.read": ["read_log"],
    "logs.fitting.fit": ["fit_market"],
    "simulation.replay": ["replay"],
    "files.model_file": ["load_model", "save_model"],
    "policy": ["Policy", "make_policy"],
    "interop.convert": ["as_policy"],
    "relaxations.relaxation": ["relax"],
    "relaxations.bound": ["bound"],
    "envs.training": ["training_env"],
    "agents": ["train"],
    "sweeps": ["sweep"],
}


def __getattr__(name: str) -> Any:
    if name in ("agents", "baselines", "plots"):
        return _import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return _load_entry_point(f"{__name__}.{home}:{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for names in _HOMES.values() for name in names), "__version__"})


_register_environments()
