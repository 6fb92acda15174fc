"""What `gym-matching describe` prints for each kind of model."""

from dataclasses import asdict
from functools import singledispatch

from gym_matching.files.document import to_document
from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.actions.numbering import flat_limit, most_actions
from gym_matching.relaxations.assumptions import check_assumptions
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.relaxation import relax
from gym_matching.reports.bounds_text import bounds_legend
from gym_matching.reports.class_tables import market_classes_report, model_classes_report
from gym_matching.reports.report import Report, Summary
from gym_matching.support import Array
from gym_matching.support.text import braces

FORMAT_VERSION = 1
# Keeps each table of a large market to about one screen.
_ROWS_SHOWN = 40


@singledispatch
def summarise_model(model: AnyModel) -> Summary:
    """The classes and edges of a model, and what its relaxations say about it."""
    raise NotImplementedError(f"There is no description of a {model.kind}.")


@summarise_model.register
def _summarise_slotted_model(model: Model) -> Summary:
    can_list_actions = most_actions(model.graph) <= flat_limit(model.graph)
    actions = len(model.matchings) if can_list_actions else None
    relaxation = relax(model)
    bound = standard_bound(model)
    assumptions = check_assumptions(model)

    set_rows = [[braces(names), f"{margin:.4g}"] for names, margin in assumptions.tightest_sets]
    paragraphs = [
        model_classes_report(model, actions).text(),
        f"{relaxation}\n{bound}",
        bounds_legend(relaxation),
        Report("NCond holds. The tightest demand sets:", ["set", "δ"], set_rows).text(),
        "\n".join(assumptions.explanation),
    ]
    document = {
        "version": FORMAT_VERSION,
        "model": to_document(model),
        "actions": actions,
        "relaxation": asdict(relaxation),
        "bound": asdict(bound),
        "warnings": bound.warnings + relaxation.warnings,
        **asdict(assumptions),
        "tightest_sets": [{"demand": names, "delta": margin} for names, margin in assumptions.tightest_sets],
    }
    return Summary(paragraphs, document)


@summarise_model.register
def _summarise_market(market: Market) -> Summary:
    bound = standard_bound(market)
    fluid = fluid_optimum(market)
    is_unique = fluid.unique()

    uniqueness = "The fluid flow is unique." if is_unique else "The fluid flow is not unique, and lp uses this one."
    paragraphs = [
        market_classes_report(market).text(),
        _edges_report(market, fluid.flows).text(),
        _shadow_prices_report(market, fluid.shadow).text(),
        f"{bound}\n{uniqueness}",
    ]
    document = {
        "version": FORMAT_VERSION,
        "model": to_document(market),
        "actions": len(market.edges) + 1,  # One for each edge, and one that matches nothing.
        "bound": asdict(bound),
        "fluid_flows": fluid.flows.tolist(),
        "shadow_prices": fluid.shadow.tolist(),
        "unique_flow": is_unique,
        "warnings": bound.warnings,
    }
    return Summary(paragraphs, document)


def _edges_report(market: Market, flows: Array) -> Report:
    if market.supply:
        title = "Some policy is stable. The edges:"
        headings = ["demand", "supply"]
        names = [list(edge) for edge in market.edges]
    else:
        # Where classes that abandon must meet in one edge, the rates alone cannot show that some policy is stable.
        title = "The rates allow a stable policy. The edges:"
        headings = ["edge"]
        names = [[label] for label in market.graph.edge_labels]
    rows = [
        [*name, f"{reward:g}", f"{flow:.4g}"] for name, reward, flow in zip(names, market.rewards, flows, strict=True)
    ]
    return _shortened_report(title, [*headings, "reward", "fluid flow"], rows, text_columns=len(headings))


def _shadow_prices_report(market: Market, prices: Array) -> Report:
    title = "What one more arrival is worth in the fluid program:"
    rows = [[label, f"{price:.4g}"] for label, price in zip(market.graph.labels, prices, strict=True)]
    return _shortened_report(title, ["class", "shadow price"], rows, text_columns=1)


def _shortened_report(title: str, headings: list[str], rows: list[list[str]], text_columns: int) -> Report:
    footer = [f"... {len(rows) - _ROWS_SHOWN} more"] if len(rows) > _ROWS_SHOWN else []
    return Report(title, headings, rows[:_ROWS_SHOWN], footer, text_columns)
