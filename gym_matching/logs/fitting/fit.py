"""`fit_market`, and what a reader should know of its result."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gym_matching.arguments import one_of
from gym_matching.errors import ModelError
from gym_matching.logs.fitting import unsided_edges
from gym_matching.logs.fitting import edges as edge_sources
from gym_matching.logs.fitting.rates import PARTS, Counts, counts_over, cyclic_rates, period_length, sides_of
from gym_matching.logs.fitting.waits import LEAST_LOSSES, Waits, Weibull, fit_weibull, pooled, waits_by_class
from gym_matching.logs.lookup import as_log
from gym_matching.logs.reading.fresh_process import where_polars_works
from gym_matching.logs.reading.review import TimeLike
from gym_matching.lookup import ModelLike, as_market
from gym_matching.model.checks import finite_number, signed_number
from gym_matching.model.log import ArrivalLog, unit_name
from gym_matching.model.market import Market
from gym_matching.support import Array, warn

SIDE_FIGURES = "patience", "shape", "cost", "loss"
_PLACEHOLDER_GAPS = 5  # A made-up patience, in gaps between one side's arrivals: short queues, but something to decide.
_MOSTLY_UNSEEN = 0.5  # With this share still waiting at the longest wait, the mean rests on the law's tail.

Rows = dict[str, dict[str, Any]]


class Settings(NamedTuple):
    """As `fit_market` takes them."""

    like: Market | None = None
    period: str | float | None = None
    edges: Any = None
    coordinates: Any = None
    radius: float | None = None
    reward: float | None = None
    distance_cost: float | None = None
    demand: Mapping[str, Any] | None = None
    supply: Mapping[str, Any] | None = None
    classes: Mapping[str, Any] | None = None

    def figures(self, side: str) -> dict[str, Any]:
        """What is set for a side, or for the whole "market"."""
        own = {"demand": self.demand, "supply": self.supply}.get(side)
        return _side_figures(self.classes, "classes") | _side_figures(own, side)


class FittedPatience(NamedTuple):
    """Of a class, or of all of a side for its `borrowers`."""

    side: str
    name: str | None
    waits: Waits
    law: Weibull
    borrowers: tuple[str, ...] = ()


class Fit(NamedTuple):
    market: Market
    log: ArrivalLog
    settings: Settings
    counts: Counts | None  # Where there is a period.
    patience: list[FittedPatience]
    made_up_patience: bool  # Whether any is a placeholder.
    doubts: list[str]


def _unit(log: ArrivalLog, unit: str | None, like: Market | None) -> str | None:
    known = like and like.unit
    if unit and known and unit.casefold().removesuffix("s") != known.casefold().removesuffix("s"):
        raise ValueError(f"The figures of {like and like.name} are per {known}, not per {unit}. Leave the unit out.")
    unit = unit or known or ("hour" if log.timed else None)
    return unit_name(unit) if log.timed else unit


def _counts(log: ArrivalLog, unit: str | None, settings: Settings) -> Counts | None:
    period = settings.period
    like = settings.like
    if period is None:
        return (
            None if like is None or like.cycle is None else counts_over(log, unit, like.cycle.period, len(like.cycle))
        )
    if isinstance(period, str):
        name = one_of(period.strip().casefold(), "period", PARTS)
        return counts_over(log, unit, period_length(name, unit), PARTS[name])
    return counts_over(log, unit, finite_number(period, "period"), PARTS["day"])


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _from_waits(log: ArrivalLog, unit: str | None, side: str, rows: Rows, doubts: list[str]) -> list[FittedPatience]:
    by_class = dict(zip(rows, waits_by_class(log, unit)[sides_of(log)[side]], strict=True))
    found = [
        FittedPatience(side, name, own, fit_weibull(own))
        for name, own in by_class.items()
        if own.losses >= LEAST_LOSSES
    ]
    thin = tuple(name for name, own in by_class.items() if own.losses < LEAST_LOSSES)
    whole = pooled(list(by_class.values()))
    if thin and whole.losses >= LEAST_LOSSES:
        found.append(FittedPatience(side, None, whole, fit_weibull(whole), thin))
    elif thin and len(whole.times):
        doubts.append(
            f"The {side} has {whole.losses} losses in {len(whole.times):,} waits, too few to show its patience, "
            f"which is now a placeholder. Set it with --{side}-patience.".replace("--market-", "--")
        )
    for each in found:
        for name in each.borrowers or (str(each.name),):
            rows[name] |= {"patience": _rounded(each.law.mean), "shape": _rounded(each.law.shape)}
    if found and (staying := whole.staying()[1][-1]) > _MOSTLY_UNSEEN:
        doubts.append(
            f"{staying:.0%} of the {side} would outlast its longest wait, so its mean patience is extrapolated."
        )
    return found


def _from_patience(log: ArrivalLog, unit: str | None, side: str, rows: Rows) -> None:
    known = ~np.isnan(log.patience)
    size = len(log.demand + log.supply)
    sums = np.bincount(log.classes[known], log.patience[known], size)
    counts = np.bincount(log.classes[known], minlength=size)
    own = sides_of(log)[side]
    for row, total, count in zip(rows.values(), sums[own].tolist(), counts[own].tolist(), strict=True):
        if count:
            row["patience"] = total / count * log.wait_scale(unit)


def _side_figures(given: Mapping[str, Any] | None, side: str) -> dict[str, Any]:
    """A patience that is set is exponential, unless its shape is set too."""
    if not isinstance(given or {}, Mapping):
        raise ValueError(
            f"{side} sets figures for the whole side, as in {{'patience': 0.5, 'loss': 1}}, not {given!r}."
        )
    figures = {
        one_of(key, f"figure of the {side}", SIDE_FIGURES): value
        for key, value in (given or {}).items()
        if value is not None
    }
    return {"shape": 1.0} | figures if "patience" in figures else figures


def _edges(demand: tuple[str, ...], supply: tuple[str, ...], rates: Array, settings: Settings) -> edge_sources.Edges:
    reward = 1.0 if settings.reward is None else signed_number(settings.reward, "reward")
    if settings.coordinates is not None:
        if settings.edges is not None or settings.radius is None:
            raise ValueError("--coordinates needs --radius, and takes the place of --edges.")
        radius = finite_number(settings.radius, "radius", zero_allowed=True)
        slope = signed_number(settings.distance_cost or 0, "distance cost")
        near = partial(
            edge_sources.within_radius, settings.coordinates, demand, supply or demand, radius, reward, slope
        )
        found = where_polars_works(near)
        return found if supply else unsided_edges.unordered(found.rewards.items(), demand, reward, found.doubts)
    if settings.radius is not None or settings.distance_cost is not None:
        raise ValueError("--radius and --distance-cost need the classes' places. Give --coordinates (coordinates=).")
    if settings.edges is not None and not supply:
        return where_polars_works(partial(unsided_edges.from_table, settings.edges, demand, reward))
    if settings.edges is not None:
        return where_polars_works(partial(edge_sources.from_table, settings.edges, demand, supply, reward))
    if (like := settings.like) is None:
        return (
            edge_sources.placeholders(demand, supply, rates, reward)
            if supply
            else unsided_edges.placeholders(demand, reward)
        )
    rewards = like.rewards if settings.reward is None else np.full(len(like.edges), reward)
    return edge_sources.Edges(dict(zip(like.edges, rewards.tolist(), strict=True)), [])


def _rates(log: ArrivalLog, unit: str | None, counts: Counts | None, doubts: list[str]) -> list[float | list[float]]:
    """Of the log's classes."""
    if counts is None:
        return list((np.bincount(log.classes) / log.duration(unit)).tolist())
    if unseen := np.count_nonzero(counts.covered == 0):
        doubts.append(
            f"The log never reaches {unseen} of the period's {len(counts.covered)} parts, whose rates are guesses."
        )
    return [list(map(_rounded, own)) for own in cyclic_rates(counts, list(sides_of(log).values())).T.tolist()]


