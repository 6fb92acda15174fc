"""Setting the patience of a side's classes from what the log shows of it."""

from typing import NamedTuple

import numpy as np

from gym_matching.logs.fitting.rates import sides_of
from gym_matching.logs.fitting.settings import ParametersByClass, rounded
from gym_matching.logs.fitting.waits import LEAST_LOSSES, Waits, Weibull, fit_weibull, pooled, waits_by_class
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array

# A placeholder patience lasts this many gaps between one side's arrivals: short queues, but something to decide.
_PLACEHOLDER_GAPS = 5
_MOST_SURVIVING = 0.5  # If a larger share outlasts the longest wait, the mean rests on the fitted distribution's tail.


class FittedPatience(NamedTuple):
    """A distribution of patience, fitted to the waits of one class or to the pooled waits of a side."""

    side: str
    name: str | None  # Of the class. None for a side.
    waits: Waits
    distribution: Weibull
    pooled_for: tuple[str, ...] = ()  # The classes that take the side's distribution, for lack of their own losses.


def set_mean_patience(log: ArrivalLog, unit: str | None, side: str, classes: ParametersByClass) -> None:
    """From a column of patience: give each class the mean of its values, if it has any."""
    known = ~np.isnan(log.patience)
    size = len(log.demand + log.supply)
    on_side = sides_of(log)[side]
    totals = np.bincount(log.classes[known], log.patience[known], size)[on_side]
    counts = np.bincount(log.classes[known], minlength=size)[on_side]
    for parameters, total, count in zip(classes.values(), totals.tolist(), counts.tolist(), strict=True):
        if count:
            parameters["patience"] = total / count * log.wait_scale(unit)


def set_patience_from_waits(
    log: ArrivalLog, unit: str | None, side: str, classes: ParametersByClass, doubts: list[str]
) -> list[FittedPatience]:
    """From censored waits: give each class a Weibull patience, its own or else its side's. Returns the fits."""
    by_class = dict(zip(classes, waits_by_class(log, unit)[sides_of(log)[side]], strict=True))
    fits = []
    with_few_losses = []
    for name, waits in by_class.items():
        if waits.losses >= LEAST_LOSSES:
            weibull = fit_weibull(waits)
            fits.append(FittedPatience(side, name, waits, weibull))
            classes[name].update(_as_parameters(weibull))
        else:
            with_few_losses.append(name)

    side_waits = pooled(list(by_class.values()))
    if with_few_losses and side_waits.losses >= LEAST_LOSSES:
        weibull = fit_weibull(side_waits)
        fits.append(FittedPatience(side, None, side_waits, weibull, tuple(with_few_losses)))
        for name in with_few_losses:
            classes[name].update(_as_parameters(weibull))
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
