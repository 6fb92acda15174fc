"""`exact_cost`: a deterministic policy's long-run cost, from the stationary distribution of its queues.

The queues are unbounded, so the distribution is computed on a finite set of them. A short simulation finds the likely
queues. The set then grows where probability flows out of it, until that outflow is below the tolerance.
`_solve_until_accurate` is that loop, and `growing_chain.py` has each of its steps.

A very large price makes even a tiny probability matter, so the tolerance is lowered in proportion to such a price.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.errors import PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.exact.direct_costs import direct_costs
from gym_matching.exact.growing_chain import GrowingChain
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.convert import PolicyLike, policy_and_markov_model
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.policy.base import doubts_about
from gym_matching.policy.safeguard import PolicyResult
from gym_matching.simulation.audit import audit_opening, is_audited
from gym_matching.simulation.runners.transitions import TransitionTable
from gym_matching.support import Array
from gym_matching.support.text import figure, joined, wrapped
from gym_matching.support.threads import single_threaded_blas

MAX_STATES = 400_000
TOLERANCE = 1e-12

_MAX_ENTRIES = 30_000_000  # States × (events + edges + classes), which keeps the memory near a gigabyte.
_MAX_EVENTS = 400  # With more, even the likeliest queues overfill the table.
_STALLED = 0.7  # A round should cut the outflow many times over. If this share remains, the policy may be unstable.
_ROUND_GAIN = 1e-4  # A round aims at this share of the last outflow. Aiming lower would rest on poor estimates.
_MARGIN = 0.2  # The last round aims at this share of the tolerance, to avoid another.
_FIRST_LAYERS = 16  # The layers of queues to add after the first solve. The number doubles with each round.
_MOST_LAYERS = 256  # Beyond this many, the estimated probabilities are too poor to go on without solving.
_BOUNDARY_MASS = 1e4  # Queues at the boundary have no known path back, and hold up to this many times the outflow.
_MOST_STRANDED = 0.5  # Whatever the tolerance, most of the probability must have a path back to the anchor.
_ANCHOR_MOVES = 12  # A stable chain moves its anchor once or twice.
_USUAL_PRICE = 1e5  # The tolerance is lowered for a price that is above this many times the cost of a step.
# The rounding error of the probabilities is about 10⁻¹⁶ times the steps for which one item waits.
_LONGEST_WAIT = 1e10


@dataclass(frozen=True)
class ExactCost(PolicyResult):
    """The result of `exact_cost`.

    Attributes:
        policy: The policy's name.
        cost: Its long-run average cost: the mean of c·X in a model, and the cost per unit of time in a market.
        truncated_mass: The probability per step of leaving the set of states on which the cost was computed.
        states: The number of queue states that have a positive probability.
        note: What to know when reading the cost, such as how often a safeguard decided. It is usually empty.
        safeguard_share: The share of the steps in which a safeguard decides in the policy's place.

    Example:
        >>> import gym_matching as gm
        >>> result = gm.exact_cost("N", "maxweight")
        >>> result.policy
        'maxweight'
        >>> result.truncated_mass <= 1e-12
        True
    """

    policy: str
    cost: float
    truncated_mass: float
    states: int
    note: str = ""
    safeguard_share: float = field(default=0.0, repr=False)

    def __str__(self) -> str:
        size = f"{self.states:,} states, truncated mass {self.truncated_mass:.1e}"
        return wrapped(joined(f"{self.policy}: {figure(self.cost, places=4)} ({size})", self.note))


@dataclass(frozen=True)
class Stationary:
    """The stationary distribution of the queues Q under a policy."""

    queues: Array
    probabilities: Array  # The share of time at each queue.
    truncated_mass: float
    flows: Array  # Matches per unit of time, by edge.
    immediately_lost: Array  # By class: the items per unit of time that cannot wait, and are not matched.
    doubt: str = ""  # Why the cost may be less accurate than `truncated_mass` suggests.

    def _cost_terms(self, model: AnyModel) -> Array:
        costs = direct_costs(model)
        waiting = self.probabilities @ self.queues @ costs.waiting
        losses = costs.immediate_losses @ self.immediately_lost
        return np.r_[costs.fixed_rate, waiting, losses, -costs.rewards * self.flows]

    def cost(self, model: AnyModel) -> float:
        """The long-run average cost."""
        return float(self._cost_terms(model).sum())

    def scale(self, model: AnyModel) -> float:
        """The size of the terms in `cost`, against which an error is small or large."""
        return float(abs(self._cost_terms(model)).sum())

    def result(self, model: AnyModel, policy: Policy) -> ExactCost:
        """The cost of `policy`, whose distribution this is, with its warnings."""
        return ExactCost(
            policy=policy.name,
            cost=self.cost(model),
            truncated_mass=self.truncated_mass,
            states=len(self.queues),
            note=self.note(model, policy),
            safeguard_share=self.safeguard_share(model, policy),
        )

    def safeguard_share(self, model: AnyModel, policy: Policy) -> float:
        """The share of the policy's decisions that its safeguard makes."""
        if policy.safeguard_rule is None:
            return 0.0
        event_rates = self.probabilities * model.dynamics.pace(self.queues)
        return policy.safeguard_rule.share(model, self.queues, event_rates)

    def note(self, model: AnyModel, policy: Policy) -> str:
        """What a reader of the cost of `policy`, whose distribution this is, should know."""
        safeguard_note = ""
        if policy.safeguard_rule:
            safeguard_note = policy.safeguard_rule.note(self.safeguard_share(model, policy))
        return joined(safeguard_note, self.doubt, doubts_about(policy, model))

    def before_decision(self, model: AnyModel) -> tuple[Array, Array]:
        """The states X = Q + A and their probabilities. A state may appear more than once."""
        chances = model.dynamics.chances(self.queues)
        return model.dynamics.after(self.queues), (self.probabilities[:, None] * chances).ravel()


