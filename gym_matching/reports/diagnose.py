"""`diagnose`: why a policy falls short of the optimum."""

import math
import os
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.errors import TooManyStatesError, UnstablePolicyError
from gym_matching.exact import stationary
from gym_matching.exact.optima import stored_optimum
from gym_matching.exact.optimum import checked_gamma, settled_search, solve, within_limits
from gym_matching.exact.regret import decisions_of, losses
from gym_matching.exact.search import Report
from gym_matching.interop.convert import PolicyLike, steady_policy_and_model
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.policy.base import doubts_about
from gym_matching.policy.safeguard import RELIANCE_SHARE
from gym_matching.reports.diagnosis import Diagnosis
from gym_matching.reports.entries import policy_label
from gym_matching.reports.mistakes import growing_classes, refusals, sorted_mistakes
from gym_matching.simulation.drift import Growth, growth_from
from gym_matching.support.text import sentence
from gym_matching.support.threads import job_count, serial_algebra

MAX_STATES = 1_500_000
_LEANING_STATES = 20_000  # For a policy whose queues grow up to its safeguard. More would take minutes, to say little.
_ROUNDING = 1e-8  # Of the size of the costs. The solver's own values are no more exact.
_ROUGH_TOLERANCE = 1e-8
_WORTH_REFINING = 60_000  # States. The full tolerance takes about five times as many, and far longer to solve.
_UNEXPLAINED = 0.01
_STEPS_PER_SLOT = 2  # In edge mode: a stable policy makes one match a slot on average, and then closes it.


def _growing(model: AnyModel, growth: Growth) -> tuple[str, ...]:
    return tuple(model.graph.labels[i] for i in growing_classes(model, growth.latest))


def _unstable(model: AnyModel, policy: Policy, growth: Growth, cause: str = "") -> Diagnosis:
    mistakes = tuple(refusals(model, policy, growth.latest))
    notes = [cause or sentence(policy.why_unstable()), sentence(doubts_about(policy, model))]
    if policy.safeguard_rule:
        notes.insert(0, f"Only its safeguard holds them, near {policy.safeguard_rule.limit} pairs.")
    optimum = stored_optimum(model)
    growing = _growing(model, growth)
    found = Diagnosis(model, policy.name, math.inf, optimum, mistakes, growing, opening=growth.opening)
    return replace(found, notes=tuple(filter(None, notes)))


def _stable(
    model: AnyModel, policy: Policy, law: stationary.Stationary, max_states: int, report: Report, jobs: int
) -> Diagnosis:
    made = decisions_of(model, policy, law)
    with within_limits(model, max_states):
        search = settled_search(model, None, max_states, report, jobs)
        lost = losses(search, law, made)
    least = _ROUNDING * search.problem.scale
    mistakes, profile = sorted_mistakes(model, made, lost, least)
    found = Diagnosis(model, policy.name, law.cost(model), search.problem.cost, tuple(mistakes), profile=profile)
    notes = [sentence(law.note(model, policy))]
    if law.truncated_mass > stationary.TOLERANCE:
        cut = f"{law.truncated_mass:.0e}"
        notes.append(f"Its queues spread widely. Moves with a chance of {cut} were cut, so its cost is a little low.")
    if not lost.settled or abs(found.unexplained) > _UNEXPLAINED * found.regret + 100 * least:
        notes.append(f"The split among the mistakes is rough: it had not settled with {len(search.queues):,} states.")
    return replace(found, notes=tuple(filter(None, notes)))


def _law(model: AnyModel, policy: Policy, max_states: int) -> stationary.Stationary:
    """A poor policy spreads over many states, most of them in a far tail that hardly costs. It gets a rougher law."""
    rough = stationary.stationary_distribution(model, policy, max_states, _ROUGH_TOLERANCE)
    if len(rough.queues) <= _WORTH_REFINING:
        with suppress(TooManyStatesError):
            return stationary.stationary_distribution(model, policy, max_states, known=rough.queues)
    return rough


