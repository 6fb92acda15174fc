"""Testing a policy's claim that its decision depends on X alone.

A function cannot say that it has memory or draws random numbers, and a subclass may forget to. Remembering its
decisions would then score another policy. So it is asked again, in another order: after an opening chain that it plays
slot by slot, whenever it meets new states, and at the end in the states where it spent its time.
"""

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.policy.compiled import compiled_rule
from gym_matching.support import Array

AUDIT_EVERY = 16
"""Chains that move in step ask again once in this many slots, which costs 6%."""
_OPENING_SLOTS = 500
_FINAL_QUESTIONS = 10_000  # Misses a policy that strays in 1 slot of 3,000 only 1 time in 30.


class NotDeterministicError(PolicyError):
    """A policy gave two answers for one state."""


def is_audited(policy: Policy) -> bool:
    return policy.deterministic and not policy.verified_deterministic and compiled_rule(policy) is None


def ask_again(
    model: AnyModel,
    policy: Policy,
    states: Array,
    matchings: Array,
    known: Array | int = 1,
    phases: Array | None = None,
) -> None:
    """Raise unless the policy, asked in a shuffled order, gives these matchings again in the classes `known`."""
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
    """Let the policy play one chain as an environment would show it, which is where a memory does its work."""
    queue = np.zeros((1, len(model.classes)), dtype=np.int64)
    states = []
    matchings = []
    rng = np.random.default_rng(0)
    phases = np.linspace(0, 1, _OPENING_SLOTS, endpoint=False)
    for slot in range(_OPENING_SLOTS):
        states.append(model.dynamics.sample(queue, rng) if slot else model.dynamics.apply(queue, np.array([0])))
        matchings.append(checked_match(policy, model, states[-1], phases[slot : slot + 1])[0])
        queue = states[-1] - matchings[-1]
    ask_again(model, policy, np.vstack(states), np.vstack(matchings), phases=phases)


def weighted_questions(weights: Array) -> Array:
    """Numbers of states for the last audit, drawn in proportion to `weights`."""
    return np.random.default_rng(0).choice(len(weights), _FINAL_QUESTIONS, p=weights / weights.sum())
