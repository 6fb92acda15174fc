"""`diagnose`: why a policy falls short of the optimum.

A short simulation first looks for queues that grow. If there are some, the diagnosis names them, and the matches that
the policy refuses. Otherwise the policy's stationary distribution and the optimum are both computed exactly, and the
regret is split among the states in which the two decide differently.
"""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.errors import TooManyStatesError, UnstablePolicyError
from gym_matching.exact import stationary
from gym_matching.exact.optima import stored_optimum
from gym_matching.exact.optimum import checked_gamma, settled_search, solution_of, solve, within_limits
from gym_matching.exact.regret import decisions_of, losses
from gym_matching.interop.convert import PolicyLike, policy_and_markov_model
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.policy.base import doubts_about
from gym_matching.policy.safeguard import ASSUMED_BARE_COUNTS, RELIANCE_SHARE
from gym_matching.reports.contradictions import consistent_diagnosis
from gym_matching.reports.diagnosis import Diagnosis
from gym_matching.reports.entries import policy_label
from gym_matching.reports.mistakes import growing_classes, refusals, sorted_mistakes
from gym_matching.reports.report import with_labels
from gym_matching.simulation.drift import Growth, growth_from
from gym_matching.support.text import sentences
from gym_matching.support.threads import job_count, single_threaded_blas

MAX_STATES = 1_500_000
# The policy's own distribution may use one in this many of the states, as the solver needs more around them.
_STATES_PER_POLICY_STATE = 3
# The most states for a policy whose queues grow up to its safeguard. More would take minutes, and say little.
_STATES_UP_TO_SAFEGUARD = 20_000
# The rounding error of the solver's values, relative to the size of the costs.
_ROUNDING = 1e-8
# The truncated probability that a first, approximate distribution allows.
_ROUGH_TOLERANCE = 1e-8
# The most states at which that distribution is refined. The full tolerance takes about five times as many.
_MOST_STATES_TO_REFINE = 60_000
# A note says so if the mistakes fail to explain this share of the regret, plus this many rounding errors.
_UNEXPLAINED_SHARE = 0.01
_UNEXPLAINED_ROUNDINGS = 100
# How many environment steps one step of the model takes in edge mode. In a slot, a stable policy makes one match on
# average, and then takes one more step to end the slot. A market's step is an arrival in either mode.
_EDGE_MODE_STEPS = {"model": 2, "market": 1}


class _SolverOptions(NamedTuple):
    max_states: int
    progress: Callable[[str], None]
    jobs: int


class _Discount(NamedTuple):
    """A discount factor for each step of the model, if there is one, and a remark on it."""

    gamma: float | None
    note: str = ""


def diagnose(
    model: ModelLike,
    policy: PolicyLike,
    *,
    gamma: float | None = None,
    max_states: int = MAX_STATES,
    progress: Callable[[str], None] | None = None,
    jobs: int | None = None,
) -> Diagnosis:
    """Split a policy's regret among the kinds of mistake that it makes, or say why its queues grow.

    The regret is the policy's long-run cost minus the optimal one. Both are computed exactly, so the model must be
    small enough for `solve`, unless the policy is unstable.

    Args:
        model: A `Model`, a `Market`, a scenario's name, a model file's path or an environment.
        policy: A deterministic policy, in any form that `as_policy` takes. It may be unstable.
        gamma: A discount factor for each slot or arrival, to see how much of the regret discounting explains. The
            default is the agent's own, if it is stable and was trained on the reward without shaping. Give 1 for none.
        max_states: The most states that the solver may use.
        progress: Called with a line of text at each stage, such as `print`.
        jobs: The most cores to use, by default all. The result does not depend on it.

    Returns:
        A `Diagnosis`, which prints as a table. `plots.mistakes` draws it.

    Raises:
        ModelError: The model is a market with a period, or with patience that is not exponential, or the environment
            replays a log.
        PolicyError: The policy has memory or makes random choices, or it makes a match that is not feasible.
        TooManyStatesError: The policy was not seen to be unstable, and the model is too large to solve.
        ValueError: `gamma` is not between 0 and 1.

    Example:
        >>> import gym_matching as gm
        >>> diagnosis = gm.diagnose("N", "h-mwt:tau=3", jobs=1)
        >>> round(diagnosis.regret, 2)
        1.16
        >>> print(diagnosis.mistakes[0])
        matches d1-s2 too early, mostly at d1 7, s2 7
    """
    given = policy
    policy, model = policy_and_markov_model(given, model, "diagnose")
    label = policy_label(given) if isinstance(given, str | os.PathLike) else policy.name
    options = _SolverOptions(
        max_states=whole_number(max_states, "max_states", _STATES_PER_POLICY_STATE),
        progress=progress or _say_nothing,
        jobs=job_count(jobs),
    )
    discount = _training_discount(model, policy) if gamma is None else _Discount(checked_gamma(gamma))
    with single_threaded_blas():
        diagnosis = replace(_examine(model, policy, options), policy=label)
    if gamma is None and not diagnosis.stable:
        # The answer "unstable" should not wait for a discounted problem that nobody asked to solve.
        return diagnosis
    return consistent_diagnosis(_with_discount(diagnosis, discount, options))