def fitted(log: ArrivalLog, unit: str | None, settings: Settings) -> Fit:
    """`log` has only classes of `settings.like`. Doubts are warned about, and kept."""
    like = settings.like
    unit = _unit(log, unit, settings.like)
    doubts: list[str] = []
    if like is None and log.sided and not (log.demand and log.supply):
        raise ModelError(f"{log.name} has no {'supply' if log.demand else 'demand'}. Check its sides, or give like=.")
    mean_rates = np.bincount(log.classes) / log.duration(unit)
    counts = _counts(log, unit, settings)
    demand, supply = (
        like.described() if like else ({name: {} for name in log.demand}, {name: {} for name in log.supply})
    )
    rows = [*demand.values(), *supply.values()]
    for row in rows:
        row["rate"] = 0.0
    for place, rate in zip(
        log.positions_in(like) if like else range(len(rows)), _rates(log, unit, counts, doubts), strict=True
    ):
        rows[place]["rate"] = np.add(rows[place]["rate"], rate).tolist()  # With no sides, namesakes are one class.
    patience = []
    if not supply and (_side_figures(settings.demand, "demand") or _side_figures(settings.supply, "supply")):
        raise ValueError("This market has no sides. Set its figures with --patience, --cost and --loss (classes=).")
    for side, own in (("demand", demand), ("supply", supply)) if supply else (("market", demand),):
        figures = settings.figures(side)
        if like is None and "patience" not in figures:
            if log.outlasted is None:
                _from_patience(log, unit, side, own)
            else:
                patience += _from_waits(log, unit, side, own, doubts)
        for row in own.values():
            row |= figures
    if any(each.law.mean > log.duration(unit) for each in patience) and log.timed and not log.wait_unit:
        doubts.append(f"A patience is longer than the whole log. If the waits are not in {unit}s, give --wait-unit.")
    made_up = [row for row in rows if "patience" not in row and like is None]
    for row in made_up:
        row["patience"] = float(f"{_PLACEHOLDER_GAPS / (mean_rates.sum() / 2):.1g}")
    edges = _edges(tuple(demand), tuple(supply), mean_rates, settings)
    period = None if counts is None else counts.period
    described: dict[str, Any] = {"demand": demand, "supply": supply} if supply else {"classes": demand}
    market = Market(edges.rewards, **described, period=period, name=log.name, unit=unit, log_options=log.options)
    doubts += edges.doubts
    for doubt in doubts:
        warn(doubt)
    return Fit(market, log, settings, counts, patience, bool(made_up), doubts)


