"""Bid prices: a good policy for any market, built from the market alone."""

from collections.abc import Iterator

import numpy as np

from gym_matching.files.writing import PathLike, write_csv
from gym_matching.lookup import ModelLike, as_market

from .pricing.rule import PricePolicy


class BidPrice(PricePolicy):
    """Match the feasible edge with the largest gain, if that gain is positive.

    The gain of an edge is its reward, plus the price of the last item in each of its queues. An item's price is what it
    will cost from now on, given its class, its position in the queue and the phase of the cycle. The prices are fitted
    to the market when the policy is built, which takes seconds and gives the same prices on every run.

    Args:
        model: A `Market`, a scenario's name, a market file or an environment.

    Raises:
        ModelError: If `model` is not a market.

    Example:
        >>> import gym_matching as gm
        >>> policy = gm.make_policy("bid-price", "Flexible")
        >>> round(gm.exact_cost("Flexible", policy).cost, 1)
        -2.9
    """

    name = "bid-price"

    def __init__(self, model: ModelLike) -> None:
        from .pricing.fitting import fitted_prices  # It loads the simulator, and SciPy's solvers.

        market = as_market(model, self.name)
        super().__init__(market, fitted_prices(market))

    def _rows(self) -> Iterator[tuple[object, ...]]:
        market = self.model
        table, starts = self.prices
        borders = np.linspace(0, market.period, len(table) + 1).tolist() if market.period else ["", ""]
        for position, name in enumerate(market.classes):
            side = market.graph.sides[position]
            own_prices = table[:, starts[position] + 1 : starts[position + 1]]
            for time_bin, prices in enumerate(own_prices.tolist()):
                for length, price in enumerate(prices, 1):
                    yield side, name, length, borders[time_bin], borders[time_bin + 1], price

    def export(self, path: PathLike) -> None:
        """Write the prices as CSV, with a row for each class, queue length and part of the cycle.

        The columns are `side`, `class`, `queue`, the start and the end of that part of the cycle, and `price`. `queue`
        counts the item that has just arrived. The start and the end are empty in a market with no period. Beyond the
        longest queue that is listed for a class, its price keeps changing by its last increment.

        Args:
            path: The file to write.
        """
        unit = self.model.unit or "time"
        write_csv(path, ("side", "class", "queue", f"from_{unit}", f"to_{unit}", "price"), self._rows())
