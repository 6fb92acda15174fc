"""What a policy is: the interface that baselines, trained agents and users' own policies share.

Start with `base.py`, which defines `Policy`. Then:

- `registry.py` builds a policy from its name.
- `compiled.py` is for policies whose decisions come from a compiled kernel. `arrival.py` and `edge_lists.py` hold what
  several of those kernels share.
- `adapters.py` is for policies that choose numbered actions, as an agent in an environment does.
- `safeguard.py` says when a stable baseline decides in an agent's place.
"""

import gym_matching
from gym_matching.policy.base import Policy
from gym_matching.policy.registry import BASELINES, make_policy

__all__ = ["BASELINES", "Policy", "make_policy"]


def __getattr__(name: str) -> object:
    """Programs written for earlier releases may import `as_policy` from here."""
    if name == "as_policy":
        return gym_matching.as_policy
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
