"""`Diagnosis`: why a policy falls short of the optimum, as text, HTML and JSON.

Its rows are `mistakes`, `_footer` gathers the remarks below them, and `warnings` the doubts.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from gym_matching.files.writing import plain
from gym_matching.model import AnyModel
from gym_matching.reports.entries import model_title
from gym_matching.reports.mistakes import Mistake, RegretByState
from gym_matching.reports.report import Report, TabularResult
from gym_matching.support import Array
from gym_matching.support.text import figure, signed_figure

FORMAT_VERSION = 1
# The kinds of mistake that get a printed row of their own. The rest share one.
_MISTAKES_SHOWN = 8


def _percent(share: float) -> str:
    """A percentage with one decimal, or with three if one would show it as zero."""
    if share >= 0.001:
        return f"{share:.1%}"
    if share >= 0.00001:
        return f"{share:.3%}"
    return "<0.001%"


@dataclass(frozen=True, repr=False)
class Diagnosis(TabularResult):
    """A policy's regret, split among the kinds of mistake that it makes, as `diagnose` returns it.

    It prints as a table in a terminal and in a notebook, and `plots.mistakes` draws it.

    Attributes:
        model: The model or market.
        policy: The policy's label.
        cost: The policy's exact long-run cost. It is infinite if the policy is unstable, or if its queues grow up to
            its safeguard through too many states to solve.
        optimum: The optimal long-run cost. For an unstable policy it is None, unless it is stored or `gamma` is given.
            It is also None, and there are no `mistakes`, if a policy's cost shows it to be wrong.
        mistakes: Each `Mistake`, with the most costly first. For an unstable policy, they are the matches that it
            refuses while its queues grow.
        growing: The classes whose queues grow, without bound or until a safeguard takes over.
        gamma: The discount factor that was given, or was read from the agent.
        discount_cost: The long-run cost of the policy that is optimal for `gamma`, which a perfect learner would reach.
        doubts: The doubts about the numbers, as sentences. `warnings` has them, and says if the policy is unstable.
        remarks: What else there is to know about the policy, as sentences.
        profile: For a stable policy, the regret of each state in which it makes a mistake. The figure uses it.
        opening: For an unstable policy, the mean queues in its first steps, as (steps, classes). The figure uses it.

    Example:
        >>> import gym_matching as gm
        >>> diagnosis = gm.diagnose("N", "maxweight", jobs=1)
        >>> diagnosis.stable, round(diagnosis.cost, 1), round(diagnosis.regret, 1)
        (True, 30.9, 13.2)
    """

    model: AnyModel
    policy: str
    cost: float
    optimum: float | None
    mistakes: tuple[Mistake, ...]
    growing: tuple[str, ...] = ()
    gamma: float | None = None
    discount_cost: float | None = None
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    profile: RegretByState | None = field(default=None, compare=False)
    opening: Array | None = field(default=None, compare=False)

    @property
    def stable(self) -> bool:
        """Whether the policy has a finite long-run cost."""
        return math.isfinite(self.cost)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt about the policy's cost or its regret, as a sentence. Every output shows all of them."""
        if self.stable:
            return self.doubts
        return ("The policy is unstable, so it has no long-run cost of its own.", *self.doubts)

    @property
    def notes(self) -> tuple[str, ...]:
        """The doubts, and then the remarks."""
        return self.doubts + self.remarks

    @property
    def regret(self) -> float:
        """The policy's cost minus the optimum. It is infinite for an unstable policy, and else NaN with no optimum."""
        if not self.stable:
            return math.inf
        return math.nan if self.optimum is None else self.cost - self.optimum

    @property
    def unexplained(self) -> float:
        """The regret minus the costs of all the mistakes. A warning says so if it is more than 1% of the regret."""
        if not self.stable:
            return 0.0
        return self.regret - sum(mistake.cost for mistake in self.mistakes)

    @property
    def discount_regret(self) -> float | None:
        """The regret of the policy that is optimal for `gamma`, or None if there is no discount."""
        if self.discount_cost is None or self.optimum is None:
            return None
        return max(0.0, self.discount_cost - self.optimum)

    def to_dict(self) -> dict[str, Any]:
        """Give the diagnosis as plain data, which is what `gym-matching diagnose --json` prints.

        Returns:
            The format's `version`, the model's name, and every other attribute and property but `profile`, `opening`,
            `doubts` and `remarks`. Each mistake also has its `text`. An infinite cost is None.
        """
        document = {
            "version": FORMAT_VERSION,
            "model": self.model.name,
            "policy": self.policy,
            "stable": self.stable,
            "cost": self.cost,
            "optimum": self.optimum,
            "regret": self.regret,
            "unexplained": self.unexplained,
            "growing": self.growing,
            "notes": self.notes,
            "warnings": self.warnings,
            "gamma": self.gamma,
            "discount_cost": self.discount_cost,
            "discount_regret": self.discount_regret,
            "mistakes": [{**asdict(mistake), "text": str(mistake)} for mistake in self.mistakes],
        }
        return plain(document)

    def _footer(self) -> list[str]:
        """The lines below the table."""
        lines = []
        if self.stable and self.optimum is not None:
            if self.mistakes:
                lines.append(f"Unexplained: {self._cost_text(self.unexplained)}.")
            else:
                lines.append("It makes no mistake.")
            if self.growing:
                lines.append(f"Until the safeguard takes over, these queues grow: {', '.join(self.growing)}.")
        if discount := self._discount_sentence():
            lines.append(discount)
        return [*lines, *self.remarks]

    def _discount_sentence(self) -> str:
        if self.discount_cost is None or self.discount_regret is None:
            return ""
        subject = f"The policy that is optimal for γ = {self.gamma:g}"
        if math.isinf(self.discount_cost):
            return f"{subject} is itself unstable, so the discount explains any regret."
        its_cost = f"{subject} costs {figure(self.discount_cost)}"
        if not self.stable:
            return f"{its_cost}, so the discount is not why the queues grow."
        if self.discount_regret >= self.regret:
            return f"{its_cost}, which is no better than this one: the discount explains all of the regret."
        share = self.discount_regret / self.regret
        return (
            f"{its_cost}: the discount explains {self._cost_text(self.discount_regret)} of the regret, or {share:.0%}."
        )

    def _cost_text(self, cost: float) -> str:
        """A part of the regret, with as many decimals as the policy's cost."""
        return signed_figure(cost, self.cost).removeprefix("+")

    def _reports(self) -> list[Report]:
        if not self.stable:
            return [self._unstable_report()]
        if self.optimum is None:
            title = f"{model_title(self.model)}: the regret is not known."
            rows = [[self.policy, figure(self.cost)]]
            return [Report(title, ["policy", "cost"], rows, self._footer(), warnings=self.warnings)]
        return [self._stable_report(self.optimum)]

    def _unstable_report(self) -> Report:
        growing = ", ".join(self.growing)
        return Report(
            title=f"{model_title(self.model)}: {self.policy} is unstable. The queues that grow: {growing}.",
            columns=["mistake", "mostly at", "of steps"],
            rows=[[mistake.what, mistake.where, _percent(mistake.share)] for mistake in self.mistakes],
            footer=self._footer(),
            text_columns=2,
            warnings=self.warnings,
        )

    def _stable_report(self, optimum: float) -> Report:
        total = sum(mistake.cost for mistake in self.mistakes)

        def cells(what: str, where: str, cost: float, share: float) -> list[str]:
            return [what, where, _percent(share), self._cost_text(cost), f"{cost / total:.0%}"]

        rows = [cells(each.what, each.where, each.cost, each.share) for each in self.mistakes[:_MISTAKES_SHOWN]]
        if rest := self.mistakes[_MISTAKES_SHOWN:]:
            what = "1 more kind" if len(rest) == 1 else f"{len(rest)} more kinds"
            cost = sum(mistake.cost for mistake in rest)
            share = sum(mistake.share for mistake in rest)
            rows.append(cells(what, "", cost, share))
        title = (
            f"{model_title(self.model)}: {self.policy} costs {figure(self.cost)}, and the optimum {figure(optimum)}. "
            f"The regret is {self._cost_text(self.regret)}."
        )
        headings = ["mistake", "mostly at", "of steps", "cost", "part"]
        return Report(title, headings, rows, self._footer(), text_columns=2, warnings=self.warnings)
