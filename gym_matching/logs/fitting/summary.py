"""What `gym-matching fit` says about its market, and the commented file that it writes."""

import math
import textwrap

from gym_matching.files.market_document import market_document
from gym_matching.files.model_file import one_row_per_line
from gym_matching.logs.fitting.fit import Fit
from gym_matching.logs.fitting.patience import FittedPatience
from gym_matching.logs.fitting.rates import sides_of
from gym_matching.logs.fitting.waits import LEAST_LOSSES
from gym_matching.logs.reading.review import moment_text
from gym_matching.model.log import SECONDS
from gym_matching.support.text import braces, sentence

_MOST_CLASSES_NAMED = 40
_COMMENT_WIDTH = 100


def summary_lines(fit: Fit) -> list[str]:
    """The summary of a fit, without its doubts, which were given as warnings."""
    patience = [_patience_line(each, fit.market.unit) for each in fit.patience]
    misfits = [each.text for each in fit.misfits]
    return _log_lines(fit) + _provenance_lines(fit) + misfits + patience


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
    span = f"{log.duration(unit):,.6g} {_units(unit)}"
    if log.dated:
        span += f", from {moment_text(log, 0)} to {moment_text(log, log.times[-1])}"
    total = len(log) + sum(log.skipped.values())
    each = ", two in each row" if log.arrivals_per_row > 1 else ""
    lines = [
        f"Read {total // log.arrivals_per_row:,} rows of {log.name}, which hold {total:,} arrivals{each}.",
        *(sentence(f"left out {count:,} arrivals {why}") for why, count in log.skipped.items()),
        f"Fitted to {len(log):,} arrivals of {log.name}, over {span}. All of them count for the rates.",
        _patience_account(fit),
    ]
    if log.timed and log.unitless_waits:
        columns = " and ".join(map(repr, log.unitless_waits))
        lines.append(f"The numbers in {columns} are taken to be {_units(unit)}. If they are not, give --wait-unit.")
    if log.resolution:
        step = log.resolution / log.unit_length(unit)
        lines.append(f"The times are in steps of {step:.6g} {_units(unit)}, so the last step counts in full.")
    if len(log.gaps):
        lines.append(f"No time counts in {len(log.gaps):,} long gaps.")
    if fit.counts is not None and log.utc_offset is not None:
        lines.append(f"The hours of the cycle are those of UTC{log.utc_offset / SECONDS['hour']:+g}.")
    return lines


def _units(unit: str | None) -> str:
    return f"{unit}s" if unit else "units of time"


def _patience_account(fit: Fit) -> str:
    """Which of the arrivals that were used for the rates were also used for the patience."""
    line = f"Used {fit.estimates.used:,} of them for the patience"
    if unused := [f"{count:,} {why}" for why, count in fit.estimates.unused.items() if count]:
        line += f". Not used for it: {', '.join(unused)}"
    return f"{line}."


def _provenance_lines(fit: Fit) -> list[str]:
    """Which parameters came from the log, and which the user must still set."""
    settings = fit.settings
    if settings.like is not None:
        return ["From the log: every rate. All other parameters are those that were given."]
    if fit.estimates.used:
        lines = ["From the log: the classes and every rate, and the patience that it shows."]
    else:
        lines = ["From the log: the classes and every rate."]
    is_placeholder = {
        "patience": fit.has_placeholder_patience,
        **dict.fromkeys(_unset_prices(fit), True),
        "edges": settings.edges is None and settings.coordinates is None,
        "rewards": settings.reward is None and settings.edges is None and settings.distance_cost is None,
    }
    if placeholders := [name for name, unset in is_placeholder.items() if unset]:
        lines.append(f"Placeholders that you must set: {', '.join(placeholders)}.")
    return lines


def _unset_prices(fit: Fit) -> list[str]:
    """The costs and losses that no flag set, each with its side if the other side's was set."""
    sides = list(sides_of(fit.log))
    names = []
    for price in "cost", "loss":
        unset = [side for side in sides if price not in fit.settings.parameters_of(side)]
        names += [price] if unset == sides else [f"{side} {price}" for side in unset]
    return names


def _patience_line(fitted: FittedPatience, unit: str | None) -> str:
    weibull = fitted.distribution
    mean = f"{weibull.mean:.4g} {unit}s" if unit else f"{weibull.mean:.4g}"
    shape = "fixed" if math.isinf(weibull.shape) else f"{weibull.shape:.3g}"
    source = f"from {fitted.waits.losses:,} losses in {len(fitted.waits.times):,} waits"
    if math.isnan(weibull.low):
        estimate = f"patience {mean}, shape {shape}, {source}, some of which are guesses"
    else:
        estimate = f"patience {mean} (95%: {weibull.low:.4g} to {weibull.high:.4g}), shape {shape}, {source}"
    if not fitted.pooled_for:
        return f"The {fitted.side} {fitted.name}: {estimate}."
    names = braces(fitted.pooled_for, _MOST_CLASSES_NAMED)
    return (
        f"With under {LEAST_LOSSES} losses a class, the {fitted.side} {names} takes the estimate for its whole side: "
        f"{estimate}."
    )
