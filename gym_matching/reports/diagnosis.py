"""`Diagnosis`: why a policy falls short of the optimum, as text, HTML and JSON."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from gym_matching.files.writing import plain
from gym_matching.model import AnyModel
from gym_matching.reports.mistakes import Mistake, Profile
from gym_matching.reports.report import Report
from gym_matching.support import Array
from gym_matching.support.text import figure, signed_figure

FORMAT_VERSION = 1
_SHOWN = 8


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else f"{share:.3%}" if share >= 1e-5 else "<0.001%"


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The distance from the optimum, split among kinds of mistake. `gm.plots.mistakes` draws it.

    Attributes:
        cost: The policy's exact long-run cost. Infinite if it is unstable, or would be without its safeguard.
        optimum: For an unstable policy it is not computed, and is None unless it ships.
        mistakes: Dearest first. For an unstable policy, the matches that it refuses while its queues grow.
        growing: The classes whose queues grow, without bound or until a safeguard takes over.
        gamma: The discount that was given, or read from the agent.
        discount_cost: The long-run cost of the policy that is optimal for `gamma`: where a perfect learner would end.
    """

    model: AnyModel
    policy: str
    cost: float
    optimum: float | None
    mistakes: tuple[Mistake, ...]
    growing: tuple[str, ...] = ()
    gamma: float | None = None
    discount_cost: float | None = None
    notes: tuple[str, ...] = ()
    profile: Profile | None = field(default=None, compare=False)
    opening: Array | None = field(default=None, compare=False)  # The mean queues in an unstable policy's first steps.

    @property
    def stable(self) -> bool:
        return math.isfinite(self.cost)

    @property
    def regret(self) -> float:
        return math.inf if self.optimum is None else self.cost - self.optimum

    @property
    def unexplained(self) -> float:
        """The part of the regret that no mistake accounts for."""
        return self.regret - sum(mistake.cost for mistake in self.mistakes) if self.stable else 0.0

    @property
    def discount_regret(self) -> float | None:
        """The regret that the discount alone would leave."""
        return None if self.discount_cost is None or self.optimum is None else self.discount_cost - self.optimum

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. An infinite cost is None."""
        names = "policy", "stable", "cost", "optimum", "regret", "unexplained", "growing", "notes"
        discount = "gamma", "discount_cost", "discount_regret"
        mistakes = [asdict(mistake) | {"text": str(mistake)} for mistake in self.mistakes]
        head = {"version": FORMAT_VERSION, "model": self.model.name}
        return plain(head | {name: getattr(self, name) for name in (*names, *discount)} | {"mistakes": mistakes})

    def _cost_text(self, cost: float) -> str:
        return signed_figure(cost, self.cost).removeprefix("+")

    def _discount_lines(self) -> list[str]:
        if self.discount_cost is None or self.discount_regret is None:
            return []
        perfect = f"The policy that is optimal for γ = {self.gamma:g}"
        if math.isinf(self.discount_cost):
            return [f"{perfect} is itself unstable, so the discount explains any regret."]
        start = f"{perfect} costs {figure(self.discount_cost)}"
        if not self.stable:
            return [f"{start}, so the discount is not why the queues grow."]
        if self.discount_regret >= self.regret:
            return [f"{start}, which is no better than this one: the discount explains all of the regret."]
        share = max(0.0, self.discount_regret) / self.regret
        return [
            f"{start}: the discount explains {self._cost_text(self.discount_regret)} of the regret, or {share:.0%}."
        ]

    def _unstable_report(self) -> Report:
        rows = [[each.what, each.where, _percent(each.share)] for each in self.mistakes]
        title = f"{self.model.name}: {self.policy} is unstable. The queues that grow: {', '.join(self.growing)}."
        return Report(title, ["mistake", "mostly at", "of steps"], rows, [*self._discount_lines(), *self.notes], 2)

    def _report(self) -> Report:
        if not self.stable or self.optimum is None:
            return self._unstable_report()
        total = sum(mistake.cost for mistake in self.mistakes)

        def row(what: str, where: str, cost: float, share: float) -> list[str]:
            return [what, where, _percent(share), self._cost_text(cost), f"{cost / total:.0%}"]

        rows = [row(each.what, each.where, each.cost, each.share) for each in self.mistakes[:_SHOWN]]
        if rest := self.mistakes[_SHOWN:]:
            cost = sum(each.cost for each in rest)
            share = sum(each.share for each in rest)
            rows.append(row(f"{len(rest)} more kind{'s' * (len(rest) > 1)}", "", cost, share))
        title = (
            f"{self.model.name}: {self.policy} costs {figure(self.cost)}, and the optimum {figure(self.optimum)}. "
            f"The regret is {self._cost_text(self.regret)}."
        )
        footer = [f"Unexplained: {self._cost_text(self.unexplained)}." if rows else "It makes no mistake."]
        if self.growing:
            footer.append(f"Until the safeguard takes over, these queues grow: {', '.join(self.growing)}.")
        columns = ["mistake", "mostly at", "of steps", "cost", "part"]
        return Report(title, columns, rows, [*footer, *self._discount_lines(), *self.notes], text_columns=2)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