def require_stable_policies(model: AnyModel) -> None:
    """Raise if no policy can be stable on this model."""
    if fault := model.why_no_policy_is_stable:
        raise UnstablePolicyError(f"{model.name} has no finite cost: {fault}.")


def require_exact_policy(model: AnyModel, policy: Policy) -> None:
    """Raise unless the policy's decision depends on the state alone."""
    require_stable_policies(model)
    if not policy.deterministic:
        raise PolicyError(
            f"The policy {policy.name} is not deterministic: it has memory or chance. "
            "Estimate its cost with gm.evaluate."
        )
    if isinstance(policy, ExternalAgent):
        policy.warn_about_ignored_wrappers()
    if is_audited(policy):
        audit_opening(model, policy)


def _empty_table(model: AnyModel, policy: Policy, max_states: int) -> TransitionTable:
    """A table for the policy's transitions, with as many states as the memory allows."""
    events = len(model.dynamics)
    if events > _MAX_EVENTS:
        raise TooManyStatesError(
            f"{model.name} has {events:,} kinds of event, and exact costs stop at {_MAX_EVENTS}. Use gm.evaluate."
        )
    entries = _MAX_ENTRIES * max(1, max_states // MAX_STATES)  # Asking for more states raises the memory limit too.
    entries_per_state = events + len(model.edges) + len(model.classes)
    return TransitionTable(model, policy, min(max_states, entries // entries_per_state))


def _solve_until_accurate(
    chain: GrowingChain, tolerance: float, report: Callable[[int, float], None] | None
) -> tuple[Array, float]:
    """Grow the chain until its outflow is within the tolerance. Returns its probabilities and that outflow."""
    previous_outflow = np.inf
    layers = _FIRST_LAYERS
    anchor_moves = 0
    while True:
        probabilities, inflow = chain.solve()
        outflow = float(inflow.sum())
        if report:
            report(len(chain.table), outflow)

        if outflow <= tolerance:
            stranded = chain.stranded(probabilities)
            if stranded.sum() <= min(_MOST_STRANDED, _BOUNDARY_MASS * tolerance):
                chain.check_recurrence(probabilities, anchor_moved=anchor_moves > 0)
                return probabilities, outflow
            # The anchor is transient: the chain leaves it for good. Restart from where the probability went.
            chain.anchor = int(stranded.argmax())
            previous_outflow = np.inf
            anchor_moves += 1
            if anchor_moves > _ANCHOR_MOVES:
                raise chain.unstable(chain.table.index.states[chain.anchor], "keep moving on, and never return from")
            continue

        if outflow > _STALLED * previous_outflow:
            chain.check_exits(inflow, probabilities)
        target = max(_MARGIN * tolerance, _ROUND_GAIN * outflow)
        try:
            chain.explore(inflow)
            chain.extend(inflow, target / np.count_nonzero(inflow), layers)
        except TooManyStatesError:
            chain.check_exits(inflow, probabilities)
            raise
        previous_outflow = outflow
        layers = min(2 * layers, _MOST_LAYERS)


def _distribution_of(table: TransitionTable, probabilities: Array, outflow: float) -> Stationary:
    """The chain steps from event to event. Weighting by the time between events gives shares of time."""
    model = table.model
    visited = np.flatnonzero(probabilities)
    queues = table.index.states[visited].astype(np.int64)
    times = probabilities[visited] / model.dynamics.pace(queues)
    shares = times / times.sum()
    matches = table.matches[visited]
    immediately_lost = np.zeros(len(model.classes))
    for kind in np.flatnonzero(model.dynamics.lasting == 0):
        own_edges = (model.ends == kind).any(axis=1)
        immediately_lost[kind] = model.rates[kind] * shares[~matches[:, own_edges].any(axis=1)].sum()
    return Stationary(queues, shares, outflow, probabilities[visited] @ matches / times.sum(), immediately_lost)


def _step_time(model: AnyModel, distribution: Stationary) -> float:
    return float(1 / (distribution.probabilities @ model.dynamics.pace(distribution.queues)))


def _tolerance_for_prices(model: AnyModel, distribution: Stationary, tolerance: float) -> float:
    """The tolerance, lowered if one queue, or a match that the policy makes, can cost far more than a usual step."""
    costs = direct_costs(model)
    queue_costs = costs.item_costs * distribution.queues.max(axis=0).clip(min=1)
    largest = max(queue_costs.max(), abs(costs.rewards[distribution.flows > 0]).max(initial=0))
    usual = _USUAL_PRICE * costs.step_size(distribution.scale(model), _step_time(model, distribution))
    return tolerance if largest <= usual else float(tolerance * usual / largest)


def _rounding_doubt(model: AnyModel, distribution: Stationary) -> str:
    """The doubt about a class that waits for so many steps that rounding disturbs its probabilities."""
    mean_queues = distribution.probabilities @ distribution.queues
    arrivals_per_step = model.rates * _step_time(model, distribution)
    too_slow = np.flatnonzero(np.minimum(mean_queues, 1) > _LONGEST_WAIT * arrivals_per_step)
    if len(too_slow) == 0:
        return ""
    return (
        f"the queue of {model.classes[too_slow[0]]} changes over {_LONGEST_WAIT:.0e} times more slowly than the "
        "others, so rounding errors may affect the cost"
    )


def stationary_distribution(
    model: AnyModel,
    policy: Policy,
    max_states: int = MAX_STATES,
    tolerance: float = TOLERANCE,
    known: Array | None = None,
    report: Callable[[int, float], None] | None = None,
) -> Stationary:
    """The stationary distribution of a deterministic policy's queues.

    `known` holds queues to start the set from. `report` is called after each round, with the number of states and the
    probability that flows out of them.

    Returns:
        The distribution, with a doubt if truncation or rounding may matter to its cost.
    """
    table = _empty_table(model, policy, max_states)
    chain = GrowingChain(table, known)
    probabilities, outflow = _solve_until_accurate(chain, tolerance, report)
    table.audit(probabilities)
    found = _distribution_of(table, probabilities, outflow)
    while found.truncated_mass > (needed := _tolerance_for_prices(model, found, tolerance)):
        try:
            found = _distribution_of(table, *_solve_until_accurate(chain, needed, report))
        except TooManyStatesError:
            doubt = "one price is so large that the states which were left out may affect the cost, so raise max_states"
            return replace(found, doubt=doubt)
    return replace(found, doubt=_rounding_doubt(model, found))


def exact_cost(
    model: ModelLike, policy: PolicyLike, *, max_states: int = MAX_STATES, tolerance: float = TOLERANCE
) -> ExactCost:
    """Compute the long-run average cost of a deterministic policy, without sampling noise.

    The cost comes from the stationary distribution of the policy's Markov chain, on a set of queue states that grows
    until almost no probability leaves it.

    Args:
        model: A `Model` or a `Market`, a scenario's name or environment id, a model file's path, or an environment.
        policy: A name with optional parameters, such as `"h-mwt:tau=13"`, a `Policy`, the path of a saved agent, a
            function from observation to action, or a Stable-Baselines3 model. It must decide from the state alone.
        max_states: The most queue states to use. A model with many classes or events gets fewer, to limit the memory.
        tolerance: The largest `truncated_mass` to accept: the probability per step of leaving the set of states.
            It is lowered if some price is over 100,000 times the cost of a usual step.

    Returns:
        The cost, with the size and the accuracy of the computation.

    Raises:
        UnstablePolicyError: The queues grow, from empty or from a state that the policy can reach. The error's `state`
            says where.
        TooManyStatesError: The tolerance needs more than `max_states`, or the model has over 400 kinds of event, such
            as pairs that can arrive. `evaluate` estimates the cost instead.
        PolicyError: The policy is not deterministic, or its long-run cost depends on its first arrivals.
        ModelError: The model is a market with a period, or with patience that is not exponential.
        ValueError: `max_states` or `tolerance` is out of range.

    Example:
        >>> import gym_matching as gm
        >>> round(gm.exact_cost("N", "h-mwt").cost, 2)
        17.74
    """
    policy, model = policy_and_markov_model(policy, model, "exact_cost")
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    require_exact_policy(model, policy)
    with single_threaded_blas():
        distribution = stationary_distribution(model, policy, whole_number(max_states, "max_states", 1), tolerance)
    return distribution.result(model, policy)
