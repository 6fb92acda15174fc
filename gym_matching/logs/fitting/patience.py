"""Setting the patience of a side's classes from what the log shows of it."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gym_matching.logs.fitting.rates import sides_of
from gym_matching.logs.fitting.recorded_waits import (
    Blanks,
    blanks_would_bias,
    with_blanks_filled,
    without_losses_on_arrival,
)
from gym_matching.logs.fitting.settings import ParametersByClass, rounded
from gym_matching.logs.fitting.waits import LEAST_LOSSES, Waits, Weibull, fit_weibull, pooled, waits_by_class
from gym_matching.model.log import ArrivalLog, Incomplete
from gym_matching.support import Array

# A placeholder patience lasts this many gaps between one side's arrivals: short queues, but something to decide.
_PLACEHOLDER_GAPS = 5
_MOST_SURVIVING = 0.5  # If a larger share outlasts the longest wait, the mean rests on the fitted distribution's tail.
_NOTABLE_SHARE = 0.05  # Of the waits, that have no outcome.


class FittedPatience(NamedTuple):
    """A distribution of patience, fitted to the waits of one class or to the pooled waits of a side."""

    side: str
    name: str | None  # Of the class. None for a side.
    waits: Waits
    distribution: Weibull
    pooled_for: tuple[str, ...] = ()  # The classes that take the side's distribution, for lack of their own losses.


@dataclass
class PatienceEstimates:
    """The fits to waits, and an account of every arrival: `used` for the patience, or `unused` for a reason."""

    fits: list[FittedPatience] = field(default_factory=list)
    used: int = 0
    unused: Counter[str] = field(default_factory=Counter)


def arrivals_on(log: ArrivalLog, side: str) -> Array:
    """Which arrivals are of this side."""
    classes = sides_of(log)[side]
    return np.asarray((log.classes >= classes.start) & (log.classes < classes.stop))


def set_mean_patience(
    log: ArrivalLog, unit: str | None, side: str, classes: ParametersByClass, estimates: PatienceEstimates
) -> None:
    """From a column of patience: give each class the mean of its values, if it has any."""
    known = ~np.isnan(log.patience)
    size = len(log.demand + log.supply)
    on_side = sides_of(log)[side]
    totals = np.bincount(log.classes[known], log.patience[known], size)[on_side]
    counts = np.bincount(log.classes[known], minlength=size)[on_side]
    for parameters, total, count in zip(classes.values(), totals.tolist(), counts.tolist(), strict=True):
        if count:
            parameters["patience"] = total / count * log.wait_scale(unit)
    estimates.used += int(counts.sum())
    estimates.unused["with no patience or wait"] += int(np.count_nonzero(arrivals_on(log, side) & ~known))


def set_patience_from_waits(
    log: ArrivalLog,
    unit: str | None,
    side: str,
    classes: ParametersByClass,
    estimates: PatienceEstimates,
    doubts: list[str],
) -> None:
    """From censored waits: give each class a Weibull patience, its own or else its side's."""
    recorded = waits_by_class(log, unit)[sides_of(log)[side]]
    doubts += _recording_doubts(log, side, pooled(recorded))
    measured = without_losses_on_arrival(recorded, side, doubts)
    completed = _completed(measured, _blanks_by_class(log)[sides_of(log)[side]], side, doubts)
    fits = _fits_of_side(dict(zip(classes, completed, strict=True)), side, doubts)

    filled_in = {name for name, old, new in zip(classes, measured, completed, strict=True) if new is not old}
    for fit in fits:
        for name in fit.pooled_for if fit.name is None else [fit.name]:
            classes[name].update(_as_parameters(fit.distribution))
        is_exact = not filled_in if fit.name is None else fit.name not in filled_in
        # An interval would take the waits that were filled in for measurements.
        without_interval = fit._replace(distribution=fit.distribution._replace(low=math.nan, high=math.nan))
        estimates.fits.append(fit if is_exact else without_interval)

    measured_count = sum(len(each.times) for each in measured)
    estimates.unused += _without_a_wait_and_an_outcome(log, side)
    estimates.unused["that left at once"] += sum(len(each.times) for each in recorded) - measured_count
    if fits:
        estimates.used += measured_count
    else:
        estimates.unused["of a side with too few losses"] += measured_count


def _count_by_class(log: ArrivalLog, kind: Incomplete) -> Array:
    classes = log.classes[:0] if log.incomplete is None else log.classes[log.incomplete == kind]
    return np.bincount(classes, minlength=len(log.demand + log.supply))