def fit_market(
    log: Any,
    unit: str | None = None,
    *,
    like: ModelLike = None,
    period: str | float | None = None,
    start: TimeLike = None,
    end: TimeLike = None,
    edges: Any = None,
    coordinates: Any = None,
    radius: float | None = None,
    reward: float | None = None,
    distance_cost: float | None = None,
    demand: Mapping[str, Any] | None = None,
    supply: Mapping[str, Any] | None = None,
    classes: Mapping[str, Any] | None = None,
) -> Market:
    """A market whose rates are the log's counts over the time from its first arrival to its last.

    Patience comes from the log where it shows any. What is neither shown nor given is a placeholder: no cost or loss,
    and a reward of 1 between classes of one name, or between all.

    Args:
        log: What `read_log` returns, or what it takes.
        unit: The unit of time. The default is that of `like`, or "hour" for a log with dates.
        like: A market whose period and other figures to keep, but for those that are given here.
        period: "day" for 24 rates from midnight, "week" for 168 from Monday, or a length that is cut into 24.
        start, end: As in `read_log`.
        edges: A file or a data frame: a list with the columns demand, supply and reward, or a matrix of rewards with
            a row for each demand class. Or the edges as `Market` takes them.
        coordinates: A file or a data frame with each class's x and y, or its latitude and longitude. Classes within
            `radius` of each other, in kilometres on the Earth, get an edge of `reward` − `distance_cost` × distance.
        reward: Of an edge that is given none.
        demand, supply: The `patience`, `shape`, `cost` or `loss` of every class of that side.
        classes: The same for every class. A log with no sides gives a market with none.
    """
    known = None if like is None else as_market(like, "like")
    settings = Settings(known, period, edges, coordinates, radius, reward, distance_cost, demand, supply, classes)
    return fitted(as_log(log, known, start, end), unit, settings).market
