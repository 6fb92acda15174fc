"""Bid prices: a good policy for any market, built from the market alone."""

from collections.abc import Iterator

import numpy as np

from gym_matching.files.writing import PathLike, write_csv
from gym_matching.lookup import ModelLike, as_market

from .pricing.rule import PricePolicy


class BidPrice(PricePolicy):
    """An edge gains its reward, plus the price of the last item of each of its queues. Take the fitting edge of most
    gain, if that is positive. A price is what an item will cost from now on, by its class, its place and the hour.
    """

    name = "bid-price"

    def __init__(self, model: ModelLike) -> None:
        from .pricing.fitting import fitted_prices  # It loads the simulator, and SciPy's solvers.

        market = as_market(model, self.name)
        super().__init__(market, fitted_prices(market))

    def _rows(self) -> Iterator[tuple[object, ...]]:
        market = self.model
        (table, starts) = self.prices
        hours = np.linspace(0, market.period, len(table) + 1).tolist() if market.period else ["", ""]
        for kind, name in enumerate(market.classes):
            side = market.graph.sides[kind]
            for slot, prices in enumerate(table[:, starts[kind] + 1 : starts[kind + 1]].tolist()):
                for queue, price in enumerate(prices, 1):
                    yield side, name, queue, hours[slot], hours[slot + 1], price

    def export(self, path: PathLike) -> None:
        """Write the prices as CSV. Beyond a class's longest queue there, its price goes on by its last step."""
        unit = self.model.unit or "time"
        write_csv(path, ("side", "class", "queue", f"from_{unit}", f"to_{unit}", "price"), self._rows())
