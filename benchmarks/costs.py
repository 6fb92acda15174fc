"""Every baseline's cost on the small scenarios: exact where it can be, else over 5×10⁶ slots.

python benchmarks/costs.py
"""

from contextlib import suppress

from measure import header, row

import gym_matching as gm
from gym_matching.exact.optima import SOLVED_SCENARIOS
from gym_matching.policy import BASELINES
from gym_matching.relaxations.bound import standard_bound


def cost(scenario: str, policy: str) -> str:
    if gm.make_policy(policy, scenario).deterministic:
        with suppress(gm.TooManyStatesError, gm.UnstablePolicyError):
            return f"{gm.exact_cost(scenario, policy).cost:.3f}"
    estimate = gm.evaluate(scenario, policy)
    labels = {False: "unstable", None: "does not settle"}
    return labels.get(estimate.stable, f"{estimate.mean:.3f} ± {max(estimate.half_width, 0.001):.3f}")


if __name__ == "__main__":
    header("", *SOLVED_SCENARIOS)
    row("η̂*", *(f"{gm.relax(scenario).eta_hat:.3f}" for scenario in SOLVED_SCENARIOS))
    row("`lower_bound`", *(f"{gm.relax(scenario).lower_bound:.3f}" for scenario in SOLVED_SCENARIOS))
    row("joint bound", *(f"{standard_bound(gm.scenario(name)).value:.3f}" for name in SOLVED_SCENARIOS))
    row("optimum", *(f"{gm.solve(scenario).cost:.3f}" for scenario in SOLVED_SCENARIOS))
    for name in BASELINES:
        row(f"`{name}`", *(cost(scenario, name) for scenario in SOLVED_SCENARIOS))
