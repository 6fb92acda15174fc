"""Choosing how to run a policy. The choice is made here once, and the rest of the simulator follows it."""

from enum import Enum, auto
from typing import NamedTuple

from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.functions import FunctionPolicy
from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy
from gym_matching.policy.compiled import Rule, compiled_rule

_MOST_CACHED_EVENTS = 40  # Each cached state costs one decision for every event that can follow it.


class Method(Enum):
    """The ways to run replications, from the fastest to the slowest."""

    CACHED_DECISIONS = auto()
    """Ask the policy once about each state, and simulate on the table of its answers."""

    COMPILED_RULE = auto()
    """Run the policy's own compiled loop, once for each replication."""

    BATCHED_CALLS = auto()
    """Move all the replications in step, with one call of the policy for all of them."""

    SEPARATE_COPIES = auto()
    """Give each replication its own copy of a policy that has memory or makes random choices, and call that."""

    UNBROKEN_RUN = auto()
    """Make one long run and cut it into parts. A memory outside the policy, as in a closure, cannot be copied."""

    USERS_ENVIRONMENT = auto()
    """Let the agent play in the user's own environment, with its wrappers."""


class Execution(NamedTuple):
    """A policy, and how to run it on a model."""

    model: AnyModel
    policy: Policy
    method: Method  # The one to try first.
    if_too_many_states: Method  # The one to start again with, if the cache of decisions overflows.
    if_not_deterministic: Method  # The one to start again with, if the audit gets two answers for one state.
    rule: Rule | None  # The compiled rule that may stand in for the policy.
    audited: bool  # Whether its claim to be deterministic has to be tested.
    decides_in_batches: bool  # Whether it costs little to ask about more states in the same call.


def choose_execution(model: AnyModel, policy: Policy) -> Execution:
    """Choose the fastest method that is right for this policy, and its two fallbacks."""
    rule = compiled_rule(policy)

    if rule is not None:
        uncached = Method.COMPILED_RULE
    elif policy.deterministic:
        uncached = Method.BATCHED_CALLS
    else:
        uncached = Method.SEPARATE_COPIES

    if isinstance(policy, ExternalAgent) and policy.needs_environment:
        method = Method.USERS_ENVIRONMENT
    elif policy.deterministic and model.is_markov and len(model.dynamics) <= _MOST_CACHED_EVENTS:
        method = Method.CACHED_DECISIONS
    else:
        method = uncached

    return Execution(
        model,
        policy,
        method,
        if_too_many_states=uncached,
        if_not_deterministic=Method.USERS_ENVIRONMENT if isinstance(policy, ExternalAgent) else Method.UNBROKEN_RUN,
        rule=rule,
        audited=needs_audit(policy, rule),
        decides_in_batches=not isinstance(policy, FunctionPolicy) or policy.batched,
    )


def needs_audit(policy: Policy, rule: Rule | None) -> bool:
    """Whether to test the policy's claim to be deterministic. A compiled rule's claim is trusted."""
    return policy.deterministic and not policy.verified_deterministic and rule is None
