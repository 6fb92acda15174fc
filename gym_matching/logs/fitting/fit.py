"""`fit_market`, and the order of its steps."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gym_matching.arguments import one_of
from gym_matching.errors import ModelError
from gym_matching.logs.fitting.coordinates import edges_within_radius
from gym_matching.logs.fitting.edges import Edges, Names, placeholder_edges, read_edges
from gym_matching.logs.fitting.misfit import Misfit, misfits
from gym_matching.logs.fitting.patience import (
    FittedPatience,
    PatienceEstimates,
    arrivals_on,
    placeholder_patience,
    set_mean_patience,
    set_patience_from_waits,
)
from gym_matching.logs.fitting.rates import PARTS, PeriodCounts, counts_over, cyclic_rates, period_length, sides_of
from gym_matching.logs.fitting.settings import (
    FitSettings,
    ParametersByClass,
    SideParameters,
    checked_parameters,
    rounded,
)
from gym_matching.logs.fitting.unsided_edges import placeholder_unsided_edges, read_unsided_edges, unsided_edges
from gym_matching.logs.lookup import as_log
from gym_matching.logs.reading.fresh_process import run_fork_safely
from gym_matching.logs.reading.review import TimeLike, duration_text
from gym_matching.logs.reading.wait_units import DEFAULT_UNIT, checked_against_unit
from gym_matching.logs.sources import CoordinateSource, EdgeSource, LogLike
from gym_matching.lookup import ModelLike, as_market
from gym_matching.model.checks import finite_number, signed_number
from gym_matching.model.log import ArrivalLog, unit_name
from gym_matching.model.market import Market
from gym_matching.support import Array, warn

_LEAST_RECORDED_WAITS = 20  # Fewer say little about their unit.
_LONG_WAIT_QUANTILE = 0.9


class Fit(NamedTuple):
    """A fitted market, with all that its summary and its figure show."""

    market: Market
    log: ArrivalLog
    settings: FitSettings
    counts: PeriodCounts | None  # None if the market has no period.
    estimates: PatienceEstimates
    has_placeholder_patience: bool
    doubts: list[str]
    misfits: list[Misfit]

    @property
    def patience(self) -> list[FittedPatience]:
        return self.estimates.fits

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt about the log, about the estimates, and about how well the market describes the log."""
        return (*self.log.warnings, *self.doubts, *(each.text for each in self.misfits if each.is_doubt))


def fit_market(
    log: LogLike,
    unit: str | None = None,
    *,
    like: ModelLike | None = None,
    period: str | float | None = None,
    start: TimeLike = None,
    end: TimeLike = None,
    edges: EdgeSource | None = None,
    coordinates: CoordinateSource | None = None,
    radius: float | None = None,
    reward: float | None = None,
    distance_cost: float | None = None,
    demand: SideParameters | None = None,
    supply: SideParameters | None = None,
    classes: SideParameters | None = None,
) -> Market:
    """Fit a market to a log of arrivals.

    A class's rate is its count over the time from the log's first arrival to its last, and one step more if the times
    are plainly rounded. From the columns `wait` and `outcome`, its patience is a Weibull distribution fitted by
    censored maximum likelihood. From a column `patience` alone, it is exponential with the class's mean. Whatever is
    neither in the log nor given is a placeholder: a short patience, no cost or loss, and edges of reward 1 between
    classes of the same name, or else between all.

    Each doubt about the fit is given as a warning: waits that are missing, a cycle that the rates ignore, or arrivals
    that come in bursts.

    Args:
        log: What `read_log` returns, or what it takes. A log with no sides gives a market with none.
        unit: The market's unit of time. The default is that of `like`, or `"hour"` for a log with dates.
        like: A market to refit. Its rates are replaced, and it keeps its period and all that no other argument sets.
        period: The period over which the rates vary: `"day"` for 24 rates from midnight, `"week"` for 168 from Monday,
            or a length of time, which is cut into 24 parts. By default the rates are steady.
        start: Use only the arrivals from this time on, as in `read_log`.
        end: Use only the arrivals before this time.
        edges: A file or a data frame, with the columns `demand`, `supply` and optionally `reward`, or with a matrix of
            rewards that has a row for each demand class and 0 or nothing where there is no edge. Or a list of edges,
            or a mapping from edges to rewards.
        coordinates: In place of `edges`, a file or a data frame with each class's `x` and `y`, or its `latitude` and
            `longitude`. Or a mapping from classes to pairs of x and y.
        radius: With `coordinates`, the longest distance at which two classes get an edge. Distances on the Earth are
            in kilometres.
        reward: The reward of an edge that is given none. The default is 1.
        distance_cost: With `coordinates`, how much each unit of distance takes off an edge's reward.
        demand: Any of `patience`, `shape`, `cost` and `loss` for every demand class, as in `{"patience": 0.5}`. These
            override the estimates.
        supply: The same for every supply class.
        classes: The same for every class. `demand` and `supply` override it.

    Returns:
        The market. It stores the options that the log was read with, and uses them to read other logs.

    Raises:
        ModelError: If the log lacks a side, many of its arrivals are of classes that `like` lacks, or the edges or the
            coordinates cannot be used.
        ValueError: If the log cannot be read, or the arguments contradict each other.

    Example:
        >>> import gym_matching as gm
        >>> log = {"time": [0, 1, 2, 4], "side": ["d", "s", "d", "d"], "class": ["rider", "car", "rider", "rider"]}
        >>> market = gm.fit_market(log, reward=5, classes={"patience": 2})
        >>> market.edges, market.rewards.tolist()
        ((('rider', 'car'),), [5.0])
        >>> market.rates.tolist()
        [0.75, 0.25]
    """
    settings = FitSettings(
        like=None if like is None else as_market(like, "like"),
        period=period,
        edges=edges,
        coordinates=coordinates,
        radius=radius,
        reward=reward,
        distance_cost=distance_cost,
        demand=demand,
        supply=supply,
        classes=classes,
    )
    fit = fitted(as_log(log, settings.like, start, end), unit, settings)
    for misfit in fit.misfits:  # The command shows these in its summary.
        if misfit.is_doubt:
            warn(misfit.text)
    return fit.market


