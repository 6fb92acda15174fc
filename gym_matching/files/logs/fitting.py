"""`fit_market`, and the commented file that `gym-matching fit` writes."""

import textwrap
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from gym_matching.errors import ModelError
from gym_matching.files.lookup import ModelLike, as_log, as_market
from gym_matching.files.market_document import market_document
from gym_matching.files.model_file import one_row_per_line
from gym_matching.model.log import ArrivalLog, unit_name
from gym_matching.model.market import Market
from gym_matching.support import Array

_PLACEHOLDER_GAPS = (
    5  # A made-up patience, in gaps between arrivals of one side: short queues, but something to decide.
)
_PER_WINDOW, _MOST_WINDOWS = 20, 20_000
_FAR_FROM_POISSON, _SURE = 1.5, 1e-3


class Bunching(NamedTuple):
    """Counts of arrivals in equal windows. Their variance over their mean is 1 for Poisson arrivals."""

    side: str
    window: float
    counts: Array

    @property
    def ratio(self) -> float:
        return float(self.counts.var(ddof=1) / self.counts.mean())

    @property
    def far_from_poisson(self) -> bool:
        freedom = len(self.counts) - 1
        chance = chdtrc(freedom, freedom * self.ratio)
        return bool(
            max(self.ratio, 1 / max(self.ratio, 1e-300)) > _FAR_FROM_POISSON and min(chance, 1 - chance) < _SURE
        )


def bunching(log: ArrivalLog, unit: str | None) -> list[Bunching]:
    """For each side with enough arrivals."""
    times, found = log.times_in(unit), []
    for side, own in (
        ("demand", times[log.classes < len(log.demand)]),
        ("supply", times[log.classes >= len(log.demand)]),
    ):
        if (windows := min(len(own) // _PER_WINDOW, _MOST_WINDOWS)) > 1:
            found.append(Bunching(side, times[-1] / windows, np.histogram(own, windows, (0, times[-1]))[0]))
    return found


def _logged_patience(log: ArrivalLog) -> Array:
    """Each class's mean, or NaN."""
    known, size = ~np.isnan(log.patience), len(log.demand) + len(log.supply)
    with np.errstate(invalid="ignore"):
        return np.bincount(log.classes[known], log.patience[known], size) / np.bincount(
            log.classes[known], minlength=size
        )


def _outline(log: ArrivalLog, rates: Array) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The edges and classes of a market that the log alone suggests."""
    if not (log.demand and log.supply):
        raise ModelError(f"{log.name} has no {'supply' if log.demand else 'demand'}. Check its sides, or give like=.")
    made_up = float(f"{_PLACEHOLDER_GAPS / (rates.sum() / 2):.1g}")
    rows = [{"patience": made_up if np.isnan(each) else each} for each in _logged_patience(log).tolist()]
    namesakes = [(name, name) for name in log.demand if name in log.supply]
    edges = namesakes if 2 * len(namesakes) >= len(log.demand) else product(log.demand, log.supply)
    return (
        dict.fromkeys(edges, 1),
        dict(zip(log.demand, rows, strict=False)),
        dict(zip(log.supply, rows[len(log.demand) :], strict=True)),
    )


def fit_market(log: Any, unit: str | None = None, *, like: ModelLike = None) -> Market:
    """A market whose rates are the log's counts over the time from its first arrival to its last.

    Args:
        log: What `read_log` returns, or what it takes.
        unit: The unit of time. The default is that of `like`, or "hour" for a log with dates.
        like: A market whose other figures to keep. Without one, a class's patience is its mean in the log, and the
            rest are placeholders: no cost or loss, and a reward of 1 between classes of one name, or between all.
    """
    like = None if like is None else as_market(like, "like")
    log, known = as_log(log, like), like and like.unit
    if unit and known and unit.casefold().removesuffix("s") != known.casefold().removesuffix("s"):
        raise ValueError(f"The figures of {like and like.name} are per {known}, not per {unit}. Leave the unit out.")
    unit = unit or known or ("hour" if log.timed else None)
    unit = unit_name(unit) if log.timed else unit
    if not (span := log.times_in(unit)[-1]):
        raise ModelError(f"All the arrivals of {log.name} are at one time, so it shows no rate. Give a longer log.")
    counts = np.bincount(log.classes)
    if like is None:
        rates, (edges, demand, supply) = counts / span, _outline(log, counts / span)
    else:
        rates = np.bincount(log.positions_in(like), counts, len(like.classes)) / span
        edges, (demand, supply) = dict(zip(like.edges, like.rewards.tolist(), strict=True)), like.described()
    for row, rate in zip([*demand.values(), *supply.values()], rates.tolist(), strict=True):
        row["rate"] = rate
    return Market(edges, demand, supply, name=log.name, unit=unit, log_options=log.options)


def origins(log: ArrivalLog, like: Market | None) -> list[str]:
    """Which figures of the fitted market came from the log, and which the user must set."""
    if like is not None:
        return ["From the log: every rate. All other figures are those of the market that was given."]
    known = ~np.isnan(_logged_patience(log))
    patience = "every patience" if known.all() else "the patience of the classes that have one there"
    return [
        "From the log: the classes and every rate" + f", and {patience}" * bool(known.any()) + ".",
        f"Placeholders that you must set: {'patience, ' * (not known.all())}cost, loss, edges and rewards.",
    ]


def commented(market: Market, lines: list[str]) -> str:
    """The market as TOML, under these lines of comment."""
    unit, text = market.unit or "unit of time", one_row_per_line(market_document(market), "toml")
    notes = {
        "\nlog = ": "How `benchmark --log` reads a log for this market.",
        "\ndemand = ": f"rate: arrivals per {unit}. cost: for each waiting item, per {unit}.\n"
        "# patience: the mean wait before an item leaves. Leave it out for never.\n"
        "# loss: paid when an item leaves unmatched.",
        "\nedges = ": "Who can be matched, as [demand, supply, reward].",
    }
    for key, note in notes.items():
        text = text.replace(key, f"\n\n# {note}{key}", 1)
    return "".join(f"# {part}\n" for line in lines for part in textwrap.wrap(" ".join(line.split()), 100)) + "\n" + text
