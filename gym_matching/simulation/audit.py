"""Testing a policy's claim that its decision depends on X alone.

A function cannot say that it has memory or draws random numbers, and a subclass may forget to. Caching its decisions
would then score another policy. So it is asked again, in another order: after an opening run that it plays step by
step, whenever it meets new states, and at the end in the states where it spent its time.
"""

from contextlib import suppress

import cloudpickle
import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.functions import FunctionPolicy
from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.policy.compiled import compiled_rule
from gym_matching.simulation.methods import needs_audit
from gym_matching.support import Array

AUDIT_EVERY = 16
"""Replications that move in step ask again once in this many steps, which costs 6%."""
_OPENING_STEPS = 500
_FINAL_QUESTIONS = 10_000  # A policy that deviates in 1 step of 3,000 then goes unnoticed only 1 time in 30.


class NotDeterministicError(PolicyError):
    """A policy gave two answers for one state."""


def is_audited(policy: Policy) -> bool:
    """Whether the policy claims to be deterministic, and nothing else shows that it is."""
    return needs_audit(policy, compiled_rule(policy))


def copy_before_audit(policy: Policy) -> Policy:
    """A copy whose memory the audit will not touch, or the policy itself if it cannot be copied."""
    if isinstance(policy, FunctionPolicy):
        return policy.snapshot()
    if not isinstance(policy, ExternalAgent):
        with suppress(Exception):
            untouched: Policy = cloudpickle.loads(cloudpickle.dumps(policy))
            return untouched
    return policy


def ask_again(
    model: AnyModel,
    policy: Policy,
    states: Array,
    matchings: Array,
    known: Array | int = 1,
    phases: Array | None = None,
) -> None:
    """Raise unless the policy, asked in a shuffled order, repeats these matchings in the classes where `known` is 1."""
    order = np.random.default_rng(len(states)).permutation(len(states))
    remedy = "It has memory or chance, so estimate its cost with gm.evaluate."
    try:
        again, _ = checked_match(policy, model, states[order], None if phases is None else phases[order])
        differs = ((again - matchings[order]) * known).any(axis=1)
    except Exception as error:
        raise NotDeterministicError(
            f"The policy {policy.name} is not deterministic: it failed in states where it had answered. {remedy}"
        ) from error
    if differs.any():
        raise NotDeterministicError(
            f"The policy {policy.name} is not deterministic: it gave two answers in state "
            f"{model.state_text(states[order[differs.argmax()]])}. {remedy}"
        )


def audit_opening(model: AnyModel, policy: Policy) -> None:
    """Let the policy see one run's states in order, as in an environment, which is where a memory has its effect."""
    queue = np.zeros((1, len(model.classes)), dtype=np.int64)
    states = []
    matchings = []
    rng = np.random.default_rng(0)
    phases = np.linspace(0, 1, _OPENING_STEPS, endpoint=False)
    for step in range(_OPENING_STEPS):
        state = model.dynamics.sample(queue, rng) if step else model.dynamics.apply(queue, np.array([0]))
        matching, _ = checked_match(policy, model, state, phases[step : step + 1])
        states.append(state)
        matchings.append(matching)
        queue = state - matching
    ask_again(model, policy, np.vstack(states), np.vstack(matchings), phases=phases)


def weighted_questions(weights: Array) -> Array:
    """Numbers of states for the last audit, drawn in proportion to `weights`."""
    return np.random.default_rng(0).choice(len(weights), _FINAL_QUESTIONS, p=weights / weights.sum())