def fitted(log: ArrivalLog, unit: str | None, settings: FitSettings) -> Fit:
    """Fit a market to a log that has only classes of `settings.like`, if given. Warn about each doubt."""
    like = settings.like
    unit = _time_unit(log, unit, like)
    if like is None and log.sided and not (log.demand and log.supply):
        raise ModelError(f"{log.name} has no {'supply' if log.demand else 'demand'}. Check its sides, or give like=.")
    log = checked_against_unit(log, unit)
    doubts: list[str] = []

    demand, supply = _initial_classes(log, like)
    all_classes = [*demand.values(), *supply.values()]
    mean_rates = np.bincount(log.classes) / log.duration(unit)
    counts = _counts_over_period(log, unit, settings)
    rates = mean_rates.tolist() if counts is None else _rates_over_period(log, counts, doubts)
    positions = log.positions_in(like) if like else range(len(all_classes))
    for position, rate in zip(positions, rates, strict=True):
        # Rates add, because a demand class and a supply class of one name are one class of a market without sides.
        all_classes[position]["rate"] = np.add(all_classes[position]["rate"], rate).tolist()

    estimates = _set_other_parameters(log, unit, settings, demand, supply, doubts)
    without_patience = [each for each in all_classes if "patience" not in each] if like is None else []
    for parameters in without_patience:
        parameters["patience"] = placeholder_patience(mean_rates)

    edges = _edges(tuple(demand), tuple(supply), mean_rates, settings)
    doubts += edges.doubts

    period = None if counts is None else counts.period
    build = partial(Market, edges.rewards, period=period, name=log.name, unit=unit, log_options=log.options)
    market = build(demand, supply) if supply else build(classes=demand)
    for doubt in doubts:
        warn(doubt)
    departures = misfits(log, market, settings.period)
    return Fit(market, log, settings, counts, estimates, bool(without_patience), doubts, departures)


def _time_unit(log: ArrivalLog, unit: str | None, like: Market | None) -> str | None:
    if like is not None and like.unit:
        if unit and unit.casefold().removesuffix("s") != like.unit.casefold().removesuffix("s"):
            raise ValueError(f"The parameters of {like.name} are per {like.unit}, not per {unit}. Leave the unit out.")
        unit = unit or like.unit
    if log.timed:
        return unit_name(unit or DEFAULT_UNIT)
    return unit or None


def _initial_classes(log: ArrivalLog, like: Market | None) -> tuple[ParametersByClass, ParametersByClass]:
    """The demand and the supply classes, with rates of zero. Without sides, all classes stand in the first table."""
    if like is None:
        return {name: {"rate": 0.0} for name in log.demand}, {name: {"rate": 0.0} for name in log.supply}
    demand, supply = like.described()
    for parameters in *demand.values(), *supply.values():
        parameters["rate"] = 0.0
    return demand, supply


