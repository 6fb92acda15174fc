"""What `gym-matching fit` says about its market, and the commented file that it writes."""

import math
import textwrap

import numpy as np

from gym_matching.files.market_document import market_document
from gym_matching.files.model_file import one_row_per_line
from gym_matching.logs.fitting.fit import Fit
from gym_matching.logs.fitting.patience import FittedPatience
from gym_matching.logs.fitting.rates import WindowCounts, sides_of, suggested_period, window_counts
from gym_matching.logs.fitting.waits import LEAST_LOSSES
from gym_matching.logs.reading.review import moment_text
from gym_matching.model import Market
from gym_matching.model.log import SECONDS
from gym_matching.support import Array
from gym_matching.support.text import braces, sentence

_MOST_CLASSES_NAMED = 40
_COMMENT_WIDTH = 100


def summary_lines(fit: Fit) -> list[str]:
    """The summary of a fit, without its doubts, which were given as warnings."""
    patience = [_patience_line(each, fit.market.unit) for each in fit.patience]
    return _log_lines(fit) + _provenance_lines(fit) + _poisson_lines(fit) + _period_lines(fit) + patience


def commented_toml(fit: Fit) -> str:
    """The market as TOML with a comment on each key, below its summary and its doubts."""
    unit = fit.market.unit or "unit of time"
    class_comment = (
        f"rate: arrivals per {unit}. cost: for each waiting item, per {unit}.\n"
        "# patience: the mean wait before an item abandons. Leave it out for never.\n"
        "# loss: paid when an item abandons."
    )
    edge_form = "demand, supply" if fit.market.supply else "class, ..."
    comments = {
        "period": "A list of rates steps through equal parts of this time.",
        "log": "How `benchmark --log` reads a log for this market.",
        "demand": class_comment,
        "classes": class_comment,
        "edges": f"Who can be matched, as [{edge_form}, reward].",
    }
    body = one_row_per_line(market_document(fit.market), "toml")
    for key, comment in comments.items():
        body = body.replace(f"\n{key} = ", f"\n\n# {comment}\n{key} = ", 1)
    heading = "".join(_as_comment(line) for line in (*summary_lines(fit), *fit.log.doubts, *fit.doubts))
    return f"{heading}\n{body}"


def _as_comment(line: str) -> str:
    """A name from the log may hold control characters, which a TOML comment cannot."""
    printable = "".join(character if character.isprintable() else " " for character in line)
    parts = textwrap.wrap(" ".join(printable.split()), _COMMENT_WIDTH, break_on_hyphens=False)
    return "".join(f"# {part}\n" for part in parts)


def _log_lines(fit: Fit) -> list[str]:
    """Which arrivals were used."""
    log = fit.log
    unit = fit.market.unit
    span = f"{log.duration(unit):,.6g} {unit + 's' if unit else 'units of time'}"
    if log.dated:
        span += f", from {moment_text(log, 0)} to {moment_text(log, log.times[-1])}"
    lines = [f"Fitted to {len(log):,} arrivals of {log.name}, over {span}."]
    lines += [sentence(f"left out {count:,} arrivals {why}") for why, count in log.skipped.items()]
    if len(log.gaps):
        lines.append(f"No time counts in {len(log.gaps):,} long gaps.")
    if fit.counts is not None and log.utc_offset is not None:
        lines.append(f"The hours of the cycle are those of UTC{log.utc_offset / SECONDS['hour']:+g}.")
    return lines


def _provenance_lines(fit: Fit) -> list[str]:
    """Which parameters came from the log, and which the user must still set."""
    settings = fit.settings
    if settings.like is not None:
        return ["From the log: every rate. All other parameters are those that were given."]
    has_patience_column = fit.log.outlasted is None and not np.isnan(fit.log.patience).all()
    if fit.patience or has_patience_column:
        lines = ["From the log: the classes and every rate, and the patience that it shows."]
    else:
        lines = ["From the log: the classes and every rate."]
    given_by_side = [settings.parameters_of(side) for side in sides_of(fit.log)]
    is_placeholder = {
        "patience": fit.has_placeholder_patience,
        "cost": any("cost" not in given for given in given_by_side),
        "loss": any("loss" not in given for given in given_by_side),
        "edges": settings.edges is None and settings.coordinates is None,
        "rewards": settings.reward is None and settings.edges is None and settings.distance_cost is None,
    }
    if placeholders := [name for name, unset in is_placeholder.items() if unset]:
        lines.append(f"Placeholders that you must set, where no flag did: {', '.join(placeholders)}.")
    return lines


