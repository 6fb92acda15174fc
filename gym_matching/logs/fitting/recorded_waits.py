"""Correcting a side's waits for what would bias a fit: items that left at once, and waits that were not recorded."""

import math
from typing import NamedTuple

import numpy as np

from gym_matching.logs.fitting.waits import LEAST_LOSSES, Waits, pooled
from gym_matching.support import Array

_EARLY_SHARE = 0.1  # This share of the losses shows how often items abandon just after they arrive.
_EXCESS_FACTOR = 2.5  # Rounding can put this many times more losses at zero, if the hazard falls steeply.
_NOTABLE_ZERO_SHARE = 0.2
_NOTABLE_RATIO = 1.05  # Between the shares of two outcomes that have a wait. It is also the bias of a fit to them.


class Blanks(NamedTuple):
    """How many items of a class have an outcome and no wait."""

    lost: int
    not_lost: int


def without_losses_on_arrival(by_class: list[Waits], side: str, doubts: list[str]) -> list[Waits]:
    """Drop the losses at zero wait if rounding cannot explain them. A class that never waits keeps its own."""
    waits = pooled([each for each in by_class if each.times.any()])
    at_zero = np.count_nonzero(waits.lost & (waits.times == 0))
    if not at_zero:
        return by_class
    expected = _EXCESS_FACTOR * _losses_within_one_step(waits)
    subject = f"{at_zero:,} of the {side}'s {waits.losses:,} losses have a wait of zero"
    if at_zero <= expected + 2 * math.sqrt(expected) + 1:
        if at_zero > _NOTABLE_ZERO_SHARE * waits.losses:
            doubts.append(f"{subject}, so the waits are too coarse to show its patience well. Give finer waits.")
        return by_class
    doubts.append(
        f"{subject}, too many for rounding. The patience is that of the items that did wait, "
        "and the rates still count those that left at once."
    )
    corrected = []
    for each in by_class:
        kept = ~(each.lost & (each.times == 0))
        corrected.append(Waits(each.times[kept], each.lost[kept]) if each.times.any() else each)
    return corrected


def _losses_within_one_step(waits: Waits) -> float:
    """How many losses a step of the waits' clock holds, just above zero."""
    losses = np.sort(waits.times[waits.lost & (waits.times > 0)])
    if not len(losses):
        return 0.0
    step = np.diff(np.unique(waits.times)).min()
    early = losses[min(max(int(_EARLY_SHARE * len(losses)), LEAST_LOSSES), len(losses)) - 1]
    return float(np.count_nonzero(losses <= early) * step / early)


def blanks_would_bias(waits: Waits, blanks: Blanks) -> bool:
    """Whether waits are missing more often for one outcome than for the other."""
    lost = waits.losses
    not_lost = len(waits.times) - lost
    # These are the shares of the two outcomes that have a wait, times a common factor.
    shares = lost * (not_lost + blanks.not_lost), not_lost * (lost + blanks.lost)
    return max(shares) > _NOTABLE_RATIO * min(shares)


def with_blanks_filled(waits: Waits, blanks: Blanks) -> Waits:
    """Give the items without a wait the waits of others with their outcome, or else with the other outcome.

    The second is exact if the patience and the time to a match are both exponential. With too few waits to copy, none
    is filled in.
    """
    parts = [waits]
    for is_lost, count in (True, blanks.lost), (False, blanks.not_lost):
        known = waits.times[waits.lost == is_lost]
        if len(known) < LEAST_LOSSES:
            known = waits.times[waits.times > 0]
        if len(known) >= LEAST_LOSSES:
            parts.append(Waits(_evenly_chosen(known, count), np.full(count, is_lost)))
    return pooled(parts)


def _evenly_chosen(values: Array, count: int) -> Array:
    positions = (np.arange(count) + 0.5) * len(values) / max(count, 1)
    return np.asarray(np.sort(values)[positions.astype(np.int64)])