def _say_nothing(text: str) -> None:
    pass


def _examine(model: AnyModel, policy: Policy, options: _SolverOptions) -> Diagnosis:
    """Decide whether the policy is stable, and diagnose it accordingly."""
    stationary.require_exact_policy(model, policy)
    options.progress("looking for queues that grow")
    growth = growth_from(model, policy, np.zeros(len(model.classes), np.int64))
    # A safeguard bounds growing queues, so they can still be solved exactly if they visit few states.
    if growth.rises and (not policy.safeguard_rule or growth.visits_many_states):
        return _diagnose_unstable(model, policy, growth)
    if growth.drains_slowly and growth.visits_many_states:
        doubt = "Long queues neither shrank nor clearly grew, so the policy may be barely stable, at a very high cost."
        return _diagnose_unstable(model, policy, growth, doubt)

    options.progress("computing the policy's exact cost")
    if growth.rises:
        max_states = min(options.max_states, _STATES_UP_TO_SAFEGUARD)
    else:
        max_states = options.max_states // _STATES_PER_POLICY_STATE
    try:
        distribution = _stationary_distribution(model, policy, max_states)
    except UnstablePolicyError as error:
        growth = growth_from(model, policy, np.array(error.state))
        return _diagnose_unstable(model, policy, growth, str(error))
    except TooManyStatesError as error:
        if growth.rises:
            return _diagnose_unstable(model, policy, growth)
        longest = ", ".join(_growing_labels(model, growth))
        raise TooManyStatesError(f"{error} No queue was seen to grow without bound. The longest: {longest}.") from None

    diagnosis = _diagnose_stable(model, policy, distribution, options)
    if growth.rises and distribution.safeguard_share(model, policy) >= RELIANCE_SHARE:
        return replace(diagnosis, growing=_growing_labels(model, growth))
    return diagnosis


def _growing_labels(model: AnyModel, growth: Growth) -> tuple[str, ...]:
    return tuple(model.graph.labels[index] for index in growing_classes(model, growth.latest))


def _stationary_distribution(model: AnyModel, policy: Policy, max_states: int) -> stationary.Stationary:
    """A poor policy spreads over many states, most of which add little to its cost. Its tail is truncated sooner."""
    rough = stationary.stationary_distribution(model, policy, max_states, _ROUGH_TOLERANCE)
    if len(rough.queues) <= _MOST_STATES_TO_REFINE:
        with suppress(TooManyStatesError):
            return stationary.stationary_distribution(model, policy, max_states, known=rough.queues)
    return rough


