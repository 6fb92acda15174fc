"""What training needs to know about each kind of model."""

from typing import NamedTuple

from gym_matching.model import AnyModel


class KindTraits(NamedTuple):
    """The differences between a `Model` and a `Market` that decide an algorithm's defaults and checks.

    Attributes:
        has_workloads: Whether the workload relaxations exist. A reward shaped by them shortens the horizon, whereas
            a market's shaping only removes noise.
        has_bid_prices: Whether the policy bid-price exists.
        has_edge_mode: Whether the action mode "edge" differs from "flat". A market makes one match in a step.
        has_positive_cost: Whether every long-run cost is positive, so that the ratio of two costs has a meaning.
    """

    has_workloads: bool
    has_bid_prices: bool
    has_edge_mode: bool
    has_positive_cost: bool


_TRAITS = {
    "model": KindTraits(has_workloads=True, has_bid_prices=False, has_edge_mode=True, has_positive_cost=True),
    "market": KindTraits(has_workloads=False, has_bid_prices=True, has_edge_mode=False, has_positive_cost=False),
}


def traits_of(model: AnyModel) -> KindTraits:
    return _TRAITS[model.kind]
