"""Agents from outside this package, which see observations and give actions."""

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gym_matching.envs.common import Scoring
from gym_matching.errors import PolicyError
from gym_matching.interop.effects import Route, sample, through
from gym_matching.interop.layers import Layer
from gym_matching.interop.scoring_mode import borrowed
from gym_matching.interop.spaces import Observation, alike, excursion
from gym_matching.interop.stepper import EnvStepper
from gym_matching.lookup import as_model
from gym_matching.model import AnyModel
from gym_matching.model.log import ArrivalLog
from gym_matching.policy import make_policy
from gym_matching.policy.adapters import ActionPolicy
from gym_matching.policy.base import add_doubt
from gym_matching.support import Array, warn

_OPENING_STEPS = 200  # From empty queues, where the agent will spend its time. A short episode ends within them, too.


class _Answer(NamedTuple):
    seen: Observation
    masks: list[Array]
    action: Any


class ExternalAgent(ActionPolicy):
    """Where its `route` is certain and it is deterministic, evaluators remember its decisions. Else it plays there.

    Attributes:
        wants_masks: Whether `respond` reads its masks.
        side_by_side: Whether it keeps the memory of each row apart, so that it can play many chains at once.
    """

    route: Route
    wants_masks = side_by_side = False
    _strayed = False

    def respond(self, observations: list[Observation], masks: list[Array]) -> Sequence[Any]:
        """The actions for these rows of an environment, which go on from the last call."""
        raise NotImplementedError

    def respond_to_batch(self, observations: Observation, masks: Array) -> Any:
        raise NotImplementedError

    def take_route(self, route: Route) -> None:
        self.route = route
        if route.safeguard_rule:
            self.guard(route.safeguard_rule, make_policy(route.safeguard_rule.baseline, as_model(route.env)))

    @property
    def must_play(self) -> bool:
        return not (self.deterministic and self.route.certain)

    def borrow(self, model: AnyModel, log: ArrivalLog | None = None) -> AbstractContextManager[Layer]:
        """Its environment, to play in."""
        return borrowed(self.route.env, Scoring(model, self.invalid_action, log, self.route.time_limits))

    def act(self, observations: Array, masks: Array) -> Array:
        if self.route.stages is None:
            raise PolicyError(
                f"The policy {self.name} is not a deterministic function of the state: what it sees or does depends on "
                f"{', '.join(self.route.unknown) or 'its environment or its past'}. "
                "Score it with gm.evaluate or gm.benchmark."
            )
        seen = through(self.route.stages, observations, masks)
        self.watch(seen)
        return np.asarray(self.respond_to_batch(seen, masks))

    def watch(self, batch: Observation) -> None:
        """Say once if the agent is shown something that its observation space rules out."""
        if self.route.space is not None and not self._strayed and (found := excursion(self.route.space, batch)):
            self._strayed = True
            add_doubt(self, f"its {found}")
            warn(f"The policy {self.name} may not have been trained for what it is shown: its {found}.")

    def warn_if_unsure(self) -> None:
        """For a method that cannot play in the environment."""
        if self.route.stages is not None and self.route.unknown:
            warn(
                f"{', '.join(self.route.unknown)} changed nothing in a short trial, so this result leaves it out. "
                "gm.evaluate plays through it."
            )

    def play_unless_it_repeats_itself(self) -> None:
        """Its decisions are remembered only if it gives the same answers with its environment elsewhere."""
        at_stake = self.deterministic and (self.route.stages is not None or self.side_by_side)
        if at_stake and not self._repeats(self._answers_in_play()):
            self.side_by_side = False  # It would not see the copies of its environment.
            self.route = replace(self.route, stages=None)
            add_doubt(self, "it reads its environment, or has memory or chance, so it was asked in every step")

    def _answers_in_play(self) -> list[_Answer]:
        answers = []

        def choose(session: EnvStepper, observation: Observation) -> Any:
            seen = session.bare_observations()[0] if self.route.bare else observation
            shown = copy.deepcopy(seen)
            masks = session.masks()
            (action,) = self.respond([seen], copy.deepcopy(masks))
            answers.append(_Answer(shown, masks, copy.deepcopy(action)))
            return action if session.action_space.contains(np.asarray(action)) else 0  # Scoring names a bad one.

        scoring = Scoring(self.model, "clip", time_limits=self.route.time_limits)
        # It need not work in states that it never meets. If it fails in others, scoring will say so.
        with borrowed(self.route.env, scoring) as env, suppress(Exception):
            session = EnvStepper(env)
            (observation,) = session.reset([np.random.default_rng(0)])
            for _ in range(_OPENING_STEPS):
                (observation,) = session.step([choose(session, observation)])
            sample(self.model, [session], choose)
        return answers

    def _repeats(self, answers: list[_Answer]) -> bool:
        """It is asked again with the environment unstarted, and as the user left it. An error is another answer."""

        def same_again() -> bool:
            again = copy.deepcopy(answers[::-1])
            return all(alike(self.respond([each.seen], each.masks)[0], each.action) for each in again)

        try:
            with borrowed(self.route.env, Scoring(self.model)):
                unstarted = same_again()
            return unstarted and same_again()
        except Exception:
            return False