def _counts_over_period(log: ArrivalLog, unit: str | None, settings: FitSettings) -> PeriodCounts | None:
    """The arrivals in each part of the period, or None if the rates are to be steady."""
    if isinstance(settings.period, str):
        name = one_of(settings.period.strip().casefold(), "period", PARTS)
        return counts_over(log, unit, period_length(name, unit), PARTS[name])
    if settings.period is not None:
        return counts_over(log, unit, finite_number(settings.period, "period"), PARTS["day"])
    if settings.like is not None and settings.like.cycle is not None:
        cycle = settings.like.cycle
        return counts_over(log, unit, cycle.period, len(cycle))
    return None


def _rates_over_period(log: ArrivalLog, counts: PeriodCounts, doubts: list[str]) -> list[list[float]]:
    """For each of the log's classes, its rate in each part of the period."""
    if unseen := np.count_nonzero(counts.covered == 0):
        doubts.append(
            f"The log never reaches {unseen} of the period's {len(counts.covered)} parts, whose rates are guesses."
        )
    if round(counts.parts_per_step, 6) > 1:
        doubts.append(
            f"The times are in steps of {duration_text(log, log.resolution)}, which is longer than a part of the "
            "period. The rates are therefore the same throughout each step. Give finer times to see more of the cycle."
        )
    rates = cyclic_rates(counts, list(sides_of(log).values()))
    return [[rounded(rate) for rate in of_class] for of_class in rates.T.tolist()]


def _set_other_parameters(
    log: ArrivalLog,
    unit: str | None,
    settings: FitSettings,
    demand: ParametersByClass,
    supply: ParametersByClass,
    doubts: list[str],
) -> PatienceEstimates:
    """Set the patience that the log shows, and the parameters that the user gave."""
    if not supply and (checked_parameters(settings.demand, "demand") or checked_parameters(settings.supply, "supply")):
        raise ValueError("This market has no sides. Set its parameters with --patience, --cost and --loss (classes=).")
    sides = {"demand": demand, "supply": supply} if supply else {"market": demand}
    estimates = PatienceEstimates()
    if settings.like is not None:
        estimates.unused["whose patience was given"] = len(log)
    for side, classes in sides.items():
        given = settings.parameters_of(side)
        if settings.like is None:
            if "patience" in given:
                estimates.unused["whose patience was given"] += int(np.count_nonzero(arrivals_on(log, side)))
            elif log.outlasted is None:
                set_mean_patience(log, unit, side, classes, estimates)
            else:
                set_patience_from_waits(log, unit, side, classes, estimates, doubts)
        for parameters in classes.values():
            parameters.update(given)
    if log.timed and log.unitless_waits and _long_wait(log, estimates) > log.duration(unit):
        doubts.append(f"A patience is longer than the whole log. If the waits are not in {unit}s, give --wait-unit.")
    return estimates


def _long_wait(log: ArrivalLog, estimates: PatienceEstimates) -> float:
    """The longest of the fitted means, or a high quantile of the recorded times if that is longer."""
    recorded = log.patience if log.outlasted is None else np.fmax(log.patience, log.outlasted)
    recorded = recorded[np.isfinite(recorded)]
    lengths = [fit.distribution.mean for fit in estimates.fits]
    if len(recorded) >= _LEAST_RECORDED_WAITS:
        lengths.append(float(np.quantile(recorded, _LONG_WAIT_QUANTILE)))
    return max(lengths, default=0.0)


def _edges(demand: Names, supply: Names, rates: Array, settings: FitSettings) -> Edges:
    """From coordinates, from a table, from the market to refit, or else as placeholders."""
    reward = 1.0 if settings.reward is None else signed_number(settings.reward, "reward")
    if settings.coordinates is not None:
        if settings.edges is not None or settings.radius is None:
            raise ValueError("--coordinates needs --radius, and takes the place of --edges.")
        radius = finite_number(settings.radius, "radius", zero_allowed=True)
        distance_cost = signed_number(settings.distance_cost or 0, "distance cost")
        nearby = run_fork_safely(
            partial(edges_within_radius, settings.coordinates, demand, supply or demand, radius, reward, distance_cost)
        )
        return nearby if supply else unsided_edges(nearby.rewards.items(), demand, reward, nearby.doubts)
    if settings.radius is not None or settings.distance_cost is not None:
        raise ValueError("--radius and --distance-cost need the classes' places. Give --coordinates (coordinates=).")

    if settings.edges is not None:
        if supply:
            return run_fork_safely(partial(read_edges, settings.edges, demand, supply, reward))
        return run_fork_safely(partial(read_unsided_edges, settings.edges, demand, reward))
    if settings.like is not None:
        like = settings.like
        rewards = like.rewards if settings.reward is None else np.full(len(like.edges), reward)
        return Edges(dict(zip(like.edges, rewards.tolist(), strict=True)), doubts=[])
    if supply:
        return placeholder_edges(demand, supply, rates, reward)
    return placeholder_unsided_edges(demand, reward)
