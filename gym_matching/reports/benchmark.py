"""`benchmark`: policies on the same arrivals, beside the baselines, the bounds and the optimum."""

import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from gym_matching._support import Progress, load_entry_point, share, whole_number
from gym_matching.errors import PolicyError
from gym_matching.exact.optima import shipped_optimum
from gym_matching.files.lookup import ModelLike, as_model
from gym_matching.files.writing import plain
from gym_matching.model import Model
from gym_matching.policy import BASELINES, Policy, PolicyLike, as_policy, make_policy
from gym_matching.policy.registry import SHIPPED_AGENTS
from gym_matching.reports.report import Report
from gym_matching.simulation.estimate import DEFAULT_STEPS, LEAST_STEPS, Estimate, evaluate
from gym_matching.workload.relaxation import Relaxation, relax

FORMAT_VERSION = 1
REFERENCE = "h-mwt"


@dataclass(frozen=True, repr=False)
class Benchmark:
    """The benchmark table. It prints in a terminal and a notebook, and `table["h-mwt"]` is one `Estimate`."""

    model: str
    relaxation: Relaxation
    optimum: float | None
    policies: dict[str, Estimate]
    notes: dict[str, str]
    steps: int
    seed: int

    def __getitem__(self, name: str) -> Estimate:
        return self.policies[name]

    def gaps(self, name: str) -> dict[str, float | None]:
        """How far a policy's cost lies above each yardstick, as a fraction of that yardstick."""
        mean = self.policies[name].mean
        yardsticks = {
            "gap_to_h_mwt": self.policies[REFERENCE].mean if REFERENCE in self.policies else None,
            "gap_to_eta_hat": self.relaxation.eta_hat,
            "gap_to_lower_bound": self.relaxation.lower_bound,
            "gap_to_optimum": self.optimum,
        }
        return {
            key: mean / cost - 1 if cost and math.isfinite(mean + cost) else None for key, cost in yardsticks.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. An unstable policy's mean is None."""
        policies = {
            name: asdict(estimate) | self.gaps(name) | {"note": self._note(name)}
            for name, estimate in self.policies.items()
        }
        head = {"version": FORMAT_VERSION, "model": self.model, "steps": self.steps, "seed": self.seed}
        return plain(head | {"relaxation": asdict(self.relaxation), "optimum": self.optimum, "policies": policies})

    def _note(self, name: str) -> str:
        return "; ".join(filter(None, (self.policies[name].note, self.notes[name])))

    def _row(self, name: str, columns: Iterable[str]) -> list[str]:
        estimate, gaps = self.policies[name], self.gaps(name)
        cells = ["" if gaps[key] is None else f"{round(gaps[key] or 0, 4) + 0:+.2%}" for key in columns]
        if estimate.stable is False:
            return [name, "unstable", "", *cells]
        doubt = "" if estimate.stable else "?"
        return [name, f"{estimate.mean:.3f}{doubt}", f"± {max(estimate.half_width, 0.001):.3f}", *cells]

    def _report(self) -> Report:
        columns = {"gap_to_h_mwt": "vs h-MWT", "gap_to_eta_hat": "vs η̂*"}
        columns |= {"gap_to_optimum": "vs optimum"} if self.optimum else {"gap_to_lower_bound": "vs lower_bound"}
        names = sorted(self.policies, key=lambda name: round(self.policies[name].mean, 6))
        optimum = f"optimum {self.optimum:.3f}, " if self.optimum else ""
        sharing: dict[str, list[str]] = {}
        for name in filter(self._note, names):
            sharing.setdefault(self._note(name), []).append(name)
        return Report(
            f"{self.model}: long-run mean of c·X, {self.steps:,} slots, seed {self.seed}",
            ["policy", "cost", "95%", *columns.values()],
            [self._row(name, columns) for name in names],
            [
                f"{optimum}lower_bound {self.relaxation.lower_bound:.3f}, η̂* {self.relaxation.eta_hat:.3f}",
                *(f"{', '.join(group)}: {note}" for note, group in sharing.items()),
            ],
        )

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def _standard_policies(model: Model) -> dict[str, Policy]:
    policies = {}
    for name in BASELINES:
        with suppress(PolicyError):  # Those that match both new items need max_matches of 2.
            policies[name] = make_policy(name, model)
    available = load_entry_point("gym_matching.agents.shipped:available")
    return policies | {name: make_policy(name, model) for name in SHIPPED_AGENTS if available(model, name)}


def labelled_policies(policies: Any, model: ModelLike) -> dict[str, Policy]:
    """From a mapping of labels to policies, a list of policies, or one policy."""
    if isinstance(policies, Mapping):
        return {str(label): as_policy(policy, model) for label, policy in policies.items()}
    labelled: dict[str, Policy] = {}
    for given in policies if isinstance(policies, list | tuple) else [policies]:
        policy, named = as_policy(given, model), isinstance(given, str | os.PathLike)
        label = os.fspath(given) if named else policy.name
        if not named and (label in labelled or label in BASELINES | SHIPPED_AGENTS):
            label = f"{label} #{len(labelled) + 1}"
        labelled[label] = policy
    return labelled


def benchmark(
    model: ModelLike,
    policies: Mapping[str, PolicyLike] | PolicyLike = (),
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    baselines: Iterable[str] | None = None,
    solve: bool = False,
    progress: Progress | None = None,
) -> Benchmark:
    """Evaluate policies on the same arrivals.

    Args:
        policies: Your policies, as a mapping from labels or as a list.
        baselines: The names to show beside them. By default, every baseline and any shipped agent.
        solve: Compute the optimum, for a model that is not a scenario with a shipped one.
    """
    given, model = labelled_policies(policies or (), model), as_model(model)
    steps, seed = whole_number(steps, "steps", LEAST_STEPS), whole_number(seed, "seed")
    names = [baselines] if isinstance(baselines, str) else baselines
    entries = (_standard_policies(model) if names is None else labelled_policies(list(names), model)) | given
    optimum = shipped_optimum(model)
    if optimum is None and solve:
        from gym_matching.exact import optimum as solver

        optimum = solver.solve(model).cost
    estimates = {}
    for number, (label, policy) in enumerate(entries.items()):
        try:
            estimates[label] = evaluate(model, policy, steps, seed, progress=share(progress, number, len(entries)))
        except PolicyError as error:
            raise error if label == policy.name else PolicyError(f"{label}: {error}") from None
    notes = {label: policy.note for label, policy in entries.items()}
    return Benchmark(model.name, relax(model), optimum, estimates, notes, steps, seed)
