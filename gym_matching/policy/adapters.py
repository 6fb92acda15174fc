"""`ActionPolicy`: turns an agent that chooses numbered actions into a policy that gives matching vectors."""

import numpy as np

from gym_matching.arguments import one_of
from gym_matching.errors import PolicyError
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import ACTION_MODES, INVALID_ACTION_RULES
from gym_matching.policy.base import Policy
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.support import Array

_MASK_ENTRIES = 2**21  # Batches are cut so that no array over actions grows past this.


class ActionPolicy(Policy):
    """Chooses actions as an agent in the environment would. `invalid_action` is the environment's rule."""

    def __init__(self, model: AnyModel, action_mode: str, invalid_action: str = "raise") -> None:
        super().__init__(model)
        self.actions = model.actions(one_of(action_mode, "action_mode", ACTION_MODES))
        self.invalid_action = one_of(invalid_action, "invalid_action", INVALID_ACTION_RULES)
        self.reads_clock = model.period is not None

    def act(self, observations: Array, masks: Array) -> Array:
        """One action for each bare float32 observation."""
        raise NotImplementedError

    def use_safeguard(self, safeguard_rule: SafeguardRule, baseline: Policy) -> None:
        """Let `baseline` decide where `safeguard_rule` applies."""
        self.safeguard_rule = safeguard_rule
        self._baseline = baseline

    def decide(self, states: Array, phases: Array | None = None) -> Array:
        states = self.checked_states(states)
        phases = self.checked_phases(phases, len(states))
        matchings = np.empty_like(states)
        own = np.arange(len(states))
        if self.safeguard_rule is not None:
            above_limit = self.safeguard_rule.applies(states)
            if above_limit.any():
                matchings[above_limit] = self._baseline.decide(states[above_limit])
                own = own[~above_limit]
        size = max(1, _MASK_ENTRIES // len(self.actions))
        for start in range(0, len(own), size):
            rows = own[start : start + size]
            matchings[rows] = self._matchings_of_slot(states[rows], None if phases is None else phases[rows])
        return matchings

    def _matchings_of_slot(self, states: Array, phases: Array | None) -> Array:
        """The matching of a whole slot, which in edge mode takes several actions."""
        if self.actions.mode == "flat":
            return self._matchings_of_action(states, phases)
        left = states.copy()
        rows = np.arange(len(states))
        for matches_left in range(self.model.max_matches, 0, -1):
            matched = self._matchings_of_action(left[rows], np.full(len(rows), matches_left))
            left[rows] -= matched
            rows = rows[matched.any(axis=1)]
            if not len(rows):
                break
        return states - left

    def _matchings_of_action(self, states: Array, last: Array | None) -> Array:
        """What one action matches in each state. `last` ends each observation: the matches left, or the phase."""
        observations = states if last is None else np.column_stack([states, last])
        masks = self.actions.masks(observations)
        chosen = np.asarray(self.act(observations.astype(np.float32), masks))
        if chosen.size != len(states) or chosen.dtype.kind not in "iu":
            raise PolicyError(
                f"The policy {self.name} must return one integer action for each observation, but gave "
                f"{chosen.dtype} of shape {chosen.shape} for {len(states)}."
            )
        chosen = chosen.reshape(-1)
        in_range = (chosen >= 0) & (chosen < len(self.actions))
        feasible = in_range & masks[np.arange(len(states)), np.where(in_range, chosen, 0)]
        if feasible.all():
            return self.actions.vectors(chosen)
        refused = ~feasible if self.invalid_action == "raise" else ~in_range
        if refused.any():
            row = refused.argmax()
            remedy = (
                "Use the mask, or wrap it in gm.as_policy(policy, model, invalid_action='clip')."
                if in_range[row]
                else f"Actions run from 0 to {len(self.actions) - 1}."
            )
            raise PolicyError(
                f"The policy {self.name} chose the infeasible action {chosen[row]} in state "
                f"{self.model.state_text(states[row])}. {remedy}"
            )
        if self.invalid_action == "noop":
            chosen = np.where(feasible, chosen, 0)
        return self.actions.clipped(states, chosen)
