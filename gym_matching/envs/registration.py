"""The environment ids, and their time limit."""

import inspect
from functools import cache

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

EPISODE_STEPS = 10_000
"""The time limit of every id."""

# The scenario of each id.
_IDS = {
    "BipartiteMatching-v0": None,  # Your own network, as model=.
    "BipartiteMatching-N-v0": "N",  # The smallest network, with an optimum in closed form.
    "BipartiteMatching-NN-v0": "NN",  # The paper's experiment, in heavy traffic.
    "BipartiteMatching-NNLight-v0": "NNLight",  # NN in light traffic: quick to learn.
    "BipartiteMatching-W-v0": "W",  # Two bottlenecks, where h-MWT is weakest.
    "BipartiteMatching-Blood-v0": "Blood",  # A real graph with 21,444 actions.
    "BipartiteMatching-Rides-v0": "Rides",  # A market in which it pays to wait for the near driver.
    "BipartiteMatching-Flexible-v0": "Flexible",  # A market in which it pays to keep supply for urgent demand.
    "BipartiteMatching-City-v0": "City",  # Riders and cars in 25 zones.
    "BipartiteMatching-Tide-v0": "Tide",  # 16 zones, with rush hours.
    "DynamicMatching-v0": None,  # The same as the first, under a name that suits a market with no sides.
    "DynamicMatching-Diamond-v0": "Diamond",  # A general graph on which nobody leaves.
    "DynamicMatching-Pool-v0": "Pool",  # Shared rides, in matches of two and three.
    "DynamicMatching-Exchange-v0": "Exchange",  # Kidney exchange.
}


class _RegisteredSpec(EnvSpec):
    """An id's spec, whose time limit does not apply to a log. A log ends its own episode, however long it is.

    Gymnasium has no public way to say that. It gives an id one limit whatever the arguments, and adds `TimeLimit` after
    the entry point has returned. An entry point that added the limit itself would leave it out of `gym.spec(id)`, and
    could not honour a larger `max_episode_steps`, which `gym.make` does not pass on.

    So when `gym.make` or `gym.make_vec` reads the limit, this looks at their local variable `env_spec_kwargs`. It keeps
    no state, and every other reader gets the id's own limit. If Gymnasium changes those functions, the limit applies to
    logs too. `time_limit_spares_logs` detects that, and an environment with a longer log then warns.
    """

    @property
    def max_episode_steps(self) -> int | None:
        limit: int | None = vars(self)["max_episode_steps"]
        frame = inspect.currentframe()
        caller = None if frame is None else frame.f_back
        del frame  # A frame that refers to itself would stay until the next garbage collection.
        if caller is None or caller.f_code not in (gym.make.__code__, gym.make_vec.__code__):
            return limit
        arguments = caller.f_locals.get("env_spec_kwargs", {})
        return limit if arguments.get("log") is None else None

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        vars(self)["max_episode_steps"] = steps


class _ProbeEnv(gym.Env):
    """An environment that does nothing, for `time_limit_spares_logs`."""

    def __init__(self, **arguments: object) -> None:
        """Any arguments will do."""


class _ProbeVectorEnv(gym.vector.VectorEnv):
    """The same, as a vector environment."""

    def __init__(self, **arguments: object) -> None:
        self.metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}


@cache
def time_limit_spares_logs() -> bool:
    """Whether `_RegisteredSpec` works with the installed Gymnasium, as found by trying it."""
    spec = _RegisteredSpec(
        "Probe-v0",
        entry_point=f"{__name__}:_ProbeEnv",
        vector_entry_point=f"{__name__}:_ProbeVectorEnv",
        max_episode_steps=EPISODE_STEPS,
        disable_env_checker=True,
    )
    single = gym.make(spec, log="any").spec
    vector = gym.make_vec(spec, log="any").spec
    if single is None or vector is None:
        return False
    return single.max_episode_steps is None and "max_episode_steps" not in vector.kwargs


def register_environments() -> None:
    """Add the ids to Gymnasium's registry. Importing the package does this."""
    for env_id, scenario in _IDS.items():
        if env_id not in gym.registry:
            gym.registry[env_id] = _RegisteredSpec(
                env_id,
                entry_point="gym_matching.envs.single:MatchingEnv",
                vector_entry_point="gym_matching.envs.vector:MatchingVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                disable_env_checker=True,  # The tests run the full checker, and this one costs a call in each step.
                kwargs={"model": scenario} if scenario else {},
            )
