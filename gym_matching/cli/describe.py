"""`gym-matching describe`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import (
    AsJson,
    Delta,
    ModelArgument,
    Overwrite,
    export_prices,
    keep_quiet,
    refuse_to_replace,
    show,
)
from gym_matching.files.writing import to_json

if TYPE_CHECKING:
    from gym_matching.model import AnyModel, Market, Model

_CLASSES_SHOWN = 20  # On each side.


def _class_table(model: AnyModel, about: str, columns: dict[str, list[str]]) -> str:
    from gym_matching.reports.report import Report
    from gym_matching.support.text import braces

    rows, split = [], len(model.demand)
    for side, (kind, start, names) in enumerate((("demand", 0, model.demand), ("supply", split, model.supply))):
        for i, name in enumerate(names[:_CLASSES_SHOWN], start):
            neighbours = braces((model.classes[j] for j in model.ends[model.ends[:, side] == i, 1 - side]), 8)
            rows.append([kind, name, neighbours[1:-1], *(cells[i] for cells in columns.values())])
        if len(names) > _CLASSES_SHOWN:
            rows.append([kind, f"... {len(names) - _CLASSES_SHOWN} more", "", *[""] * len(columns)])
    title = f"{model.name}: {split} + {len(model.supply)} classes, {len(model.edges):,} edges, {about}"
    return Report(title, ["side", "class", "matches", *columns], rows, text_columns=3).text()


def _classes(model: Model, actions: int | None) -> str:
    flat = "too many flat actions to list: use action_mode='edge'" if actions is None else f"{actions:,} actions"
    about = (
        f"{'independent' if model.independent else 'joint'} arrivals, up to {model.max_matches} matches a slot, {flat}"
    )
    return _class_table(
        model, about, {"rate": [f"{x:.4g}" for x in model.rates], "cost": [f"{x:g}" for x in model.costs]}
    )


def market_classes(market: Market) -> str:
    figures = {"rate": market.rates}
    about = f"a market, per {market.unit or 'unit of time'}"
    if market.cycle is not None:
        figures["peak"] = market.cycle.rates.max(axis=0)
        about += f", with a period of {market.cycle.period:g} in {len(market.cycle):,} parts"
    figures |= {"cost": market.costs, "patience": market.patience, "loss": market.losses}
    columns = {name: [f"{x:.4g}".replace("inf", "never") for x in values] for name, values in figures.items()}
    if not market.is_exponential:
        columns["shape"] = [f"{x:.3g}".replace("inf", "fixed") for x in market.shapes]
    return _class_table(market, about, columns)


def _describe_market(market: Market, as_json: bool) -> None:
    from gym_matching.files.document import to_document
    from gym_matching.reports.report import Report
    from gym_matching.workload.fluid import fluid_optimum

    bound, flows = gm.bound(market), fluid_optimum(market).flows.tolist()
    if as_json:
        facts = {"version": 1, "model": to_document(market), "actions": len(market.edges) + 1}
        print(to_json(facts | {"bound": asdict(bound), "fluid_flows": flows}), end="")
        return
    rows = [
        [*edge, f"{reward:g}", f"{flow:.4g}"]
        for edge, reward, flow in zip(market.edges, market.rewards, flows, strict=True)
    ]
    more = [f"... {len(rows) - 2 * _CLASSES_SHOWN} more"] * (len(rows) > 2 * _CLASSES_SHOWN)
    columns = ["demand", "supply", "reward", "fluid flow"]
    edges = Report("Some policy is stable. The edges:", columns, rows[: 2 * _CLASSES_SHOWN], more, text_columns=2)
    show(market_classes(market), edges.text(), bound)


def describe(
    model: ModelArgument,
    delta: Delta = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the model as .toml or .json, or the prices of bid-price as .csv."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Show a model, its bounds, its tightest sets, and whether h-MWT's guarantee applies."""
    from gym_matching.files.document import to_document
    from gym_matching.files.lookup import as_model
    from gym_matching.model.actions.numbering import flat_limit, most_actions
    from gym_matching.reports.report import Report
    from gym_matching.support.text import braces
    from gym_matching.workload.assumptions import check_assumptions
    from gym_matching.workload.bound import standard_bound

    resolved = as_model(model, delta)
    if export is not None and export.suffix.lower() == ".csv":
        export_prices(resolved, export, overwrite)
    elif export is not None:
        refuse_to_replace(export, overwrite)
        gm.save_model(resolved, export)
        typer.echo(f"wrote {export}", err=True)
    keep_quiet(as_json)
    if isinstance(resolved, gm.Market):
        return _describe_market(resolved, as_json)
    actions = len(resolved.matchings) if most_actions(resolved.graph) <= flat_limit(resolved.graph) else None
    bounds, sharper, verdict = gm.relax(resolved), standard_bound(resolved), check_assumptions(resolved)
    if as_json:
        facts = {
            "version": 1,
            "model": to_document(resolved),
            "actions": actions,
            "relaxation": asdict(bounds),
            "bound": asdict(sharper),
        }
        sets = [{"demand": names, "delta": margin} for names, margin in verdict.tightest_sets]
        print(to_json(facts | asdict(verdict) | {"tightest_sets": sets}), end="")
        return
    rows = [[braces(names), f"{margin:.4g}"] for names, margin in verdict.tightest_sets]
    tightest = Report("NCond holds. The tightest demand sets:", ["set", "δ"], rows).text()
    show(_classes(resolved, actions), f"{bounds}\n{sharper}", tightest, "\n".join(verdict.explanation))
