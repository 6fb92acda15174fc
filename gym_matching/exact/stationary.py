"""`exact_cost`: a deterministic policy's long-run cost, from the stationary law of its queues.

A short simulation finds the likely queues. The set then grows where probability leaves it, until the
flow out is below the tolerance. `growth.py` does each of these steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.errors import PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.exact.growing_chain import GrowingChain
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.convert import PolicyLike, steady_policy_and_model
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.policy.base import doubts_about
from gym_matching.simulation.audit import audit_opening, is_audited
from gym_matching.simulation.runners.transitions import TransitionTable
from gym_matching.support import Array
from gym_matching.support.text import figure, joined, wrapped
from gym_matching.support.threads import serial_algebra

MAX_STATES = 400_000
TOLERANCE = 1e-12

_MAX_ENTRIES = 30_000_000  # States × (events + edges + classes), which keeps the memory near a gigabyte.
_MAX_EVENTS = 400  # With more, even the likeliest queues overfill the table.
_STALLED = 0.7  # Each round should cut the flow out many times over. One that leaves this share may feed a trap.
_ROUND_GAIN = 1e-4  # A round aims this far below the last flow out. Aiming further expands on poor guesses.
_MARGIN = 0.2  # The last round aims this far below the tolerance, to spare another.
# Layers between two solves. They double, as the tail turns out to be long.
_FIRST_LAYERS = 16
_MOST_LAYERS = 256
_FRINGE = 1e4  # The set's fringe has no known way back, and holds up to this many times the flow out.
_ANCHOR_MOVES = 12  # A chain that settles moves its anchor once or twice.


@dataclass(frozen=True)
class ExactCost:
    """The long-run mean of c·X.

    Attributes:
        truncated_mass: The probability, per slot, of a move that truncation cut.
        states: The number of queue states in the solve.
        note: Why this may not be the policy that was meant.
    """

    policy: str
    cost: float
    truncated_mass: float
    states: int
    note: str = ""

    def __str__(self) -> str:
        size = f"{self.states:,} states, truncated mass {self.truncated_mass:.1e}"
        return wrapped(joined(f"{self.policy}: {figure(self.cost, places=4)} ({size})", self.note))


@dataclass(frozen=True)
class Stationary:
    """The stationary law of the queues Q under a policy."""

    queues: Array
    probabilities: Array
    truncated_mass: float
    flows: Array  # Matches per unit of time, by edge.

    def cost(self, model: AnyModel) -> float:
        return float(model.dynamics.cost(self.probabilities @ self.queues) - model.dynamics.gains @ self.flows)

    def safeguard_share(self, model: AnyModel, policy: Policy) -> float:
        if policy.safeguard_rule is None:
            return 0.0
        return policy.safeguard_rule.share(model, self.queues, self.probabilities * model.dynamics.pace(self.queues))

    def note(self, model: AnyModel, policy: Policy) -> str:
        """What a reader of the cost of `policy`, whose law this is, should know."""
        guarded = policy.safeguard_rule.note(self.safeguard_share(model, policy)) if policy.safeguard_rule else ""
        return joined(guarded, doubts_about(policy, model))

    def before_decision(self, model: AnyModel) -> tuple[Array, Array]:
        """The states X = Q + A and their probabilities. A state may appear more than once."""
        chances = model.dynamics.chances(self.queues)
        return model.dynamics.after(self.queues), (self.probabilities[:, None] * chances).ravel()


def require_stable_policies(model: AnyModel) -> None:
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
        policy.warn_if_unsure()
    if is_audited(policy):
        audit_opening(model, policy)


def _table(model: AnyModel, policy: Policy, max_states: int) -> TransitionTable:
    if (events := len(model.dynamics)) > _MAX_EVENTS:
        raise TooManyStatesError(
            f"{model.name} has {events:,} kinds of event, and exact costs stop at {_MAX_EVENTS}. Use gm.evaluate."
        )
    affordable = _MAX_ENTRIES * max(1, max_states // MAX_STATES) // (events + len(model.edges) + len(model.classes))
    return TransitionTable(model, policy, min(max_states, affordable))


def stationary_distribution(
    model: AnyModel,
    policy: Policy,
    max_states: int = MAX_STATES,
    tolerance: float = TOLERANCE,
    known: Array | None = None,
    report: Callable[[int, float], None] | None = None,
) -> Stationary:
    """`known` holds queues to start from. `report` hears of the states and the flow out after each round."""
    table = _table(model, policy, max_states)
    chain = GrowingChain(table, known)
    previous = np.inf
    layers = _FIRST_LAYERS
    moves = 0
    while True:
        probabilities, inflow = chain.solve()
        lost = float(inflow.sum())
        if report:
            report(len(table), lost)
        if lost <= tolerance:
            stranded = chain.stranded(probabilities)
            if stranded.sum() <= min(0.5, _FRINGE * tolerance):
                break
            chain.anchor = int(stranded.argmax())
            previous = np.inf
            moves = moves + 1
            if moves > _ANCHOR_MOVES:
                raise chain.unstable(table.index.states[chain.anchor], "keep moving on, and never return from")
            continue
        if lost > _STALLED * previous:
            chain.look_for_trap(inflow, probabilities)
        try:
            chain.scout(inflow)
            chain.extend(inflow, max(_MARGIN * tolerance, _ROUND_GAIN * lost) / np.count_nonzero(inflow), layers)
        except TooManyStatesError:
            chain.look_for_trap(inflow, probabilities)
            raise
        previous = lost
        layers = min(2 * layers, _MOST_LAYERS)
    chain.check_recurrence(probabilities, moves > 0)
    table.audit(probabilities)
    likely = np.flatnonzero(probabilities)
    queues = table.index.states[likely].astype(np.int64)
    times = probabilities[likely] / model.dynamics.pace(queues)
    return Stationary(queues, times / times.sum(), lost, probabilities[likely] @ table.matches[likely] / times.sum())


def exact_cost(
    model: ModelLike, policy: PolicyLike, *, max_states: int = MAX_STATES, tolerance: float = TOLERANCE
) -> ExactCost:
    """The long-run average cost of a deterministic policy, without sampling noise.

    Args:
        max_states: The most queue states to remember.
        tolerance: The largest `truncated_mass` to accept.

    Raises:
        UnstablePolicyError: The queues grow, from empty or from a state that the policy can reach.
        TooManyStatesError: The tolerance needs more than `max_states`.
    """
    policy, model = steady_policy_and_model(policy, model, "exact_cost")
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    require_exact_policy(model, policy)
    with serial_algebra():
        law = stationary_distribution(model, policy, whole_number(max_states, "max_states", 1), tolerance)
    return ExactCost(policy.name, law.cost(model), law.truncated_mass, len(law.queues), law.note(model, policy))
