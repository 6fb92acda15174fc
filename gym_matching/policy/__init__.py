"""The `Policy` interface, the adapters that fit other things to it, and the registry of names."""

from gym_matching.policy.base import Policy
from gym_matching.policy.registry import BASELINES, PolicyLike, as_policy, make_policy

__all__ = ["BASELINES", "Policy", "PolicyLike", "as_policy", "make_policy"]