def _blanks_by_class(log: ArrivalLog) -> list[Blanks]:
    lost = _count_by_class(log, Incomplete.LOST_WITHOUT_WAIT).tolist()
    not_lost = _count_by_class(log, Incomplete.NOT_LOST_WITHOUT_WAIT).tolist()
    return list(map(Blanks, lost, not_lost))


def _without_a_wait_and_an_outcome(log: ArrivalLog, side: str) -> Counter[str]:
    """The arrivals of a side that give no censored wait, by reason."""
    assert log.outlasted is not None
    on_side = arrivals_on(log, side)
    counts = {kind: int(_count_by_class(log, kind)[sides_of(log)[side]].sum()) for kind in Incomplete}
    blank = np.count_nonzero(on_side & np.isnan(log.patience) & np.isnan(log.outlasted))
    return Counter(
        {
            "with no patience or wait": blank - sum(counts.values()),
            "with an outcome and no wait": counts[Incomplete.LOST_WITHOUT_WAIT]
            + counts[Incomplete.NOT_LOST_WITHOUT_WAIT],
            "with a wait and no outcome": counts[Incomplete.WAIT_WITHOUT_OUTCOME],
            "with an infinite patience": np.count_nonzero(on_side & np.isinf(log.patience)),
        }
    )


def _recording_doubts(log: ArrivalLog, side: str, waits: Waits) -> list[str]:
    """About records that bias the patience, and that cannot be corrected."""
    doubts = []
    no_outcome = _count_by_class(log, Incomplete.WAIT_WITHOUT_OUTCOME)[sides_of(log)[side]].sum()
    if waits.losses and no_outcome > _NOTABLE_SHARE * len(waits.times):
        doubts.append(
            f"{no_outcome:,} waits of the {side} have no outcome, and are not used. If those items were not lost, "
            "the patience is too short. Fill in their outcomes."
        )
    not_lost = waits.times[~waits.lost]
    if len(not_lost) >= LEAST_LOSSES and not not_lost.any() and waits.times.any():
        doubts.append(
            f"Every item of the {side} that was not lost has a wait of zero. If that stands for an unknown wait, "
            "the patience is too short. Empty those cells, or give the true waits."
        )
    return doubts


def _completed(by_class: list[Waits], blanks: list[Blanks], side: str, doubts: list[str]) -> list[Waits]:
    """Fill in the blank waits of each class whose patience they would bias. The other classes keep their `Waits`."""
    biased = [blanks_would_bias(waits, own) for waits, own in zip(by_class, blanks, strict=True)]
    if any(biased):
        doubts.append(
            f"{sum(each.lost for each in blanks):,} lost and {sum(each.not_lost for each in blanks):,} other items of "
            f"the {side} have no wait. Dropping them would bias its patience, so they are taken to have waited as "
            "the rest did. That is a guess, which has no interval: give every wait, with 0 for an item served at once."
        )
    return [
        with_blanks_filled(waits, own) if is_biased else waits
        for waits, own, is_biased in zip(by_class, blanks, biased, strict=True)
    ]


def _fits_of_side(by_class: dict[str, Waits], side: str, doubts: list[str]) -> list[FittedPatience]:
    """A fit for each class with enough losses, and one to the whole side for the other classes."""
    fits = []
    with_few_losses = []
    for name, waits in by_class.items():
        if waits.losses >= LEAST_LOSSES:
            fits.append(FittedPatience(side, name, waits, fit_weibull(waits)))
        else:
            with_few_losses.append(name)

    side_waits = pooled(list(by_class.values()))
    if with_few_losses and side_waits.losses >= LEAST_LOSSES:
        fits.append(FittedPatience(side, None, side_waits, fit_weibull(side_waits), tuple(with_few_losses)))
    elif with_few_losses and len(side_waits.times):
        flag = "--patience" if side == "market" else f"--{side}-patience"
        doubts.append(
            f"The {side} has {side_waits.losses} losses in {len(side_waits.times):,} waits, too few to show its "
            f"patience, which is now a placeholder. Set it with {flag}."
        )

    if fits:
        _, shares = side_waits.survival()
        if shares[-1] > _MOST_SURVIVING:
            doubts.append(
                f"{shares[-1]:.0%} of the {side} would outlast its longest wait, so its mean patience is extrapolated."
            )
    return fits


def _as_parameters(weibull: Weibull) -> dict[str, float]:
    return {"patience": rounded(weibull.mean), "shape": rounded(weibull.shape)}


def placeholder_patience(rates: Array) -> float:
    """A round number, for a class whose patience is neither in the log nor given."""
    rate_of_a_side = rates.sum() / 2
    return float(f"{_PLACEHOLDER_GAPS / rate_of_a_side:.1g}")
