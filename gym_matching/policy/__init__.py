"""The `Policy` interface, compiled rules, and the registry of names."""

from typing import Any

import gym_matching
from gym_matching.policy.base import Policy
from gym_matching.policy.registry import BASELINES, make_policy

__all__ = ["BASELINES", "Policy", "make_policy"]


def __getattr__(name: str) -> Any:
    """Released programs may take `gm.as_policy` from here."""
    if name == "as_policy":
        return gym_matching.as_policy
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
