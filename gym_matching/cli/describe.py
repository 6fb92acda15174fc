"""`gym-matching describe`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import AsJson, Delta, ModelArgument, show
from gym_matching.files.writing import to_json

if TYPE_CHECKING:
    from gym_matching.model import Model

_CLASSES_SHOWN = 20  # On each side.


def _classes(model: Model, actions: int | None) -> str:
    from gym_matching.reports.report import Report
    from gym_matching.support.text import braces

    rows, split = [], len(model.demand)
    for side, (kind, start, names) in enumerate((("demand", 0, model.demand), ("supply", split, model.supply))):
        for i, name in enumerate(names[:_CLASSES_SHOWN], start):
            neighbours = braces((model.classes[j] for j in model.ends[model.ends[:, side] == i, 1 - side]), 8)
            rows.append([kind, name, neighbours[1:-1], f"{model.rates[i]:.4g}", f"{model.costs[i]:g}"])
        if len(names) > _CLASSES_SHOWN:
            rows.append([kind, f"... {len(names) - _CLASSES_SHOWN} more", "", "", ""])
    flat = "too many flat actions to list: use action_mode='edge'" if actions is None else f"{actions:,} actions"
    title = (
        f"{model.name}: {split} + {len(model.supply)} classes, {len(model.edges):,} edges, "
        f"{'independent' if model.independent else 'joint'} arrivals, up to {model.max_matches} matches a slot, {flat}"
    )
    return Report(title, ["side", "class", "matches", "rate", "cost"], rows, text_columns=3).text()


def describe(
    model: ModelArgument,
    delta: Delta = None,
    export: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the model as .toml or .json.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Let --export replace a file.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show a model, its bounds, its tightest sets, and whether h-MWT's guarantee applies."""
    from gym_matching.files.document import to_document
    from gym_matching.files.lookup import as_model
    from gym_matching.model.actions.numbering import flat_limit, most_actions
    from gym_matching.reports.report import Report
    from gym_matching.support.text import braces
    from gym_matching.workload.assumptions import check_assumptions

    resolved = as_model(model, delta)
    if export is not None:
        if export.exists() and not overwrite:
            raise FileExistsError(f"{export} exists. Choose another name, or replace it with --overwrite.")
        gm.save_model(resolved, export)
        typer.echo(f"wrote {export}", err=True)
    actions = len(resolved.matchings) if most_actions(resolved.graph) <= flat_limit(resolved.graph) else None
    bounds, verdict = gm.relax(resolved), check_assumptions(resolved)
    if as_json:
        facts = {
            "version": 1,
            "model": to_document(resolved),
            "actions": actions,
            "relaxation": asdict(bounds),
        }
        sets = [{"demand": names, "delta": margin} for names, margin in verdict.tightest_sets]
        print(to_json(facts | asdict(verdict) | {"tightest_sets": sets}), end="")
        return
    rows = [[braces(names), f"{margin:.4g}"] for names, margin in verdict.tightest_sets]
    tightest = Report("NCond holds. The tightest demand sets:", ["set", "δ"], rows).text()
    show(_classes(resolved, actions), bounds, tightest, "\n".join(verdict.explanation))
