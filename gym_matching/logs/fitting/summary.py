"""What `gym-matching fit` says of its market, and the commented file that it writes."""

import math
import textwrap

import numpy as np

from gym_matching.files.market_document import market_document
from gym_matching.files.model_file import one_row_per_line
from gym_matching.logs.fitting.fit import Fit, FittedPatience
from gym_matching.logs.fitting.rates import Bunching, bunching, sides_of, suggested_period
from gym_matching.logs.fitting.waits import LEAST_LOSSES
from gym_matching.logs.reading.review import moment_text
from gym_matching.model import Market
from gym_matching.support import Array
from gym_matching.support.text import braces, sentence

_MOST_NAMED = 40


def _origins(fit: Fit) -> list[str]:
    """Which figures came from the log, and which the user must set."""
    settings = fit.settings
    if settings.like is not None:
        return ["From the log: every rate. All other figures are those that were given."]
    sides = [settings.figures(side) for side in sides_of(fit.log)]
    has_edges = settings.edges is not None or settings.coordinates is not None
    unset = {
        "patience": fit.made_up_patience,
        "cost": any("cost" not in side for side in sides),
        "loss": any("loss" not in side for side in sides),
        "edges": not has_edges,
        "rewards": settings.reward is None and settings.edges is None and settings.distance_cost is None,
    }
    logged = bool(fit.patience) or (fit.log.outlasted is None and not np.isnan(fit.log.patience).all())
    lines = ["From the log: the classes and every rate" + ", and the patience that it shows" * logged + "."]
    placeholders = [name for name, is_unset in unset.items() if is_unset]
    return lines + [f"Placeholders that you must set, where no flag did: {', '.join(placeholders)}."] * bool(
        placeholders
    )


def _due(market: Market, classes: Array, times: Array) -> Array:
    """The arrivals of these classes that the market expects up to each time, which counts from a period's start."""
    if market.cycle is None:
        return np.asarray(times * market.rates[classes].sum())
    borders = np.linspace(0, market.cycle.period, len(market.cycle) + 1)
    so_far = np.r_[0, market.cycle.rates[:, classes].sum(axis=1).cumsum()] * borders[1]
    periods, rest = np.divmod(times, market.cycle.period)
    return np.asarray(periods * so_far[-1] + np.interp(rest, borders, so_far))


def _bunching(fit: Fit, side: slice) -> Bunching | None:
    """On a clock that runs with the fitted rates, and stands still in the gaps that were skipped."""
    log = fit.log
    market = fit.market
    classes = log.positions_in(market)[side]
    start = log.start_in(market)
    own = (log.classes >= (side.start or 0)) & (log.classes < side.stop)
    times = log.times_in(market.unit)
    times = np.r_[0, times[own], times[-1]]
    due = _due(market, classes, start + times)
    for begin, end in log.gaps / log.unit_length(market.unit):
        due -= np.diff(_due(market, classes, start + np.array([begin, end]))) * (times >= end)
    return bunching(due[1:-1] - due[0], due[-1] - due[0])


def _about_arrivals(fit: Fit) -> list[str]:
    lines = []
    law = "steady Poisson arrivals" if fit.counts is None else "Poisson arrivals at the fitted rates"
    for name, side in sides_of(fit.log).items():
        if (found := _bunching(fit, side)) is not None and found.far_from_poisson:
            lines.append(
                f"The {name} is far from Poisson: its counts have {found.ratio:.2g} times the variance. The long-run "
                f"figures assume {law}, so test policies with `benchmark --log`."
            )
    suggested = suggested_period(fit.log)
    if suggested and (fit.settings.period or fit.market.period) in (None, "day") and suggested != fit.settings.period:
        lines.append(f"The counts follow the hours of the {suggested}. Fit that cycle with --period {suggested}.")
    return lines


def _patience_line(fitted: FittedPatience, unit: str) -> str:
    law = fitted.law
    waits = fitted.waits
    shape = "fixed" if math.isinf(law.shape) else f"{law.shape:.3g}"
    found = (
        f"patience {law.mean:.4g}{unit} (95%: {law.low:.4g} to {law.high:.4g}), shape {shape}, from {waits.losses:,} "
        f"losses in {len(waits.times):,} waits"
    )
    if fitted.borrowers:
        names = braces(fitted.borrowers, _MOST_NAMED)
        return f"With under {LEAST_LOSSES} losses a class, the {fitted.side} {names} borrows from its side: {found}."
    return f"The {fitted.side} {fitted.name}: {found}."


def account(fit: Fit) -> list[str]:
    """All but the doubts, which were warned about."""
    log = fit.log
    unit = fit.market.unit
    span = f"{log.duration(unit):,.6g} {unit + 's' if unit else 'units of time'}"
    window = f", from {moment_text(log, 0)} to {moment_text(log, log.times[-1])}" * log.dated
    lines = [f"Fitted to {len(log):,} arrivals of {log.name}, over {span}{window}."]
    lines += [sentence(f"left out {count:,} arrivals {why}") for why, count in log.skipped.items()]
    lines += [f"No time counts in {len(log.gaps):,} long gaps."] * bool(len(log.gaps))
    if fit.counts is not None and log.utc_offset is not None:
        lines.append(f"The hours of the cycle are those of UTC{log.utc_offset / 3600:+g}.")
    patience = [_patience_line(each, f" {unit}s" if unit else "") for each in fit.patience]
    return lines + _origins(fit) + _about_arrivals(fit) + patience


def commented(fit: Fit) -> str:
    """The market as TOML, under its account and its doubts."""
    unit = fit.market.unit or "unit of time"
    text = one_row_per_line(market_document(fit.market), "toml")
    figures = (
        f"rate: arrivals per {unit}. cost: for each waiting item, per {unit}.\n"
        "# patience: the mean wait before an item leaves. Leave it out for never.\n"
        "# loss: paid when an item leaves unmatched."
    )
    notes = {
        "\nperiod = ": "A list of rates steps through equal parts of this time.",
        "\nlog = ": "How `benchmark --log` reads a log for this market.",
        "\ndemand = ": figures,
        "\nclasses = ": figures,
        "\nedges = ": f"Who can be matched, as [{'demand, supply' if fit.market.supply else 'class, ...'}, reward].",
    }
    for key, note in notes.items():
        text = text.replace(key, f"\n\n# {note}{key}", 1)
    lines = (
        " ".join("".join(c if c.isprintable() else " " for c in line).split())
        for line in (*account(fit), *fit.log.doubts, *fit.doubts)
    )
    return (
        "".join(f"# {part}\n" for line in lines for part in textwrap.wrap(line, 100, break_on_hyphens=False))
        + "\n"
        + text
    )
