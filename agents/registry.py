"""The algorithms by name. Each one's module is imported when it is first used."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .algorithm import Algorithm

ALGORITHMS = {
    "ppo": "gym_matching.agents.ppo:PPO",
    "dqn": "gym_matching.agents.dqn:DQN",
    "cma": "gym_matching.agents.cma:TunedLookahead",
    "thresholds": "gym_matching.agents.thresholds:LearnedThresholds",
}
DEFAULT_ALGORITHM = "ppo"


def find_algorithm(name: object) -> "Algorithm[Any, Any]":
    """The algorithm of this name, in upper or lower case. Its types of recipe and setup are known to itself alone."""
    # The command line reads the names above before it needs NumPy, which these imports may load.
    from gym_matching.arguments import one_of
    from gym_matching.support import load_entry_point

    known = one_of(str(name).casefold(), "algorithm", ALGORITHMS)
    algorithm_class = load_entry_point(ALGORITHMS[known])
    return algorithm_class()


def all_setting_names() -> list[str]:
    """The settings that at least one algorithm takes, other than the seed."""
    names = [name for algo in ALGORITHMS for name in find_algorithm(algo).recipe_type.setting_names()]
    return list(dict.fromkeys(names))
