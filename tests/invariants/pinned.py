"""Cases that once broke an invariant."""

import math

from tests.invariants.cases import MarketCase


def row(rate, cost, patience, loss=0):
    return {"rate": rate, "cost": cost, "patience": patience, "loss": loss}


FORBIDDEN_EDGE = MarketCase(
    {("d1", "s0"): -1.64e8},
    {"d0": row(1.61, 0.95, 0.3, 1.52), "d1": row(1.88, 0.41, 0.5, 1.51), "s0": row(1.94, 0.23, 1)},
)
FORBIDDEN_EDGE_WITHOUT_SIDES = MarketCase(
    {("b", "b"): -1.6e9, ("a", "a", "b"): 1.5, ("a", "a"): 2},
    {"a": row(1.66, 0.67, 1, 0.34), "b": row(0.72, 1.66, 1, 0.35)},
    sided=False,
)
RARE_PATIENT_CLASS = MarketCase(
    {("a",): 2.78, ("b",): 0.29, ("b", "b", "c"): 1.94},
    {"a": row(4.2e-8, 0.23, math.inf, 1.66), "b": row(1.29, 1.51, 1, 1.18), "c": row(1.67, 0.2, 1, 1.74)},
    sided=False,
)
SLOW_EDGE = MarketCase(
    {("d0", "s1"): 0.42, ("d0", "s0"): 1.68, ("d1", "s1"): -0.00113},
    {
        "d0": row(0.46, 1.91, 1, 0.76),
        "d1": row(1.69e-4, 0.94, 3000),
        "s0": row(1.56, 1.17, 0),
        "s1": row(7.5e-5, 1.02, 5000),
    },
)
