"""Training agents, and running saved ones. Only the training of PPO and DQN needs torch, from the `agents` extra.

Start reading at `algorithm.py`, which says what an algorithm supplies, and then at `training.py`, which uses it.
`ppo/`, `dqn/`, `cma/` and `thresholds/` each hold one algorithm's settings, learner and agent. `networks/` holds what
the first two share, and `search.py` what the other two share. `budget.py` keeps them all to their steps.
To add an algorithm, write a class that implements `Algorithm`, and name it in `registry.py`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from . import registry as registry

if TYPE_CHECKING:
    from . import agent_file as agent_file
    from . import budget as budget
    from .agent_file import load_agent
    from .networks.agent import Agent
    from .training import TrainingResult, train

__all__ = ["Agent", "TrainingResult", "load_agent", "train"]

# These load on first use, so that the command line can list the algorithms in its help without loading Numba.
_HOMES = {"Agent": "networks.agent", "TrainingResult": "training", "load_agent": "agent_file", "train": "training"}

if not TYPE_CHECKING:  # A type checker reads the imports above, and so can report a misspelt name.

    def __getattr__(name: str) -> object:
        if name in ("agent_file", "budget"):
            return _import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
