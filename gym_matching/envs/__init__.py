"""The Gymnasium environments, their ids and their wrappers.

Start at `single.py`, whose docstring describes the spaces and the reward. `vector.py` runs many copies. Both check
their arguments with `common.py`, and leave the queues to a system for the kind of model, from `slots/` for a `Model`
or from `markets/` for a `Market`. `registration.py` has the ids.

For learning, `wrappers.py` and `safeguard.py` have the wrappers, `training.py` stacks them, and `sb3.py` adapts the
result to Stable-Baselines3, with the help of `partial_reset.py`. Saved specs name `single`, `vector`, `safeguard` and
`wrappers`, so those must not move.
"""

from gym_matching.envs.registration import EPISODE_STEPS, register_environments

__all__ = ["EPISODE_STEPS", "register_environments"]