def _diagnose_unstable(model: AnyModel, policy: Policy, growth: Growth, cause: str = "") -> Diagnosis:
    mistakes = tuple(refusals(model, policy, growth.latest))
    doubts = []
    if policy.safeguard_rule:
        doubts.append(f"Only its safeguard stops the queues from growing, near {policy.safeguard_rule.limit} pairs.")
    doubts += [cause] if cause else sentences(policy.why_unstable())
    about_policy = sentences(doubts_about(policy, model))
    remarks = tuple(each for each in about_policy if each in sentences(ASSUMED_BARE_COUNTS))
    doubts += [each for each in about_policy if each not in remarks]
    return Diagnosis(
        model=model,
        policy=policy.name,
        cost=math.inf,
        optimum=stored_optimum(model),
        mistakes=mistakes,
        growing=_growing_labels(model, growth),
        doubts=tuple(doubts),
        remarks=remarks,
        opening=growth.opening,
    )


def _diagnose_stable(
    model: AnyModel, policy: Policy, distribution: stationary.Stationary, options: _SolverOptions
) -> Diagnosis:
    decisions = decisions_of(model, policy, distribution)
    with within_limits(model, options.max_states):
        search = settled_search(model, None, options.max_states, options.progress, options.jobs)
        solution = solution_of(search)
        regrets = losses(search, distribution, decisions)
    rounding = _ROUNDING * search.problem.scale
    mistakes, profile = sorted_mistakes(model, decisions, regrets, rounding)
    diagnosis = Diagnosis(
        model=model,
        policy=policy.name,
        cost=distribution.cost(model),
        optimum=solution.cost,
        mistakes=tuple(mistakes),
        profile=profile,
    )

    exact = distribution.result(model, policy)
    doubts = [*exact.warnings, *with_labels({"The optimum": solution.warnings})]
    remarks = tuple(remark for remark in sentences(exact.note) if remark not in doubts)
    if distribution.truncated_mass > stationary.TOLERANCE:
        doubts.append(
            f"Its queues spread widely. Transitions with a probability of {distribution.truncated_mass:.0e} were "
            "truncated, so its cost is slightly underestimated."
        )
    tolerance = _UNEXPLAINED_SHARE * abs(diagnosis.regret) + _UNEXPLAINED_ROUNDINGS * rounding
    if not regrets.settled or abs(diagnosis.unexplained) > tolerance:
        doubts.append(
            f"The split among the mistakes is approximate: it had not converged with {len(search.queues):,} states."
        )
    return replace(diagnosis, doubts=tuple(doubts), remarks=remarks)


def _training_discount(model: AnyModel, policy: Policy) -> _Discount:
    """The discount that the policy was trained with, if it applies to the model's own cost."""
    training = policy.training
    if training is None or training.gamma >= 1:
        return _Discount(None)
    if training.shaped:
        note = (
            f"It learned from a shaped reward, so the effect of γ = {training.gamma:g} on the plain cost is not shown."
        )
        return _Discount(None, note)
    steps = _EDGE_MODE_STEPS[model.kind] if training.by_edge else 1
    if steps == 1:
        return _Discount(training.gamma)
    gamma = training.gamma**steps
    note = f"In edge mode a slot takes about {steps} steps, so its γ = {training.gamma:g} is about {gamma:g} a slot."
    return _Discount(gamma, note)


def _with_discount(diagnosis: Diagnosis, discount: _Discount, options: _SolverOptions) -> Diagnosis:
    """The diagnosis, with the long-run cost of the policy that is optimal for the discount."""
    if discount.note:
        diagnosis = replace(diagnosis, remarks=(*diagnosis.remarks, discount.note))
    if discount.gamma is None:
        return diagnosis

    doubts = list(diagnosis.doubts)

    def solved_cost(gamma: float | None) -> float:
        solution = solve(
            diagnosis.model, gamma=gamma, max_states=options.max_states, progress=options.progress, jobs=options.jobs
        )
        name = "The optimum" if gamma is None else "The discounted optimum"
        doubts.extend(with_labels({name: solution.warnings}))
        return solution.cost

    optimum = solved_cost(None) if diagnosis.optimum is None else diagnosis.optimum
    try:
        discount_cost = solved_cost(discount.gamma)
    except UnstablePolicyError:
        discount_cost = math.inf
    return replace(diagnosis, gamma=discount.gamma, optimum=optimum, discount_cost=discount_cost, doubts=tuple(doubts))