def _examined(model: AnyModel, policy: Policy, max_states: int, report: Report, jobs: int) -> Diagnosis:
    stationary.require_exact_policy(model, policy)
    report("looking for queues that grow")
    growth = growth_from(model, policy, np.zeros(len(model.classes), np.int64))
    grows = growth.rises
    if grows and (not policy.safeguard_rule or growth.is_wide):
        return _unstable(model, policy, growth)
    if growth.lingers and growth.is_wide:
        doubt = "Long queues did not fall back, nor clearly rise. So it may be just stable, at a vast cost."
        return _unstable(model, policy, growth, doubt)
    report("computing the policy's exact cost")
    try:
        law = _law(model, policy, min(max_states, _LEANING_STATES) if grows else max_states // 3)
    except UnstablePolicyError as error:
        growth = growth_from(model, policy, np.array(error.state))
        return _unstable(model, policy, growth, str(error))
    except TooManyStatesError as error:
        if grows:
            return _unstable(model, policy, growth)
        raise TooManyStatesError(
            f"{error} No queue was seen to grow without bound. The longest: {', '.join(_growing(model, growth))}."
        ) from None
    found = _stable(model, policy, law, max_states, report, jobs)
    leans = grows and law.safeguard_share(model, policy) >= RELIANCE_SHARE
    return replace(found, growing=_growing(model, growth)) if leans else found


def _discount_of(model: AnyModel, policy: Policy) -> tuple[float | None, str]:
    """The discount for each slot that the policy was trained with, and what to know of it."""
    training = policy.training
    if training is None or training.gamma >= 1:
        return None, ""
    if training.shaped:
        return (
            None,
            f"It learned from a shaped reward, so what γ = {training.gamma:g} costs on the plain one is no guide.",
        )
    if training.by_edge and model.kind == "model":
        gamma = training.gamma**_STEPS_PER_SLOT
        return (
            gamma,
            f"In edge mode a slot takes about two steps, so its γ = {training.gamma:g} is about {gamma:g} a slot.",
        )
    return training.gamma, ""


def diagnose(
    model: ModelLike,
    policy: PolicyLike,
    *,
    gamma: float | None = None,
    max_states: int = MAX_STATES,
    progress: Report | None = None,
    jobs: int | None = None,
) -> Diagnosis:
    """Split a policy's distance from the optimum among kinds of mistake, or say why its queues grow.

    It takes any policy that `exact_cost` takes, and unstable ones too.

    Args:
        gamma: A discount for each slot, to see how much of the regret it explains. By default, that of an agent which
            learned from the plain reward and is stable. Give 1 for none.
        max_states, progress, jobs: As in `solve`.

    Raises:
        TooManyStatesError: The policy was not seen to be unstable, and the model is too large to solve.
    """
    source = policy
    policy, model = steady_policy_and_model(source, model, "diagnose")
    label = policy_label(source) if isinstance(source, str | os.PathLike) else policy.name
    max_states = whole_number(max_states, "max_states", 3)
    jobs = job_count(jobs)
    report = progress or (lambda text: None)
    given = gamma is not None
    gamma, note = (checked_gamma(gamma), "") if given else _discount_of(model, policy)
    with serial_algebra():
        found = replace(_examined(model, policy, max_states, report, jobs), policy=label)
    if not (given or found.stable):  # The verdict should not wait for a solve that nobody asked for.
        return found
    found = replace(found, gamma=gamma, notes=(*found.notes, note) if note else found.notes)
    if gamma is None:
        return found
    if found.optimum is None:
        found = replace(found, optimum=solve(model, max_states=max_states, progress=progress, jobs=jobs).cost)
    try:
        perfect = solve(model, gamma=gamma, max_states=max_states, progress=progress, jobs=jobs).cost
    except UnstablePolicyError:
        perfect = math.inf
    return replace(found, discount_cost=perfect)
