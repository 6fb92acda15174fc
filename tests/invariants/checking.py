"""Running an invariant over random cases, and comparing costs."""

import warnings
from collections import Counter
from contextlib import suppress

import hypothesis
import numpy as np
from hypothesis import Phase, example, given, note, settings
from hypothesis import strategies as st

import gym_matching as gm

MAX_STATES = 20_000
ACCURACY = 2e-4
"""The error allowed in an optimum, as a share of the cost itself plus an ordinary cost. The largest price plays no
part, because an error that is small beside a price which nobody pays can be larger than the whole cost."""

_LEAST_CHECKED = 0.5
_REFUSALS = gm.ModelError, gm.PolicyError, gm.TooManyStatesError
# Hypothesis mixes constants from the source into the integers that it draws. Drawing bits keeps the examples fixed.
_seeds = st.tuples(*[st.booleans()] * 32).map(lambda bits: sum(bit << place for place, bit in enumerate(bits)))


class NoAnswerError(Exception):
    """The package refused a case, or warned about its result. That is no wrong number, but it is counted."""


def answer(function, *arguments, **options):
    """The result of a call, if it comes with no doubt."""
    try:
        result = function(*arguments, **options)
    except _REFUSALS as error:
        raise NoAnswerError(f"{function.__name__} refused: {error}") from None
    if result.warnings:
        raise NoAnswerError(f"{function.__name__} warned: {result.warnings[0]}")
    return result


def answers(function, model, policies, *arguments, **options):
    """The result for each of the policies that has one. A baseline may well be unstable, but not all of them."""
    results = {}
    for policy in policies:
        with suppress(NoAnswerError):
            results[policy] = answer(function, model, policy, *arguments, **options)
    if not results:
        raise NoAnswerError(f"{function.__name__} answered for no policy")
    return results


def bound(case):
    return answer(gm.bound, case.model, seconds=0).value


def optimum(case):
    return answer(gm.solve, case.model, max_states=MAX_STATES, jobs=1).cost


def estimate(case, policy):
    """An interval that is wider than the cost itself agrees with anything, so it counts as no answer."""
    result = answer(gm.evaluate, case.model, policy, steps=40_000, jobs=1)
    if result.half_width > tolerance(case, result.mean, accuracy=1):
        raise NoAnswerError("evaluate gave a wide interval")
    return result


def hindsight(case, log):
    cost = answer(gm.benchmark, case.model, log=log, baselines=["greedy"], draws=1).hindsight
    if cost is None:
        raise NoAnswerError("benchmark withheld the hindsight optimum")
    return cost


def tolerance(case, cost, accuracy=ACCURACY):
    return accuracy * (abs(cost) + case.ordinary_cost)


def assert_at_most(case, lower, upper, what, accuracy=ACCURACY):
    assert lower <= upper + tolerance(case, upper, accuracy), f"{what}: {lower!r} > {upper!r}"


def assert_same(case, first, second, what, accuracy=ACCURACY):
    assert abs(first - second) <= tolerance(case, first, accuracy), f"{what}: {first!r} != {second!r}"


def invariant(draw, *, effort, pinned=()):
    """Turn `check(case, rng)` into a test. It also fails if too few cases got an answer.

    Args:
        draw: Makes a case from a random generator.
        effort: The number of random cases, as a multiple of the profile's `max_examples`.
        pinned: Cases that once failed. They always run, and must get an answer.
    """

    def decorate(check):
        def test():
            outcomes = Counter()

            @hypothesis.seed(check.__name__)  # Each invariant gets cases of its own.
            @settings(max_examples=round(effort * settings().max_examples), phases=[Phase.explicit, Phase.generate])
            @given(seed=_seeds, pinned_case=st.none())
            def run(seed, pinned_case):
                rng = np.random.default_rng(seed)
                case = pinned_case or draw(rng)
                note(repr(case))
                try:
                    check(case, rng)
                except NoAnswerError as error:
                    if pinned_case:
                        raise
                    outcomes[str(error).partition(":")[0]] += 1
                else:
                    outcomes["checked"] += 1

            for case in pinned:
                run = example(seed=1, pinned_case=case)(run)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # Only a warning on the result itself excuses it.
                run()
            print(dict(outcomes))
            assert outcomes["checked"] >= _LEAST_CHECKED * outcomes.total(), outcomes

        test.check = check
        test.draw = draw
        return test

    return decorate