def _poisson_lines(fit: Fit) -> list[str]:
    """A line for each side whose counts vary far more, or far less, than the fitted market's would."""
    assumption = "steady Poisson arrivals" if fit.counts is None else "Poisson arrivals at the fitted rates"
    lines = []
    for name, side in sides_of(fit.log).items():
        counts = _rescaled_window_counts(fit, side)
        if counts is not None and counts.far_from_poisson:
            lines.append(
                f"The {name} is far from Poisson: its counts have {counts.dispersion:.2g} times the variance. "
                f"Long-run costs assume {assumption}, so test policies with `benchmark --log`."
            )
    return lines


def _rescaled_window_counts(fit: Fit, side: slice) -> WindowCounts | None:
    """A side's counts, with time measured in expected arrivals. That time stands still in gaps that were skipped."""
    log = fit.log
    market = fit.market
    classes = log.positions_in(market)[side]
    start = log.start_in(market)
    on_side = (log.classes >= side.start) & (log.classes < side.stop)
    all_times = log.times_in(market.unit)
    times = np.r_[0, all_times[on_side], all_times[-1]]  # The side's arrivals, between the two ends of the log.
    rescaled = _expected_arrivals(market, classes, start + times)
    for gap_start, gap_end in log.gaps / log.unit_length(market.unit):
        before_gap, after_gap = _expected_arrivals(market, classes, start + np.array([gap_start, gap_end]))
        rescaled[times >= gap_end] -= after_gap - before_gap
    rescaled = rescaled - rescaled[0]
    return window_counts(rescaled[1:-1], end=rescaled[-1])


def _expected_arrivals(market: Market, classes: Array, times: Array) -> Array:
    """How many of these classes the market expects up to each time, which counts from the start of a period."""
    if market.cycle is None:
        return np.asarray(times * market.rates[classes].sum())
    borders = np.linspace(0, market.cycle.period, len(market.cycle) + 1)
    part_length = borders[1]
    up_to_border = np.r_[0, market.cycle.rates[:, classes].sum(axis=1).cumsum()] * part_length
    periods, rest = np.divmod(times, market.cycle.period)
    return np.asarray(periods * up_to_border[-1] + np.interp(rest, borders, up_to_border))


def _period_lines(fit: Fit) -> list[str]:
    """A suggestion of a period, if the market has none, or only a day where the counts call for a week."""
    suggested = suggested_period(fit.log)
    current = fit.settings.period or fit.market.period
    if suggested is None or suggested == current or current not in (None, "day"):
        return []
    return [f"The counts follow the hours of the {suggested}. Fit that cycle with --period {suggested}."]


def _patience_line(fitted: FittedPatience, unit: str | None) -> str:
    weibull = fitted.distribution
    mean = f"{weibull.mean:.4g} {unit}s" if unit else f"{weibull.mean:.4g}"
    shape = "fixed" if math.isinf(weibull.shape) else f"{weibull.shape:.3g}"
    estimate = (
        f"patience {mean} (95%: {weibull.low:.4g} to {weibull.high:.4g}), shape {shape}, "
        f"from {fitted.waits.losses:,} losses in {len(fitted.waits.times):,} waits"
    )
    if not fitted.pooled_for:
        return f"The {fitted.side} {fitted.name}: {estimate}."
    names = braces(fitted.pooled_for, _MOST_CLASSES_NAMED)
    return (
        f"With under {LEAST_LOSSES} losses a class, the {fitted.side} {names} takes the estimate for its whole side: "
        f"{estimate}."
    )
