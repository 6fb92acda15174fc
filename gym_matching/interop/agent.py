"""The base class of agents from outside this package, which take observations and give actions."""

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gym_matching.envs.common import EvaluationSettings
from gym_matching.errors import PolicyError
from gym_matching.interop.effects import WrapperEffects, apply_transforms
from gym_matching.interop.layers import Layer
from gym_matching.interop.scoring_mode import scoring_mode
from gym_matching.interop.spaces import Batch, Element, all_close, bounds_violation
from gym_matching.interop.stepper import EnvStepper
from gym_matching.interop.trials import run_trial
from gym_matching.lookup import as_model
from gym_matching.model import AnyModel
from gym_matching.model.log import ArrivalLog
from gym_matching.policy import make_policy
from gym_matching.policy.adapters import ActionPolicy
from gym_matching.policy.base import add_doubt, remove_doubt
from gym_matching.support import Array, warn

# The test for repeatable decisions takes this many steps from empty queues, where the agent will spend its time.
# A short episode ends within them, too.
_STEPS_FROM_EMPTY = 200


class _RecordedDecision(NamedTuple):
    observation: Element
    masks: list[Array]
    action: Element


class ExternalAgent(ActionPolicy):
    """An agent behind wrappers.

    If it is deterministic and the wrappers' effects are fully known, the evaluators cache its decisions, which come
    from `act`. Otherwise they run it in its environment, through `respond`.

    Attributes:
        effects: What the wrappers of its environment do.
        wants_masks: Whether `respond` reads its masks.
        rows_are_independent: Whether it keeps a separate memory for each row, so that replications can run together.
    """

    effects: WrapperEffects
    wants_masks = False
    rows_are_independent = False
    _warned_about_bounds = False

    def respond(self, observations: Sequence[Element], masks: list[Array]) -> Sequence[Element]:
        """The next action in each row of a running environment."""
        raise NotImplementedError

    def respond_to_batch(self, observations: Batch, masks: Array) -> Array | list[Element]:
        """An action for each observation of a batch."""
        raise NotImplementedError

    def set_effects(self, effects: WrapperEffects) -> None:
        """Put the agent behind these wrappers, and behind their safeguard if they have one."""
        self.effects = effects
        self.feature_model = effects.feature_model
        if rule := effects.safeguard_rule:
            self.use_safeguard(rule, make_policy(rule.baseline, as_model(effects.env)))

    @property
    def needs_environment(self) -> bool:
        """Whether it must be called at every step of its environment, because its decisions cannot be cached."""
        return not (self.deterministic and self.effects.fully_known)

    def environment_for_scoring(self, model: AnyModel, log: ArrivalLog | None = None) -> AbstractContextManager[Layer]:
        """A context that gives the agent's environment in scoring mode, and restores it at the end."""
        remove_doubt(self, self._ignored_wrappers_doubt())
        return scoring_mode(
            self.effects.env, EvaluationSettings(model, self.invalid_action, log, self.effects.time_limits)
        )

    def act(self, observations: Array, masks: Array) -> Array:
        if self.effects.transforms is None:
            causes = ", ".join(self.effects.unknown_wrappers) or "its environment or its past"
            raise PolicyError(
                f"The policy {self.name} is not a deterministic function of the state: what it sees or does depends on "
                f"{causes}. Score it with gm.evaluate or gm.benchmark."
            )
        wrapped = apply_transforms(self.effects.transforms, observations, masks)
        self.check_bounds(wrapped)
        return np.asarray(self.respond_to_batch(wrapped, masks))

    def check_bounds(self, observations: Batch) -> None:
        """Warn, once, if the agent is shown an observation outside its observation space."""
        if self.effects.space is None or self._warned_about_bounds:
            return
        if violation := bounds_violation(self.effects.space, observations):
            self._warned_about_bounds = True
            add_doubt(self, f"its {violation}")
            warn(f"The policy {self.name} may not have been trained for what it is shown: its {violation}.")

    def warn_about_ignored_wrappers(self) -> None:
        """Warn about unknown wrappers that an exact method leaves out, since it cannot run the environment."""
        if self.effects.transforms is not None and self.effects.unknown_wrappers:
            add_doubt(self, self._ignored_wrappers_doubt())
            warn(
                f"{', '.join(self.effects.unknown_wrappers)} changed nothing in a short trial, so this result leaves "
                "it out. gm.evaluate runs the agent through it."
            )

    def _ignored_wrappers_doubt(self) -> str:
        return f"this result leaves out {', '.join(self.effects.unknown_wrappers)}, which changed nothing in a trial"

    def check_repeatability(self) -> None:
        """Rule out cached decisions and parallel rows, unless the agent's actions depend on its observation alone."""
        if not self.deterministic:
            return
        if self.effects.transforms is None and not self.rows_are_independent:
            return  # Both are ruled out already.
        if not self._repeats(self._record_decisions()):
            self.rows_are_independent = False  # It would read its own environment, and not the copies.
            self.effects = replace(self.effects, transforms=None)
            add_doubt(self, "it reads its environment, or has memory or randomness, so it was called at every step")

    def _record_decisions(self) -> list[_RecordedDecision]:
        decisions = []

        def choose(stepper: EnvStepper, observation: Element) -> Element:
            if self.effects.gets_bare_observations:
                observation = stepper.bare_observations()[0]
            unmodified = copy.deepcopy(observation)  # The agent may write to its arguments.
            masks = stepper.masks()
            (action,) = self.respond([observation], copy.deepcopy(masks))
            decisions.append(_RecordedDecision(unmodified, masks, copy.deepcopy(action)))
            # An action outside the space is reported later, by the evaluator.
            return action if stepper.action_space.contains(np.asarray(action)) else 0

        scoring = EvaluationSettings(self.model, "clip", time_limits=self.effects.time_limits)
        # The agent need not work in states that it never reaches. If it fails in others, the evaluator will say so.
        with scoring_mode(self.effects.env, scoring) as env, suppress(Exception):
            stepper = EnvStepper(env)
            (observation,) = stepper.reset([np.random.default_rng(0)])
            for _ in range(_STEPS_FROM_EMPTY):
                (observation,) = stepper.step([choose(stepper, observation)])
            run_trial(self.model, [stepper], choose)
        return decisions

    def _repeats(self, decisions: list[_RecordedDecision]) -> bool:
        """Whether it decides the same again, with its environment not yet reset and also as the user left it."""

        def decides_the_same() -> bool:
            for decision in copy.deepcopy(decisions[::-1]):
                action = self.respond([decision.observation], decision.masks)[0]
                if not all_close(action, decision.action):
                    return False
            return True

        try:
            with scoring_mode(self.effects.env, EvaluationSettings(self.model)):
                if not decides_the_same():
                    return False
            return decides_the_same()
        except Exception:  # It did not fail the first time, so this is a different answer.
            return False
