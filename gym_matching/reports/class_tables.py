"""Tables with a line for each class: the parameters of the classes, and what becomes of their items."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gym_matching.model import AnyModel, Market, Model
from gym_matching.reports.report import Report
from gym_matching.support.text import braces

# These limits keep the table of a large model to about one screen.
_CLASSES_SHOWN_PER_SIDE = 20
_OUTCOMES_SHOWN = 40
_NEIGHBOURS_SHOWN = 8


def class_labels(model: AnyModel) -> tuple[str, ...]:
    """Each class's name, after its side if the model has sides."""
    return tuple(f"{side} {name}".lstrip() for side, name in zip(model.graph.sides, model.classes, strict=True))


class ClassOutcomes(NamedTuple):
    """What becomes of each class's items under one policy. The sequences are empty for an unstable policy."""

    policy: str
    share_matched: Sequence[float]
    share_lost: Sequence[float]
    mean_waits: Sequence[float]


def outcomes_report(outcomes: Sequence[ClassOutcomes], classes: Sequence[str], show_all: bool) -> Report:
    """The outcomes under every policy if `show_all`, and else those of the first classes under the first policy."""
    footer = []
    if not show_all:
        outcomes = outcomes[:1]
        classes = classes[:_OUTCOMES_SHOWN]
        footer.append("--waits (waits=True) shows every policy and class.")
    rows = []
    for each in outcomes:
        by_class = zip(classes, each.share_matched, each.share_lost, each.mean_waits, strict=False)
        for number, (label, matched, lost, wait) in enumerate(by_class):
            policy = each.policy if number == 0 else ""
            rows.append([policy, label, f"{matched:.1%}", f"{lost:.1%}", f"{wait:.4g}"])
    headings = ["policy", "class", "matched", "lost", "mean wait"]
    return Report("What becomes of each class", headings, rows, footer, text_columns=2)


def model_classes_report(model: Model, actions: int | None) -> Report:
    """The rate and cost of each class. `actions` counts the flat actions, or is None if there are too many."""
    arrivals = "independent" if model.independent else "joint"
    flat = "too many flat actions to list: use action_mode='edge'" if actions is None else f"{actions:,} actions"
    about = f"{arrivals} arrivals, up to {model.max_matches} matches a slot, {flat}"
    columns = {
        "rate": [f"{rate:.4g}" for rate in model.rates],
        "cost": [f"{cost:g}" for cost in model.costs],
    }
    return _parameters_report(model, about, columns)


def market_classes_report(market: Market) -> Report:
    """The rate, holding cost, patience and loss of each class."""
    about = f"a market, per {market.unit or 'unit of time'}"
    parameters = {"rate": market.rates}
    if market.cycle is not None:
        parameters["peak"] = market.cycle.rates.max(axis=0)
        about += f", with a period of {market.cycle.period:g} in {len(market.cycle):,} parts"
    parameters["cost"] = market.costs
    parameters["patience"] = market.patience
    parameters["loss"] = market.losses
    columns = {}
    for heading, values in parameters.items():
        columns[heading] = [f"{value:.4g}".replace("inf", "never") for value in values]
    if not market.is_exponential:
        columns["shape"] = [f"{shape:.3g}".replace("inf", "fixed") for shape in market.shapes]
    return _parameters_report(market, about, columns)


def _neighbours(model: AnyModel, index: int) -> str:
    """The classes that the class `index` of a two-sided graph can be matched with."""
    demand_ends, supply_ends = model.ends.T
    is_demand = index < len(model.demand)
    others = supply_ends[demand_ends == index] if is_demand else demand_ends[supply_ends == index]
    listed = braces((model.classes[other] for other in others), _NEIGHBOURS_SHOWN)
    return listed.removeprefix("{").removesuffix("}")


def _parameters_report(model: AnyModel, about: str, columns: Mapping[str, Sequence[str]]) -> Report:
    """`columns` maps a heading to one cell for each class, and `about` ends the title."""
    two_sided = model.graph.two_sided
    demand = range(len(model.demand))
    supply = range(len(model.demand), len(model.classes))
    rows = []
    for side in demand, supply:
        for index in side[:_CLASSES_SHOWN_PER_SIDE]:
            name = model.classes[index]
            words = [model.graph.sides[index], name, _neighbours(model, index)] if two_sided else [name]
            rows.append(words + [cells[index] for cells in columns.values()])
        if len(side) > _CLASSES_SHOWN_PER_SIDE:
            more = f"... {len(side) - _CLASSES_SHOWN_PER_SIDE} more"
            words = [model.graph.sides[side.start], more, ""] if two_sided else [more]
            rows.append(words + [""] * len(columns))

    headings = ["side", "class", "matches"] if two_sided else ["class"]
    sizes = f"{len(demand)} + {len(supply)}" if two_sided else str(len(demand))
    title = f"{model.name}: {sizes} classes, {len(model.edges):,} edges, {about}"
    return Report(title, [*headings, *columns], rows, text_columns=len(headings))
