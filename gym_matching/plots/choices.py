"""Where policies cross-match, as a function of the workload."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from gym_matching.arguments import whole_number
from gym_matching.errors import TooManyStatesError
from gym_matching.exact.optimum import solve
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import Model
from gym_matching.plots.canvas import GUIDE, Plot, add_legend, literal, new_plot, style
from gym_matching.plots.costs import with_bottleneck
from gym_matching.policy.base import Policy, checked_match
from gym_matching.relaxations.workload import bottleneck_vector, cross_edges
from gym_matching.reports.entries import labelled_policies
from gym_matching.support import Array, Progress

_RARE = 1e-6


def visits(model: Model, policy: Policy, steps: int, seed: int) -> tuple[Array, Array, Array]:
    """States, the matchings made in them, and their probabilities: exact if possible, else from one run."""
    if policy.deterministic:
        with suppress(TooManyStatesError):
            states, probabilities = stationary_distribution(model, policy, tolerance=1e-9).before_decision(model)
            return states, checked_match(policy, model, states)[0], probabilities
    policy = copy.deepcopy(policy)
    law = model.dynamics
    policy.reset(seed)
    states, matchings = np.zeros((2, steps + 1, len(model.classes)), dtype=np.int64)
    for slot, pair in enumerate(np.random.default_rng([seed, 1]).choice(len(law), steps, p=law.probabilities), 1):
        states[slot] = states[slot - 1] - matchings[slot - 1]
        states[slot, [law.demand[pair], law.supply[pair]]] += 1
        matchings[slot] = checked_match(policy, model, states[slot : slot + 1])[0]
    return states[1:], matchings[1:], np.full(steps, 1 / steps)


def _by_workload(model: Model, states: Array, matchings: Array, probabilities: Array) -> list[tuple[int, float, float]]:
    """Each workload, the chance of a cross-match when one fits, and the workload's own probability."""
    xi = bottleneck_vector(model)
    possible = states[:, model.ends[cross_edges(model)]].min(axis=2).max(axis=1) > 0
    levels, level = np.unique(states @ xi, return_inverse=True)
    seen, could, did = (np.bincount(level, probabilities * each) for each in (1, possible, matchings @ xi < 0))
    shown = could > _RARE
    return list(zip(levels[shown].tolist(), (did[shown] / could[shown]).tolist(), seen[shown].tolist(), strict=True))


def decisions(
    model: ModelLike = "NN",
    policies: Any = ("h-mwt",),
    steps: int = 100_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """How often each policy takes a cross-match that fits, by workload, beside the optimum if it can be found.

    States are weighted by each policy's own steady state, so a line ends where its policy stops going.
    `steps` and `seed` matter only for a policy with memory, chance or too many states.
    """
    entries = labelled_policies(policies, model)
    model = as_slotted_model(model, "This figure", "gm.benchmark")
    tau = with_bottleneck(model).tau_star
    steps = whole_number(steps, "steps", 1)
    seed = whole_number(seed, "seed")
    given = set(entries)
    title = f"Where policies cross-match on {model.name}"
    try:
        entries = {"optimum (solved)" if "optimum" in entries else "optimum": solve(model).policy} | entries
    except TooManyStatesError:
        title += " (too large for an optimum)"
    plot, axes = new_plot(title, "workload W", "share of possible cross-matches taken")
    plot.columns = ("policy", "workload", "cross_match_share", "workload_probability")
    plot.rows = []
    for number, (label, policy) in enumerate(entries.items()):
        points = _by_workload(model, *visits(model, policy, steps, seed))
        plot.rows += [(label, *point) for point in points]
        look = (
            style(number) if label in given else {"color": "black", "marker": "o", "markersize": 9, "fillstyle": "none"}
        )
        axes.plot([row[0] for row in points], [row[1] for row in points], label=literal(label), **look)
        if progress:
            progress((number + 1) / len(entries))
    axes.axvline(-tau, **GUIDE, linestyle=":", label=f"−τ* = {-tau:.2f}")
    lowest = min(-tau, *(row[1] for row in plot.rows), 0)
    axes.set(xlim=(lowest - 1, max(4, tau / 3)), ylim=(-0.04, 1.04))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(plot)
    return plot
