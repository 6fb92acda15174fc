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

    rows = []
    split = len(model.demand)
    sided = model.graph.two_sided
    for side, (start, names) in enumerate(((0, model.demand), (split, model.supply))):
        for i, name in enumerate(names[:_CLASSES_SHOWN], start):
            neighbours = braces((model.classes[j] for j in model.ends[model.ends[:, side] == i, 1 - side]), 8)
            words = [model.graph.sides[i], name, neighbours[1:-1]] if sided else [name]
            rows.append([*words, *(cells[i] for cells in columns.values())])
        if more := max(len(names) - _CLASSES_SHOWN, 0):
            words = [model.graph.sides[start], f"... {more} more", ""] if sided else [f"... {more} more"]
            rows.append([*words, *[""] * len(columns)])
    heads, sizes = (
        (["side", "class", "matches"], f"{split} + {len(model.supply)}") if sided else (["class"], str(split))
    )
    title = f"{model.name}: {sizes} classes, {len(model.edges):,} edges, {about}"
    return Report(title, [*heads, *columns], rows, text_columns=len(heads)).text()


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
    from gym_matching.relaxations.fluid import fluid_optimum
    from gym_matching.reports.report import Report

    bound = gm.bound(market)
    fluid = fluid_optimum(market)
    if as_json:
        facts = {"version": 1, "model": to_document(market), "actions": len(market.edges) + 1, "bound": asdict(bound)}
        facts |= {"fluid_flows": fluid.flows.tolist(), "shadow_prices": fluid.shadow.tolist()}
        print(to_json(facts | {"unique_flow": fluid.unique()}), end="")
        return

    def table(title: str, heads: list[str], rows: list[list[str]], text_columns: int) -> str:
        more = [f"... {len(rows) - 2 * _CLASSES_SHOWN} more"] * (len(rows) > 2 * _CLASSES_SHOWN)
        return Report(title, heads, rows[: 2 * _CLASSES_SHOWN], more, text_columns).text()

    heads = ["demand", "supply"] if market.supply else ["edge"]
    rows = [
        [*(edge if market.supply else [label]), f"{reward:g}", f"{flow:.4g}"]
        for edge, label, reward, flow in zip(
            market.edges, market.graph.edge_labels, market.rewards, fluid.flows, strict=True
        )
    ]
    # Where impatient classes must meet in one edge, the rates alone cannot show that some policy is stable.
    title = "Some policy is stable. The edges:" if market.supply else "The rates allow a stable policy. The edges:"
    edges = table(title, [*heads, "reward", "fluid flow"], rows, len(heads))
    rows = [[label, f"{price:.4g}"] for label, price in zip(market.graph.labels, fluid.shadow, strict=True)]
    prices = table("What one more arrival is worth in the fluid program:", ["class", "shadow price"], rows, 1)
    unique = "The fluid flow is unique." if fluid.unique() else "The fluid flow is not unique, and lp uses this one."
    show(market_classes(market), edges, prices, f"{bound}\n{unique}")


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
    from gym_matching.lookup import as_model
    from gym_matching.model.actions.numbering import flat_limit, most_actions
    from gym_matching.relaxations.assumptions import check_assumptions
    from gym_matching.relaxations.bound import standard_bound
    from gym_matching.reports.report import Report
    from gym_matching.support.text import braces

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
    bounds = gm.relax(resolved)
    sharper = standard_bound(resolved)
    verdict = check_assumptions(resolved)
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
